"""A pool's records on `residuals`: each message's point, each conversation's dial and each queue's fit."""

import math

from ..closure.deadline_cache import DeadlineCache
from ..mode import Mode
from ..outbox import Outbox
from ..state.conversation import Conversation
from ..timers import Timers
from .clock_guard import ClockGuard
from .drift_baseline import MOST_MESSAGES
from .feed_guard import FeedGuard
from .queue_stats import QueueStatsTable


class Residuals:
    def __init__(
        self,
        mode: Mode,
        deadlines: DeadlineCache,
        stats: QueueStatsTable,
        silence: FeedGuard,
        clocks: ClockGuard,
        outbox: Outbox,
    ) -> None:
        self.unsent = Timers()
        """When each conversation has a point to send. In a replay, points wait for its next task."""
        self._mode = mode
        self._deadlines = deadlines
        self._stats = stats
        self._silence = silence
        self._clocks = clocks
        self._outbox = outbox

    def note_messages(self, conversation: Conversation) -> None:
        """Arrange for the points of its new messages to be sent, once no earlier message can come."""
        transcript = conversation.transcript
        if not self._mode.is_live:
            if transcript.count == MOST_MESSAGES:
                self.send_points(conversation, MOST_MESSAGES)
        elif conversation.reported < transcript.count:
            due = max(transcript.time_of(conversation.reported), conversation.held_until)
            self.unsent.bring_forward(conversation.id, due)

    def send_points(self, conversation: Conversation, end: int) -> None:
        """Those that are still to be sent, of the messages before index `end`."""
        if end <= conversation.reported:
            return
        if self._mode.makes_residuals:
            self._outbox.points(conversation, conversation.reported, end)
        conversation.reported = end
        # The drift monitor reads only a conversation's beginning, so a long one need not finish first.
        if end >= MOST_MESSAGES and not conversation.was_observed:
            self.observe(conversation, conversation.transcript.time_of(MOST_MESSAGES - 1))

    def send_last_points(self, conversation: Conversation) -> None:
        """For a conversation that is let go before the watermark has passed it."""
        if self.unsent.due(conversation.id) < math.inf:
            self.send_points(conversation, conversation.transcript.count)
            self.unsent.cancel(conversation.id)

    def send_dial(self, conversation: Conversation, finished_at: float) -> None:
        if self._mode.makes_residuals and conversation.transcript.count:
            self._outbox.dial(conversation)
            self.observe(conversation, finished_at)

    def observe(self, conversation: Conversation, until: float) -> None:
        """Give the drift monitor a conversation, as far as it went by `until`."""
        if self._mode.makes_residuals and not conversation.was_observed:
            conversation.was_observed = True
            stats, rows = self._stats.updating(conversation.queue), conversation.transcript.rows
            rows = rows[: len(rows) - len(conversation.transcript.after(until))]
            if stats.drift.observe(rows, self._deadlines.path(conversation, stats.policy), until):
                self.send_fit(conversation.queue, until)

    def send_fit(self, queue: str | None, at: float) -> None:
        alarms = {"silence": self._silence.report(), "clock_error": self._clocks.error}
        self._outbox.fit(self._stats.report(queue, at) | alarms)

    def send_alarms(self, at: float) -> None:
        """One of the pool's guards has gone on or off."""
        for queue in sorted(self._stats.by_queue, key=lambda queue: queue or "") or [None]:
            self.send_fit(queue, at)

    def send_news(self, at: float, not_since: float = math.inf) -> None:
        """Send the fit of each queue that has news, unless it has had one since `not_since`."""
        for queue in self._stats.take_with_news(not_since):
            self.send_fit(queue, at)
