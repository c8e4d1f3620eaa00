"""Each conversation's path of K, rebuilt from the events as the live engine counts it.

The rules are those of `engine.state.lifecycle`, over arrays; a test holds the two together.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.state.lifecycle import PARTING_SECONDS
from ...engine.state.turns import ASIDE, REACTION
from ...models.array_layout import LEVEL, TIME
from ...models.concurrency import MAX_CONCURRENCY
from ...models.jit import Floats, Ints, kernel

ACTIONS = ("unassigned", "assigned", "snoozed", "woken", "closed", "automated", "reopened", "undelivered")
"""In the order that they take effect at one instant."""
UNASSIGNED, ASSIGNED, SNOOZED, WOKEN, CLOSED, AUTOMATED, REOPENED, UNDELIVERED, _MESSAGE = range(9)
NOBODY = -1
_CONVERSATION, _AGENT, _BEGIN, _END = range(4)


class Timeline(NamedTuple):
    """Events grouped by conversation, each group in time order."""

    starts: Ints
    times: Floats
    agents: NDArray[np.int32]


class LoadPeriods(NamedTuple):
    """The spans over which a conversation counts for an agent, by conversation and then by time."""

    conversations: Ints
    agents: Ints
    begins: Floats
    ends: Floats


class _LoadChanges(NamedTuple):
    """Each instant at which an agent's K changes, by agent and then by time, and the K from then on."""

    agents: Ints
    times: Floats
    loads: Floats

    def where(self, kept: NDArray[np.bool_]) -> "_LoadChanges":
        return _LoadChanges(self.agents[kept], self.times[kept], self.loads[kept])


class Messages(NamedTuple):
    """A `Timeline` of messages. A customer's has no author."""

    starts: Ints
    times: Floats
    authors: NDArray[np.int32]
    by_customer: NDArray[np.bool_]
    by_bot: NDArray[np.bool_]
    turns: NDArray[np.int8]
    """`lifecycles_of` makes an aside of a bot's answer that came after the chat went to a person."""
    expiries: Floats
    """When the conversation stops counting if nothing follows."""


class Lifecycles(NamedTuple):
    periods: LoadPeriods
    closes: Floats
    """Per conversation: its final close, or infinity."""
    closed_since: Floats
    """Per message: the close that was in force when it came, or infinity."""


def lifecycles_of(
    messages: Messages,
    assignments: Timeline,
    actions: NDArray[np.int8],
    release_seconds: float,
    goodbye_seconds: float,
) -> Lifecycles:
    """An assignment keeps a conversation counting for at least `release_seconds`."""
    closes, closed_since = np.full(len(messages.starts) - 1, np.inf), np.full(len(messages.times), np.inf)
    # Pages of this that are never written take no memory.
    room = np.empty((len(messages.times) + len(assignments.times) + 1, 4))
    count = _walk(
        messages, assignments, actions, release_seconds, goodbye_seconds, room, closes, closed_since
    )
    found = room[:count]
    conversations, agents, begins, ends = found[found[:, _END] > found[:, _BEGIN]].T.copy()
    periods = LoadPeriods(conversations.astype(np.int64), agents.astype(np.int64), begins, ends)
    return Lifecycles(periods, closes, closed_since)


@kernel
def _walk(
    messages: Messages,
    assignments: Timeline,
    actions: NDArray[np.int8],
    release_seconds: float,
    goodbye_seconds: float,
    periods: Floats,
    closes: Floats,
    closed_since: Floats,
) -> int:
    message_starts, message_times, authors, by_customer, by_bot, turns, expiries = messages
    action_starts, action_times, assignees = assignments
    count = 0
    for conversation in range(len(closes)):
        m, m_end = message_starts[conversation], message_starts[conversation + 1]
        a, a_end = action_starts[conversation], action_starts[conversation + 1]
        by_author = True
        for index in range(a, a_end):
            by_author = by_author and actions[index] != ASSIGNED
        agent, holder, snoozed, closed = NOBODY, NOBODY, False, False
        expiry = goodbyes_until = asked_at = left_at = -np.inf
        leaver, with_people = NOBODY, False
        while m < m_end or a < a_end:
            if a < a_end and (
                m == m_end
                or action_times[a] < message_times[m]
                or (action_times[a] == message_times[m] and actions[a] < CLOSED)
            ):
                at, action = action_times[a], int(actions[a])
                a += 1
                if action == UNDELIVERED:
                    continue
                if action == ASSIGNED:
                    agent = assignees[a - 1]
                elif action in (UNASSIGNED, AUTOMATED):
                    if not closed:
                        leaver, left_at = leaver if agent == NOBODY else agent, at
                    agent = NOBODY
                if action in (CLOSED, AUTOMATED):
                    with_people = False
                elif action == ASSIGNED or action == (REOPENED if closed else UNASSIGNED):
                    with_people = True
                expiry = max(expiry, at + release_seconds)
                if action == CLOSED:
                    goodbyes_until, left_at = at + goodbye_seconds, -np.inf
                    if asked_at in (at, np.floor(at)):  # the customer wrote in the same second
                        action = REOPENED
            else:
                at, action, closed_since[m] = message_times[m], _MESSAGE, closes[conversation]
                author = authors[m]
                if by_customer[m]:
                    is_goodbye = closed and turns[m] == REACTION
                    asked_at = asked_at if turns[m] == REACTION else at
                else:
                    is_goodbye = closed and at <= goodbyes_until
                    if not by_bot[m]:
                        with_people, is_parting = True, at <= left_at + PARTING_SECONDS * (author == leaver)
                        if by_author and author != NOBODY and not is_parting:
                            agent, left_at = author, -np.inf
                    elif with_people and (author == NOBODY or author != agent):
                        turns[m] = ASIDE
                expiry = expiries[m]
                m += 1
                if is_goodbye:
                    continue
            reopens = action in (_MESSAGE, ASSIGNED, REOPENED)
            if action == CLOSED and not closed:
                closes[conversation] = at
            elif reopens:
                closes[conversation] = np.inf
            closed = action == CLOSED or (closed and not reopens)
            snoozed = not closed and (action == SNOOZED or (snoozed and action not in (WOKEN, REOPENED)))
            if holder != NOBODY and periods[count - 1, _END] < at:
                holder = NOBODY
            if holder != NOBODY:
                periods[count - 1, _END] = at
            wanted = NOBODY if closed or snoozed else agent
            if wanted != NOBODY:
                if wanted != holder:
                    periods[count, _CONVERSATION], periods[count, _AGENT] = conversation, wanted
                    periods[count, _BEGIN] = at
                    count += 1
                periods[count - 1, _END] = expiry
            holder = wanted
    return count


