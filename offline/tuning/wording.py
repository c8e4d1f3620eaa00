"""What rules and their thresholds are called in tables, plots and sentences."""

import math

from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import RuleName
from ..display.durations import duration

RULE_TITLES: dict[RuleName, str] = {
    "timeout": "timeout",
    "nudges": "nudges rule",
    "zeta": "ζ rule",
    "learned": "learned rule",
}


def title_of(rule: RuleName, is_guarded: bool) -> str:
    """A guarded rule does not close while a reply is owed."""
    return "guarded " * (is_guarded and rule == "timeout") + RULE_TITLES[rule]


def setting_of(policy: ClosurePolicy) -> str:
    """The threshold in words, such as "after 15 min" or "confidence 0.9"."""
    name, threshold = policy.rule.name, policy.threshold
    if name == "zeta":
        digits = max(3, math.ceil(math.log10(threshold)) + 1)
        return f"confidence {math.exp(-1 / threshold):.{digits}g}"
    if name == "nudges":
        return f"{policy.rule.nudges} unanswered, then {duration(threshold)}"
    return f"{'price' if name == 'learned' else 'after'} {duration(threshold)}"
