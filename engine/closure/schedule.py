"""What each conversation is due next, and in what order."""

import math
from collections.abc import Iterator
from typing import Literal

from ..outputs import Signal
from ..state.agents import AgentRegistry
from ..state.cache import ConversationCache
from ..state.conversation import Conversation
from ..timers import Timers
from .deadline_cache import DeadlineCache

Task = Literal["deliver", "remind", "warn", "close", "expire", "retire"]


class Schedule:
    """A timer is only a lower bound, and is checked when it comes up.

    So whatever delays a deadline (a message, a rise in K) costs nothing here, and the order in which tasks
    fall due depends on the state alone, not on how it was reached.
    """

    def __init__(
        self,
        conversations: dict[str, Conversation],
        deadlines: DeadlineCache,
        agents: AgentRegistry,
        cache: ConversationCache,
    ) -> None:
        self._conversations = conversations
        self._deadlines = deadlines
        self._agents = agents
        self._cache = cache
        self._timers = Timers()

    @property
    def earliest(self) -> float:
        """Nothing falls due before this time, if no event comes."""
        if self._agents.relieved:
            self._review_relieved()
        return self._timers.earliest

    def review(self, conversation: Conversation, at: float = -math.inf) -> None:
        """Look at a conversation again no later than `at`."""
        self._timers.bring_forward(conversation.id, at)

    def review_soonest(self, conversation: Conversation) -> None:
        """Look at it when something can first fall due, without solving for its deadline now."""
        if conversation.retired_at is None:
            self._timers.bring_forward(conversation.id, self._soonest(conversation))

    def review_restored(self, conversation: Conversation) -> None:
        """After a restart most cheap bounds have passed, and each would have its conversation unpacked."""
        soonest, transcript = self._soonest(conversation), conversation.transcript
        if conversation.lifecycle.phase == "open" and transcript.count and soonest > -math.inf:
            soonest = self._deadlines.policies.of(conversation.queue).soonest_alone(transcript)
        if conversation.retired_at is None:
            self.review(conversation, soonest)

    def review_after_turn(self, conversation: Conversation, silence_seconds: float) -> None:
        """For a message that continues a wait which ran undisturbed from the message before.

        It can only delay the ζ rule or a timeout, so the timer that is set will do.
        """
        policies = self._deadlines.policies
        policy = policies.of(conversation.queue)
        if policies.hours or not policy.is_only_delayed or silence_seconds >= policy.idle_limit_seconds:
            self.review_soonest(conversation)

    def cancel(self, conversation: Conversation) -> None:
        self._timers.cancel(conversation.id)

    def due_before(self, limit: float) -> Iterator[tuple[Conversation, float, Task]]:
        """Tasks in time order. The caller carries out each before it takes the next."""
        while self.earliest < limit and (timer := self._timers.pop_before(limit)):
            due, name = timer
            conversation = self._conversations[name]
            if (at := self._soonest(conversation)) <= due:
                at, task = self._next_task(conversation)
                if at <= due and conversation.held_until <= due:
                    yield conversation, at, task
                    at, task = self._next_task(conversation)
            # An answer shortens the limit on a conversation's silence, and sets no timer.
            limit_seconds = self._deadlines.policies.of(conversation.queue).idle_limit_seconds
            if due < (shortest_expiry := conversation.transcript.last_at + limit_seconds) < at < math.inf:
                at = shortest_expiry
            self._timers.bring_forward(name, max(at, conversation.held_until))
            self._cache.trim()

    def _review_relieved(self) -> None:
        for conversation in self._agents.take_relieved():
            if conversation.is_armed and self._deadlines.policies.of(conversation.queue).uses_concurrency:
                if self._timers.due(conversation.id) > self._soonest(conversation):
                    self.review(conversation, max(self._next_task(conversation)[0], conversation.held_until))
                self._cache.trim()

    def _soonest(self, conversation: Conversation) -> float:
        """A cheap lower bound on the time of its next task."""
        if conversation.lifecycle.phase != "open" or conversation.signal:
            return conversation.lifecycle.changed_at if conversation.lifecycle.is_finished else -math.inf
        policy = self._deadlines.policies.of(conversation.queue)
        if not conversation.transcript.count:
            return conversation.active_at + policy.idle_limit_seconds
        return -math.inf if policy.rule.reply_within_seconds else policy.soonest(conversation.transcript)

    def _next_task(self, conversation: Conversation) -> tuple[float, Task]:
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
        plan = deadlines.plan(conversation) if conversation.is_armed else None
        earliest_expiry = transcript.last_at + policy.idle_limit_seconds - 1  # less a second, for rounding
        if not (plan and phase == "open" and plan.closing.at < earliest_expiry):
            at = deadlines.expiry(conversation)
        if plan:
            if plan.closing.at <= at:
                at, task = plan.closing.at, "close"
            if not signal and plan.warning.at <= at and deadlines.may_close(conversation):
                at, task = plan.warning.at, "warn"
        may_remind = policy.rule.reply_within_seconds and (not signal or signal.kind == "warn")
        if may_remind and (reminder := deadlines.reminder(conversation)) <= at:
            at, task = reminder, "remind"
        return at, task

    def _is_to_be_delivered(self, conversation: Conversation, signal: Signal) -> bool:
        """Whether a signal that went to the shadow topic still holds, and is no longer to be withheld."""
        if self._deadlines.policies.of(conversation.queue).withholds(conversation.id, signal.kind):
            return False
        if signal.kind == "reply_owed":
            return conversation.waiting_since is not None
        return conversation.lifecycle.phase == "open" and self._deadlines.may_close(conversation)
