"""What really happened, as the platform knows it. Nothing here reads the engine."""

import math
from dataclasses import dataclass, field

from .weeks import MINUTE, next_within

CAPACITY = 8
EMAILS_PER_AGENT = 3
BOT = "helper-bot"
_IGNORING_AFTER = 5 * MINUTE


@dataclass(eq=False)
class Person:
    id: str
    shift: tuple[float, float]
    """From and to which hour."""
    signs_off: bool
    """Those who do not are `online` for ever, even after they leave."""
    queues: list[str] | None
    status: str | None = None
    seen_at: float = -math.inf
    assigned_since_seen: bool = False
    has_left: bool = False
    wrote_at: float = -math.inf
    lost_at: list[float] = field(default_factory=list)
    """When they lost a chat whose customer was waiting for them."""
    chats: set["Chat"] = field(default_factory=set)

    def acts(self, at):
        self.seen_at, self.assigned_since_seen = at, False

    def is_assigned(self, at):
        """The first assignment after an act of their own also counts as a sign of life."""
        if not self.assigned_since_seen:
            self.seen_at, self.assigned_since_seen = at, True

    def may_be_ignoring(self, at):
        """They have left a customer waiting, or just lost two chats, and have written to nobody since."""
        lost = [it for it in self.lost_at if it > self.wrote_at]
        waits = [max(it.waits[-1][0], self.wrote_at) for it in self.chats if it.is_waiting]
        has_just_lost_two = len(lost) > 1 and at - lost[-1] < 4 * _IGNORING_AFTER
        return has_just_lost_two or at - min(waits, default=at) >= _IGNORING_AFTER

    def is_at_work(self, at):
        return not self.has_left and next_within(at, *self.shift) == at

    def can_take(self, chat):
        load = [other.queue for other in self.chats if other is not chat and not other.snoozed]
        serves = self.queues is None or chat.queue in self.queues
        at_limit = chat.queue == "email" and load.count("email") >= EMAILS_PER_AGENT
        return self.status == "online" and serves and len(load) < CAPACITY and not at_limit


@dataclass(eq=False)
class Chat:
    id: str
    queue: str
    customer: str
    agent: Person | None = None
    needs_routing: bool = True
    snoozed: bool = False
    closed: bool = False
    closed_by_hand: bool = False
    quiet_since: float | None = None
    """The last message of the customer, an agent or an answering bot, or a later waking."""
    waits: list[list[float]] = field(default_factory=list)
    """From and until when the customer waited for an answer."""
    writers: set[str] = field(default_factory=set)
    lapsed: set[str] = field(default_factory=set)
    events: list = field(default_factory=list)
    signals: list[tuple[str, float]] = field(default_factory=list)

    @property
    def is_waiting(self):
        return bool(self.waits) and self.waits[-1][1] == math.inf

    def was_waiting(self, at):
        return any(start <= at < end for start, end in self.waits)

    def start_waiting(self, at):
        if not self.is_waiting:
            self.waits.append([at, math.inf])

    def stop_waiting(self, at):
        if self.is_waiting:
            self.waits[-1][1] = at

    def give_to(self, agent):
        if self.agent:
            self.agent.chats.discard(self)
        if agent:
            agent.chats.add(self)
        self.agent = agent
