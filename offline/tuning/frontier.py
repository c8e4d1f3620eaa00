"""Wait against risk as a rule's threshold moves, and whether one rule's curve lies below another's."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...engine.closure.calibration import Curve
from ...engine.closure.deadlines import ClosurePolicy
from ...engine.closure.rule import LONGEST_SECONDS, Rule, RuleName
from ...models.jit import Floats, Ints
from .outcomes import verdicts_on
from .signals import Signals, first_closes
from .silences import Silences

_COARSE, _FINE = 32, 64
_MOST_RISK, _LEAST_RISK = 0.6, 0.0005
_RANGES: dict[RuleName, tuple[float, float]] = {
    "zeta": (0.05, 1e12),
    "timeout": (0.001, LONGEST_SECONDS),
    "nudges": (0.001, LONGEST_SECONDS),
    "learned": (0.001, 1e14),
}
_RESAMPLES = 200
_NO_CLOSES = 1e-12


@dataclass(frozen=True)
class Frontier:
    """The thresholds that no other one of the rule beats on both counts, by rising wait."""

    rule: RuleName
    thresholds: Floats
    risks: Floats
    mean_waits: Floats

    @classmethod
    def through(cls, rule: RuleName, thresholds: Floats, risks: Floats, mean_waits: Floats) -> Self:
        order = np.lexsort((risks, mean_waits))
        kept = order[_new_lows(risks[order])]
        return cls(rule, thresholds[kept], risks[kept], mean_waits[kept])

    def reaches(self, risk: float) -> bool:
        return bool(self.risks[-1] <= risk)

    def wait_at(self, risk: float) -> float:
        """Between two thresholds, the wait of using each on a share of the conversations."""
        return float(np.interp(-risk, -self.risks, self.mean_waits))

    def threshold_at(self, risk: float) -> float:
        return float(np.exp(np.interp(-risk, -self.risks, np.log(self.thresholds))))


@dataclass(frozen=True)
class Sweep:
    """A rule's results by threshold, then by conversation."""

    rule: RuleName
    thresholds: Floats
    premature: Floats
    weights: Floats
    weighted_waits: Floats

    @classmethod
    def of(cls, silences: Silences, rule: Rule, thresholds: Floats, signals: Signals) -> Self:
        premature, weights = verdicts_on(silences, rule, *signals)
        return cls(rule.name, thresholds, premature, weights, weights * signals.waits)

    @property
    def risks(self) -> Floats:
        risks: Floats = self.premature.sum(1) / self.weights.sum(1).clip(_NO_CLOSES)
        return risks

    def frontier(self) -> Frontier:
        return self.resampled(np.ones((self.weights.shape[1], 1)))[0]

    def resampled(self, counts: Floats) -> list[Frontier]:
        """A frontier for each column of `counts`, which says how often each conversation is taken."""
        taken = (self.weights @ counts).clip(_NO_CLOSES)
        risks, waits = (self.premature @ counts / taken).T, (self.weighted_waits @ counts / taken).T
        return [Frontier.through(self.rule, self.thresholds, *it) for it in zip(risks, waits, strict=True)]

    def curve(self) -> Curve:
        """Half a premature close is added, since a small sample with none is no proof of safety."""
        risks = ((self.premature.sum(1) + 0.5) / (self.weights.sum(1) + 1)).round(7)
        kept = _new_lows(risks)
        return Curve(thresholds=self.thresholds[kept].tolist(), risk=risks[kept].tolist())


def sweep(silences: Silences, policy: ClosurePolicy) -> Sweep:
    """Over the range of thresholds in which the risk moves."""
    name = policy.rule.name

    def between(least: float, most: float, count: int) -> Sweep:
        thresholds = np.unique(on_the_clock(name, np.geomspace(least, most, count), silences))
        return Sweep.of(silences, policy.rule, thresholds, first_closes(silences, policy, thresholds))

    coarse = between(*_RANGES[name], _COARSE)
    return between(*moving_range(coarse), _FINE)


def moving_range(coarse: Sweep) -> tuple[float, float]:
    risks = coarse.risks
    last = int(np.argmax(risks <= max(1.02 * risks.min(), _LEAST_RISK)))
    first = np.flatnonzero(risks[: last + 1] >= min(0.98 * risks[: last + 1].max(), _MOST_RISK))[-1]
    return float(coarse.thresholds[first]), float(coarse.thresholds[last])


def on_the_clock(rule: RuleName, thresholds: Floats, silences: Silences) -> Floats:
    """A time is rounded up to the data's resolution, as nothing is known about what lies between ticks."""
    if rule == "zeta" or rule == "learned":
        return thresholds
    tick = max(silences.resolution_seconds, 0.001)
    ticks: Floats = np.ceil(thresholds / tick - 1e-9).clip(1)
    return np.minimum((ticks * tick).round(3), LONGEST_SECONDS)


def ratio_interval(rival: Sweep, timeout: Sweep, risk: float) -> tuple[float, float]:
    """A 95% interval for a rule's wait over a timeout's at this risk, from resampled conversations."""
    counts = np.random.default_rng(0).standard_exponential((timeout.weights.shape[1], _RESAMPLES))
    pairs = zip(rival.resampled(counts), timeout.resampled(counts), strict=True)
    ratios = [ours.wait_at(risk) / max(theirs.wait_at(risk), 1e-9) for ours, theirs in pairs]
    low, high = np.quantile(ratios, [0.025, 0.975])
    return float(low), float(high)


def _new_lows(values: Floats) -> Ints:
    lowest_before = np.minimum.accumulate(np.concatenate(([np.inf], values[:-1])))
    return np.flatnonzero(values < lowest_before - 1e-9)
