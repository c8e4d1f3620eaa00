"""Learns the hazard of the next message. Every scale comes from the data's own quantiles."""

import math
from itertools import pairwise

import numpy as np

from ...engine.closure.rule import LONGEST_SECONDS
from ...models.array_layout import TIME
from ...models.hazard.features import FEATURES, features
from ...models.hazard.waits import FEATURE, Hazard, inputs_of
from ...models.jit import Floats, Ints, kernel
from .network import Design, Matrix, Sample, train
from .silences import FOLDS, UNGUARDED, Silences

_MOST_SILENCES = 200_000
_OUTPUTS = 8
_CELLS_PER_KNOT = 6
_GAPS_IN_THE_TAIL = 12
_USUAL_RAMPS = 3
# A canned goodbye shows as an exact word count, and a scripted chat as an exact length.
_MORE_RAMPS = {"words_0": 24, "words_1": 8, "count": 8}


def can_learn(silences: Silences) -> bool:
    gaps = silences.gaps
    return bool(np.count_nonzero((gaps > 0) & np.isfinite(gaps)) >= 2 * _GAPS_IN_THE_TAIL)


def learn_hazard(silences: Silences, packed: Floats) -> Hazard:
    """From the newest silences, if `can_learn`. Its nth network never sees the nth fold of conversations.

    A last silence counts for as long as it was watched.
    """
    conversations, gaps = silences.conversations, silences.gaps
    ends, places = _cells(gaps[(gaps > 0) & np.isfinite(gaps)], silences.resolution_seconds)
    chosen = np.flatnonzero(gaps > 0)[-_MOST_SILENCES:]
    gaps, owners = gaps[chosen], np.searchsorted(conversations.starts, chosen, side="right") - 1
    ended = np.isfinite(gaps)
    passed = np.where(
        ended,
        np.searchsorted(ends, gaps - 1e-6),
        np.searchsorted(ends, silences.watched[owners], side="right"),
    )
    known = _features(packed, conversations.rows, silences.cues, conversations.starts[owners], chosen)
    ramps = _ramps(known)
    # Many ramps of one feature should weigh no more at the start than a few.
    scales = 3 / np.sqrt(np.bincount(ramps[:, FEATURE].astype(int)))[ramps[:, FEATURE].astype(int)]
    sample = Sample(_inputs(ramps, scales, known), passed, ended)
    offsets = np.log(np.diff(ends, prepend=0)).astype(np.float32)
    design = Design(
        _hats(places, _OUTPUTS), _hats(places, math.ceil(len(ends) / _CELLS_PER_KNOT) + 2), offsets
    )
    networks = train(sample, silences.folds[owners], FOLDS, design)
    first, second, third, levels = (
        np.array(parts, dtype=np.float64) for parts in zip(*networks, strict=True)
    )
    first[:, :-1] *= scales[:, None]
    cells = np.column_stack((ends, (levels.mean(0) @ design.shape + offsets).round(4), places))
    beyond = max(float(silences.follow_up(UNGUARDED).chance_of_return(ends[-1:])[0]), 0.5 / len(silences))
    return Hazard(ramps, first, second, third, cells, beyond, LONGEST_SECONDS)


def _cells(gaps: Floats, resolution_seconds: float) -> tuple[Floats, Floats]:
    """Where cells end, and their places from 0 to 1. They are finest in the tail, where waits are chosen."""
    rarest = min(0.1, _GAPS_IN_THE_TAIL / len(gaps))
    tail = np.geomspace(0.4, rarest, min(max(round(2 * math.log(0.4 / rarest)), 1), 16) + 1)
    quantiles = np.quantile(gaps, [0.01, 0.05, 0.15, 0.3, 0.45, *(1 - tail), 1], method="lower")
    knots = np.log(np.unique(quantiles))
    between = np.arange((len(knots) - 1) * _CELLS_PER_KNOT + 1) / _CELLS_PER_KNOT
    tick = max(resolution_seconds, 0.001)
    ticks = np.ceil(np.exp(np.interp(between, np.arange(len(knots)), knots)) / tick - 1e-3).clip(1)
    ends = np.unique((ticks * tick).round(3))
    return ends, np.interp(np.log(ends), knots, np.linspace(0, 1, len(knots))).round(6)


def _hats(places: Floats, count: int) -> Matrix:
    """Weights that interpolate linearly between `count` evenly spaced values."""
    hats: Matrix = np.maximum(1 - np.abs(places * (count - 1) - np.arange(count)[:, None]), 0)
    return hats.astype(np.float32)


def _ramps(known: Floats) -> Floats:
    ramps = []
    for feature, name in enumerate(FEATURES):
        values = known[~np.isnan(known[:, feature]), feature]
        levels = np.linspace(0.002, 0.998, _MORE_RAMPS.get(name, _USUAL_RAMPS) + 1)
        knots = np.unique(np.quantile(values, levels, method="lower").round(4)) if len(values) else values
        for low, high in pairwise(knots):
            ramps.append((feature, low, high, np.clip((values - low) / (high - low), 0, 1).mean().round(4)))
    return np.array(ramps, dtype=np.float64).reshape(-1, 4)


@kernel
def _features(packed: Floats, rows: Floats, cues: Ints, starts: Ints, lasts: Ints) -> Floats:
    known = np.empty((len(lasts), len(FEATURES)))
    for i, last in enumerate(lasts):
        so_far = rows[starts[i] : last + 1]
        values = features(packed, so_far, len(so_far), so_far[0, TIME], (cues[last, 0], cues[last, 1]))
        for j in range(len(values)):
            known[i, j] = values[j]
    return known


@kernel
def _inputs(ramps: Floats, scales: Floats, known: Floats) -> Matrix:
    inputs = np.empty((len(known), len(ramps)), dtype=np.float32)
    for i in range(len(known)):
        values = inputs_of(ramps, known[i])
        for j in range(len(values)):
            inputs[i, j] = values[j] * scales[j]
    return inputs
