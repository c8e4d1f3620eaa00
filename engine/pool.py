"""A pool of agents and their conversations. `transitions` applies events to it, and `passing_time` time."""

import math
from collections import Counter
from dataclasses import dataclass, field

from .closure.deadline_cache import DeadlineCache
from .closure.outages import Outages
from .closure.rule_selection import RuleSelector
from .closure.schedule import Schedule
from .mode import Mode
from .monitoring.clock_guard import ClockGuard
from .monitoring.feed_guard import FeedGuard
from .monitoring.queue_stats import QueueStatsTable
from .monitoring.residuals import Residuals
from .monitoring.results import Results
from .monitoring.returns import ReturnTracker
from .outbox import Outbox
from .outputs import Emit
from .state.agents import AgentRegistry
from .state.cache import UnpackedLimit
from .state.table import ConversationTable
from .state.turns import Doubt


@dataclass(slots=True)
class Clock:
    watermark: float = -math.inf
    """The time up to which every event is taken to be in."""
    newest_event_at: float = -math.inf
    watched_since: float = math.inf
    """The first watermark that a live pool was given."""
    awaited: dict[str, Doubt] = field(default_factory=dict)
    """The unknown conversations that refused records have named, until the inputs are read past those."""
    is_unsaved: bool = False
    """Whether any of that but the watermark, or one of the two guards, has changed since it was stored."""


@dataclass(slots=True)
class Shared:
    """What all the pools of an engine have in common."""

    mode: Mode
    emit: Emit
    limit: UnpackedLimit | None
    outages: Outages = field(default_factory=Outages)
    tally: Counter[str] = field(default_factory=Counter)


class Pool:
    def __init__(self, name: str, policies: RuleSelector, shared: Shared) -> None:
        self.name, self.policies, self.mode, self.tally = name, policies, shared.mode, shared.tally
        self.clock, self.silence, self.clocks = Clock(), FeedGuard(), ClockGuard()

        # The way from an event to a signal
        self.conversations = ConversationTable(shared.limit)
        self.agents = AgentRegistry()
        self.deadlines = DeadlineCache(policies, self.agents)
        self.schedule = Schedule(self.conversations, self.deadlines, self.agents, shared.outages, self.clocks)
        self.outbox = Outbox(name, self.deadlines, shared.emit)

        # What watches that
        self.results = Results(policies, is_kept=self.mode.is_live)
        self.queue_stats = QueueStatsTable(policies)
        self.returns = ReturnTracker(policies, self.queue_stats, self.results, self.conversations.unsaved)
        self.residuals = Residuals(
            self.mode, self.deadlines, self.queue_stats, self.silence, self.clocks, self.outbox
        )

    def set_watermark(self, watermark: float) -> None:
        self.clock.watermark = watermark
        if self.mode.is_guarded:
            self.outbox.backfill_before = watermark - self.policies.settings.backfill_after_seconds
