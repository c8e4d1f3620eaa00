"""A closure rule, as settings and model files state it."""

from typing import Literal

from pydantic import Field, ValidationError

from ..models.errors import EbbtideError, explain
from ..models.model import Model
from .section import Probability, Seconds, Section


class Rule(Section):
    """When to signal. A model file's `closure` and the `[rule]` settings both have this shape."""

    name: Literal["zeta", "timeout", "nudges"] = "zeta"
    confidence: Probability = 0.9
    timeout_seconds: Seconds = 7200.0
    nudges: int = Field(2, ge=1, le=64)
    nudge_gap_seconds: Seconds = 300.0
    warn_confidence: Probability | None = None
    when_reply_owed: Literal["signal", "close"] = "signal"
    idle_limit_seconds: Seconds | None = None
    """Left out, a day, or longer if the model or the rule is slow."""

    def overridden_by(self, other: "Rule") -> "Rule":
        """This rule with whatever `other` sets. Setting a rule's threshold also chooses that rule."""
        changes = other.model_dump(exclude_unset=True)
        chosen = [name for field, name in _RULE_OF_THRESHOLD.items() if field in changes]
        if chosen and "name" not in changes:
            changes["name"] = chosen[0]
        return Rule.model_validate(self.model_dump(exclude_unset=True) | changes)


_RULE_OF_THRESHOLD = {"timeout_seconds": "timeout", "nudges": "nudges", "confidence": "zeta"}


def rule_of(model: Model) -> Rule:
    """The rule that a model file carries, or the default one."""
    try:
        return Rule().overridden_by(Rule.model_validate(model.closure or {}))
    except ValidationError as error:
        raise EbbtideError(f"the model's closure rule: {explain(error)}") from None
