"""Who holds a conversation, worked out from its changes in time order, whatever order they came in.

- `assigned` gives it to an agent, and `unassigned` puts it back in the queue. Until one of those has
  been seen, an agent message's author holds it.
- `snoozed` lifts the load until `woken`. Messages and transfers do not end a snooze.
- `closed` and expiry finish it. A later message or assignment opens it again, with the same agent.
- A release on a signal lifts the load until the next message, assignment or waking.
"""

import bisect
import math
from enum import IntEnum
from itertools import pairwise
from typing import Literal, NamedTuple

import msgspec

MAX_CHANGES = 64

Phase = Literal["open", "queued", "snoozed", "closed", "expired"]


class Step(IntEnum):
    """In the order that they take effect at one instant. The values are stored."""

    REOPENED = 0
    UNASSIGNED = 1
    ASSIGNED = 2
    AUTHORED = 3
    SNOOZED = 4
    WOKEN = 5
    RELEASED = 6
    EXPIRED = 7
    CLOSED = 8


# A member takes far longer to look up on its enum than under a plain name.
REOPENED, UNASSIGNED, ASSIGNED, AUTHORED, SNOOZED, WOKEN, RELEASED, EXPIRED, CLOSED = Step
_EXPLICIT = (ASSIGNED, UNASSIGNED)


class Change(NamedTuple):
    time: float
    step: int
    agent_id: str = ""
    undone_at: float = math.inf
    """For a release, an expiry or a close: the time of the first message that undoes it."""

    @property
    def key(self) -> tuple[float, int, str]:
        """What makes two changes the same one."""
        return self.time, self.step, self.agent_id


class LoadPeriod(NamedTuple):
    """A period during which the conversation counts as an agent's load."""

    agent_id: str
    start: float
    end: float


class Handover(NamedTuple):
    """An agent was given the conversation, and then lost it to another agent or to the queue."""

    agent_id: str
    given_at: float
    lost_at: float


class Lifecycle(msgspec.Struct, frozen=True, gc=False):
    phase: Phase = "open"
    agent_id: str | None = None
    load_periods: tuple[LoadPeriod, ...] = ()
    changed_at: float = -math.inf
    """The last time that the platform moved it, or that it expired."""
    woken_at: float = -math.inf
    """When it was last woken, or taken up again by an assignment after it had ended."""
    snoozed_at: float = -math.inf
    ended_at: float = -math.inf
    """When it was last closed or expired. The next three fields start afresh then."""
    handed_at: float = -math.inf
    """When an event gave it to its present agent, or put it back in the queue."""
    handovers: tuple[Handover, ...] = ()
    reopened_at: float = -math.inf
    """When a message reopened it, unless it has been assigned since."""
    reopenings: int = 0
    """How often a message followed the platform's close."""
    is_explicit: bool = False
    """Whether assignments say who holds it, so that authors do not."""
    has_ended: bool = False
    """Whether it was ever released, expired or closed."""
    holder: str | None = None
    """The agent whose load it is now."""

    @property
    def is_finished(self) -> bool:
        return self.phase == "closed" or self.phase == "expired"

    @property
    def assigned_at(self) -> float:
        return -math.inf if self.agent_id is None else self.handed_at

    def agent_at(self, time: float) -> str | None:
        for agent_id, start, end in self.load_periods:
            if start <= time < end:
                return agent_id
        return self.agent_id


def insert_change(changes: list[Change], change: Change) -> bool:
    """Put a change in its place. False if it is there already, or is an author that assignments overrule."""
    place = bisect.bisect_left(changes, key := change.key)
    if place < len(changes) and changes[place].key == key:
        return False
    if change.step == AUTHORED and any(other.step in _EXPLICIT for other in changes):
        return False
    changes.insert(place, change)
    if change.step in _EXPLICIT and len(changes) > 1:
        changes[:] = [kept for kept in changes if kept.step != AUTHORED]
    if len(changes) > MAX_CHANGES:
        del changes[_least_needed(changes)]
    return True


def repeats_the_author(changes: list[Change], time: float, agent_id: str) -> bool:
    """Whether inserting this author's message would leave the lifecycle as it is.

    In a full list, the change that makes room must be a repeat too.
    """
    latest = changes[-1:] if len(changes) < MAX_CHANGES else changes[-2:]
    return bool(latest) and all(
        it.step == AUTHORED and it.agent_id == agent_id and it.time < time for it in latest
    )


