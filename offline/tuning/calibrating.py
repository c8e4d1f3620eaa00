"""From a rule's sweep on held-out conversations to its threshold, and to all that a model file needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ...engine.closure.calibration import Calibration, Curve, chance_of, log_odds
from ...engine.closure.deadlines import MOST_ADJUSTMENT, ROUNDING_SECONDS, ClosurePolicy
from ...engine.closure.kernel import forecast
from ...engine.closure.rule import LONGEST_SECONDS, THRESHOLD_OF
from ...engine.section import DAY
from ...models.array_layout import AGENT, CUSTOMER
from ...models.hazard.waits import chance_of_return, one_network
from ...models.jit import Floats
from ...models.model import Model
from .frontier import Sweep, on_the_clock, sweep
from .outcomes import Outcome, outcome_of, verdicts_on
from .policies import GUARD_FIELDS, at_threshold, with_calibration
from .signals import first_closes
from .silences import FOLDS, Silences

_RETURNS_KEPT_IN_SIGHT = 0.95
_RETURN_QUANTILES = (0.125, 0.375, 0.625, 0.875)
_MOST_OVERSHOOT = 1.05
_SMOOTHED_ERRORS, _WIDEST_SMOOTHING = 3, 0.5
_STEERING_COST = 0.025
_MEMORY_RANGE = (15.0, 100.0)
_LEAST_MEMORY, _MEMORY_PER_PREMATURE = 8.0, 1 / 8
_MOST_CORRECTED_ON = 5000


@dataclass(frozen=True)
class Candidate:
    policy: ClosurePolicy
    """At the threshold that keeps the risk."""
    silences: Silences
    """What it was calibrated on."""
    sweep: Sweep
    outcome: Outcome
    reaches: bool
    """Whether any threshold does. A timeout always can, if need be by extrapolation."""


def candidate_for(silences: Silences, policy: ClosurePolicy, risk: float) -> Candidate:
    name, swept = policy.rule.name, sweep(silences, policy)
    curve = swept.curve()
    closes = max(int(silences.ends_closable(policy.rule).sum()), 1)
    wanted = np.array([min(max(_smoothed_threshold(curve, risk, closes), curve.thresholds[0]), 1e14)])
    threshold = float(on_the_clock(name, wanted, silences)[0])
    if _overshoots(silences, policy, threshold, risk):  # gaps pile up on one length, so take the safe side
        threshold = next((it for it in curve.thresholds if it > threshold), threshold)
    reaches = name == "timeout" or curve.risk[-1] <= risk
    if name == "timeout":
        if not silences.closable_gaps(policy.rule).any():  # then nothing says that a short wait is safe
            threshold = float(silences.gaps[np.isfinite(silences.gaps)].max(initial=threshold))
        threshold = min(threshold, policy.compiled.longest_wait_seconds)
    policy = at_threshold(policy, threshold)
    return Candidate(policy, silences, swept, outcome_of(silences, policy), reaches)


def _smoothed_threshold(curve: Curve, risk: float, closes: int) -> float:
    """Averaged over the risks that so few closes cannot tell from `risk`.

    Otherwise the luck of the handful of conversations nearest the threshold would decide between rules.
    """
    reach = min(_SMOOTHED_ERRORS / math.sqrt(closes * risk * (1 - risk)), _WIDEST_SMOOTHING)
    places = np.linspace(-1, 1, 17)
    nearby = [curve.threshold_at(chance_of(log_odds(risk) + reach * place)) for place in places]
    smoothed = math.exp(np.average(np.log(nearby), weights=1 - places**2))
    # Where the curve has a cliff, the average may lie far out on it.
    least, most = (curve.threshold_at(chance_of(log_odds(risk) + reach * place)) for place in (0.2, -0.2))
    return min(max(smoothed, least), most)


def _overshoots(silences: Silences, policy: ClosurePolicy, threshold: float, risk: float) -> bool:
    verdicts = verdicts_on(silences, policy.rule, *first_closes(silences, policy, np.array([threshold])))
    return bool(verdicts.premature.sum() > _MOST_OVERSHOOT * risk * verdicts.weights.sum() + 1)


def tuned_model(chosen: Candidate, candidates: list[Candidate], risk: float, adaptive: bool) -> Model:
    """The model with the chosen rule, and the curves that let a flag switch to any other."""
    policy, name, silences = chosen.policy, chosen.policy.rule.name, chosen.silences
    (rows,), (waits,) = first_closes(silences, policy, np.array([policy.threshold]))
    returns = (silences.gaps[rows] - waits)[np.isfinite(silences.gaps[rows])]
    idle_limit = _idle_limit(chosen, risk, silences.gaps[rows])
    learned = next((it for it in candidates if it.policy.rule.name == "learned"), None)
    hazard = learned and learned.policy.calibration.hazard
    return_seconds = np.quantile(returns if len(returns) else waits, _RETURN_QUANTILES).clip(0.001)
    calibration = Calibration(
        curves=dict(pair for it in candidates for pair in _curves(it)),
        hazard=hazard and hazard.model_copy(update={"longest_wait_seconds": idle_limit}),
        correction=_correction(learned.silences, learned.policy) if learned else (0, 1),
        return_seconds=return_seconds.tolist(),
        memory=_memory(chosen.sweep, risk),
        seen_until=float(silences.conversations.first_times[-1]),
    )
    closure: dict[str, Any] = policy.rule.model_dump(include={"name", THRESHOLD_OF[name]})
    if name == "nudges":
        closure["nudges"] = policy.rule.nudges
    closure |= {"risk": risk, "adaptive": adaptive, "idle_limit_seconds": idle_limit}
    # Only what is not the default, since earlier releases refuse keys that they do not know.
    closure |= policy.rule.model_dump(include=GUARD_FIELDS, exclude_defaults=True)
    return with_calibration(policy.model, calibration).with_fields(closure=closure)


def _curves(candidate: Candidate) -> Iterator[tuple[str, Curve]]:
    policy, swept = candidate.policy, candidate.sweep
    yield policy.rule.family, swept.curve()
    if policy.rule.name == "nudges":
        met = swept.weighted_waits < 0.999 * policy.idle_limit_seconds * swept.weights
        among_met = replace(swept, premature=met * swept.premature, weights=met * swept.weights)
        yield f"met-{policy.rule.family}", among_met.curve()


def _idle_limit(chosen: Candidate, risk: float, ending_gaps: Floats) -> float:
    """Whole days: enough for the rule to fire first, and for the engine to see most returns."""
    policy, curve = chosen.policy, chosen.sweep.curve()
    if policy.rule.name == "nudges":
        return policy.idle_limit_seconds
    threshold = policy.threshold
    if policy.rule.name != "learned":  # whose waits stop at the limit anyway
        threshold = max(threshold, curve.threshold_at(risk * math.exp(-MOST_ADJUSTMENT)))
    longest = 2 * first_closes(chosen.silences, policy, np.array([threshold])).waits.max()
    premature = ending_gaps[np.isfinite(ending_gaps)]
    in_sight = np.quantile(premature, _RETURNS_KEPT_IN_SIGHT) if len(premature) else 0
    return min(DAY * max(math.ceil(max(longest, in_sight) / DAY), 1), LONGEST_SECONDS)


def _memory(swept: Sweep, risk: float) -> float:
    """As quick as steering can be while its noise lengthens the wait by about 2.5%.

    If wait ∝ risk^-a, a variance v in log risk costs a (a + 1) v / 2, and steering makes v = 1 / (2 memory).
    A threshold that rests on few premature closes deserves no long memory.
    """
    frontier = swept.frontier()
    steepness = math.log(max(frontier.wait_at(risk / 2), 1e-9) / max(frontier.wait_at(2 * risk), 1e-9), 4)
    affordable = steepness * (steepness + 1) / (4 * _STEERING_COST)
    deserved = max(_MEMORY_PER_PREMATURE * risk * np.count_nonzero(swept.weights[-1]), _LEAST_MEMORY)
    return round(float(min(np.clip(affordable, *_MEMORY_RANGE), deserved)), 1)


def _correction(silences: Silences, policy: ClosurePolicy) -> tuple[float, float]:
    """Platt scaling on first closes, pulled towards no change."""
    it, folds = silences.conversations, silences.folds
    networks = [one_network(policy.hazard, fold) for fold in range(FOLDS)]
    (rows,), (waits,) = first_closes(silences, policy, np.array([policy.threshold]))
    closed = np.flatnonzero(rows >= 0)[-_MOST_CORRECTED_ON:]
    premature, weights = (values[closed] for values in verdicts_on(silences, policy.rule, rows, waits))

    def stated(index: int) -> float:
        so_far = it.rows[it.starts[index] : rows[index] + 1]
        cues = silences.cues.item(rows[index], CUSTOMER), silences.cues.item(rows[index], AGENT)
        chances = forecast(networks[folds[index]], policy.packed, so_far, len(so_far), so_far.item(0), cues)
        return log_odds(chance_of_return(policy.hazard, chances, float(waits[index]) + ROUNDING_SECONDS))

    odds = np.array([stated(index) for index in closed.tolist()])
    centre = float(odds.mean())

    def loss(change: Floats) -> tuple[float, Floats]:
        corrected = odds + change[0] + change[1] * (odds - centre)
        errors, pull = weights * expit(corrected) - premature, np.array([1.0, 10.0]) * change
        value = weights @ np.logaddexp(0, corrected) - premature @ corrected + pull @ change / 2
        return value, np.array([errors.sum(), errors @ (odds - centre)]) + pull

    shift, stretch = minimize(loss, np.zeros(2), jac=True, bounds=[(-5, 5), (-0.75, 0.75)]).x
    return round(float(shift - stretch * centre), 4), round(float(1 + stretch), 4)
