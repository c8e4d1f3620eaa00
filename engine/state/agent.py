"""One agent: presence, signs of life, and the conversations that bear on their score."""

import bisect
import math
from dataclasses import dataclass, field
from typing import Any

from ...models.concurrency import NO_LOAD
from ...models.jit import Floats
from .conversation import Conversation
from .unlisted import UnlistedTotals

_MAX_ASSIGNMENT_TIMES = 64


@dataclass(slots=True, eq=False)
class Agent:
    id: str
    presence: dict[str, list[Any]] = field(default_factory=dict)
    """Per field, the time at which it was last stated and its value."""
    version: int = 0
    """Of the last score. Someone who only writes in other agents' conversations has none."""
    active_at: float = -math.inf
    """The agent's own latest event: presence, a message or a note."""
    wrote_at: float = -math.inf
    """Their latest message to a customer."""
    assigned_since: list[float] = field(default_factory=list)
    """The times of the assignments after that."""
    wrote_as_bot: bool = False
    wrote_as_person: bool = False
    wrote_unnamed: bool = False
    """Whether an agent's message that named nobody came in a conversation that they held."""

    # The rest is derived from the conversations, and not stored.
    load: Floats = field(default_factory=lambda: NO_LOAD)
    load_version: int = 0
    """Rises when K changes."""
    past_load_version: int = 0
    """Rises when a late event changes K before `passed_on_until`."""
    held: dict[str, Conversation] = field(default_factory=dict)
    newest_first: list[tuple[float, str]] = field(default_factory=list)
    """The held conversations, each as minus the time at which it was taken, and its id."""
    passed_on: dict[str, Conversation] = field(default_factory=dict)
    """Unfinished conversations that were once this agent's load, and so depend on what K was then."""
    passed_on_until: float = -math.inf
    involved_since: float = math.inf
    """No conversation that is held or passed on was taken before this."""
    lapsed: list[tuple[float, str]] = field(default_factory=list)
    """When the agent lost each unfinished conversation without having written in it, and its id."""
    unlisted: UnlistedTotals | None = None

    @property
    def is_bot(self) -> bool:
        """A platform may greet in a person's name, and then leave the name off what the person writes."""
        return self.wrote_as_bot and not (self.wrote_as_person or (self.wrote_unnamed and self.presence))

    @property
    def last_seen_at(self) -> float:
        """One assignment may show that an agent is back. More would let routing keep a leaver present."""
        return self.assigned_since[0] if self.assigned_since else self.active_at

    @property
    def last_event_at(self) -> float:
        return self.assigned_since[-1] if self.assigned_since else self.active_at

    def stated(self, name: str, default: Any) -> Any:
        if name not in self.presence:
            return default
        _, value = self.presence[name]
        return value

    def note_activity(self, time: float) -> bool:
        """True if that told anything new."""
        if time <= self.active_at:
            return False
        self.active_at = time
        if self.assigned_since:
            del self.assigned_since[: bisect.bisect(self.assigned_since, time)]
        return True

    def note_assignment(self, time: float) -> bool:
        """True if that told anything new."""
        if time <= self.active_at or time in self.assigned_since:
            return False
        bisect.insort(self.assigned_since, time)
        if len(self.assigned_since) > _MAX_ASSIGNMENT_TIMES:
            del self.assigned_since[1]
        return True
