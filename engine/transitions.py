"""What each event does to a conversation. `tasks` says what the timers do.

- A message revokes the active signal and arms the rule. An agent's goodbye after the close does neither.
- A transfer revokes a `warn` or a `close`. So does a late event that would have prevented it.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from sys import intern
from typing import get_args

from .closure.deadline_cache import DeadlineCache
from .closure.rule_selection import RuleSelector
from .closure.schedule import Schedule
from .events import Action, Assignment, Message
from .monitoring.drift_baseline import MOST_MESSAGES
from .monitoring.feed_guard import FeedGuard
from .monitoring.queue_stats import QueueStatsTable
from .monitoring.returns import ReturnTracker
from .outbox import Outbox
from .outputs import Emit, Signal
from .state.agents import AgentRegistry
from .state.cache import ConversationCache, UnpackedLimit
from .state.conversation import Conversation
from .state.dropped import DroppedConversations
from .state.lifecycle import ASSIGNED, CLOSED, SNOOZED, UNASSIGNED, Lifecycle, Step, follow
from .state.transcript import MAX_ROWS
from .state.waiting import WaitingCustomers, lapses_of, waiting_since
from .timers import Timers

_STEP_OF = {action: Step[action.upper()] for action in get_args(Action)}


class Transitions:
    """A pool's conversations, and all that is kept in step with them. `Pool` decides when things happen."""

    def __init__(
        self,
        pool: str,
        policies: RuleSelector,
        emit: Emit,
        live: bool,
        tally: Counter[str] | None,
        limit: UnpackedLimit | None,
    ) -> None:
        self.settings = policies.settings
        self.live = live
        self.makes_residuals = True
        self.watermark = -math.inf
        self.conversations: dict[str, Conversation] = {}
        self.changed_conversations: dict[str, Conversation | None] = {}
        """Those to be stored. Each change sets None, but a plain turn sets the conversation, for the next."""
        self.tally: Counter[str] = Counter() if tally is None else tally
        self.cache = ConversationCache(self.changed_conversations, limit)
        self.closed = Timers()
        """The conversations that are closed but not yet retired."""
        self.dropped = DroppedConversations()
        self.agents = AgentRegistry()
        self.waiting = WaitingCustomers()
        self.retired = Timers()
        self.deadlines = DeadlineCache(policies, self.agents)
        self.schedule = Schedule(self.conversations, self.deadlines, self.agents, self.cache)
        self.unsent_points = Timers()
        """When each conversation has a point to send. In a replay, points wait for its next task."""
        self.queue_stats = QueueStatsTable(policies)
        self.returns = ReturnTracker(policies, self.queue_stats, self.changed_conversations)
        self.silence = FeedGuard()
        self.outbox = Outbox(pool, self.deadlines, emit)

    @property
    def judges_signals(self) -> bool:
        """Only the `fit` records and the adaptive threshold ask which signals were premature."""
        return self.makes_residuals or self.deadlines.policies.any_adaptive

    @property
    def open_count(self) -> int:
        return len(self.conversations) - len(self.retired)

    def resume(self, conversations: Iterable[Conversation]) -> None:
        """Take up stored conversations."""
        self.agents.rebuild(self._resuming(conversations), self.dropped.periods)

    def _resuming(self, conversations: Iterable[Conversation]) -> Iterator[Conversation]:
        for conversation in conversations:
            self._add(conversation)
            self._update_waiting(conversation)
            self.returns.add(conversation)
            if conversation.lifecycle.handovers:
                conversation.lapses = lapses_of(conversation)
            self.schedule.review_restored(conversation)
            self.note_unsent_points(conversation)
            self._note_ending(conversation)
            yield conversation
            if conversation.retired_at is not None:
                self.retired.bring_forward(conversation.id, conversation.retired_at)
                self.cache.save(conversation)
            self.cache.trim()

    def each_conversation(self) -> Iterator[Conversation]:
        """Those that the caller unpacks are packed again on the way, if memory is short."""
        for conversation in self.conversations.values():
            yield conversation
            self.cache.trim()

    def reconsider(self, conversation: Conversation) -> None:
        """Look at a conversation again under a new model or new settings."""
        self._update_waiting(conversation)
        self.agents.touch_holder(conversation)
        self.schedule.review(conversation)

    def restart_waits_after_outage(self, resumed_at: float) -> None:
        for conversation in self.each_conversation():
            if conversation.is_armed:
                conversation.wait_restarted_at, conversation.plan = resumed_at, None
                self.changed_conversations[conversation.id] = None
                self.agents.touch_holder(conversation)

    def take_message(self, message: Message) -> None:
        time, sender = message.timestamp, message.sender
        if message.agent_id is not None and sender != "customer" and sender != "system":
            self.agents.note_message(message.agent_id, time, sender)
        if sender == "note" or sender == "system":
            return
        name = message.conversation_id
        conversation = self.conversations.get(name) or self._open(name)
        if sender == "bot" and not message.answers:
            if self._place(conversation, message):
                self._changed_by_event(conversation, time)
        elif self.live and message.id is not None and not conversation.transcript.remember(message.id):
            self.tally["duplicate"] += 1  # a replayed log has none
        else:
            self._add_message(conversation, message)

    def take_assignment(self, event: Assignment) -> None:
        conversation = self.conversations.get(event.conversation_id) or self._open(event.conversation_id)
        time, step, signal = event.timestamp, _STEP_OF[event.action], conversation.active_signal
        agent_id = intern(event.agent_id or "") if step is ASSIGNED else ""
        placed, was_closed = self._place(conversation, event), conversation.lifecycle.phase == "closed"
        if not conversation.record(time, step, agent_id, self.settings.goodbye_seconds):
            self.tally["duplicate"] += 1
            if placed:
                self._changed_by_event(conversation, time)
            return
        if agent_id:
            self.agents.note_assignment(agent_id, time)
        if signal and time <= signal.at and step in (SNOOZED, UNASSIGNED, ASSIGNED):
            self._take_late(conversation, signal, time, step)
        else:
            self.restate(conversation)
        if signal and conversation.signal and signal.kind in ("warn", "close"):
            self._revoke_if_owed(conversation, signal, time)
        if step is CLOSED and not was_closed:
            self.returns.closed(conversation, time)
        self._credit_nameless_message(conversation)
        self._changed_by_event(conversation, time)

    def _add_message(self, conversation: Conversation, message: Message) -> None:
        time, transcript, before = message.timestamp, conversation.transcript, conversation.lifecycle
        idle_since, is_first = transcript.last_at, time < transcript.first_at
        if conversation.add(message, self.settings.goodbye_seconds):
            self.restate(conversation)
        else:
            self._derive(conversation)
        if conversation.adjustment or self.deadlines.policies.any_adaptive:
            conversation.adjustment = self.queue_stats.adjustment(conversation.queue)
        if conversation.first_close or conversation.signal or conversation.rule_met_at is not None:
            self._follow_signal(conversation, time, idle_since, before)
        if message.customer_id is not None:
            self.returns.identify(conversation, message.customer_id)
        if is_first and conversation.customer_id is not None:
            self.returns.link(conversation)
        if message.agent_id is None and message.sender == "agent":
            self._credit_nameless_message(conversation)
        if transcript.count >= MOST_MESSAGES:
            self.take_long_transcript(conversation)
        self._changed_by_event(conversation, time)
        self.note_unsent_points(conversation)

    def take_long_transcript(self, conversation: Conversation) -> None:
        """For after each message, once there are as many as the drift monitor reads."""
        if conversation.transcript.row_count > MAX_ROWS:
            self._fold(conversation)
        elif not self.live and conversation.transcript.count == MOST_MESSAGES:
            self.send_points(conversation, MOST_MESSAGES)

    def _follow_signal(
        self, conversation: Conversation, time: float, idle_since: float, before: Lifecycle
    ) -> None:
        lifecycle = conversation.lifecycle
        if lifecycle.phase == "closed" and time > lifecycle.changed_at:  # it was a goodbye
            return
        self.returns.message(conversation, time, idle_since, before)
        if conversation.signal:
            self._revoke(conversation, conversation.signal, time, idle_since)
        else:
            conversation.rule_met_at = None

    def _take_late(self, conversation: Conversation, signal: Signal, time: float, step: Step) -> None:
        """Take a move that came too late to prevent a signal, and revoke the signal if it would have."""
        self.restate(conversation)
        is_owed = conversation.waiting_since is not None
        if step is ASSIGNED:
            prevented = is_owed and signal.kind == "expired"
        else:
            prevented = not is_owed or signal.kind != "reply_owed"
        if prevented:
            self._withdraw(conversation, signal, time)

    def _revoke_if_owed(self, conversation: Conversation, signal: Signal, time: float) -> None:
        """A transfer leaves the customer waiting, so the platform must not act on an earlier signal."""
        if not self.deadlines.may_close(conversation):
            self._withdraw(conversation, signal, time)

    def _withdraw(self, conversation: Conversation, signal: Signal, time: float) -> None:
        conversation.drop_own_endings(time)
        self.restate(conversation)
        self._revoke(conversation, signal, time, conversation.transcript.last_at)

    def _revoke(self, conversation: Conversation, signal: Signal, time: float, idle_since: float) -> None:
        if conversation.lifecycle.phase == "closed" and time <= signal.at:
            return  # the platform has acted, and nothing followed
        conversation.signal = conversation.rule_met_at = None
        if conversation.lifecycle.phase == "queued":
            self._update_waiting(conversation)
        self.outbox.revocation(conversation, signal, max(time, signal.at), idle_since)

    def _open(self, conversation_id: str) -> Conversation:
        self._add(conversation := Conversation(conversation_id))
        if (closed_at := self.dropped.closed_at(conversation_id)) is not None:
            conversation.record(closed_at, CLOSED)
            conversation.was_observed = True
            self.restate(conversation)
            self._changed_by_event(conversation, closed_at)
        return conversation

    def _add(self, conversation: Conversation) -> None:
        self.conversations[conversation.id] = conversation
        self.cache.add(conversation)

    def _note_ending(self, conversation: Conversation) -> None:
        if self.live and conversation.lifecycle.phase == "closed" and conversation.retired_at is None:
            self.closed.set(conversation.id, conversation.lifecycle.changed_at)
        else:
            self.closed.cancel(conversation.id)

    def _place(self, conversation: Conversation, event: Message | Assignment) -> bool:
        """Note an event's time, queue and customer. True if that told anything new."""
        if (placed := conversation.place(event.timestamp, event.queue)) and conversation.transcript.count:
            self._update_waiting(conversation)  # another queue may have another rule
        return self.returns.identify(conversation, event.customer_id) or placed

    def restate(self, conversation: Conversation) -> None:
        """Work out the lifecycle again, and all that follows from it."""
        before, conversation.lifecycle = conversation.lifecycle, follow(conversation.changes)
        conversation.plan = None
        if conversation.lifecycle != before:
            self.agents.move(conversation, before)
        if conversation.lifecycle.reopenings > before.reopenings:
            self.queue_stats.updating(conversation.queue).reopened += 1
            self.tally["reopened"] += 1
        if conversation.retired_at is not None and not conversation.lifecycle.is_finished:
            conversation.retired_at = None
            self.retired.cancel(conversation.id)
        self._note_ending(conversation)
        self._derive(conversation)

    def _derive(self, conversation: Conversation) -> None:
        self._update_waiting(conversation)
        if conversation.lifecycle.handovers or conversation.lapses:
            self.agents.note_lapses(conversation, lapses_of(conversation))

    def _update_waiting(self, conversation: Conversation) -> None:
        close_on_thanks = self.deadlines.policies.of(conversation.queue).rule.close_on_thanks
        self.waiting.set(conversation, waiting_since(conversation, close_on_thanks))

    def _credit_nameless_message(self, conversation: Conversation) -> None:
        time = conversation.transcript.authors.get(None)
        if time is not None and (holder := conversation.lifecycle.agent_at(time)) is not None:
            self.agents.note_message(holder, time, None)

    def _fold(self, conversation: Conversation) -> None:
        transcript, policy = conversation.transcript, self.deadlines.policies.of(conversation.queue)
        # Only on a backlog is it still unobserved. Counted now, the longest ones would come all together
        # and ring the drift alarm.
        conversation.was_observed = True
        if conversation.reported == transcript.folded:  # the point could not be worked out afterwards
            self.send_points(conversation, transcript.count - MAX_ROWS // 2)
        path = self.deadlines.path(conversation, policy)
        for _ in range(transcript.row_count - MAX_ROWS):
            transcript.fold_oldest(policy.packed, path, self.makes_residuals)
        conversation.plan = None
        self._derive(conversation)

    def _changed_by_event(self, conversation: Conversation, time: float) -> None:
        if time < self.watermark:
            self.tally["late"] += 1
            conversation.held_until = self.watermark + self.settings.lateness_seconds
        self.changed_conversations[conversation.id] = None
        self.agents.touch_holder(conversation)
        self.schedule.review_soonest(conversation)

    def report_queue(self, queue: str | None, at: float) -> None:
        self.outbox.fit(self.queue_stats.report(queue, at) | {"silence": self.silence.report()})

    def note_unsent_points(self, conversation: Conversation) -> None:
        if self.live and conversation.reported < conversation.transcript.count:
            due = max(conversation.transcript.time_of(conversation.reported), conversation.held_until)
            self.unsent_points.bring_forward(conversation.id, due)

    def send_points(self, conversation: Conversation, end: int) -> None:
        """Those that are still to be sent, of the messages before index `end`."""
        if end <= conversation.reported:
            return
        if self.makes_residuals:
            self.outbox.points(conversation, conversation.reported, end)
        conversation.reported = end
        # The drift monitor reads only a conversation's beginning, so a long one need not finish first.
        if end >= MOST_MESSAGES and not conversation.was_observed:
            self.observe(conversation, conversation.transcript.time_of(MOST_MESSAGES - 1))

    def observe(self, conversation: Conversation, until: float) -> None:
        """Give the drift monitor a conversation, as far as it went by `until`."""
        if self.makes_residuals and not conversation.was_observed:
            conversation.was_observed = True
            stats, rows = self.queue_stats.updating(conversation.queue), conversation.transcript.rows
            rows = rows[: len(rows) - len(conversation.transcript.after(until))]
            if stats.drift.observe(rows, self.deadlines.path(conversation, stats.policy), until):
                self.report_queue(conversation.queue, until)
