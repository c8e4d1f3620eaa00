"""The policies that backtests and tuning try out."""

import math
from typing import Any

import numpy as np

from ...engine.closure.calibration import Calibration, Scope
from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import LONGEST_SECONDS, THRESHOLD_OF, Rule
from ...engine.section import DAY
from ...models.errors import EbbtideError
from ...models.hazard.file import HazardFile
from ...models.hazard.waits import Hazard
from ...models.model import BUILT_IN, HOUR, Model
from .basis import Basis
from .frontier import Sweep

GUARD_FIELDS = {"when_reply_owed", "close_on_thanks", "remind_on_wait"}
"""Those of a rule that say in which silences it may close."""


def with_calibration(model: Model, calibration: Calibration) -> Model:
    return model.with_fields(
        calibration=calibration.model_dump(mode="json", by_alias=True, exclude_none=True)
    )


def with_hazard(model: Model, hazard: Hazard) -> Model:
    return with_calibration(model, Calibration(hazard=HazardFile.of(hazard)))


def unlimited(model: Model, **rule: Any) -> ClosurePolicy:
    """A policy that no idle limit cuts short, unless `rule` states one."""
    return ClosurePolicy(model, Rule(**{"idle_limit_seconds": LONGEST_SECONDS, **rule}))


def timeout_of(seconds: float, **rule: Any) -> ClosurePolicy:
    return unlimited(
        BUILT_IN["paper-bhp"], name="timeout", timeout_seconds=seconds, **rule
    )  # it reads no model


def at_threshold(policy: ClosurePolicy, threshold: float) -> ClosurePolicy:
    name = policy.rule.name
    setting = {THRESHOLD_OF[name]: math.exp(-1 / threshold) if name == "zeta" else threshold}
    return ClosurePolicy(policy.model, policy.rule.model_copy(update=setting))


def with_basis(model: Model, basis: Basis, longest_gap_seconds: float, longest_wait_seconds: float) -> Model:
    """Where no window was needed to tune, the engine gets one that covers every return that was counted."""
    covering = max(math.ceil(longest_gap_seconds / HOUR), 1) * HOUR if basis.name == "total" else None
    window = basis.return_window_seconds or covering
    scope = Scope(
        risk_basis=basis.name,
        present_timeout_seconds=basis.timeout_seconds if basis.name == "added" else None,
        return_window_seconds=window and min(window, LONGEST_SECONDS),
        risk_of="closes",
        longest_wait_seconds=min(longest_wait_seconds, LONGEST_SECONDS),
    )
    return model.with_fields(**scope.model_dump(exclude_none=True, exclude_unset=True))


def check_timeout(seconds: float | None) -> None:
    if seconds is not None and not 0 < seconds <= LONGEST_SECONDS:
        raise EbbtideError(f"the present timeout must be above 0 and at most ten years (got {seconds:g} s)")


def limit_for_nudges(timeouts: Sweep) -> float:
    """Nudges never fire after a customer's message, so their wait depends on the idle limit."""
    return float(np.clip(timeouts.curve().threshold_at(0.01), DAY, LONGEST_SECONDS))
