"""Backtests and tunings as text and as JSON."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import is_dataclass
from typing import Any

from ...engine.closure.rule import rule_of
from ..display.durations import duration, durations, percent, rate, rows_of_durations
from ..display.tables import NOTHING, aligned
from ..display.words import bulleted, paragraphs, wrapped
from .backtest import Backtest
from .frontier import Frontier
from .judgement import Grouping, Judgement, grouped
from .outcomes import QUANTILES, Outcome
from .tune import Tuning
from .wording import title_of

FORMAT = 1

_MOST_GROUPS = 120
_FEWEST_PREMATURE = 10
_COMPARED_RISKS = (0.2, 0.1, 0.05, 0.02, 0.01)
_KEY = (
    "Closes counts the conversations that got a close. Premature is the share of those in which somebody "
    "wrote afterwards, and the waits are those before the close."
)
_GUARD_KEY = (
    "A guarded rule does not close while a reply is owed. It sends a reminder, which closes nothing: "
    "Reminded is the share of all conversations that get one."
)
_CUES = {
    True: "The learned rule reads cues in the text, so live messages need text and the same word lists.",
    False: "Cues in the text did not shorten the wait, so the learned rule reads none.",
}


def describe_backtest(result: Backtest, label: str, by: Sequence[Grouping] = ()) -> str:
    found = result.on_each_basis(lambda it: [_found(it, label)])
    return paragraphs(
        _warnings(result),
        wrapped(*found, *_context(result), *filter(None, [result.verdict])),
        _rules(result),
        *(_grouped(result.outcome, result.present, result.steered, it) for it in by),
        *(_frontier_table(it, bool(result.parts)) for it in result.each_rule),
        _notes(result.support.notes),
    )


def _found(result: Backtest, label: str) -> str:
    if not (it := result.outcome).closes:
        return f"Under {label}, no conversation would have been closed: each ends with a reply owed."
    return (
        f"Under {label}, {it.closes:,} of {it.conversations:,} conversations would have been closed, after a "
        f"mean idle wait of {duration(it.mean_wait_seconds)}. Of those closes, "
        f"{'at least ' * result.basis.is_lower_bound}{it.risk:.1%} would have been "
        f"{'added to the premature ones' if result.risk_basis == 'added' else 'premature'}."
    )


def describe_tuning(result: Tuning, by: Sequence[Grouping] = ()) -> str:
    aim = (
        "its own" if result.mixes_bases else percent(result.risk) + " added" * (result.risk_basis == "added")
    )
    todays = ", which is today's" * result.aims_at_today
    judged = f"{'same' if result.judged_on == result.fitted_on else 'newest'} {result.judged_on:,}"
    return paragraphs(
        _warnings(result),
        wrapped(
            *sharing(result),
            *result.from_each_part(lambda it: [it.verdict]),
            *result.on_each_basis(_expected),
            *_context(result),
        ),
        f"Each rule at {aim} risk{todays}, on the {judged} conversations:",
        _rules(result),
        *(_grouped(result.throughout, None, None, it) for it in by),
        wrapped(*result.from_each_part(_settings)),
        _notes([*result.support.notes, *result.on_each_basis(lambda it: [it.agreement])]),
    )


def _expected(result: Tuning) -> Iterator[str]:
    if (it := result.chosen).closes:
        added = "added " * (result.risk_basis == "added")
        yield (
            f"Expect {'at least ' * result.basis.is_lower_bound}{it.risk:.1%} {added}premature closes "
            f"({_interval(it)}) and a mean idle wait of {duration(it.mean_wait_seconds)}."
        )


def sharing(result: Tuning) -> Iterator[str]:
    """Which queues have a rule of their own."""
    if result.parts:
        yield f"The queues differ, so the model holds {len(result.parts)} rules."
    for it in result.each_rule:
        if len(it.queues) > 1:
            yield f"These share a rule, being too small or too alike to tell apart: {it.name}."
    if result.other_queues:
        yield f"Any other queue gets the rule of {result.other_queues}."


def guards_part(result: Judgement, closes: str = "premature closes") -> str | None:
    """What it alone is worth not to close while a reply is owed."""
    today = result.present if result.present and result.present.premature >= _FEWEST_PREMATURE else None
    plain = today or result.plain
    if not result.is_guarded or plain.premature < _FEWEST_PREMATURE or not plain.premature_while_owed >= 0.01:
        return None
    whose = "today's" if today else "a plain timeout's"
    said = (
        f"Of {whose} {closes}, {plain.premature_while_owed:.0%} fall on a customer who waits for an answer. "
        "A guarded timeout never closes on them"
    )
    if today and not result.parts and (share := _guards_share(today, result.timeout, result.ours)):
        return f"{said}, and alone gives {share} of the time saved."
    return f"{said}, and needs no model."


def _guards_share(today: Outcome, guarded: Outcome, ours: Outcome) -> str | None:
    by_guard, in_all = (today.mean_wait_seconds - it.mean_wait_seconds for it in (guarded, ours))
    if not (by_guard > 0 and in_all > 0):
        return None
    return "all" if by_guard >= in_all else f"{by_guard / in_all:.0%}"


def as_json(result: Judgement, by: Sequence[Grouping] = ()) -> dict[str, Any]:
    """Every figure of the result, with null for an unknown one. A tuning's model is in its own file."""
    outcome = result.throughout if isinstance(result, Tuning) else result.ours
    groups = {f"by_{it}": _plain(grouped(outcome, it)) for it in by}
    return {
        "format": FORMAT,
        "risk_basis": result.risk_basis,
        "warnings": result.warnings,
        **_plain(result),
        **groups,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Frontier):
        curve = {"patience": value.thresholds, "risks": value.risks, "mean_wait_seconds": value.mean_waits}
        return {"rule": value.rule} | {name: values.tolist() for name, values in curve.items()}
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if is_dataclass(value):
        return _plain({name: field for name, field in vars(value).items() if name not in ("model", "each")})
    return None if isinstance(value, float) and math.isnan(value) else value