def _least_needed(changes: list[Change]) -> int:
    """The change to drop: an author who was already the holder, or else the oldest that is superseded."""
    for index, (before, change) in enumerate(pairwise(changes[:-1]), 1):
        if before.step == change.step == AUTHORED and before.agent_id == change.agent_id:
            return index
    steps = [change.step for change in changes]
    return next(index for index, step in enumerate(steps) if step in steps[index + 1 :])


class _LifecycleBuilder(msgspec.Struct, gc=False):
    """The lifecycle so far, as the changes are taken in time order."""

    agent: str | None = None
    ended: Phase | None = None
    queued: bool = False
    snoozed: bool = False
    released: bool = False
    changed_at: float = -math.inf
    woken_at: float = -math.inf
    snoozed_at: float = -math.inf
    ended_at: float = -math.inf
    handed_at: float = -math.inf
    handovers: tuple[Handover, ...] = ()
    reopened_at: float = -math.inf
    close_undone_at: float = math.inf
    reopenings: int = 0

    @property
    def holder(self) -> str | None:
        return None if self.ended or self.snoozed or self.released else self.agent

    def take(self, change: Change) -> None:
        time, step, agent_id, _ = change
        if step == ASSIGNED:
            self._assign(time, agent_id)
        elif step == AUTHORED:
            self.agent = agent_id
        elif step == REOPENED:
            self._reopen(time)
        elif step == RELEASED:
            self.released = True
        elif step >= EXPIRED:
            self._end(change)
        elif self.ended == "closed" or (self.ended and step != WOKEN):
            self.agent = None if step == UNASSIGNED else self.agent
        else:
            self.changed_at = time
            if step == UNASSIGNED:
                self._hand_to(None, time)
            elif step == SNOOZED:
                self.snoozed, self.snoozed_at = True, self.snoozed_at if self.snoozed else time
            else:
                self.ended, self.snoozed, self.released, self.woken_at = None, False, False, time

    def _assign(self, time: float, agent: str) -> None:
        if self.ended or self.released:
            self.agent = None if self.ended else self.agent
            self.ended, self.released, self.woken_at = None, False, time
        self._hand_to(agent, time)
        self.changed_at, self.reopened_at = time, -math.inf

    def _hand_to(self, agent: str | None, time: float) -> None:
        if agent != self.agent or self.queued != (agent is None):
            if self.agent is not None:
                self.handovers += (Handover(self.agent, max(self.handed_at, self.ended_at), time),)
            self.agent, self.queued, self.handed_at = agent, agent is None, time

    def _reopen(self, time: float) -> None:
        if time == self.close_undone_at:
            self.close_undone_at, self.reopenings = math.inf, self.reopenings + 1
        elif self.ended == "closed":
            return  # a goodbye undoes an earlier release or expiry, but not the close
        if self.ended:
            self.reopened_at = time
        self.ended, self.released = None, False

    def _end(self, change: Change) -> None:
        if change.step == CLOSED:
            self.close_undone_at = change.undone_at
        if self.ended != "closed":
            self.ended = "closed" if change.step == CLOSED else "expired"
            self.snoozed = self.queued = False
            self.changed_at = self.ended_at = change.time
            self.handed_at, self.handovers, self.reopened_at = -math.inf, (), -math.inf


def follow(changes: list[Change]) -> Lifecycle:
    load_periods: list[LoadPeriod] = []
    it, holder = _LifecycleBuilder(), None
    is_explicit = has_ended = False
    reopenings = [Change(change.undone_at, REOPENED) for change in changes if change.undone_at < math.inf]
    for change in sorted(changes + reopenings) if reopenings else changes:
        is_explicit = is_explicit or change.step in _EXPLICIT
        has_ended = has_ended or change.step >= RELEASED
        it.take(change)
        _move_load(load_periods, holder := it.holder, change.time)
    return Lifecycle(
        it.ended or ("snoozed" if it.snoozed else "queued" if it.queued else "open"),
        it.agent,
        tuple(load_periods),
        it.changed_at,
        it.woken_at,
        it.snoozed_at,
        it.ended_at,
        it.handed_at,
        it.handovers,
        it.reopened_at,
        it.reopenings,
        is_explicit,
        has_ended,
        holder,
    )


def _move_load(load_periods: list[LoadPeriod], holder: str | None, time: float) -> None:
    if load_periods and load_periods[-1].end == math.inf:
        last = load_periods[-1]
        if last.agent_id == holder:
            return
        load_periods[-1:] = [LoadPeriod(last.agent_id, last.start, time)] if last.start < time else []
    if holder is not None:
        load_periods.append(LoadPeriod(holder, time, math.inf))
