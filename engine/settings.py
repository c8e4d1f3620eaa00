"""The settings that change what the engine outputs."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ..models.errors import EbbtideError
from ..models.model import BUILT_IN, Model, load_model
from .closure.hours import Hours
from .closure.rule import Rule, check_applies, rule_of
from .monitoring.drift_baseline import baseline_of
from .routing.settings import RoutingSettings
from .section import DAY, Seconds, Section

# Stored only when not at their default, since the first release refuses names that it does not know.
_ADDED_SETTINGS = (
    "hours",
    "max_per_agent",
    "owed_limit_seconds",
    "goodbye_seconds",
    "return_window_seconds",
    "absent_after_seconds",
    "forget_after_seconds",
)
_NOT_STORED = {*RoutingSettings.model_fields, "weight", "priority"}
_AS_STORED = "as stored"


def _resolve_model(value: Any) -> Any:
    return load_model(value) if isinstance(value, str) else value


class Override(Section):
    """Other settings for a pool, for a queue in every pool, or for one pool's queue."""

    pool: str | None = None
    queue: str | None = None
    model: Model | None = None
    rule: Rule = Rule()
    hours: Hours | None = None
    max_per_agent: int | None = Field(None, ge=0, le=10**9)
    """The most conversations of this queue that routing gives to one agent."""
    weight: float | None = Field(None, ge=0.01, le=1000)
    """What a conversation of this queue counts towards capacity."""
    priority: int | None = Field(None, ge=-1000, le=1000)

    _load = field_validator("model", mode="before")(_resolve_model)

    @model_validator(mode="after")
    def _a_limit_names_its_queue(self) -> Self:
        if self.max_per_agent is not None and self.queue is None:
            raise ValueError("max_per_agent needs a `queue`; `default_capacity` limits all queues together")
        if self.queue is None and (self.weight, self.priority) != (None, None):
            raise ValueError("weight and priority need a `queue`")
        return self


class EngineSettings(RoutingSettings):
    model: Model = BUILT_IN["paper-sysbhp"]
    """A built-in name or a path; held as the model itself, so that the journal can carry it."""
    rule: Rule = Rule()
    overrides: list[Override] = Field(default_factory=list)
    lateness_seconds: float = Field(5.0, ge=0, le=DAY)
    release: Literal["on_closed", "on_signal"] = "on_closed"
    default_capacity: int = Field(10, ge=1)
    backfill_after_seconds: Seconds = 60.0
    snooze_limit_seconds: Seconds = 90 * DAY
    retain_finished_seconds: Seconds = 30 * DAY
    retain_finished_count: int = Field(50_000, ge=0)
    silence_expected_messages: float = Field(30.0, ge=0)
    """Hold a pool's signals once this many expected replies have failed to come. 0 turns it off."""
    silence_hold_seconds: Seconds = 7200.0
    hours: Hours | None = None
    owed_limit_seconds: Seconds = 7 * DAY
    """When a conversation expires although its customer still waits for a reply."""
    goodbye_seconds: float = Field(90.0, ge=0, le=DAY)
    """An agent's message this soon after `closed` reopens nothing."""
    return_window_seconds: Seconds | None = None
    """Left out, the tuned model's own, or the default of `ClosurePolicy`."""
    absent_after_seconds: Seconds = 4 * DAY
    forget_after_seconds: Seconds = 90 * DAY
    """When an agent, a queue's statistics or a pool that has had no event is dropped."""

    _load = field_validator("model", mode="before")(_resolve_model)

    @model_validator(mode="after")
    def _models_carry_valid_sections(self) -> Self:
        for model in (self.model, *(override.model for override in self.overrides)):
            if model is not None:
                rule_of(model)
                baseline_of(model)
        check_applies(rule_of(self.model).overridden_by(self.rule), self.model)
        return self

    @model_validator(mode="after")
    def _overrides_fit_their_models(self, info: ValidationInfo) -> Self:
        """Earlier releases let these pass, and what they stored must still open."""
        if info.context == _AS_STORED:
            return self
        for pool in dict.fromkeys(override.pool for override in self.overrides):
            for queue in (overrides := self.overrides_by_queue(pool)):
                model, rule = self.model_and_rule(queue, overrides, {})
                try:
                    check_applies(rule, model)
                except EbbtideError as error:
                    named = (f"{it} {name!r}" for it, name in (("pool", pool), ("queue", queue)) if name)
                    raise EbbtideError(
                        f"overrides for {', '.join(named) or 'every queue'}: {error}"
                    ) from None
        return self

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> Self:
        """The reverse of `engine_fields`."""
        return cls.model_validate(fields, context=_AS_STORED)

    @property
    def keep_agents_seconds(self) -> float:
        """Nobody is forgotten before they count as absent."""
        return max(self.forget_after_seconds, self.absent_after_seconds)

    def overrides_for(self, pool: str | None) -> list[Override]:
        """Those that apply in a pool. A later one wins, so those that name the pool come last."""
        matching = (override for override in self.overrides if override.pool in (None, pool))
        return sorted(matching, key=lambda override: override.pool is not None)

    def overrides_by_queue(self, pool: str | None) -> dict[str | None, list[Override]]:
        by_queue: dict[str | None, list[Override]] = {}
        for override in self.overrides_for(pool):
            by_queue.setdefault(override.queue, []).append(override)
        return by_queue

    def model_and_rule(
        self,
        queue: str | None,
        overrides: Mapping[str | None, list[Override]],
        published: Mapping[str | None, Model],
    ) -> tuple[Model, Rule]:
        """A queue's model beats its pool's, and at each of those levels a published one beats the settings.

        The rule is the model's own, under the settings' rule, under those of the overrides that match.
        """
        model, rules = self.model, [self.rule]
        for level in dict.fromkeys((None, queue)):
            for override in overrides.get(level, ()):
                model = override.model or model
                rules.append(override.rule)
            model = published.get(level, model)
        return model, reduce(Rule.overridden_by, rules, rule_of(model))

    def hours_by_queue(self, pool: str) -> dict[str | None, Hours]:
        """The opening hours that are stated for a pool's queues, and under None for the rest of the pool."""
        stated: dict[str | None, Hours] = {None: self.hours} if self.hours else {}
        return stated | {
            override.queue: override.hours for override in self.overrides_for(pool) if override.hours
        }

    def hours_for(self, pool: str, queue: str | None) -> Hours | None:
        stated = self.hours_by_queue(pool)
        return stated.get(queue) or stated.get(None)

    def queue_limits(self, pool: str) -> dict[str, int]:
        return self.by_queue(pool, "max_per_agent")

    def by_queue(self, pool: str, name: Literal["max_per_agent", "weight", "priority"]) -> dict[Any, Any]:
        """The queues of a pool for which an override states that."""
        stated = ((override.queue, getattr(override, name)) for override in self.overrides_for(pool))
        return {queue: value for queue, value in stated if queue is not None and value is not None}

    def engine_fields(self) -> dict[str, Any]:
        """As JSON, without a subclass's fields. What a rule leaves unset stays unset."""
        overrides = [_stored(override, Override) for override in self.overrides]
        return _stored(self, EngineSettings) | {"overrides": overrides}


def _stored(section: Override | EngineSettings, kind: type[Section]) -> dict[str, Any]:
    names = {
        name
        for name, field in kind.model_fields.items()
        if name not in _ADDED_SETTINGS or getattr(section, name) != field.default
    }
    rule = section.rule.model_dump(mode="json", exclude_unset=True)
    return section.model_dump(mode="json", include=names - _NOT_STORED) | {"rule": rule}
