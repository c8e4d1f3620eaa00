"""One conversation's masses (see `masses`) from its messages, under a concurrency K that changes.

A conversation is its newest messages (`rows`) and a `tail` that sums the older ones.
"""

import math
from collections.abc import Sequence

import numpy as np

from .array_layout import (
    AGEING,
    AGENT,
    DECAY,
    DIAL_DECAY,
    DIAL_WEIGHT,
    FIXED,
    LEVEL,
    RATIO,
    SENDER,
    SENTIMENT,
    SHARED_CLOCK,
    TERMS,
    TIME,
    WORDS,
)
from .jit import Floats, kernel
from .masses import excited_party, mark, no_masses, seconds_to_fall
from .tail import dial_sum, mass_in, message_count, sized_for, with_row
from .tail import tail_time as tail_time

Masses = Sequence[float]

NO_TAIL: Floats = np.empty(0)
ALONE: Floats = np.array([[0.0, 1.0]])
"""The path of a conversation whose K is always 1."""


@kernel
def step_at(path: Floats, time: float) -> int:
    return max(int(np.searchsorted(path[:, TIME], time, side="right")) - 1, 0)


@kernel
def clock_between(path: Floats, start: float, end: float) -> float:
    """The agent's own time from `start` to `end`: the integral of dt / K."""
    step, elapsed = step_at(path, start), 0.0
    while step + 1 < len(path) and path[step + 1, TIME] < end:
        elapsed += (path[step + 1, TIME] - start) / path[step, LEVEL]
        step += 1
        start = path[step, TIME]
    return float(elapsed + (end - start) / path[step, LEVEL])


@kernel
def slowdown_at(packed: Floats, path: Floats, time: float) -> float:
    """What divides the agent-side decays at a time: K, or 1 for the forms that ignore it."""
    return 1.0 if packed[AGEING] == FIXED else float(path[step_at(path, time), LEVEL])


@kernel
def _agent_age(packed: Floats, path: Floats, start: float, end: float, slowdown: float) -> float:
    if packed[AGEING] == SHARED_CLOCK:
        return clock_between(path, start, end)
    return (end - start) / slowdown


@kernel
def masses_at(packed: Floats, rows: Floats, tail: Floats, path: Floats, time: float) -> Floats:
    """The remaining mass per slot at a time no earlier than the last row."""
    masses, slowdown = no_masses(packed), slowdown_at(packed, path, time)
    agent_age, later = 0.0, time
    for i in range(len(rows) - 1, -1, -1):
        sent, sender = rows[i, TIME], int(rows[i, SENDER])
        agent_age += _agent_age(packed, path, sent, later, slowdown)
        later = sent
        for party in range(2):
            direction, age = 2 * party + sender, agent_age if party == AGENT else time - sent
            size = mark(packed, direction, rows[i, WORDS], rows[i, SENTIMENT])
            for term in range(len(masses) // 4):
                slot = 4 * term + direction
                masses[slot] += packed[RATIO + slot] * size * math.exp(-packed[DECAY + slot] * age)
    if len(tail):
        tail = sized_for(packed, tail)
        agent_age += _agent_age(packed, path, tail_time(tail), later, slowdown)
        for slot in range(len(masses)):
            age = agent_age if excited_party(slot) == AGENT else time - tail_time(tail)
            masses[slot] += mass_in(tail, slot, slowdown) * math.exp(-packed[DECAY + slot] * age)
    return masses


@kernel
def _total(masses: Floats) -> float:
    total = 0.0
    for mass in masses:
        total += mass
    return total


@kernel
def total_mass(packed: Floats, rows: Floats, tail: Floats, path: Floats, time: float) -> float:
    """The sum of `masses_at`. P(over) is exp of minus this."""
    return _total(masses_at(packed, rows, tail, path, time))


@kernel
def hitting_time(
    packed: Floats, rows: Floats, tail: Floats, path: Floats, zeta: float, start: float
) -> tuple[float, float]:
    """The first time from `start` at which the mass is at most `zeta`, and P(over) then.

    P(over) is above exp(-zeta) when the mass starts below `zeta`, or a drop in K carries it across.
    """
    step = step_at(path, start)
    while True:
        masses = masses_at(packed, rows, tail, path, start)
        wait = seconds_to_fall(packed, masses, slowdown_at(packed, path, start), zeta)
        if packed[AGEING] == FIXED or step + 1 == len(path) or start + wait < path[step + 1, TIME]:
            return start + wait, math.exp(-min(zeta, _total(masses)))
        start = path[step + 1, TIME]
        step = step_at(path, start)


@kernel
def _comes_after(row: Floats, time: float, sender: float, words: float, sentiment: float) -> bool:
    """A total order, so that ties do not depend on arrival. In a tie the customer has the last word."""
    if row[TIME] != time:
        return bool(row[TIME] > time)
    if row[SENDER] != sender:
        return bool(row[SENDER] < sender)
    for theirs, ours in ((row[WORDS], words), (row[SENTIMENT], sentiment)):
        if theirs > ours or (math.isnan(ours) and not math.isnan(theirs)):
            return True
        if theirs < ours or (math.isnan(theirs) and not math.isnan(ours)):
            return False
    return False


@kernel
def insert_row(rows: Floats, time: float, sender: int, words: float, sentiment: float) -> tuple[Floats, int]:
    """A copy of `rows` with one more message, and where it went."""
    place = len(rows)
    while place and _comes_after(rows[place - 1], time, sender, words, sentiment):
        place -= 1
    grown = np.empty((len(rows) + 1, 4))
    for i in range(len(rows)):
        for column in range(4):
            grown[i + (i >= place), column] = rows[i, column]
    grown[place, TIME], grown[place, SENDER] = time, sender
    grown[place, WORDS], grown[place, SENTIMENT] = words, sentiment
    return grown, place


@kernel
def fold_row(packed: Floats, tail: Floats, row: Floats, path: Floats) -> Floats:
    """A copy of `tail` that also holds `row`, which may be older than the rest."""
    before = tail_time(tail) if len(tail) else row[TIME]
    now = max(before, row[TIME])
    ages = _agent_age(packed, path, before, now, 1.0), _agent_age(packed, path, row[TIME], now, 1.0)
    return with_row(packed, tail, row, ages)


@kernel
def compensator_points(packed: Floats, rows: Floats, tail: Floats) -> Floats:
    """The univariate model's normalised compensator at each row. A conversation's first is 0."""
    points = np.zeros(len(rows))
    tail = sized_for(packed, tail) if len(tail) else tail
    for term in range(int(packed[TERMS])):
        undecayed, previous = (dial_sum(tail, term), tail_time(tail)) if len(tail) else (0.0, 0.0)
        for i in range(len(rows)):
            undecayed *= math.exp(-packed[DIAL_DECAY + term] * max(rows[i, TIME] - previous, 0.0))
            points[i] -= undecayed
            undecayed, previous = undecayed + packed[DIAL_WEIGHT + term], rows[i, TIME]
    folded = message_count(tail) if len(tail) else 0.0
    for i in range(len(rows)):
        points[i] = max(folded + i + points[i], 0.0)
    return points
