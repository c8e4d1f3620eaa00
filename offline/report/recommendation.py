"""What to do, in words, and how far the data can be trusted on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...engine.routing.ranking import RoutingPolicy
from ..display.durations import UNKNOWN, duration, durations, in_hours, percent, rate
from ..display.words import counted, paragraphs, sentence, wrapped
from ..tuning import Comparison, Tuning
from ..tuning.wording import RULE_TITLES
from ..what_if.verdict import best_routing, is_overloaded, routing_in_words
from .study import Study

_FEWEST_CONVERSATIONS, _FEWEST_WITH_GAPS, _FEWEST_PREMATURE = 500, 200, 20
_SAME_WAIT, _SAME_RISK = 0.1, 0.15
_NOTABLE_SHARE = 0.05
_TOO_FEW = "The data are too few for a firm recommendation"
_LOOKS_CUT = "This log looks cut by a timeout: run the report again with yours"
_DISPUTED = "This log disagrees with the timeout given: check it, and run the report again"
_ONLY_IN_SHADOW = "Try that only in shadow mode, where Ebbtide closes nothing."
_KEEP_ROUTING = "Keep routing as you do today."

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
    is_firm: bool
    headline: str
    reasons: list[str]
    warnings: list[str] = field(default_factory=list)
    figures: list[KeyFigure] = field(default_factory=list)
    routing: str = _KEEP_ROUTING
    policy: RoutingPolicy = RoutingPolicy.LIGHTEST_LOAD
    routing_warning: str | None = None
    """Why the simulated waits cannot be relied on."""

    def __str__(self) -> str:
        figures = (f"{it.label}: {it.value} ({it.against})." for it in self.figures)
        warnings = (f"Warning: {it}" for it in self.warnings)
        return paragraphs(
            f"{self.headline}.", wrapped(*warnings), wrapped(*figures), wrapped(*self.reasons, self.routing)
        )


def recommend(study: Study) -> Recommendation:
    tuning, too_few = study.tuning, _too_few(study)
    if tuning is None:
        reasons = [
            *filter(None, [too_few]),
            sentence(study.missing["tuning"]),
            "Keep closing as you do today.",
        ]
        return Recommendation(False, _TOO_FEW if too_few else "No rule can be recommended", reasons)
    headline, reasons = _action(tuning), list(_reasons(tuning))
    doubt = too_few or tuning.basis.warning or tuning.shortfall or _too_unsure(tuning)
    if doubt and doubt == tuning.shortfall:
        headline = "Keep closing as you do today: no rule meets the target"
    elif doubt:
        reasons.insert(0, f"Provisionally: {headline[0].lower()}{headline[1:]}. {_ONLY_IN_SHADOW}")
        headline = _TOO_FEW if too_few else "The data do not support a firm recommendation"
        if doubt == tuning.basis.warning:
            headline = _DISPUTED if tuning.basis.disputed_timeout_seconds else _LOOKS_CUT
    cautions = (
        doubt,
        tuning.basis.warning,
        tuning.shortfall,
        tuning.basis.overstatement,
        tuning.support.drift,
    )
    warnings = dict.fromkeys(filter(None, cautions))
    policy, routing = _routing(study)
    return Recommendation(
        not doubt,
        headline,
        reasons,
        list(warnings),
        list(_figures(tuning, not doubt)),
        routing,
        policy,
        _routing_warning(study),
    )


def _too_few(study: Study) -> str | None:
    """Only a conversation with a gap in it can show that a close came too soon."""
    it, needed = study.history.conversations, _FEWEST_CONVERSATIONS
    if study.tuning:
        needed = max(needed, math.ceil(_FEWEST_PREMATURE / study.tuning.risk))
    if len(it) < needed:
        target = f" at a target of {percent(study.tuning.risk)}" if study.tuning else ""
        return (
            f"The log has {counted(len(it), 'conversation')}. It takes about {needed:,} to compare "
            f"rules{target}, so export a longer period."
        )
    if (with_gaps := int((it.last_times > it.first_times).sum())) < _FEWEST_WITH_GAPS:
        return f"The log has only {counted(with_gaps, 'conversation')} with messages at more than one time."
    return None


def _too_unsure(tuning: Tuning) -> str | None:
    chosen = tuning.chosen
    if chosen.risk_high - chosen.risk_low > tuning.risk or chosen.risk_low > tuning.risk:
        return (
            f"Under the best rule, anywhere from {chosen.risk_low:.1%} to {chosen.risk_high:.1%} of "
            f"conversations could be closed too soon, against a target of {percent(tuning.risk)}."
        )
    if chosen.mean_wait_seconds > (watched := tuning.support.watched_seconds or math.inf):
        return f"The best rule waits longer than the log ever watches a silence ({duration(watched)})."
    return None


def _action(tuning: Tuning) -> str:
    rule, wait, present = tuning.chosen.rule, tuning.chosen.mean_wait_seconds, tuning.basis.timeout_seconds
    if present is None:
        if rule == "timeout":
            return f"Close after {duration(wait)} of silence"
        saving = _saving(tuning.comparisons.equal_risk)
        gain = f", for {saving:.0%} less idle time than an equally safe timeout"
        return f"Close by the {RULE_TITLES[rule]}{gain * (saving > 0 and not tuning.basis.warning)}"
    your = "your apparent" if tuning.basis.is_timeout_inferred else "your"
    if abs(wait / present - 1) <= _SAME_WAIT and (rule == "timeout" or tuning.risk_basis == "added"):
        return f"Keep {your} {duration(present)} timeout"
    if rule == "timeout":
        verb = "Shorten" if wait < present else "Lengthen"
        return "{} {} timeout from {} to {}".format(verb, your, *durations(present, wait))
    if tuning.risk_basis == "added":
        return f"Close by the {RULE_TITLES[rule]}, ahead of {your} {duration(present)} timeout"
    return f"Replace {your} {duration(present)} timeout with the {RULE_TITLES[rule]}"


def _saving(comparison: Comparison) -> float:
    return round(1 - comparison.wait_seconds / comparison.timeout_seconds, 2)


def _figures(tuning: Tuning, is_firm: bool) -> Iterator[KeyFigure]:
    """Waits and slot-hours are compared at equal risk, unless today's risk is unknown."""
    chosen, equal, today = tuning.chosen, tuning.comparisons.equal_risk, tuning.comparisons.present
    is_added, is_timeout = tuning.risk_basis == "added", chosen.rule == "timeout"
    others = {"with an equally safe timeout": equal} if not (is_timeout or is_added) else {}
    basis = tuning.basis
    others |= {"today" + ", as inferred" * basis.is_timeout_inferred: today} if today else {}
    wait, *theirs = durations(chosen.mean_wait_seconds, *(it.timeout_seconds for it in others.values()))
    against = ", ".join(f"{text} {name}" for text, name in zip(theirs, others, strict=True))
    idle = "From a chat's last message to the signal to close it or to reply, on average."
    yield KeyFigure("Idle wait", wait, against or "your own timeout is not known", idle)

    interval = f"likely {chosen.risk_low:.1%} to {chosen.risk_high:.1%}"
    todays = rate(today.timeout_risk if today else None)
    risk = f"{chosen.risk:.1%}"
    if basis.is_lower_bound:
        risk, interval = f"at least {risk}", "the true rate may be far higher"
        todays = f"at least {todays}" if today and today.timeout_risk else UNKNOWN
    meaning = "Conversations in which someone writes after that signal"
    if is_added:
        meaning += ", before your timeout would have closed them"
    label = "Added premature closes" if is_added else "Premature closes"
    yield KeyFigure(label, risk, f"{interval}; today's rate is {todays}", f"{meaning}.")

    compared = today if is_added else None if is_timeout else equal
    if compared and is_firm:
        hours = compared.freed_slot_hours
        timeout = "the inferred timeout" if basis.is_timeout_inferred else "your timeout"
        against = f"{timeout}, at that added risk" if is_added else "an equally safe timeout"
        yield KeyFigure(
            f"Slot-hours {'freed' if hours >= 0 else 'lost'}",
            in_hours(abs(hours)),
            f"per 1,000 conversations, against {against}",
            "A slot is an agent's room for one chat. Only signals that close a chat count.",
        )


