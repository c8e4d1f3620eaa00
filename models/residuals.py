"""Messages observed against messages expected, for every form, any path of K and any stopping rule.

A count less the rate integrated over the time watched is a martingale, and stays one when it is split by
anything known just before each instant. So each split below has mean zero under the true model, however
conversations were closed. A tally is one flat array of sums, so tallies add.
"""

import math
from typing import NamedTuple

import numpy as np

from .conversations import Conversations
from .intensity import Masses, masses_at, seconds_to_fall, slowdown_at, step_at
from .jit import Floats, Ints, kernel
from .layout import AGEING, FIXED, RATIO, REREAD, SENDER, SENTIMENT, TIME, WORDS
from .model import Model
from .simulation import age, excite

AGE_BINS = 8
DIAL_BINS = 10

# A tally. AGES and DIAL hold observed counts, then expected ones; AGES has the customer's before the agent's.
AGES = 0
DIAL = AGES + 4 * AGE_BINS
# A gap is also split by how much of a sender's mass it has spent: a share u weighs 1 - u as early and u as
# late. That makes four phases: customer early, customer late, agent early, agent late.
WATCHED = DIAL + 2 * DIAL_BINS  # expected per phase, over the time watched
MOMENTS = WATCHED + 4  # the upper triangle of the sum of x xᵀ over conversations
# x is 1, the observed per phase, and the expected per phase had the last gap been watched for ever.
MOMENT_SIDE = 9
TALLY_SIZE = MOMENTS + MOMENT_SIDE * (MOMENT_SIDE + 1) // 2

_ROUND_SECONDS = np.array(
    [0.1, 0.3, 1, 3, 10, 30, 60, 180, 600, 1800, 3600, *(3600 * np.array([3, 8, 24, 72, 168, 720, 2160]))]
)


class Counts(NamedTuple):
    observed: Floats
    expected: Floats


def age_edges(model: Model) -> Floats:
    """Round numbers of seconds that cut a gap's age into bins, about the model's median gap."""
    cc, ca, ac, aa = map(float, np.maximum(model.ratios, 1e-6))
    mass = cc + ca + ac + aa
    left_at_median = mass + math.log1p(math.expm1(-mass) / 2)
    median = seconds_to_fall(model.packed(), (cc, ca, ac, aa), 1.0, left_at_median)
    first = int(np.searchsorted(_ROUND_SECONDS, median)) - 2
    first = min(max(first, 0), len(_ROUND_SECONDS) - AGE_BINS + 1)
    return np.concatenate(([0.0], _ROUND_SECONDS[first : first + AGE_BINS - 1], [math.inf]))


@kernel
def _watch_gap(
    packed: Floats, edges: Floats, past: Floats, path: Floats, masses: Masses, end: float, tally: Floats
) -> tuple[Masses, float, float, int]:
    """Add the exposure from the last row of `past` to `end`.

    Returns the masses then, the messages expected of each party, and the age bin that the gap ended in.
    """
    start = now = past[-1, TIME]
    step, age_bin, customer, agent = step_at(path, now), 0, 0.0, 0.0
    while True:
        slowdown = slowdown_at(packed, path, now)
        change = path[step + 1, TIME] if packed[AGEING] != FIXED and step + 1 < len(path) else math.inf
        edge = start + edges[age_bin + 1]
        until = min(end, edge, change)
        left = age(packed, masses, slowdown, until - now)
        by_customer = masses[0] - left[0] + masses[1] - left[1]
        by_agent = masses[2] - left[2] + masses[3] - left[3]
        tally[AGES + 2 * AGE_BINS + age_bin] += by_customer
        tally[AGES + 3 * AGE_BINS + age_bin] += by_agent
        masses, now, customer, agent = left, until, customer + by_customer, agent + by_agent
        if now == change and change < math.inf:
            step = step_at(path, now)
            if packed[AGEING] == REREAD:
                masses = masses_at(packed, past, np.empty(0), path, now)
        if not now < end:
            return masses, customer, agent, age_bin
        if now == edge:
            age_bin += 1


@kernel
def _spent_share(spent: float, mass: float) -> float:
    return spent / mass if spent < mass else 1.0


@kernel
def _add_phases(into: Floats, at: int, spent: float, mass: float) -> None:
    """Split an exposure into early and late. A rise in K can spend more than the mass the gap began with."""
    share = _spent_share(spent, mass)
    early = mass * share * (1 - share / 2)
    into[at] += early
    into[at + 1] += spent - early


