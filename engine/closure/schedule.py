"""What each conversation is due next, and in what order."""

import math
from typing import Literal

from ..monitoring.clock_guard import ClockGuard
from ..outputs import Signal
from ..state.agents import AgentRegistry
from ..state.conversation import Conversation
from ..state.table import ConversationTable
from ..timers import Timers
from .deadline_cache import DeadlineCache
from .outages import Outages
from .reminders import has_no_deadline

Task = Literal["deliver", "remind", "warn", "close", "expire", "retire"]


class Schedule:
    """A timer is only a lower bound, and is checked when it comes up.

    So whatever delays a deadline (a message, a rise in K) costs nothing here, and the order in which tasks
    fall due depends on the state alone, not on how it was reached.
    """

    def __init__(
        self,
        conversations: ConversationTable,
        deadlines: DeadlineCache,
        agents: AgentRegistry,
        outages: Outages,
        clocks: ClockGuard,
    ) -> None:
        self._conversations = conversations
        self._deadlines = deadlines
        self._agents = agents
        self._outages = outages
        self._clocks = clocks
        self._timers = Timers()

    @property
    def earliest(self) -> float:
        """Nothing falls due before this time, if no event comes."""
        if self._agents.relieved:
            self._review_relieved()
        return self._timers.earliest

    def review(self, conversation: Conversation) -> None:
        """Look at it when something can first fall due, without solving for its deadline now."""
        if conversation.retired_at is None:
            self._timers.bring_forward(conversation.id, self._soonest(conversation))

    def review_restored(self, conversation: Conversation) -> None:
        """After a restart most cheap bounds have passed, and each would have its conversation unpacked."""
        transcript = conversation.transcript
        policy = self._deadlines.policies.of(conversation.queue)
        is_plain = conversation.lifecycle.phase == "open" and transcript.count and not conversation.signal
        if is_plain and not policy.rule.window_seconds:
            soonest = policy.soonest_alone(transcript)
            self._timers.bring_forward(conversation.id, soonest)
        else:
            self.review(conversation)

    def cancel(self, conversation: Conversation) -> None:
        self._timers.cancel(conversation.id)

    def take_before(self, limit: float) -> tuple[Conversation, float, Task] | None:
        """The earliest task, if it is due before `limit`. Carry it out, and `review` its conversation."""
        while (timer := self.earliest) < limit:
            conversation = self._conversations[self._timers.pop()]
            if (due := self._soonest(conversation)) <= timer:
                at, task = self.next_task(conversation)
                if (due := self._held_until(conversation, at, task)) <= timer:
                    return conversation, at, task
            self._timers.bring_forward(conversation.id, due)
            self._conversations.cache.trim()
        return None

    def _review_relieved(self) -> None:
        for conversation in self._agents.take_relieved():
            if conversation.is_armed and self._deadlines.policies.of(conversation.queue).uses_concurrency:
                if self._timers.due(conversation.id) > self._soonest(conversation):
                    due = self._held_until(conversation, *self.next_task(conversation))
                    self._timers.bring_forward(conversation.id, due)
                self._conversations.cache.trim()

    def _held_until(self, conversation: Conversation, at: float, task: Task) -> float:
        """A task waits after a late event. One that ends a chat also waits for outages and wrong clocks."""
        if (self._outages or at < self._clocks.holds_until) and (
            task == "expire" or (task not in ("remind", "retire") and self._deadlines.may_close(conversation))
        ):
            at = max(self._outages.put_off(at, conversation.active_at), self._clocks.holds_until)
        return max(at, conversation.held_until)

    def _soonest(self, conversation: Conversation) -> float:
        """A cheap lower bound on the time of its next task."""
        if conversation.lifecycle.phase != "open" or conversation.signal:
            return conversation.lifecycle.changed_at if conversation.lifecycle.is_finished else -math.inf
        policy = self._deadlines.policies.of(conversation.queue)
        if conversation.waiting_since is not None and (
            policy.rule.window_seconds or not conversation.transcript.count
        ):
            return -math.inf
        if not conversation.transcript.count:
            return conversation.active_at + policy.idle_limit_seconds
        return policy.soonest(conversation.transcript)

    def next_task(self, conversation: Conversation) -> tuple[float, Task]:
        transcript, phase = conversation.transcript, conversation.lifecycle.phase
        if phase == "closed" or phase == "expired":
            return (
                conversation.lifecycle.changed_at if conversation.retired_at is None else math.inf
            ), "retire"
        deadlines, signal = self._deadlines, conversation.active_signal
        if signal and signal.withheld and self._is_to_be_delivered(conversation, signal):
            return signal.at, "deliver"
        # From the last to the first in rank: at one instant, the later line wins.
        policy, at = deadlines.policies.of(conversation.queue), math.inf
        task: Task = "expire"
        solved = deadlines.of(conversation) if conversation.is_armed else None
        earliest_expiry = transcript.last_at + policy.idle_limit_seconds - 1  # less a second, for rounding
        if not (solved and phase == "open" and solved.closing.at < earliest_expiry):
            at = deadlines.expiry(conversation)
        if solved:
            if solved.closing.at <= at:
                at, task = solved.closing.at, "close"
            if (
                solved.warnings
                and (not signal or signal.kind == "warn")
                and deadlines.may_close(conversation)
            ):
                left = solved.warnings[signal.step if signal else 0 :]
                if left and left[0].at <= at:
                    at, task = left[0].at, "warn"
        has_timer = policy.rule.reply_within_seconds or policy.rule.window_seconds
        if has_timer or has_no_deadline(conversation, policy.rule):
            reminder = deadlines.reminder(conversation).at
            at, task = (reminder, "remind") if reminder <= at else (at, task)
        return at, task

    def _is_to_be_delivered(self, conversation: Conversation, signal: Signal) -> bool:
        """Whether a signal that went to the shadow topic still holds, and is no longer to be withheld."""
        if self._deadlines.policies.of(conversation.queue).withholds(conversation.id, signal.kind):
            return False
        if signal.kind == "reply_owed":
            return conversation.waiting_since is not None
        return conversation.lifecycle.phase == "open" and self._deadlines.may_close(conversation)