def _warnings(result: Judgement) -> str:
    return wrapped(*(f"Warning: {it}" for it in result.warnings))


def _context(result: Judgement) -> Iterator[str]:
    yield from result.from_each_part(lambda it: (it.basis.reason, it.basis.inference))
    yield from result.on_each_basis(_against_today)
    yield from filter(None, [guards_part(result)])


def _against_today(result: Judgement) -> Iterator[str]:
    ours, today = result.ours, result.present
    if today and ours.closes:
        share = (
            f"{'at least ' * result.basis.is_lower_bound}{today.risk:.1%}"
            if today.is_risk_known
            else "an unknown share"
        )
        yield f"Today's {today.title} waits {duration(today.mean_wait_seconds)}, with {share} premature."
        if ours.risk_low > today.risk:
            yield f"This rule is riskier than today's: {ours.risk:.1%} against {today.risk:.1%}."
        yield from result.from_each_part(lambda it: [it.basis.overstatement])
    elif not (today or result.basis.warning):
        yield "Add --present-timeout to compare yours."
    if (moved := result.comparisons.present_risk) and not result.basis.is_lower_bound:
        waits, todays = durations(moved.wait_seconds, moved.timeout_seconds)
        yield f"At today's risk, the rule would wait {waits} against {todays}."


def _settings(result: Tuning) -> Iterator[str]:
    rule = rule_of(result.model)
    yield f"An unclosed conversation expires after {duration(rule.idle_limit_seconds or 0)}."
    if rule.adaptive:
        yield f"The threshold adapts if the live rate leaves {percent(result.risk)}."
    if result.uses_cues is not None:
        yield _CUES[result.uses_cues]


