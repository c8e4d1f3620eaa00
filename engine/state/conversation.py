"""One conversation's state."""

import math
from dataclasses import dataclass, field
from typing import Any

import msgspec

from ...models.jit import Floats
from ..closure.deadlines import ClosurePolicy, Deadline
from ..events import Message
from ..outputs import Signal
from .lifecycle import (
    AUTHORED,
    CLOSED,
    ENDINGS,
    EXPIRED,
    RELEASED,
    Change,
    Handover,
    Lifecycle,
    Step,
    follow,
    insert_change,
    repeats_the_author,
)
from .transcript import Transcript
from .turns import REACTION, earliest_first, turn_of

LISTED_FIELDS = (
    "conversation_id",
    "queue",
    "model",
    "assigned_at",
    "last_message_at",
    "reply_owed",
    "waiting_since",
    "reopened",
    "signal",
    "withheld",
    "mass",
    "p_done",
    "closes_at",
)
"""The keys of `ScoreEntry.fields`, in order."""


class Deadlines(msgspec.Struct, gc=False):
    """A conversation's solved deadlines."""

    basis: tuple[object, ...]
    """All that they were solved from. `DeadlineCache` alone decides whether they still hold."""
    policy: ClosurePolicy
    path: Floats
    """K over time, moved back by `delay`."""
    delay: float
    """From the last message to the start of the wait, if that was started again."""
    warnings: tuple[Deadline, ...]
    """Those before `closing`, in order. One that is set by time alone has no `p_done` yet."""
    closing: Deadline


class ScoreEntry(msgspec.Struct, gc=False):
    """What a score says of a conversation. It is kept, since most scores are about some other one."""

    policy: ClosurePolicy
    load_version: int
    """Its agent's, when it was made."""
    as_of: float
    mass_at: float
    """From this time on the `mass` only decays."""
    mass: list[float]
    fields: dict[str, Any]
    """Its entry in the score's `conversations`, but for the `mass` and `p_done` of the moment."""


class PackedEntry(msgspec.Struct, gc=False):
    """A `ScoreEntry` in a third of the space."""

    policy: ClosurePolicy
    load_version: int
    rest: bytes


_UNSTARTED = Lifecycle()