def _reasons(tuning: Tuning) -> Iterator[str]:
    chosen, comparisons = tuning.chosen, tuning.comparisons
    if chosen.rule != "timeout":
        yield HOW_RULES_WORK[chosen.rule]
    elif len(tuning.frontiers) > 1:
        yield "No other rule is expected to beat a plain timeout on these conversations."
    if tuning.basis.inference:
        yield tuning.basis.inference
    if tuning.basis.is_lower_bound:
        yield "No saving is shown, since the returns that the log hides could undo it."
    elif comparisons.present is None:
        yield "Your own timeout is not known. To compare against it, run the report with --timeout."
    elif comparisons.present.timeout_risk is None:
        yield from _against_a_timeout_that_cut_the_log(tuning)
    else:
        yield from _against_present(comparisons.present, comparisons.present_risk, chosen.rule)
    if (open_share := 1 - chosen.closing_share) >= _NOTABLE_SHARE:
        yield (
            f"At {open_share:.0%} of the signals the customer had written last. Ebbtide then says that a "
            "reply is owed, and closes nothing: those chats free no slot until someone acts."
        )


def _against_a_timeout_that_cut_the_log(tuning: Tuning) -> Iterator[str]:
    yield (
        "Customers who came back after your timeout cannot be found in this log, so nobody can say how "
        "often it is premature today. The figures show what closing sooner adds to that. No wait is longer "
        "than your timeout."
    )
    if tuning.chosen.rule != "timeout":
        equal = tuning.comparisons.equal_risk
        theirs, ours = durations(equal.timeout_seconds, equal.wait_seconds)
        yield f"A timeout that adds the same risk would wait {theirs}, against the rule's {ours}."


