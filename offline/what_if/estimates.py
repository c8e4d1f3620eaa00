"""A run's measures, with 95% intervals from batches of consecutive arrivals.

Waits that are close in time are correlated, so the unit is a batch, and intervals come from leaving out one
batch at a time (the jackknife). Two runs of one workload share their batches, which pairs their comparison.
Waiting often comes in a few episodes, so the degrees of freedom count only the batches that have some.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...models.jit import Floats
from .simulation import Run

BATCHES = 20
TAIL = 0.025

_DRAWS = 2000
_SHARES = ("p_outer_wait", "premature", "over_capacity")


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    """Like `low`, NaN when the runs cannot support an interval."""


class Totals(NamedTuple):
    """Each field holds the total of the whole run, then the totals with each batch left out."""

    conversations: Floats
    outer_wait: Floats
    outer_squares: Floats
    waited: Floats
    turns: Floats
    inner_wait: Floats
    inner_squares: Floats
    closed: Floats
    premature: Floats
    overfilled: Floats


def _spread(total: Floats, squares: Floats, count: Floats) -> Floats:
    return np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))


MEASURES: dict[str, Callable[[Totals], Floats]] = {
    "inner_wait": lambda t: t.inner_wait / t.turns,
    "inner_sd": lambda t: _spread(t.inner_wait, t.inner_squares, t.turns),
    "outer_wait": lambda t: t.outer_wait / t.conversations,
    "outer_sd": lambda t: _spread(t.outer_wait, t.outer_squares, t.conversations),
    "p_outer_wait": lambda t: t.waited / t.conversations,
    "premature": lambda t: t.premature / t.closed,
    "total_wait": lambda t: (t.outer_wait + t.inner_wait) / t.conversations,
    "over_capacity": lambda t: t.overfilled / t.conversations,
}
"""Waits are in seconds: the inner one per agent turn, and the others per conversation."""


def totals_of(run: Run) -> Totals:
    outer = run.outer_wait
    columns = np.array(
        [
            np.ones(len(outer)),
            outer,
            outer**2,
            outer > 0,
            run.turns,
            run.inner_wait,
            run.inner_squares,
            run.closed,
            run.premature,
            run.overfilled,
        ]
    )
    batches = batches_of(columns)
    count = batches.shape[1]
    return Totals(*(batches @ np.column_stack((np.ones(count), 1 - np.eye(count)))))


def batches_of(values: Floats, count: int = BATCHES) -> Floats:
    """Sums over consecutive conversations, which are the last axis."""
    size = values.shape[-1]
    count = min(count, size)
    return np.add.reduceat(values, np.arange(count) * size // count, axis=-1)


def redrawn(batches: int) -> Floats:
    """How often each batch counts: once in the first row, and in the others as the bootstrap draws it.

    It suits a difference in waiting that comes from a few peaks, and is far from a bell curve.
    """
    draws = np.random.default_rng(0).multinomial(batches, np.full(batches, 1 / batches), _DRAWS)
    return np.vstack((np.ones(batches), draws))


def of_draws(values: Floats) -> Estimate:
    """From a value for each row of `redrawn`."""
    low, high = np.quantile(values, [TAIL, 1 - TAIL], method="nearest")
    return Estimate(float(values[0]), float(min(low, values[0])), float(max(high, values[0])))


def measure(name: str, totals: Totals) -> Estimate:
    with np.errstate(all="ignore"):
        estimate = _jackknife(MEASURES[name](totals), _effective_batches(name, totals), least=0.0)
    return estimate._replace(high=1.0) if name in _SHARES and estimate.high > 1 else estimate


def change(name: str, totals: Totals, baseline: Totals) -> Estimate:
    """The relative change from a baseline run of the same workload: -0.05 is 5% less."""
    with np.errstate(all="ignore"):
        ratios = MEASURES[name](totals) / MEASURES[name](baseline)
        return _jackknife(ratios - 1, _effective_batches(name, baseline), least=-1.0)


def is_clear(change: Estimate) -> bool:
    """Whether a change is both beyond chance and large enough to print."""
    return abs(change.value) >= 0.0005 and (change.high < 0 or change.low > 0)


def _effective_batches(name: str, totals: Totals) -> float:
    """The effective number of batches behind a measure: all of them if they contribute alike."""
    if name in ("premature", "over_capacity"):
        return _effective_count(totals.closed if name == "premature" else totals.conversations)
    if "inner" in name:
        return _effective_count(totals.inner_wait)
    # Until the outer queue empties, its waits are one episode, however many batches that spans.
    seated_at_once = totals.conversations - totals.waited
    waits = totals.outer_wait + totals.inner_wait * (name == "total_wait")
    return min(_effective_count(waits), int(np.sum(seated_at_once[1:] < seated_at_once[0])))


def _effective_count(total: Floats) -> float:
    """Kish's effective sample size of the batches' contributions."""
    batches = total[0] - total[1:]
    return float(batches.sum() ** 2 / (batches**2).sum()) if batches.any() else len(batches)


def _jackknife(values: Floats, batches: float, least: float) -> Estimate:
    whole, parts = float(values[0]), values[1:]
    if batches < 2 or not np.isfinite(values).all():
        return Estimate(whole if math.isfinite(whole) else math.nan, math.nan, math.nan)
    margin = float(stdtrit(batches - 1, 0.975) * math.sqrt((len(parts) - 1) * parts.var()))
    return Estimate(whole, max(whole - margin, least), whole + margin)
