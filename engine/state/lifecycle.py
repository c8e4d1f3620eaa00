"""Who holds a conversation, worked out from its changes in time order, whatever order they came in.

- `assigned` gives it to an agent, `unassigned` puts it in the queue, and `automated` gives it back to the
  bot. Until an `assigned` has been seen, an agent message's author holds it, unless those are parting words.
- `snoozed` lifts the load until `woken`. Messages and transfers do not end a snooze.
- `closed` and expiry finish it. A later message, `assigned` or `reopened` opens it again, with the same
  agent.
- A release on a signal lifts the load until the next message, assignment or waking.
"""

import bisect
import math
from enum import IntEnum
from itertools import pairwise
from typing import Literal, NamedTuple

import msgspec

MAX_CHANGES = 64
PARTING_SECONDS = 90.0
"""A message this near to a handover may belong to its other side."""

Phase = Literal["open", "queued", "snoozed", "closed", "expired"]


class Step(IntEnum):
    """In the order that they take effect at one instant. The values are stored."""

    RESUMED = 0
    """By a message, after an ending."""
    UNASSIGNED = 1
    ASSIGNED = 2
    AUTHORED = 3
    SNOOZED = 4
    WOKEN = 5
    RELEASED = 6
    EXPIRED = 7
    CLOSED = 8
    AUTOMATED = 9
    REOPENED = 10


# A member takes far longer to look up on its enum than under a plain name.
RESUMED, UNASSIGNED, ASSIGNED, AUTHORED, SNOOZED, WOKEN, RELEASED, EXPIRED, CLOSED, AUTOMATED, REOPENED = Step
ENDINGS = frozenset((RELEASED, EXPIRED, CLOSED))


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


class Move(NamedTuple):
    """A change that put the conversation in other hands, and who had it afterwards."""

    time: float
    step: int
    agent_id: str | None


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
    moves: tuple[Move, ...] = ()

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
    if change.step == AUTHORED and any(other.step == ASSIGNED for other in changes):
        return False
    changes.insert(place, change)
    if change.step == ASSIGNED and len(changes) > 1:
        changes[:] = [kept for kept in changes if kept.step != AUTHORED]
    if len(changes) > MAX_CHANGES:
        del changes[_least_needed(changes)]
    return True


def repeats_the_author(changes: list[Change], lifecycle: Lifecycle, time: float, agent_id: str) -> bool:
    """Whether inserting this author's message would leave the lifecycle as it is.

    In a full list, the change that makes room must be a repeat too.
    """
    latest = changes[-1:] if len(changes) < MAX_CHANGES else changes[-2:]
    if not lifecycle.moves or lifecycle.moves[-1][1:] != (AUTHORED, agent_id):
        return False
    since = lifecycle.changed_at + PARTING_SECONDS
    return all(it.step == AUTHORED and it.agent_id == agent_id and since < it.time < time for it in latest)


def _least_needed(changes: list[Change]) -> int:
    """The change to drop: an author who was already the holder, or else the oldest that is superseded."""
    parting_until = -math.inf
    for index, (before, change) in enumerate(pairwise(changes[:-1]), 1):
        if before.step in (UNASSIGNED, AUTOMATED):
            parting_until = before.time + PARTING_SECONDS
        is_repeat = before.step == change.step == AUTHORED and before.agent_id == change.agent_id
        if is_repeat and before.time > parting_until:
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
    is_unassigned: bool = False
    """Unlike `queued`, it outlasts a close."""
    moves: tuple[Move, ...] = ()

    @property
    def holder(self) -> str | None:
        return None if self.ended or self.snoozed or self.released else self.agent

    def take(self, change: Change) -> None:
        time, step, agent_id, _ = change
        if step == ASSIGNED:
            self._assign(time, agent_id)
        elif step == AUTHORED:
            self._note_author(time, agent_id)
        elif step == RESUMED:
            self._resume(time)
        elif step == RELEASED:
            self.released = True
        elif step in ENDINGS:
            self._end(change)
        elif step == REOPENED:
            self._reopen(time)
        elif step in (UNASSIGNED, AUTOMATED):
            self._take_away(time, step)
        elif step == SNOOZED and not self.ended:
            self.changed_at = time
            self.snoozed, self.snoozed_at = True, self.snoozed_at if self.snoozed else time
        elif step == WOKEN and self.ended != "closed":
            self._wake(time)

    def _note_move(self, time: float, step: int) -> None:
        if not self.moves or self.moves[-1][1:] != (step, self.agent):
            self.moves += (Move(time, step, self.agent),)

    def _wake(self, time: float) -> None:
        self.ended, self.snoozed, self.released = None, False, False
        self.changed_at = self.woken_at = time

    def _note_author(self, time: float, agent: str) -> None:
        if self.moves and self.moves[-1].step in (UNASSIGNED, AUTOMATED):
            left_at = self.moves[-1].time
            has_left = bool(self.handovers) and self.handovers[-1].agent_id == agent
            if time <= left_at + PARTING_SECONDS * has_left:
                return
        self.agent, self.is_unassigned = agent, False
        if self.queued:
            self.queued, self.handed_at = False, time
        if not self.ended:
            self._note_move(time, AUTHORED)

    def _take_away(self, time: float, step: int) -> None:
        self.is_unassigned = step == UNASSIGNED
        if self.ended:  # the platform is tidying up
            self.agent = None
            return
        self._hand_to(None, time)
        self.changed_at, self.queued = time, self.is_unassigned
        self.moves += (Move(time, step, None),)  # even a repeat, since somebody may have written in between

    def _reopen(self, time: float) -> None:
        """On a conversation that had not ended, it only wakes."""
        had_ended = self.ended or self.woken_at == time  # an assignment of the same instant came first
        self._wake(time)
        if had_ended:
            self._note_move(time, REOPENED)
            if self.is_unassigned:
                self._take_away(time, UNASSIGNED)

    def _assign(self, time: float, agent: str) -> None:
        if self.ended or self.released:
            self.agent = None if self.ended else self.agent
            self.ended, self.released, self.woken_at = None, False, time
        self._hand_to(agent, time)
        self.changed_at, self.reopened_at, self.is_unassigned = time, -math.inf, False
        self._note_move(time, ASSIGNED)

    def _hand_to(self, agent: str | None, time: float) -> None:
        if agent != self.agent or self.queued != (agent is None):
            if self.agent is not None:
                self.handovers += (Handover(self.agent, max(self.handed_at, self.ended_at), time),)
            self.agent, self.queued, self.handed_at = agent, agent is None, time

    def _resume(self, time: float) -> None:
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
            if change.step == CLOSED:
                self.moves += (Move(change.time, CLOSED, self.agent),)
        if change.undone_at == change.time:
            self._resume(change.time)


def follow(changes: list[Change]) -> Lifecycle:
    load_periods: list[LoadPeriod] = []
    it, holder = _LifecycleBuilder(), None
    is_explicit = has_ended = False
    resumed = [Change(it.undone_at, RESUMED) for it in changes if it.time < it.undone_at < math.inf]
    for change in sorted(changes + resumed) if resumed else changes:
        is_explicit = is_explicit or change.step == ASSIGNED
        has_ended = has_ended or change.step in ENDINGS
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
        it.moves,
    )


def _move_load(load_periods: list[LoadPeriod], holder: str | None, time: float) -> None:
    if load_periods and load_periods[-1].end == math.inf:
        last = load_periods[-1]
        if last.agent_id == holder:
            return
        load_periods[-1:] = [LoadPeriod(last.agent_id, last.start, time)] if last.start < time else []
    if holder is not None:
        load_periods.append(LoadPeriod(holder, time, math.inf))
