"""One pass over the messages: a party's log-likelihood, and the sums that EM and Newton's method need.

A party is excited by two sources, the customer's messages and the agent's. A source's past is five
`Moments` of its remaining mass in z = decay * age, which one exponential moves to any later time.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .jit import Floats, Ints, kernel

# Columns of `parameters`, which has a row per source. The first two are ratios, the last is per hour.
BY_SENTIMENT, BY_WORDS, BETA = 0, 1, 2

# Columns of `windows`: the stretches [opens, closes) of a conversation in which K stays at one level.
OPENS, CLOSES, WINDOW_LEVEL = 0, 1, 2

Moments = tuple[float, float, float, float, float]
"""Mass by sentiment and by words, each of those times z, and both together times z squared."""

_NOTHING: Moments = (0.0, 0.0, 0.0, 0.0, 0.0)


@kernel
def _aged(m: Moments, z: float, factor: float) -> Moments:
    """The moments a further z on, where `factor` stands for exp(-z) and any scale."""
    return (
        m[0] * factor,
        m[1] * factor,
        (m[2] + z * m[0]) * factor,
        (m[3] + z * m[1]) * factor,
        (m[4] + z * (2 * (m[2] + m[3]) + z * (m[0] + m[1]))) * factor,
    )


@kernel
def _plus(a: Moments, b: Moments) -> Moments:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4]


@kernel
def _after_message(m: Moments, z: float, added: Moments) -> Moments:
    return _plus(_aged(m, z, math.exp(-z)), added) if m[0] + m[1] > 0 else added


@kernel
def _explain(
    c: Moments, c_z: float, c_decay: float, a: Moments, a_z: float, a_decay: float
) -> tuple[float, Moments, Moments]:
    """A message's log rate, and its response probabilities summed per source: the E-step.

    The smaller exponent is taken out, so that a silence of months cannot underflow.
    """
    c_mass, a_mass = c[0] + c[1], a[0] + a[1]
    if c_mass > 0 and a_mass > 0:
        nearest, fade = min(c_z, a_z), math.exp(-abs(c_z - a_z))
        c_weight = c_decay * (1.0 if c_z <= a_z else fade)
        a_weight = a_decay * (fade if c_z <= a_z else 1.0)
    else:
        nearest, c_weight, a_weight = c_z if c_mass > 0 else a_z, c_decay, a_decay
    rate = c_weight * c_mass + a_weight * a_mass
    if rate < 1e-280:
        return -math.inf, _NOTHING, _NOTHING
    share = 1 / rate
    return math.log(rate) - nearest, _aged(c, c_z, c_weight * share), _aged(a, a_z, a_weight * share)


@kernel
def sweep(
    parameters: Floats,
    party: int,
    starts: Ints,
    hours: Floats,
    senders: NDArray[np.int8],
    marks: Floats,
    window_starts: Ints,
    windows: Floats,
    chosen: Ints,
) -> tuple[Floats, tuple[Moments, Moments], tuple[Moments, Moments], Floats]:
    """The chosen conversations' log-likelihoods, then three sums over them all.

    These are the moments of the response probabilities, the moments of the integrated rate, and the
    lower triangle of each message's score times itself. A conversation's windows come sorted by level, so
    its history is read once for each K that it meets. `marks` is empty for a model without them.
    """
    values, outer = np.empty(len(chosen)), np.zeros((6, 6))
    c_responses = a_responses = c_exposure = a_exposure = _NOTHING
    for place in range(len(chosen)):
        index = chosen[place]
        first, stop = starts[index], starts[index + 1]
        row, level, value = first, 0.0, 0.0
        c = a = c_spent = a_spent = _NOTHING
        c_time = a_time = c_decay = a_decay = 0.0
        for window in range(window_starts[index], window_starts[index + 1]):
            if windows[window, WINDOW_LEVEL] != level:
                row, level, c, a = first, windows[window, WINDOW_LEVEL], _NOTHING, _NOTHING
                c_time = a_time = 0.0
                c_decay, a_decay = parameters[0, BETA] / level, parameters[1, BETA] / level
            # First catch up to the window, then go through it. The rate's integral is the mass at its
            # opening, plus what its messages add, less the mass at its close.
            for edge in range(2):
                until, inside = windows[window, edge], edge == CLOSES
                while row < stop and hours[row] < until:
                    now, sender = hours[row], senders[row]
                    c_z, a_z = c_decay * (now - c_time), a_decay * (now - a_time)
                    if inside and sender == party and row > first:
                        log_rate, p, q = _explain(c, c_z, c_decay, a, a_z, a_decay)
                        value += log_rate
                        c_responses, a_responses = _plus(c_responses, p), _plus(a_responses, q)
                        score = (p[0], p[1], p[0] + p[1] - p[2] - p[3], q[0], q[1], q[0] + q[1] - q[2] - q[3])
                        for i in range(6):
                            for j in range(i + 1):
                                outer[i, j] += score[i] * score[j]
                    by_sentiment, by_words = parameters[sender, BY_SENTIMENT], parameters[sender, BY_WORDS]
                    if len(marks):
                        by_sentiment, by_words = by_sentiment * marks[row, 0], by_words * marks[row, 1]
                    added = (by_sentiment, by_words, 0.0, 0.0, 0.0)
                    if sender == 0:
                        c, c_time = _after_message(c, c_z, added), now
                        c_spent = _plus(c_spent, added) if inside else c_spent
                    else:
                        a, a_time = _after_message(a, a_z, added), now
                        a_spent = _plus(a_spent, added) if inside else a_spent
                    row += 1
                if row > first and until < math.inf:
                    sign = -1.0 if inside else 1.0
                    c_z, a_z = c_decay * (until - c_time), a_decay * (until - a_time)
                    c_spent = _plus(c_spent, _aged(c, c_z, sign * math.exp(-c_z)))
                    a_spent = _plus(a_spent, _aged(a, a_z, sign * math.exp(-a_z)))
        values[place] = value - (c_spent[0] + c_spent[1] + a_spent[0] + a_spent[1])
        c_exposure, a_exposure = _plus(c_exposure, c_spent), _plus(a_exposure, a_spent)
    return values, (c_responses, a_responses), (c_exposure, a_exposure), outer
