"""What `ebbtide tune` measured, as the `calibration` of a model file.

Every rule has one threshold, which lowers the risk as it rises: a timeout's seconds, the gap between
nudges, the learned rule's price, or 1 / ζ.
"""

import bisect
import math
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, ValidationError, model_validator

from ...models.errors import EbbtideError, explain
from ...models.hazard.file import HazardFile
from ...models.hazard.waits import Hazard
from ...models.model import Model
from ..section import Probability, Seconds, Section

FORMAT = 1

RiskBasis = Literal["total", "added"]

_Positive = Annotated[float, Field(ge=1e-12, le=1e15)]
_LEAST_CHANCE = 1e-12
_MODELS_REMEMBERED = 64


def log_odds(chance: float) -> float:
    chance = min(max(chance, _LEAST_CHANCE), 1 - _LEAST_CHANCE)
    return math.log(chance / (1 - chance))


def chance_of(odds_log: float) -> float:
    return 1 / (1 + math.exp(min(-odds_log, 700.0)))


class Curve(Section):
    """A rule's risk against its threshold. Past either end the odds are taken to fall as 1 / threshold."""

    model_config = ConfigDict(populate_by_name=True)

    thresholds: list[_Positive] = Field(min_length=1, max_length=1024, alias="patience")
    """Model files keep the key that every release reads."""
    risk: list[Probability]

    @model_validator(mode="after")
    def _falls(self) -> Self:
        if len(self.thresholds) != len(self.risk):
            raise ValueError("needs one risk for each threshold")
        if any(later <= earlier for axis in self._axes for earlier, later in pairwise(axis)):
            raise ValueError("the threshold must rise, and risk fall, from each point to the next")
        return self

    @cached_property
    def _axes(self) -> tuple[list[float], list[float]]:
        return [math.log(value) for value in self.thresholds], [-log_odds(risk) for risk in self.risk]

    def risk_at(self, threshold: float) -> float:
        return chance_of(-_interpolate(math.log(max(threshold, _LEAST_CHANCE)), *self._axes))

    def threshold_at(self, risk: float) -> float:
        return math.exp(_interpolate(-log_odds(risk), *reversed(self._axes)))


def _interpolate(x: float, xs: list[float], ys: list[float]) -> float:
    """Linear interpolation, continued with slope 1 past either end."""
    right = bisect.bisect(xs, x)
    if right == 0 or right == len(xs):
        nearest = max(right - 1, 0)
        return ys[nearest] + x - xs[nearest]
    return ys[right - 1] + (x - xs[right - 1]) * (ys[right] - ys[right - 1]) / (xs[right] - xs[right - 1])


class Calibration(Section):
    format: int = FORMAT
    curves: dict[str, Curve] = Field(default_factory=dict)
    """By `Rule.family`. Nudges often never fire, so `met-nudges-N` is the risk among the times they do."""
    hazard: HazardFile | None = None
    correction: tuple[Annotated[float, Field(ge=-30, le=30)], Annotated[float, Field(ge=0.05, le=20)]] = (
        0,
        1,
    )
    """Intercept and slope that take the hazard's log odds of a return to those that were seen."""
    return_seconds: list[_Positive] = Field(default_factory=list, max_length=16)
    """Quantiles of the time from a premature signal to the customer's or agent's next message."""
    memory: float = Field(30.0, ge=1, le=1e6)
    """How slowly the adaptive threshold moves: this many excess premature closes lower its log odds by 1."""
    seen_until: float | None = None
    """When the newest conversation of the tuning data began, in epoch seconds."""

    @model_validator(mode="before")
    @classmethod
    def _is_known_format(cls, content: Any) -> Any:
        if isinstance(content, dict) and content.get("format", FORMAT) != FORMAT:
            raise ValueError(f"this release reads calibration format {FORMAT}; run `ebbtide tune` again")
        return content

    @cached_property
    def compiled_hazard(self) -> Hazard | None:
        return self.hazard.compiled() if self.hazard else None


class Scope(Section):
    """What a tuned model's risk is a risk of. These fields stand at the top level of its file."""

    risk_basis: RiskBasis = "total"
    """`added` counts only the returns that the platform's timeout would have let through."""
    present_timeout_seconds: Seconds | None = None
    return_window_seconds: Seconds | None = None
    risk_of: Literal["closes", "first_signals"] = "first_signals"
    """Earlier releases tuned on first signals, and so took a reminder for a close."""
    longest_wait_seconds: Seconds | None = None
    """The longest silence that the tuning data show anything of."""
    resolution_seconds: float = Field(0.0, ge=0, allow_inf_nan=False)
    """The step of the tuning data's clock."""

    @model_validator(mode="after")
    def _names_its_timeout(self) -> Self:
        if self.risk_basis == "added" and self.present_timeout_seconds is None:
            raise ValueError("an added risk needs the present_timeout_seconds that it is added to")
        return self


def scope_of(model: Model) -> Scope:
    stated = {name: value for name, value in (model.model_extra or {}).items() if name in Scope.model_fields}
    try:
        return Scope.model_validate(stated)
    except ValidationError as error:
        raise EbbtideError(f"the model's risk basis: {explain(error)}") from None


_parsed: dict[int, tuple[Model, Calibration]] = {}


def calibration_of(model: Model) -> Calibration:
    """Empty for a model that was never tuned. Pools that share a model share the result."""
    content = getattr(model, "calibration", None)
    if content is None:
        return Calibration()
    if (known := _parsed.get(id(model))) is None:
        try:
            known = model, Calibration.model_validate(content)
        except ValidationError as error:
            raise EbbtideError(f"the model's calibration: {explain(error)}") from None
        if len(_parsed) >= _MODELS_REMEMBERED:
            _parsed.clear()
        _parsed[id(model)] = known
    return known[1]
