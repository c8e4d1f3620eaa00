"""What to do, in words, and how far the data can be trusted on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ...engine.routing_policies import Policy
from ..centre import Comparison, Row
from ..centre.estimates import is_clear
from ..closure import Outcome, Tuning, duration
from ..closure.wording import percent
from .study import Study

# Premature closes expected in the whole log. Half may be held out, and 50 fix a rate to about a quarter.
_EVENTS_FOR_FIRMNESS = 100
_SAME_WAIT = 0.1
_NOTABLE_SHARE = 0.05
_DEPLOYABLE = (Policy.LONGEST_IDLE, Policy.LL_HP, Policy.WORKLOAD)

RULES = {"timeout": "timeout", "nudges": "nudges rule", "zeta": "ζ rule", "learned": "learned rule"}
POLICIES = {
    Policy.LIGHTEST_LOAD: "Lightest load",
    Policy.LONGEST_IDLE: "Lightest load, then longest idle",
    Policy.ACTIVITY: "Recent activity",
    Policy.LL_HP: "Lightest load, then predicted work",
    Policy.WORKLOAD: "Predicted work alone",
}


class KeyFigure(NamedTuple):
    label: str
    value: str
    against: str


@dataclass(frozen=True)
class Recommendation:
    is_firm: bool
    headline: str
    reasons: list[str]
    figures: list[KeyFigure]
    routing: str
    policy: Policy


def recommend(study: Study) -> Recommendation:
    tuning = study.tuning
    if tuning is None:
        reasons = [_too_few(study) or "", sentence(study.missing["tuning"]), "Keep closing as you do today."]
        headline = (
            "The data are too few for a firm recommendation" if reasons[0] else "No rule can be recommended"
        )
        routing = "Keep routing as you do today."
        return Recommendation(False, headline, list(filter(None, reasons)), [], routing, Policy.LIGHTEST_LOAD)
    headline, reasons = _action(tuning, study.present_seconds), list(_reasons(study, tuning))
    provisional = f"Provisionally: {headline[0].lower()}{headline[1:]}. Try that only in shadow mode."
    doubt = _too_few(study) or _too_unsure(tuning)
    if doubt:
        limit = "are too few for" if _too_few(study) else "do not support"
        headline, reasons = f"The data {limit} a firm recommendation", [doubt, provisional, *reasons]
    policy, routing = _routing(study)
    return Recommendation(not doubt, headline, reasons, list(_figures(study, tuning)), routing, policy)


def capitalised(text: str) -> str:
    return text if text.startswith("ζ") else text[:1].upper() + text[1:]


def sentence(text: str) -> str:
    return capitalised(text).rstrip(".") + "."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _too_few(study: Study) -> str | None:
    """Only a conversation with a gap in it can show that a close came too soon."""
    it, needed = study.history.conversations, math.ceil(_EVENTS_FOR_FIRMNESS / study.risk)
    with_gaps = int((it.last_times > it.first_times).sum())
    if len(it) < needed:
        return (
            f"The log has {counted(len(it), 'conversation')}. It takes about {needed:,} to compare rules at "
            f"{percent(study.risk)} premature closes, so export a longer period."
        )
    if with_gaps < 2 * _EVENTS_FOR_FIRMNESS:
        return f"The log has only {counted(with_gaps, 'conversation')} with messages at more than one time."
    return None


def _too_unsure(tuning: Tuning) -> str | None:
    chosen = tuning.chosen
    if chosen.risk_high - chosen.risk_low > tuning.risk or chosen.risk_low > tuning.risk:
        return (
            f"The best rule's premature closes could be anywhere from {chosen.risk_low:.1%} to "
            f"{chosen.risk_high:.1%}, against a target of {percent(tuning.risk)}."
        )
    if chosen.mean_wait_seconds > (watched := tuning.support.watched_seconds or math.inf):
        return f"The best rule waits longer than the log ever watches a silence ({duration(watched)})."
    return None


def _action(tuning: Tuning, present: float | None) -> str:
    chosen = tuning.chosen
    if chosen.rule != "timeout":
        rule = RULES[chosen.rule]
        return (
            f"Replace your {duration(present)} timeout with the {rule}" if present else f"Close by the {rule}"
        )
    wait = chosen.mean_wait_seconds
    if present is None:
        return f"Close after {duration(wait)} of silence"
    if abs(wait / present - 1) <= _SAME_WAIT:
        return f"Keep your {duration(present)} timeout"
    verb = "Shorten" if wait < present else "Lengthen"
    return f"{verb} your timeout from {duration(present)} to {duration(wait)}"


def _reasons(study: Study, tuning: Tuning) -> Iterator[str]:
    chosen, present = tuning.chosen, tuning.present
    on_average = "" if chosen.rule == "timeout" else " on average"
    yield (
        f"It closes after {duration(chosen.mean_wait_seconds)} of silence{on_average}, "
        f"and {chosen.risk:.1%} of conversations go on afterwards. The target was {percent(study.risk)}."
    )
    if present:
        yield _against_present(chosen, present)
        yield from _at_equal_risk(tuning)
    if chosen.rule != "timeout":
        yield (
            f"A timeout tuned to the same target would wait {duration(tuning.timeout.mean_wait_seconds)}, so "
            f"the rule itself {_saving(chosen, tuning.timeout)}."
        )
    elif len(tuning.frontiers) > 1:
        yield "No other rule clearly beat a timeout on these conversations."
    if chosen.reply_owed >= _NOTABLE_SHARE:
        yield (
            f"At {chosen.reply_owed:.0%} of these moments the customer had written last. Ebbtide then "
            "signals that a reply is owed, and not a close, so those chats stay open until someone acts."
        )


def _saving(chosen: Outcome, other: Outcome) -> str:
    ratio = chosen.mean_wait_seconds / other.mean_wait_seconds
    return f"saves {1 - ratio:.0%} of the wait" if ratio < 1 else "saves nothing at this one setting"


def _against_present(chosen: Outcome, present: Outcome) -> str:
    today = f"Today's timeout waits {duration(present.mean_wait_seconds)}, with {present.risk:.1%} premature"
    shorter = chosen.mean_wait_seconds < (1 - _SAME_WAIT) * present.mean_wait_seconds
    if present.risk_high < chosen.risk:
        return (
            f"{today}. The shorter wait is paid for with more premature closes; a lower --risk gives fewer."
        )
    if present.risk_low > chosen.risk:
        return f"{today}, so the change {'improves both' if shorter else 'cuts off fewer customers'}."
    return f"{today}: about the same risk."


def _at_equal_risk(tuning: Tuning) -> Iterator[str]:
    """The like-for-like comparison with today's timeout, where the data reach its risk."""
    present, rule = tuning.present, tuning.chosen.rule
    frontier = next((it for it in tuning.frontiers if it.rule == rule), None)
    if present is None or frontier is None or rule == "timeout":
        return
    if present.risk < tuning.support.smallest_risk or not frontier.reaches(present.risk):
        yield "Your timeout is premature too rarely for these data to compare rules at its own risk."
        return
    yield (
        f"Held to your timeout's own risk of {present.risk:.1%}, the {RULES[rule]} would wait "
        f"{duration(frontier.wait_at(present.risk))} against {duration(present.mean_wait_seconds)}."
    )


