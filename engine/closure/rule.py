"""A closure rule, as settings and model files state it."""

import hashlib
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Field, Tag, ValidationError

from ...models.errors import EbbtideError, explain
from ...models.model import Model
from ..section import DAY, Probability, Seconds, Section
from .calibration import calibration_of, scope_of

RuleName = Literal["zeta", "timeout", "nudges", "learned"]

LONGEST_SECONDS = 3650 * DAY
THRESHOLD_OF: dict[RuleName, str] = {
    "zeta": "confidence",
    "timeout": "timeout_seconds",
    "nudges": "nudge_gap_seconds",
    "learned": "price_seconds",
}
SHORT_FORMS = "timeout:SECONDS, zeta:CONFIDENCE, nudges:COUNT:GAP_SECONDS or learned:PRICE_SECONDS"
_CHOSEN_BY = {
    "timeout_seconds": "timeout",
    "nudges": "nudges",
    "price_seconds": "learned",
    "confidence": "zeta",
}


def _rising(steps: tuple[float, ...]) -> tuple[float, ...]:
    if any(earlier >= later for earlier, later in pairwise(steps)):
        raise ValueError("each step must be later than the one before")
    return steps


_StepList = Annotated[tuple[Seconds, ...], Field(min_length=1, max_length=16), AfterValidator(_rising)]
Steps = Annotated[
    Annotated[Seconds, Tag("number")] | Annotated[_StepList, Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list | tuple) else "number"),
]
"""One time, or several that all count from the same start."""


def steps_of(steps: Steps | None) -> tuple[float, ...]:
    return steps if isinstance(steps, tuple) else () if steps is None else (steps,)


class Rule(Section):
    """When to signal. A model file's `closure` and the `[rule]` settings both have this shape."""

    name: RuleName = "zeta"
    confidence: Probability = 0.9
    timeout_seconds: Seconds = 7200.0
    nudges: int = Field(2, ge=1, le=64)
    nudge_gap_seconds: Seconds = 300.0
    price_seconds: float = Field(3600.0, gt=0, le=1e15)
    """The idle time that the learned rule will spend to avoid one premature close."""
    risk: Probability | None = None
    """The premature rate aimed at. It sets the threshold, if that is left out."""
    adaptive: bool = False
    shadow: bool = False
    holdout: float = Field(0.0, ge=0, le=1)
    warn_confidence: Probability | None = None
    warn_after_seconds: Steps | None = None
    """Send `warn` after this much silence."""
    when_reply_owed: Literal["signal", "close"] = "signal"
    close_on_thanks: bool = False
    """Close, in place of `reply_owed`, on a customer's thanks with no question once an agent has written."""
    remind_on_wait: bool = True
    """An agent's message with the `wait` cue, such as "let me check", leaves a reply owed."""
    reply_within_seconds: Steps | None = None
    """Send `reply_owed` this soon after the customer's message. Left out, it is sent at the closing time."""
    window_seconds: Seconds | None = None
    """How long after the customer's last message the channel still takes a reply, by the wall clock."""
    idle_limit_seconds: Seconds | None = None
    """Left out, a day, or longer if the model or the rule is slow."""
    present_timeout_seconds: Seconds | None = None
    """The platform's old timeout, against which time freed is counted. Left out, a tuned model's."""

    @property
    def family(self) -> str:
        """Rules of one family differ only in their threshold."""
        return f"nudges-{self.nudges}" if self.name == "nudges" else self.name

    def overridden_by(self, other: "Rule") -> "Rule":
        """This rule with whatever `other` sets.

        A threshold also chooses its rule, and stays fixed: it drops an inherited `risk` and `adaptive`.
        A `risk` drops the inherited thresholds.
        """
        kept, changes = self.model_dump(exclude_unset=True), other.model_dump(exclude_unset=True)
        chosen = [name for field, name in _CHOSEN_BY.items() if field in changes]
        if chosen:
            changes.setdefault("name", chosen[0])
        dropped = [*THRESHOLD_OF.values()] if other.risk else []
        if chosen or THRESHOLD_OF[changes.get("name", self.name)] in changes:
            dropped += ["risk", "adaptive"]
        if "timeout_seconds" in changes and other.timeout_seconds > (self.idle_limit_seconds or 0):
            dropped.append("idle_limit_seconds")
        return Rule.model_validate({key: kept[key] for key in kept if key not in dropped} | changes)


def parse_rule(text: str) -> Rule:
    """A rule in short form, such as `timeout:900`. Where the threshold is left out, the model's applies."""
    name, *words = text.split(":")
    fields = [field for known, field in THRESHOLD_OF.items() if known == name]
    if name == "nudges":
        fields.insert(0, "nudges")
    if not fields or len(words) > len(fields):
        raise EbbtideError(f"closure rule {text!r} must be {SHORT_FORMS}")
    try:
        return Rule.model_validate({"name": name, **dict(zip(fields, words, strict=False))})
    except ValidationError as error:
        raise EbbtideError(f"closure rule {text!r}: {explain(error)}") from None


def rule_of(model: Model) -> Rule:
    """The rule that a model file carries, or the default one. A damaged file is refused here."""
    try:
        rule = Rule().overridden_by(Rule.model_validate(model.closure or {}))
    except ValidationError as error:
        raise EbbtideError(f"the model's closure rule: {explain(error)}") from None
    scope_of(model)
    check_applies(rule, model)
    for part in model.by_queue or ():
        rule_of(part.model)
    return rule


def check_applies(rule: Rule, model: Model) -> None:
    """Refuse a rule that needs something which the model lacks."""
    calibration = calibration_of(model)
    if rule.name == "learned" and calibration.hazard is None:
        raise EbbtideError(f"model {model.label} holds no learned rule; `ebbtide tune` makes one that does")
    if rule.name == "zeta" or rule.family in calibration.curves:
        return
    if rule.adaptive and rule.risk is None:
        raise EbbtideError(f"an adaptive {rule.name} rule needs a `risk` to steer to, or a tuned model")
    if rule.risk and not rule.adaptive and THRESHOLD_OF[rule.name] not in rule.model_fields_set:
        raise EbbtideError(f"model {model.label} was not tuned for {rule.family}, so `risk` cannot set it")


def is_in_holdout(conversation_id: str, share: float) -> bool:
    digest = hashlib.blake2b(conversation_id.encode(), digest_size=6, person=b"holdout").digest()
    return int.from_bytes(digest) < share * 2**48
