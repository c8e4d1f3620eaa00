"""When the simulated centre closes a conversation: as the log did, by a rule, or sooner under pressure."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ...engine.closure.calibration import calibration_of
from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import SHORT_FORMS, THRESHOLD_OF, Rule, check_applies, parse_rule, rule_of
from ...models.errors import EbbtideError
from ...models.model import Model
from ..display.durations import duration

SYNTAX = f"recorded, tuned, guarded:SECONDS, pressure:CONFIDENCE:FLOOR, {SHORT_FORMS}"

_WHILE_OWED = {"when_reply_owed", "close_on_thanks", "remind_on_wait"}
_TITLES = {
    "recorded": "as the log did",
    "tuned": "by the tuned rule",
    "timeout": "by the tuned timeout",
    "guarded": "by the tuned guarded timeout",
}


@dataclass(frozen=True)
class Closing:
    text: str
    """As `--closure` takes it."""
    rule: Rule = field(default_factory=Rule, compare=False)
    """What it changes in the model's own rule."""
    floor: float | None = None
    """For `pressure`: the confidence to which the ζ rule falls as the queue for an agent grows."""
    backstop_seconds: float | None = None
    """Today's timeout, which frees the seat of a chat whose reply never comes."""

    def __str__(self) -> str:
        return self.text

    def backed_by(self, timeout_seconds: float | None) -> "Closing":
        return replace(self, backstop_seconds=timeout_seconds) if self.uses_model else self

    @property
    def title(self) -> str:
        """How it closes, to follow the word "closing"."""
        if "timeout_seconds" not in self.rule.model_fields_set:
            return _TITLES.get(self.text, f"by {self.text}")
        kind = "guarded" if self.text.startswith("guarded") else "plain"
        return f"by a {kind} timeout of {duration(self.rule.timeout_seconds)}"

    @property
    def is_recorded(self) -> bool:
        return self.text == "recorded"

    @property
    def timeout_seconds(self) -> float | None:
        """Of a plain timeout, such as a platform's own."""
        return self.rule.timeout_seconds if self.text.startswith("timeout:") else None

    @property
    def uses_model(self) -> bool:
        return not self.is_recorded and self.timeout_seconds is None

    @property
    def needs_tuning(self) -> bool:
        stated = THRESHOLD_OF[self.rule.name] in self.rule.model_fields_set
        return self.uses_model and (self.rule.name == "learned" or not stated)

    def policy_under(self, model: Model, settings: Rule | None = None) -> ClosurePolicy:
        """Of the settings' rule, only what it does while a reply is owed applies."""
        if self.needs_tuning and not model.closure:
            raise EbbtideError(
                f"closure rule {self.text!r} needs a model from `ebbtide tune`; {model.label} is not one"
            )
        stated = Rule(**(settings or Rule()).model_dump(include=_WHILE_OWED, exclude_unset=True))
        rule = rule_of(model).overridden_by(stated).overridden_by(self.rule)
        rule = rule.model_copy(update={"adaptive": False})
        if self.text == "nudges":  # as many as were tuned
            tried = (rule.model_copy(update={"nudges": count}) for count in (1, 2, 3))
            rule = next((it for it in tried if it.family in calibration_of(model).curves), rule)
        check_applies(rule, model)
        return ClosurePolicy(model, rule)


RECORDED, TUNED = Closing("recorded"), Closing("tuned")


def timeout_of(seconds: float) -> Closing:
    """A plain one, which closes whoever wrote last. Unlike a live rule, it may be 0."""
    rule = Rule(name="timeout", when_reply_owed="close").model_copy(
        update={"timeout_seconds": float(seconds)}
    )
    return Closing(f"timeout:{seconds:.10g}", rule)


def guarded_timeout_of(seconds: float | None) -> Closing:
    """One that never closes while a reply is owed. Left out, its length is the tuned one."""
    rule = Rule(name="timeout", when_reply_owed="signal")
    if seconds is None:
        return Closing("guarded", rule)
    return Closing(f"guarded:{seconds:.10g}", rule.overridden_by(Rule(timeout_seconds=seconds)))


def rivals_of(today: Closing, models: Sequence[Model], settings: Rule) -> list[Closing]:
    """What is worth setting beside today's closing: a guarded timeout, and the models' own rule."""
    parts = [it for model in models for it in (model, *(part.model for part in model.by_queue or ()))]
    if not all(it.closure for it in parts):
        return _guarded_like(today, settings)
    rules = [TUNED.policy_under(it, settings).rule for it in parts]
    has_timeouts = all("timeout" in calibration_of(it).curves for it in parts)
    is_another = any(it.name != "timeout" for it in rules)
    if has_timeouts and is_another and all(it.risk and it.when_reply_owed == "signal" for it in rules):
        return [guarded_timeout_of(None), TUNED]
    return [*_guarded_like(today, settings), TUNED]


def _guarded_like(today: Closing, settings: Rule) -> list[Closing]:
    has_guard = today.timeout_seconds and settings.when_reply_owed == "signal"
    return [guarded_timeout_of(today.timeout_seconds)] if has_guard else []


def parse_closing(text: str) -> Closing:
    with suppress(EbbtideError, ValueError):
        match text.split(":"):
            case ["recorded" | "tuned"]:
                return Closing(text)
            case ["timeout", seconds] if 0 <= float(seconds) < 1e9:
                return timeout_of(float(seconds))
            case ["guarded"]:
                return guarded_timeout_of(None)
            case ["guarded", seconds]:
                return guarded_timeout_of(float(seconds))
            case ["pressure", confidence, floor] if 0 < float(floor) <= float(confidence):
                return Closing(text, parse_rule(f"zeta:{confidence}"), float(floor))
        return Closing(text, parse_rule(text))
    raise EbbtideError(f"closure rule {text!r} must be {SYNTAX}, with 0 < FLOOR <= CONFIDENCE < 1")
