"""Each conversation's path of K, rebuilt from the events as the live engine counts it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..models.jit import Floats, Ints, kernel

ASSIGNED, UNASSIGNED, SNOOZED, WOKEN, CLOSED = range(5)
_MESSAGE = 5
NOBODY = -1


class Timeline(NamedTuple):
    """Events grouped by conversation, each group in time order."""

    starts: Ints
    times: Floats
    agents: NDArray[np.int32]


class Stints(NamedTuple):
    """The spans over which a conversation counts for an agent, by conversation and then by time."""

    conversations: Ints
    agents: Ints
    begins: Floats
    ends: Floats


def stints_of(
    messages: Timeline, assignments: Timeline, actions: NDArray[np.int8], release_seconds: float
) -> tuple[Stints, Floats]:
    """The stints, and each conversation's final close (NaN if it has none)."""
    closes = np.full(len(messages.starts) - 1, np.nan)
    # Pages of this that are never written take no memory.
    room = np.empty((len(messages.times) + len(assignments.times) + 1, 4))
    found = room[: _walk(*messages, *assignments, actions, release_seconds, room, closes)]
    found = found[found[:, 3] > found[:, 2]]
    owners = found[:, 0].astype(np.int64), found[:, 1].astype(np.int64)
    return Stints(*owners, found[:, 2].copy(), found[:, 3].copy()), closes


@kernel
def _walk(
    message_starts: Ints,
    message_times: Floats,
    authors: NDArray[np.int32],
    action_starts: Ints,
    action_times: Floats,
    assignees: NDArray[np.int32],
    actions: NDArray[np.int8],
    release_seconds: float,
    stints: Floats,
    closes: Floats,
) -> int:
    count = 0
    for conversation in range(len(closes)):
        m, m_end = message_starts[conversation], message_starts[conversation + 1]
        a, a_end = action_starts[conversation], action_starts[conversation + 1]
        by_author = True
        for index in range(a, a_end):
            by_author = by_author and actions[index] > UNASSIGNED
        agent, holder, snoozed, closed = NOBODY, NOBODY, False, False
        while m < m_end or a < a_end:
            if a < a_end and (
                m == m_end
                or action_times[a] < message_times[m]
                or (action_times[a] == message_times[m] and actions[a] != CLOSED)
            ):
                at, action = action_times[a], int(actions[a])
                if action <= UNASSIGNED:
                    agent = assignees[a] if action == ASSIGNED else NOBODY
                a += 1
            else:
                at, action = message_times[m], _MESSAGE
                if by_author and authors[m] != NOBODY:
                    agent = authors[m]
                m += 1
            if action == CLOSED and not closed:
                closes[conversation] = at
            elif action == _MESSAGE:
                closes[conversation] = np.nan
            closed = action == CLOSED or (closed and action != _MESSAGE and action != ASSIGNED)
            snoozed = action == SNOOZED or (snoozed and action != WOKEN and action != CLOSED)
            if holder != NOBODY and stints[count - 1, 3] < at:
                holder = NOBODY
            if holder != NOBODY:
                stints[count - 1, 3] = at
            wanted = NOBODY if closed or snoozed else agent
            if wanted != NOBODY:
                if wanted != holder:
                    stints[count, 0], stints[count, 1], stints[count, 2] = conversation, wanted, at
                    count += 1
                stints[count - 1, 3] = at + release_seconds
            holder = wanted
    return count


def paths_of(stints: Stints, chosen: Ints, begins: Floats, ends: Floats) -> tuple[Ints, Floats]:
    """`step_starts` and `steps` of the chosen conversations, each from its begin to its end."""
    change_starts, change_times, loads = _loads(stints)
    first = np.searchsorted(stints.conversations, chosen, "left")
    last = np.searchsorted(stints.conversations, chosen, "right")
    low, high = _changes_during(stints, change_starts, change_times)
    steps = np.empty((len(chosen) + int((high - low + 2).sum()), 2))
    starts = np.zeros(len(chosen) + 1, dtype=np.int64)
    _trace(first, last, begins, ends, low, high, change_times, loads, starts, steps)
    return starts, steps[: starts[-1]]


def _loads(stints: Stints) -> tuple[Ints, Floats, Floats]:
    """Each agent's load after each instant at which it may change, grouped by agent."""
    agents, times = np.tile(stints.agents, 2), np.concatenate((stints.begins, stints.ends))
    order = np.lexsort((times, agents))
    loads = np.cumsum(np.where(order < len(stints.agents), 1.0, -1.0))
    agents, times = agents[order], times[order]
    settled = np.ones(len(order), dtype=bool)
    settled[:-1] = (agents[1:] != agents[:-1]) | (times[1:] != times[:-1])
    starts = np.searchsorted(agents[settled], np.arange(agents.max(initial=0) + 2))
    return starts, times[settled], loads[settled]


def _changes_during(stints: Stints, change_starts: Ints, change_times: Floats) -> tuple[Ints, Ints]:
    """Where each stint's begin and end stand among its agent's changes."""
    # Complex numbers sort by their real part and then their imaginary part.
    keys = np.repeat(np.arange(len(change_starts) - 1), np.diff(change_starts)) + 1j * change_times
    return (
        np.searchsorted(keys, stints.agents + 1j * stints.begins),
        np.searchsorted(keys, stints.agents + 1j * stints.ends),
    )


@kernel
def _trace(
    first: Ints,
    last: Ints,
    begins: Floats,
    ends: Floats,
    low: Ints,
    high: Ints,
    change_times: Floats,
    loads: Floats,
    starts: Ints,
    steps: Floats,
) -> None:
    count = 0
    for index in range(len(first)):
        steps[count, 0], steps[count, 1] = begins[index], 1.0
        count += 1
        for stint in range(first[index], last[index]):
            for change in range(low[stint], high[stint] + 1):
                at = change_times[change]
                if at >= ends[index] and at > begins[index]:
                    break
                level = loads[change] if change < high[stint] else 1.0
                if at <= steps[count - 1, 0]:
                    steps[count - 1, 1] = level
                    if count - 1 > starts[index] and steps[count - 2, 1] == level:
                        count -= 1
                elif level != steps[count - 1, 1]:
                    steps[count, 0], steps[count, 1] = at, level
                    count += 1
        starts[index + 1] = count
