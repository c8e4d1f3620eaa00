"""Backtests and tunings as text and as JSON."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import is_dataclass
from typing import Any

from ...engine.closure.rule import rule_of
from ..display.durations import duration, durations, in_hours, percent, rows_of_durations
from ..display.tables import NOTHING, aligned
from ..display.words import bulleted, paragraphs, wrapped
from .backtest import Backtest
from .basis import Basis
from .comparisons import Comparison, Comparisons
from .frontier import Frontier
from .outcomes import QUANTILES, Outcome
from .tune import Tuning
from .wording import RULE_TITLES

FORMAT = 1

_COMPARED_RISKS = (0.2, 0.1, 0.05, 0.02, 0.01)
_CUES = {
    True: "The learned rule reads cues in the text, so live messages need text and the same word lists.",
    False: "Cues in the text did not shorten the wait, so the learned rule reads none.",
}


def describe_backtest(result: Backtest, label: str) -> str:
    tested, basis = result.outcome, result.basis
    rows = [("", tested), ("", result.steered), ("present ", result.present)]
    found = (
        f"Under {label}, {'at least ' * basis.is_lower_bound}{tested.risk:.1%} of "
        f"{tested.conversations:,} conversations would have "
        f"{'been added to the premature closes' if basis.name == 'added' else 'had a premature close'}, "
        f"after a mean idle wait of {duration(tested.mean_wait_seconds)}."
    )
    return paragraphs(
        _warnings(result),
        wrapped(found, basis.reason, *_against_present(result.comparisons, basis)),
        _outcome_table(rows, result),
        wrapped(*_asides(tested)),
        _frontier_table(result.frontiers, result.support.smallest_risk),
        _notes(result.support.notes),
    )


def describe_tuning(result: Tuning) -> str:
    chosen, rule, basis = result.chosen, rule_of(result.model), result.basis
    others = [("", it) for it in result.candidates if it.rule != chosen.rule]
    judged = f"{'same' if result.judged_on == result.fitted_on else 'newest'} {result.judged_on:,}"
    added = "added " * (basis.name == "added")
    expected = (
        f"Expect {'at least ' * basis.is_lower_bound}{chosen.risk:.1%} {added}premature closes "
        f"({chosen.risk_low:.1%} to {chosen.risk_high:.1%}) and a mean idle wait of "
        f"{duration(chosen.mean_wait_seconds)}."
    )
    present = _against_present(result.comparisons, basis)
    if not (present or basis.warning):
        present = ["Add --present-timeout to compare yours."]
    settings = [f"An unclosed conversation expires after {duration(rule.idle_limit_seconds or 0)}."]
    if rule.adaptive:
        settings.append(f"The threshold adapts if the live rate leaves {percent(result.risk)}.")
    if result.uses_cues is not None:
        settings.append(_CUES[result.uses_cues])
    return paragraphs(
        _warnings(result),
        wrapped(result.shortfall or result.verdict, expected, basis.reason, *present),
        f"Each rule at {percent(result.risk)} {added}risk, on the {judged} conversations:",
        _outcome_table([("chosen: ", chosen), *others, ("present ", result.present)], result),
        wrapped(*settings, *_asides(chosen)),
        _notes([*result.support.notes, result.agreement]),
    )


def as_json(result: Backtest | Tuning) -> dict[str, Any]:
    """Every figure of the result, with null for an unknown one. A tuning's model is in its own file."""
    figures = {name: _plain(value) for name, value in vars(result).items() if name != "model"}
    return {"format": FORMAT, "risk_basis": result.risk_basis, **figures}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Frontier):
        curve = {"patience": value.thresholds, "risks": value.risks, "mean_wait_seconds": value.mean_waits}
        return {"rule": value.rule} | {name: values.tolist() for name, values in curve.items()}
    if is_dataclass(value):
        return {name: _plain(field) for name, field in vars(value).items()}
    return None if isinstance(value, float) and math.isnan(value) else value


def _warnings(result: Backtest | Tuning) -> str:
    return wrapped(*(f"Warning: {it}" for it in (result.basis.warning, result.support.drift) if it))