@kernel
def dial_unit(packed: Floats) -> float:
    """Expected messages in one turn of the dial: a message's mean mass, which for UHP is α/β."""
    return float(max((packed[RATIO] + packed[RATIO + 1] + packed[RATIO + 2] + packed[RATIO + 3]) / 2, 1e-9))


@kernel
def _dial_bin(turns: float) -> int:
    """Bins are closed on the right, as a very long gap ends on a whole turn."""
    return min(int(max(turns - 1e-9, 0.0) % 1 * DIAL_BINS), DIAL_BINS - 1)


@kernel
def add_conversation(
    packed: Floats, edges: Floats, rows: Floats, path: Floats, observed_until: float, tally: Floats
) -> None:
    """Add one conversation to `tally`. Its first message is given, and none after `observed_until` counts."""
    x, unit = np.zeros(MOMENT_SIDE), dial_unit(packed)
    masses, compensator = (0.0, 0.0, 0.0, 0.0), 0.0
    for i in range(len(rows)):
        masses = excite(packed, masses, int(rows[i, SENDER]), rows[i, WORDS], rows[i, SENTIMENT])
        answered = i + 1 < len(rows) and rows[i + 1, TIME] <= observed_until
        end = rows[i + 1, TIME] if answered else max(observed_until, rows[i, TIME])
        began = masses[0] + masses[1], masses[2] + masses[3]
        masses, customer, agent, age_bin = _watch_gap(packed, edges, rows[: i + 1], path, masses, end, tally)
        spent = customer, agent
        compensator += customer + agent
        for party in range(2):
            unwatched = 0.0 if answered else masses[2 * party] + masses[2 * party + 1]
            _add_phases(tally, WATCHED + 2 * party, spent[party], began[party])
            _add_phases(x, 5 + 2 * party, spent[party] + unwatched, began[party])
        if not answered:
            break
        sender = int(rows[i + 1, SENDER])
        share = _spent_share(spent[sender], began[sender])
        x[1 + 2 * sender] += 1 - share
        x[2 + 2 * sender] += share
        tally[AGES + sender * AGE_BINS + age_bin] += 1
        tally[DIAL + _dial_bin(compensator / unit)] += 1
    _add_dial_exposure(tally, compensator / unit, unit)
    x[0] = 1
    _add_moments(tally, x)


@kernel
def _add_dial_exposure(tally: Floats, turns: float, unit: float) -> None:
    for k in range(DIAL_BINS):
        last_turn = min(max(turns % 1 * DIAL_BINS - k, 0.0), 1.0)
        tally[DIAL + DIAL_BINS + k] += unit * (turns // 1 + last_turn) / DIAL_BINS


@kernel
def _add_moments(tally: Floats, x: Floats) -> None:
    slot = MOMENTS
    for i in range(MOMENT_SIDE):
        for j in range(i, MOMENT_SIDE):
            tally[slot] += x[i] * x[j]
            slot += 1


@kernel
def _add_all(
    packed: Floats,
    edges: Floats,
    starts: Ints,
    rows: Floats,
    until: Floats,
    step_starts: Ints,
    steps: Floats,
    tally: Floats,
) -> None:
    for i in range(len(until)):
        path = steps[step_starts[i] : step_starts[i + 1]]
        add_conversation(packed, edges, rows[starts[i] : starts[i + 1]], path, until[i], tally)


def tally_of(model: Model, conversations: Conversations, edges: Floats | None = None) -> Floats:
    tally = np.zeros(TALLY_SIZE)
    _add_all(
        model.packed(),
        age_edges(model) if edges is None else edges,
        conversations.starts,
        conversations.rows,
        conversations.observed_until,
        conversations.step_starts,
        conversations.steps,
        tally,
    )
    return tally


def by_age(tally: Floats) -> Counts:
    """A row per sender, a column per age bin."""
    return Counts(*tally[AGES:DIAL].reshape(2, 2, AGE_BINS))


def by_dial_fraction(tally: Floats) -> Counts:
    return Counts(*tally[DIAL:WATCHED].reshape(2, DIAL_BINS))


def conversations_in(tally: Floats) -> int:
    return int(tally[MOMENTS])
