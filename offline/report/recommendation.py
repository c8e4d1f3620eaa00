"""The decision, for a reader who knows chats and agents: what to do, its gain and cost, and how sure."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...engine.routing.ranking import RoutingPolicy
from ..display.durations import duration, rate
from ..display.tables import Table
from ..display.words import counted, paragraphs, sentence, wrapped
from ..tuning import Outcome, Tuning
from ..tuning.text import guards_part, sharing
from ..what_if import Saving
from .comparisons import decision_table
from .doubts import doubt_about, doubt_about_rule
from .study import Study

_SAME_WAIT, _SAME_RISK = 0.1, 0.15
_NOTABLE_SHARE = 0.05
_KEEP_ROUTING = "No change of routing is advised."
_WITHOUT_EVIDENCE = (
    "Keep closing as you do today, and try any other rule only in shadow mode, where Ebbtide closes "
    "nothing. One change needs no data: a timeout that does not close while a customer waits for an answer."
)
_GUARD = "never close while a customer waits for an answer"

HOW_RULES_WORK = {
    "timeout": "A timeout waits equally long after every message.",
    "nudges": "The nudges rule closes once the agent's messages have gone unanswered.",
    "zeta": "The ζ (zeta) rule closes once a model of the chat's pace is confident that it is over.",
    "learned": "The learned rule picks each wait from who wrote, how much, and how the chat has gone.",
}


class KeyFigure(NamedTuple):
    label: str
    value: str
    against: str
    meaning: str


@dataclass(frozen=True)
class Recommendation:
    """Only a firm one has figures, a table, or a change of routing."""

    is_firm: bool
    headline: str
    reasons: list[str]
    warnings: list[str] = field(default_factory=list)
    figures: list[KeyFigure] = field(default_factory=list)
    table: Table | None = None
    routing: str = _KEEP_ROUTING
    policy: RoutingPolicy = RoutingPolicy.LL_HP
    routing_settings: dict[str, Any] = field(default_factory=dict)
    routing_warning: str | None = None
    """Why the simulated waits cannot be relied on."""

    def __str__(self) -> str:
        figures = (f"{it.label}: {it.value}, {it.against}. {it.meaning}" for it in self.figures)
        warnings = (f"Warning: {it}" for it in self.warnings)
        return paragraphs(
            wrapped(f"{self.headline}."),
            wrapped(*warnings),
            wrapped(*figures),
            str(self.table or ""),
            wrapped(*self.reasons, self.routing),
        )


def recommend(study: Study) -> Recommendation:
    tuning, doubt, centre = study.tuning, doubt_about(study.history, study.tuning), study.centre
    if tuning is None:
        reasons = [sentence(study.missing["tuning"]), _WITHOUT_EVIDENCE]
        headline, warnings = (doubt.headline, [doubt.reason]) if doubt else ("No rule can be recommended", [])
        return Recommendation(False, headline, reasons, warnings)
    warnings = [*tuning.warnings, *tuning.from_each_part(lambda it: [it.basis.overstatement])]
    if doubt:
        warnings = [doubt.reason, *(it for it in warnings if not it.endswith(doubt.reason))]
        unsure = "Do not change routing or staffing on this log: the simulation rests on the same data."
        return Recommendation(False, doubt.headline, [_WITHOUT_EVIDENCE], warnings, routing_warning=unsure)
    routing: dict[str, Any] = {"routing": f"{_KEEP_ROUTING} It could not be simulated."}
    if centre and (it := centre.routing):
        advice = it.sentence if it.is_change_advised else _KEEP_ROUTING
        routing = {"routing": advice, "policy": it.policy, "routing_settings": it.settings}
    return Recommendation(
        True,
        _action(tuning) + _cost(tuning),
        list(_reasons(tuning)),
        [*warnings, *tuning.from_each_part(_own_doubt)],
        _figures(tuning, centre.saving if centre else None),
        decision_table(tuning),
        **routing,
    )


def _own_doubt(tuning: Tuning) -> Iterator[str]:
    if doubt := doubt_about_rule(tuning):
        yield f"{doubt.reason * (doubt.reason != tuning.shortfall)} Keep this rule in shadow mode.".strip()


def _action(tuning: Tuning) -> str:
    wait, present = tuning.chosen.mean_wait_seconds, tuning.basis.timeout_seconds
    your = f"your {'apparent ' * tuning.basis.is_timeout_inferred}{duration(present or 0)} timeout"
    guard = f", and {_GUARD}" * tuning.is_guarded
    if tuning.parts:
        return f"Close each queue by its own rule{guard}"
    if tuning.chosen.rule != "timeout":
        beside = f", {'ahead' if tuning.risk_basis == 'added' else 'in place'} of {your}" if present else ""
        return f"Let Ebbtide choose when to close each chat{beside}"
    if present is None:
        return f"Close after {duration(wait)} of silence{guard}"
    if abs(wait / present - 1) <= _SAME_WAIT:
        return f"Keep {your} about as it is{guard}"
    verb = "Shorten" if wait < present else "Lengthen"
    return f"{verb} {your} to {duration(wait)}{guard}"


def _cost(tuning: Tuning) -> str:
    """The rest of the headline, if something would be worse than today."""
    costs = "; ".join(tuning.on_each_basis(_costs))
    return costs and f". The cost{' in' if tuning.mixes_bases else ':'} {costs}"


def _costs(tuning: Tuning) -> Iterator[str]:
    chosen, today = tuning.chosen, tuning.present
    if today and tuning.risk_basis == "added" and chosen.premature:
        yield f"{rate(chosen.risk)} more of the closes come too soon"
    elif today and chosen.risk > (1 + _SAME_RISK) * today.risk:
        yield f"{rate(chosen.risk)} of closes come too soon, up from {rate(today.risk)}"
    elif today and _trades_time_for_safety(tuning):
        wait, todays = duration(chosen.mean_wait_seconds), duration(today.mean_wait_seconds)
        yield f"chats sit idle for {wait}, up from {todays}"


def _trades_time_for_safety(tuning: Tuning) -> bool:
    chosen, today = tuning.chosen, tuning.present
    if today is None or tuning.parts:
        return False
    is_slower = chosen.mean_wait_seconds > (1 + _SAME_WAIT) * today.mean_wait_seconds
    return is_slower and chosen.risk < (1 - _SAME_RISK) * today.risk


def _figures(tuning: Tuning, saving: Saving | None) -> list[KeyFigure]:
    if _trades_time_for_safety(tuning):
        gain, cost = _risk(tuning)._replace(label="The gain"), _idle(tuning)._replace(label="The cost")
    else:
        gain, cost = _gain(tuning), _risk(tuning)
    return [gain, _agents(saving), cost, _certainty(tuning)]


def _gain(tuning: Tuning) -> KeyFigure:
    rival = tuning.present or tuning.timeout
    is_no_sooner = tuning.chosen.mean_wait_seconds >= (1 - _SAME_WAIT) * rival.mean_wait_seconds
    is_safer = is_no_sooner and tuning.is_guarded and not tuning.parts
    return (_safer(rival) if is_safer else None) or _idle(tuning)


def _idle(tuning: Tuning) -> KeyFigure:
    meaning = "That is how long a silent chat stays open before it closes, on average."
    waits = sorted(it.chosen.mean_wait_seconds for it in tuning.each_rule if it.chosen.closes)
    shortest, longest = duration(waits[0]), duration(waits[-1])
    wait = shortest if shortest == longest else f"{shortest} to {longest}"
    rival = tuning.present or tuning.timeout
    if tuning.parts:
        against = "by queue, as the table shows"
    elif rival is tuning.chosen:
        against = "against a timeout of yours that is not known"
    else:
        whose = "today" if tuning.present else f"under a {rival.title}"
        against = f"against {duration(rival.mean_wait_seconds)} {whose}"
    return KeyFigure("The gain", f"{wait} idle", against, meaning)


def _safer(today: Outcome) -> KeyFigure | None:
    """Where the wait is no shorter, the guard is the gain."""
    if not today.reply_owed >= 0.01:
        return None
    against = f"against {today.reply_owed:.0%} of today's closes"
    return KeyFigure("The gain", "No closes on a waiting customer", against, "Chats do not close any sooner.")


def _agents(saving: Saving | None) -> KeyFigure:
    label = "Agents saved"
    if saving is None or saving.low is None or saving.high is None:
        return KeyFigure(label, "Not known", "from this log", saving.sentence if saving else "")
    if saving.saved and saving.high < 0:
        return KeyFigure(
            "Agents needed", f"{-saving.saved:,} more", "for the same waits as today", saving.sentence
        )
    value = f"{saving.saved:,}" if saving.low > 0 else "No sure saving" if saving.high > 0 else "None"
    return KeyFigure(label, value, "for the same waits as today", saving.sentence)


def _risk(tuning: Tuning) -> KeyFigure:
    if tuning.mixes_bases:
        meaning = "Your timeout hides who came back in some queues. There, the share is on top of today's."
        return KeyFigure("The cost", "Some closed too soon", "by queue, as the table shows", meaning)
    today, is_added = tuning.present, tuning.risk_basis == "added"
    against = (
        f"against {rate(today.risk)} today"
        if today and today.is_risk_known
        else "today's share being unknown"
    )
    meaning = "Of the chats that Ebbtide closes, that many are written to again"
    if is_added:
        against, meaning = (
            "on top of today's, which this log hides",
            f"{meaning} before your timeout would have closed them",
        )
    return KeyFigure("The cost", f"{rate(tuning.chosen.risk)} closed too soon", against, f"{meaning}.")


def _certainty(tuning: Tuning) -> KeyFigure:
    first = tuning.each_rule[0] if tuning.mixes_bases else tuning
    chosen, where = first.chosen, f" in {first.name}" * tuning.mixes_bases
    meaning = "The true share lies in this range 19 times in 20, while your chats stay as they are."
    value = f"{chosen.risk_low:.1%} to {chosen.risk_high:.1%}"
    return KeyFigure("How sure", value, f"from {counted(chosen.closes, 'closed chat')}{where}", meaning)


def _reasons(tuning: Tuning) -> Iterator[str]:
    yield from sharing(tuning)
    yield from tuning.from_each_part(_choice)
    yield from filter(None, [guards_part(tuning, "closes that come too soon")])
    if tuning.chosen.reminded >= _NOTABLE_SHARE:
        yield (
            f"In {tuning.chosen.reminded:.0%} of chats Ebbtide would remind an agent that a customer waits. "
            "Such a chat stays open until somebody answers."
        )
    yield from tuning.from_each_part(lambda it: [it.basis.inference])
    if not any(it.present for it in tuning.each_rule):
        yield "Your own timeout is not known. To compare against it, run the report with --present-timeout."
    elif tuning.aims_at_today:
        yield "The rule is set to close as many chats too soon as you do today. --risk sets another share."


def _choice(tuning: Tuning) -> Iterator[str]:
    simple = tuning.timeout.title
    if tuning.chosen.rule != "timeout":
        yield f"{HOW_RULES_WORK[tuning.chosen.rule]} It closes sooner than an equally safe {simple}."
    elif len(tuning.frontiers) > 1:
        yield f"No cleverer rule was sure to beat the {simple} on these chats."