@dataclass(slots=True, eq=False)
class Conversation:
    id: str
    transcript: Transcript = field(default_factory=Transcript.empty)
    changes: list[Change] = field(default_factory=list)
    signal: Signal | None = None
    """The latest signal, until a message revokes it."""
    first_close: Signal | None = None
    """The first time that the rule was met, by which its risk is judged."""
    freed_seconds: int = 0
    """What the results have counted for that close."""
    first_reminder: Signal | None = None
    """That of the present wait, until it ends."""
    rule_met_at: float | None = None
    """Set until the next message. An earlier reminder may have left no need for a signal at that time."""
    customer_id: str | None = None
    opened_at: float = math.inf
    queue: str | None = None
    queue_at: float = -math.inf
    reported: int = 1
    """The index of the first message whose point is still to be sent. The opening one has none."""
    held_until: float = -math.inf
    """After a late event nothing fires until this time, in case more of them are on the way."""
    wait_restarted_at: float = -math.inf
    """When the pool's messages resumed after an outage."""
    retired_at: float | None = None
    """Set once it has finished and its dial is out. It is kept for a while in case it reopens."""
    adjustment: float = 0.0
    was_premature: bool = False
    was_observed: bool = False
    lifecycle: Lifecycle = _UNSTARTED
    waiting_since: float | None = None
    """Since when a reply is owed. Like the fields around it, it is derived and not stored."""
    lapses: tuple[Handover, ...] = ()
    """The handovers from agents who never wrote."""
    past_load_version: int = 0
    """Rises when a conversation that overlapped this one is taken out of its agent's past load."""
    deadlines: Deadlines | None = None
    score_entry: "ScoreEntry | PackedEntry | None" = None
    stored: bytes = b""
    """Its value when it was last stored: the same object that the table holds."""
    packed_in: Any = None
    """The `ConversationCache` that has packed it, if one has."""

    @property
    def active_signal(self) -> Signal | None:
        """Waking starts the wait afresh, so an earlier signal lapses. So does a reminder to another agent."""
        signal, lifecycle = self.signal, self.lifecycle
        if signal is None or signal.at < lifecycle.woken_at:
            return None
        return None if signal.kind == "reply_owed" and signal.at < lifecycle.assigned_at else signal

    @property
    def is_armed(self) -> bool:
        """Whether the closure rule is still to be met."""
        lifecycle = self.lifecycle
        if not self.transcript.count or (lifecycle.phase != "open" and self.waiting_since is None):
            return False
        if self.rule_met_at is None:
            return True
        was_closed = (signal := self.active_signal) and signal.kind == "close"
        return not was_closed and self.rule_met_at < max(lifecycle.woken_at, lifecycle.assigned_at)

    @property
    def active_at(self) -> float:
        return max(self.transcript.last_at, self.lifecycle.changed_at, self.opened_at, self.wait_restarted_at)

    def place(self, time: float, queue: str | None) -> bool:
        """Note an event's time and queue. True if that told anything new."""
        moved = queue is not None and (time, queue) > (self.queue_at, self.queue or "")
        if moved:
            self.queue_at, self.queue = time, queue
        earlier = time < self.opened_at
        if earlier:
            self.opened_at = time
        return moved or earlier

    def identify(self, customer_id: str | None) -> bool:
        """True if that told anything new. Of two ids the greater holds, whichever came first."""
        if customer_id is None or (self.customer_id is not None and customer_id <= self.customer_id):
            return False
        self.customer_id = customer_id
        return True

    def add(self, message: Message, goodbye_seconds: float) -> None:
        """Put a message in the transcript. It may reopen the conversation, or give it to its author."""
        time, author = message.timestamp, message.agent_id
        if message.queue is not None or time < self.opened_at:
            self.place(time, message.queue)
        if (index := self.transcript.add(message)) < self.reported:  # it moves the points after it
            self.reported = max(index, 1)
        has_moved = self.lifecycle.has_ended and self._undo_endings(time, turn_of(message), goodbye_seconds)
        if message.sender == "agent" and author is not None and not self.lifecycle.is_explicit:
            is_repeat = repeats_the_author(self.changes, self.lifecycle, time, author)
            has_moved |= insert_change(self.changes, Change(time, int(AUTHORED), author)) and not is_repeat
        if has_moved:
            self.lifecycle = follow(self.changes)
        if self.signal or self.rule_met_at is not None:
            self.drop_own_endings(time)

    def record(self, time: float, step: Step, agent_id: str = "", goodbye_seconds: float = 0.0) -> bool:
        """Add a change. False if it makes no difference."""
        change = Change(time, int(step), agent_id)
        if step in ENDINGS and time < self.transcript.last_at + 1:
            turns = earliest_first(self.transcript.turns)
            undoing = (at for at, turn, *_ in turns if _undoes(change, at, turn, goodbye_seconds))
            change = change._replace(undone_at=max(time, next(undoing, math.inf)))
        if is_new := insert_change(self.changes, change):
            self.lifecycle = follow(self.changes)
        return is_new

    def revoke_signal(self, time: float) -> Signal | None:
        """Arm the rule again after an event of this time. Returns the signal that no longer holds."""
        signal = self.signal
        if signal and self.lifecycle.phase == "closed" and time <= signal.at:
            return None  # the platform has acted, and nothing followed
        self.signal = self.rule_met_at = None
        return signal

    def _undo_endings(self, time: float, turn: int, goodbye_seconds: float) -> bool:
        """Let a message reopen what ended before it. True if that changed anything."""
        undone = False
        for index, change in enumerate(self.changes):
            if change.step in ENDINGS and _undoes(change, time, turn, goodbye_seconds):
                self.changes[index], undone = change._replace(undone_at=max(time, change.time)), True
        return undone

    def take_seat_back(self, time: float) -> None:
        """Undo a release whose signal has been withdrawn."""
        for index, change in enumerate(self.changes):
            if change.step == RELEASED and change.time < time and change.undone_at == math.inf:
                self.changes[index] = change._replace(undone_at=time)
                self.lifecycle = follow(self.changes)

    def drop_own_endings(self, since: float) -> None:
        """Forget the release and expiry that an event dated `since` would have prevented, if on time."""
        kept = [
            change
            for change in self.changes
            if change.time < since or change.undone_at < math.inf or change.step not in (RELEASED, EXPIRED)
        ]
        if len(kept) < len(self.changes):
            self.changes, self.lifecycle = kept, follow(kept)


def _undoes(ending: Change, time: float, turn: int, goodbye_seconds: float) -> bool:
    """Whether a message is the first to undo an ending. A goodbye or a rating does not undo a close."""
    if time >= ending.undone_at:
        return False
    if ending.step != CLOSED:
        return time > ending.time
    if turn < REACTION:
        return time > ending.time + goodbye_seconds
    # A clock of whole seconds cannot say that the customer wrote first.
    return turn > REACTION and (time >= ending.time or time == math.floor(ending.time))
