"""A rule beside a timeout: today's, or one of equal risk."""

from dataclasses import dataclass, replace

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import LONGEST_SECONDS, Rule
from ...models.model import HOUR
from .basis import Basis
from .frontier import Frontier
from .outcomes import Outcome, outcome_of, summary_of
from .policies import GUARD_FIELDS, at_threshold, timeout_of
from .silences import Silences
from .support import smallest_risk_in


@dataclass(frozen=True)
class Comparison:
    timeout_seconds: float
    timeout_risk: float | None
    """None where the log cannot show it."""
    wait_seconds: float
    """The rule's mean wait."""
    risk: float
    freed_slot_hours: float
    """The shorter wait before each close, for every 1,000 conversations. It may be negative."""

    @classmethod
    def of(cls, rule: Outcome, timeout_seconds: float, timeout_risk: float | None) -> "Comparison":
        freed = 1000 * rule.closing_share * (timeout_seconds - rule.mean_wait_seconds) / HOUR
        return cls(timeout_seconds, timeout_risk, rule.mean_wait_seconds, rule.risk, freed)


@dataclass(frozen=True)
class Comparisons:
    equal_risk: Comparison
    """The rule as it is set, beside a guarded timeout of the same risk."""
    present: Comparison | None
    """The rule as it is set, beside today's timeout."""
    present_risk: Comparison | None
    """The rule moved to the risk of today's timeout, where that is known and within the rule's reach."""


def plain_outcome(silences: Silences, rule: Rule, seconds: float) -> Outcome:
    return outcome_of(silences, _plain_timeout(rule, seconds))


def _plain_timeout(rule: Rule, seconds: float) -> ClosurePolicy:
    """It closes whether or not a reply is owed. `rule` only says when one is."""
    return timeout_of(seconds, **rule.model_dump(include=GUARD_FIELDS) | {"when_reply_owed": "close"})


def present_outcome(silences: Silences, rule: Rule, basis: Basis) -> Outcome | None:
    """Of today's timeout, or else of the log's own closes if it shows who came back after them."""
    if basis.timeout_seconds is not None:
        outcome = plain_outcome(silences, rule, basis.timeout_seconds)
        return outcome.with_unknown_risk() if basis.name == "added" else outcome
    if silences.todays_closes is None:
        return None
    outcome = summary_of(silences, _plain_timeout(rule, LONGEST_SECONDS), *silences.todays_closes)
    return replace(outcome, title="closing", setting="as recorded")


def compare(
    silences: Silences,
    policy: ClosurePolicy,
    outcome: Outcome,
    present: Outcome | None,
    frontiers: list[Frontier],
) -> Comparisons:
    """`frontiers` must hold the timeout's. Without the rule's own, it is not moved to today's risk."""
    by_rule = {it.rule: it for it in frontiers}
    # Interpolated, since on a coarse clock the nearest safe timeout would flatter the rule.
    equal = (
        outcome.mean_wait_seconds if outcome.rule == "timeout" else by_rule["timeout"].wait_at(outcome.risk)
    )
    equal_risk = Comparison.of(outcome, equal, outcome.risk)
    if present is None:
        return Comparisons(equal_risk, None, None)
    today, own = (present.mean_wait_seconds, present.risk if present.is_risk_known else None), None
    frontier = by_rule.get(outcome.rule) if outcome.rule != "timeout" else None
    if frontier and present.risk >= smallest_risk_in(outcome.closes) and frontier.reaches(present.risk):
        moved = at_threshold(policy, frontier.threshold_at(present.risk))
        own = Comparison.of(outcome_of(silences, moved), *today)
    return Comparisons(equal_risk, Comparison.of(outcome, *today), own)