def _figures(study: Study, tuning: Tuning) -> Iterator[KeyFigure]:
    chosen, other = tuning.chosen, tuning.present or tuning.timeout
    name = "today" if tuning.present else "with a tuned timeout"
    compared = tuning.present is not None or chosen.rule != "timeout"
    wait, other_wait = chosen.mean_wait_seconds, other.mean_wait_seconds
    yield KeyFigure("Mean idle wait", duration(wait), f"{duration(other_wait)} {name}" * compared)
    interval = f"95% interval {chosen.risk_low:.1%} to {chosen.risk_high:.1%}"
    yield KeyFigure(
        "Premature closes", f"{chosen.risk:.1%}", interval + f"; {other.risk:.1%} {name}" * compared
    )
    if compared:
        hours = (other_wait - wait) * 1000 / 3600
        label = f"Idle slot-hours {'freed' if hours >= 0 else 'added'}"
        yield KeyFigure(label, f"{abs(hours):,.{int(abs(hours) < 100)}f}", "per 1,000 conversations")


def _routing(study: Study) -> tuple[Policy, str]:
    if study.routing is None:
        return Policy.LIGHTEST_LOAD, f"Routing could not be compared: {study.missing['routing']}."
    if _too_few(study):
        return Policy.LIGHTEST_LOAD, "Keep routing as you do: so few conversations cannot justify a change."
    row = _best_row(study.routing)
    if row is None:
        return (
            Policy.LIGHTEST_LOAD,
            "Route by lightest load. Predicted work gave no clear gain in simulation.",
        )
    waits = {"inner_wait": "for each reply", "outer_wait": "for an agent"}
    gains = [
        f"{-row.changes[it].value:.1%} less {what}" for it, what in waits.items() if is_clear(row.changes[it])
    ]
    policy = row.case.policy
    return policy, (
        f"Route by {POLICIES[policy].lower()}. In simulation, customers waited {' and '.join(gains)} than "
        "under lightest load."
    )


def _best_row(comparison: Comparison) -> Row | None:
    """The best policy that clearly shortens a wait and clearly lengthens none."""

    def clear_changes(row: Row) -> list[float]:
        return [it.value for it in (row.changes["inner_wait"], row.changes["outer_wait"]) if is_clear(it)]

    rows = [row for row in comparison.rows if row.case.policy in _DEPLOYABLE]
    gaining = [row for row in rows if max(clear_changes(row), default=0) < 0]
    return min(gaining, key=lambda row: sum(clear_changes(row)), default=None)