def _against_present(as_set: Comparison, at_its_risk: Comparison | None, rule: str) -> Iterator[str]:
    risk, is_shorter = as_set.timeout_risk or 0.0, _saving(as_set) > _SAME_WAIT
    if risk < (1 - _SAME_RISK) * as_set.risk:
        yield "The change means more premature closes than today. A lower --risk gives fewer."
    elif risk > (1 + _SAME_RISK) * as_set.risk:
        yield f"The change {'both shortens the wait and cuts' if is_shorter else 'cuts'} off fewer customers."
    else:
        yield "Your timeout has about the same risk."
        return
    if at_its_risk:
        ours, theirs = durations(at_its_risk.wait_seconds, at_its_risk.timeout_seconds)
        freed = at_its_risk.freed_slot_hours
        yield (
            f"At your timeout's own risk of {risk:.1%}, the rule would wait {ours} against {theirs}, and "
            f"{'free' if freed >= 0 else 'lose'} {in_hours(abs(freed))} slot-hours per 1,000 conversations."
        )
    elif rule != "timeout":
        yield "These data cannot compare the two at your timeout's own risk."


def _routing_warning(study: Study) -> str | None:
    advice = "Do not change routing or staffing on them."
    if _too_few(study):
        return f"With so few conversations, these waits are less certain than their ranges say. {advice}"
    if study.tuning and study.tuning.basis.warning:
        return (
            f"These waits depend on your timeout and on who came back after it. Both are in doubt. {advice}"
        )
    return None


def _routing(study: Study) -> tuple[RoutingPolicy, str]:
    centre, usual = study.centre, RoutingPolicy.LIGHTEST_LOAD
    if centre is None:
        return usual, f"Routing could not be compared: {study.missing['centre']}."
    if _too_few(study):
        return usual, f"{_KEEP_ROUTING} So few conversations cannot justify a change."
    if study.tuning and study.tuning.basis.warning:
        return usual, f"{_KEEP_ROUTING} The simulation cannot justify a change until the timeout is settled."
    if is_overloaded(centre.rows[0]):
        return usual, f"{_KEEP_ROUTING} In simulation this staffing is overloaded, which no routing mends."
    row, waits = best_routing(centre.rows, centre.workload)
    meaning = "gives each new chat to the agent who holds the fewest"
    if waits:
        return row.case.policy, f"{routing_in_words(centre.rows, centre.workload)} Lightest load {meaning}."
    return (
        usual,
        f"Route by lightest load, which {meaning}. Nothing else gave a gain that customers would notice.",
    )