def _outcome_table(outcomes: Iterable[tuple[str, Outcome | None]], result: Backtest | Tuning) -> str:
    shown, basis, present = [(prefix, it) for prefix, it in outcomes if it], result.basis, result.present
    waits = rows_of_durations([(it.mean_wait_seconds, *it.wait_quantiles.values()) for _, it in shown])
    risk, quantiles = (
        "Added" if basis.name == "added" else "At least" if basis.is_lower_bound else "Premature",
        (f"p{100 * it:.0f}" for it in QUANTILES),
    )
    header = ["Rule", risk, "95% interval", "Mean wait", *quantiles, "Slot-hours", "Idle"]
    rows = [
        [
            f"{prefix}{RULE_TITLES[it.rule]}, {it.setting}",
            f"{it.risk:.1%}" if it.is_risk_known else "unknown",
            f"{100 * it.risk_low:.1f} to {it.risk_high:.1%}" if it.is_risk_known else NOTHING,
            *its_waits,
            *(in_hours(1000 * hours / it.conversations) for hours in (it.slot_hours, it.idle_slot_hours)),
        ]
        for (prefix, it), its_waits in zip(shown, waits, strict=True)
    ]
    key = "Slot-hours, and the idle ones among them, are per 1,000 conversations and run to the first signal."
    if present:
        header.append("Freed")
        for row, (_, it) in zip(rows, shown, strict=True):
            freed = Comparison.of(it, present.mean_wait_seconds, None).freed_slot_hours
            row.append(NOTHING if it is present else in_hours(freed))
        key += (
            " Freed is the idle time saved against the present timeout. It is not the difference in "
            "slot-hours: only idle time counts, and only where the signal closes the chat."
        )
    return paragraphs(aligned([header, *rows]), wrapped(key))


def _frontier_table(frontiers: Sequence[Frontier], smallest_risk: float) -> str:
    risks = [risk for risk in _COMPARED_RISKS if risk >= smallest_risk]
    if not (frontiers and risks):
        return ""
    rows = [
        [
            RULE_TITLES[it.rule],
            *(duration(it.wait_at(risk)) if it.reaches(risk) else NOTHING for risk in risks),
        ]
        for it in frontiers
    ]
    caption = "Mean wait at equal risk, with thresholds set in hindsight (– out of the rule's reach):"
    return paragraphs(caption, aligned([["Rule", *map(percent, risks)], *rows]))


def _against_present(comparisons: Comparisons, basis: Basis) -> list[str]:
    as_set, moved = comparisons.present, comparisons.present_risk
    if as_set is None:
        return []
    risk = as_set.timeout_risk
    share = "an unknown share" if risk is None else f"{'at least ' * basis.is_lower_bound}{risk:.1%}"
    sentences = [
        *filter(None, [basis.inference]),
        f"{'That' if basis.inference else 'Your'} timeout waits {duration(as_set.timeout_seconds)}, with "
        f"{share} premature. Beside it, the rule's closes {_freed(as_set)} for every 1,000 conversations.",
    ]
    sentences += filter(None, [basis.overstatement])
    if moved and not basis.is_lower_bound:
        ours, theirs = durations(moved.wait_seconds, moved.timeout_seconds)
        sentences.append(
            f"At its own risk, the rule would wait {ours} against {theirs}, and {_freed(moved)}."
        )
    return sentences


def _freed(comparison: Comparison) -> str:
    hours = comparison.freed_slot_hours
    return f"free {in_hours(hours)} slot-hours" if hours >= 0 else f"hold {in_hours(-hours)} more slot-hours"


def _asides(outcome: Outcome) -> list[str]:
    asides = {
        f"{1 - outcome.closing_share:.0%} of the signals find the customer owed a reply. They go out as "
        "`reply_owed`, and close nothing.": 1 - outcome.closing_share,
        f"{outcome.expired:.0%} of the conversations reach the idle limit.": outcome.expired,
    }
    return [aside for aside, share in asides.items() if share >= 0.005]


def _notes(notes: Iterable[str]) -> str:
    return f"How far the data go:\n{bulleted(notes)}"