def paths_of(periods: LoadPeriods, begins: Floats, ends: Floats) -> tuple[Ints, Floats]:
    """`step_starts` and `steps` of the first `len(begins)` conversations, each from its begin to its end."""
    changes = _load_changes(periods)
    low, high = _changes_during(periods, changes)
    steps = np.empty((len(begins) + int((high - low + 1).sum()), 2))
    starts = np.zeros(len(begins) + 1, dtype=np.int64)
    owned = np.searchsorted(periods.conversations, np.arange(len(begins) + 1))
    _trace(owned, begins, ends, periods, changes, low, high, starts, steps)
    return starts, steps[: starts[-1]]


def _load_changes(periods: LoadPeriods) -> _LoadChanges:
    agents, times = np.tile(periods.agents, 2), np.concatenate((periods.begins, periods.ends))
    order = np.lexsort((times, agents))
    loads = np.cumsum(np.where(order < len(periods.agents), 1.0, -1.0)).clip(1, MAX_CONCURRENCY)
    changes = _LoadChanges(agents[order], times[order], loads)
    last_of_instant = (np.diff(changes.agents, append=NOBODY) != 0) | (np.diff(changes.times, append=0) != 0)
    changes = changes.where(last_of_instant)
    # Above the cap nothing changes, so an account that holds thousands of chats costs no more than any other.
    return changes.where(
        (np.diff(changes.agents, prepend=NOBODY) != 0) | (np.diff(changes.loads, prepend=0) != 0)
    )


@kernel
def _changes_during(periods: LoadPeriods, changes: _LoadChanges) -> tuple[Ints, Ints]:
    """For each period, the change in force as it begins, and the first that is too late for it."""
    low, high = np.empty_like(periods.agents), np.empty_like(periods.agents)
    for period, agent in enumerate(periods.agents):
        first = np.searchsorted(changes.agents, agent)
        times = changes.times[first : np.searchsorted(changes.agents, agent, side="right")]
        low[period] = max(first + np.searchsorted(times, periods.begins[period], side="right") - 1, 0)
        high[period] = first + np.searchsorted(times, periods.ends[period])
    return low, high


@kernel
def _trace(
    owned: Ints,
    begins: Floats,
    ends: Floats,
    periods: LoadPeriods,
    changes: _LoadChanges,
    low: Ints,
    high: Ints,
    starts: Ints,
    steps: Floats,
) -> None:
    count = 0
    for index in range(len(begins)):
        steps[count, TIME], steps[count, LEVEL] = begins[index], 1.0
        count += 1
        for period in range(owned[index], owned[index + 1]):
            for change in range(low[period], high[period] + 1):
                at, level = periods.ends[period], 1.0
                if change < high[period]:
                    at = periods.begins[period] if change == low[period] else changes.times[change]
                    level = changes.loads[change]
                if at >= ends[index] and at > begins[index]:
                    break
                if at <= steps[count - 1, TIME]:
                    steps[count - 1, LEVEL] = level
                    if count - 1 > starts[index] and steps[count - 2, LEVEL] == level:
                        count -= 1
                elif level != steps[count - 1, LEVEL]:
                    steps[count, TIME], steps[count, LEVEL] = at, level
                    count += 1
        starts[index + 1] = count
