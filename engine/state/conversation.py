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
    warning: Deadline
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
        has_moved = self.lifecycle.has_ended and self._undo_endings(message, goodbye_seconds)
        if message.sender == "agent" and author is not None and not self.lifecycle.is_explicit:
            is_repeat = repeats_the_author(self.changes, time, author)
            has_moved |= insert_change(self.changes, Change(time, int(AUTHORED), author)) and not is_repeat
        if has_moved:
            self.lifecycle = follow(self.changes)
        if self.signal or self.rule_met_at is not None:
            self.drop_own_endings(time)

    def record(self, time: float, step: Step, agent_id: str = "", goodbye_seconds: float = 0.0) -> bool:
        """Add a change. False if it makes no difference."""
        change = Change(time, int(step), agent_id)
        if step >= RELEASED and time < self.transcript.last_at:
            later = self.transcript.after(time)
            undoing = (at for at, by_customer in later if _undoes(change, at, by_customer, goodbye_seconds))
            change = change._replace(undone_at=next(undoing, math.inf))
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

    def _undo_endings(self, message: Message, goodbye_seconds: float) -> bool:
        """Let a message reopen what ended before it. True if that changed anything."""
        undone, time, by_customer = False, message.timestamp, message.sender == "customer"
        for index, change in enumerate(self.changes):
            if change.step >= RELEASED and _undoes(change, time, by_customer, goodbye_seconds):
                self.changes[index], undone = change._replace(undone_at=time), True
        return undone

    def drop_own_endings(self, since: float) -> None:
        """Forget the release and expiry that an event dated `since` would have prevented, if on time."""
        kept = [
            change
            for change in self.changes
            if change.time < since or change.undone_at < math.inf or change.step not in (RELEASED, EXPIRED)
        ]
        if len(kept) < len(self.changes):
            self.changes, self.lifecycle = kept, follow(kept)


def _undoes(ending: Change, message_at: float, by_customer: bool, goodbye_seconds: float) -> bool:
    """Whether a message is the first to undo an ending. An agent's goodbye does not undo a close."""
    grace = goodbye_seconds if ending.step == CLOSED and not by_customer else 0.0
    return ending.time + grace < message_at < ending.undone_at