def rows_of(result: Judgement) -> dict[str, Outcome]:
    """By role: today's rule, the guarded timeout and the rule in question, and then any others."""
    ours, rows = result.ours, dict[str, Outcome]()
    if result.present:
        rows["today"] = result.present
    elif result.is_guarded:
        rows["no guard"] = result.plain
    if (result.timeout.title, result.timeout.setting, result.timeout.risk) != (
        ours.title,
        ours.setting,
        ours.risk,
    ) and ours.closes:
        rows["simple"] = result.timeout
    rows["chosen" if isinstance(result, Tuning) else "tested"] = ours
    if isinstance(result, Backtest) and result.steered:
        rows["live"] = result.steered
    return rows


def _rules(result: Judgement) -> str:
    tables = [f"{it.name}:\n{_outcome_table(it)}" for it in result.parts]
    whole = "All queues:\n" * bool(tables) + _outcome_table(result)
    expired = f"{result.ours.expired:.0%} of the closes are expiries at the idle limit."
    key = [_KEY, *[_GUARD_KEY] * result.is_guarded, *[expired] * (result.ours.expired >= 0.005)]
    return paragraphs(*[whole] * (not result.mixes_bases), *tables, wrapped(*key))


def _outcome_table(result: Judgement) -> str:
    shown, basis = list(rows_of(result).items()), result.basis
    if isinstance(result, Tuning) and not result.parts:
        shown += [("other", it) for it in result.candidates if it.rule not in ("timeout", result.chosen.rule)]
    waits = rows_of_durations([(it.mean_wait_seconds, *it.wait_quantiles.values()) for _, it in shown])
    risk = "Added" if basis.name == "added" else "At least" if basis.is_lower_bound else "Premature"
    header = [
        "Rule",
        "Closes",
        risk,
        "95% interval",
        "Mean wait",
        *(f"p{100 * it:.0f}" for it in QUANTILES),
        "Reminded",
    ]
    rows = [
        [
            f"{role}: {it.title}, {it.setting}",
            f"{it.closes:,}",
            _risk(it),
            _interval(it),
            *its_waits,
            f"{it.reminded:.0%}",
        ]
        for (role, it), its_waits in zip(shown, waits, strict=True)
    ]
    return aligned([header, *rows])


def _grouped(ours: Outcome, today: Outcome | None, steered: Outcome | None, by: Grouping) -> str:
    groups = list(grouped(ours, by).items())
    others = {name: grouped(it, by) for name, it in (("If adaptive", steered), ("Today", today)) if it}
    header = [by.capitalize(), "Conversations", "Closes", "Premature", "95% interval", "Mean wait", *others]
    rows = [
        [
            name,
            f"{it.conversations:,}",
            f"{it.closes:,}",
            _risk(it),
            _interval(it),
            duration(it.mean_wait_seconds),
            *(_risk(other[name]) for other in others.values()),
        ]
        for name, it in groups[:_MOST_GROUPS]
    ]
    more = len(groups) - len(rows)
    return aligned([header, *rows]) + f"\nThe other {more:,} are in the JSON." * (more > 0)


def _risk(outcome: Outcome) -> str:
    return f"{outcome.risk:.1%}" if outcome.is_risk_known else rate(None)


def _interval(outcome: Outcome) -> str:
    return f"{outcome.risk_low:.1%} to {outcome.risk_high:.1%}" if outcome.is_risk_known else NOTHING


def _frontier_table(result: Judgement, is_a_part: bool) -> str:
    risks = [risk for risk in _COMPARED_RISKS if risk >= result.support.smallest_risk]
    if not (result.frontiers and risks):
        return ""
    rows = [
        [
            title_of(it.rule, result.is_guarded),
            *(duration(it.wait_at(risk)) if it.reaches(risk) else NOTHING for risk in risks),
        ]
        for it in result.frontiers
    ]
    where = f" in {result.name}" * is_a_part
    caption = f"Mean wait at equal risk{where}, with thresholds set in hindsight (– out of the rule's reach):"
    return paragraphs(caption, aligned([["Rule", *map(percent, risks)], *rows]))


def _notes(notes: Iterable[str]) -> str:
    return f"How far the data go:\n{bulleted(notes)}"
