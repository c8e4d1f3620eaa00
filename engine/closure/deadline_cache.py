"""Solves a conversation's deadlines under its queue's policy and its agent's load, and keeps the result."""

import math

import numpy as np

from ...models.array_layout import TIME
from ...models.intensity import ALONE, masses_at
from ...models.jit import Floats
from ..state.agents import AgentRegistry
from ..state.conversation import Conversation, Deadlines
from ..state.owing import is_owed
from ..state.transcript import Transcript
from .deadlines import ClosurePolicy, Deadline
from .hours import Hours, after
from .reminders import LEAST_SHARE_TO_READ, Reminder, next_reminder
from .rule import steps_of
from .rule_selection import RuleSelector


def masses_under(deadlines: Deadlines, transcript: Transcript, time: float) -> list[float]:
    time = max(time - deadlines.delay, transcript.last_at)
    masses: list[float] = np.asarray(
        masses_at(deadlines.policy.packed, transcript.rows, transcript.tail, deadlines.path, time)
    ).tolist()
    return masses


class DeadlineCache:
    def __init__(self, policies: RuleSelector, agents: AgentRegistry) -> None:
        self.policies = policies
        self._agents = agents

    def of(self, conversation: Conversation) -> Deadlines:
        """For a conversation that has a message. Solved deadlines hold until their basis changes."""
        policy, deadlines = self.policies.of(conversation.queue), conversation.deadlines
        basis = (
            policy,
            self._agents.load_version(conversation) if policy.uses_concurrency else 0,
            conversation.transcript.count,
            len(conversation.transcript.row_bytes),
            conversation.lifecycle,
            conversation.waiting_since,
            conversation.wait_restarted_at,
            conversation.adjustment,
        )
        if deadlines is None or deadlines.basis != basis:
            lifecycle = conversation.lifecycle
            restart = max(lifecycle.woken_at, conversation.wait_restarted_at)
            deadlines = self._solve(conversation, policy, basis, restart)
            handed_at = max(lifecycle.assigned_at, conversation.waiting_since or -math.inf)
            # Whoever has it now gets a chance to answer.
            if deadlines.closing.at < handed_at or self._leaves_no_time_to_read(conversation, deadlines):
                deadlines = self._solve(conversation, policy, basis, handed_at)
            conversation.deadlines = deadlines
        return deadlines

    def _leaves_no_time_to_read(self, conversation: Conversation, deadlines: Deadlines) -> bool:
        lifecycle, start = conversation.lifecycle, conversation.transcript.last_at + deadlines.delay
        if not lifecycle.handovers or lifecycle.assigned_at <= start or conversation.waiting_since is None:
            return False
        end, hours = deadlines.closing.at, self.policies.hours_of(conversation.queue)
        if end == math.inf:
            return False
        left, whole = (
            hours.open_between(it, end) if hours else end - it for it in (lifecycle.assigned_at, start)
        )
        return left < LEAST_SHARE_TO_READ * whole

    def reminder(self, conversation: Conversation) -> Reminder:
        queue = conversation.queue
        return next_reminder(conversation, self.policies.of(queue), self.policies.hours_of(queue))

    def closes_while_owed(self, conversation: Conversation) -> bool:
        """Whether the settings ask for that. They cannot in the queue or during a snooze."""
        asked = self.policies.of(conversation.queue).rule.when_reply_owed == "close"
        return asked and conversation.lifecycle.phase == "open"

    def may_close(self, conversation: Conversation) -> bool:
        return conversation.waiting_since is None or self.closes_while_owed(conversation)

    def expiry(self, conversation: Conversation) -> float:
        settings, queue = self.policies.settings, conversation.queue
        snoozed, policy = conversation.lifecycle.phase == "snoozed", self.policies.of(queue)
        limit = settings.snooze_limit_seconds if snoozed else policy.idle_limit_seconds
        if (snoozed and is_owed(conversation, policy.rule)) or not self.may_close(conversation):
            limit = max(limit, settings.owed_limit_seconds)
        return after(self.policies.hours_of(queue), conversation.active_at, limit)

    def path(self, conversation: Conversation, policy: ClosurePolicy) -> Floats:
        if not policy.uses_concurrency:
            return ALONE
        return self._agents.path(conversation, conversation.transcript.held_since)

    def masses(self, conversation: Conversation, time: float) -> list[float]:
        return masses_under(self.of(conversation), conversation.transcript, time)

    def p_done(self, conversation: Conversation, time: float) -> float:
        if not conversation.transcript.count:
            return 1.0
        deadlines, transcript = self.of(conversation), conversation.transcript
        path, time = deadlines.path, max(time - deadlines.delay, transcript.last_at)
        if hours := self.policies.hours_of(conversation.queue):
            start = transcript.last_at + deadlines.delay
            path = _in_open_time(path, transcript.last_at, start, hours)
            time = transcript.last_at + hours.open_between(start, time + deadlines.delay)
        return deadlines.policy.p_done_at(transcript, path, time)

    def _solve(
        self, conversation: Conversation, policy: ClosurePolicy, basis: tuple[object, ...], restart: float
    ) -> Deadlines:
        """A fresh wait is the wait there would be if the last message had come at `restart`."""
        transcript, path = conversation.transcript, self.path(conversation, policy)
        last_at, hours = transcript.last_at, self.policies.hours_of(conversation.queue)
        delay, start = max(restart - last_at, 0.0), max(restart, last_at)
        if delay:
            path = path - (delay, 0.0)
        seen = _in_open_time(path, last_at, start, hours) if hours else path
        closing = policy.closing(transcript, seen, conversation.adjustment)
        warnings: tuple[Deadline, ...] = ()
        if policy.rule.warn_confidence or policy.rule.warn_after_seconds:
            timed = (Deadline(last_at + it, math.nan) for it in steps_of(policy.rule.warn_after_seconds))
            warnings = tuple(
                it for it in sorted((policy.warning(transcript, seen), *timed)) if it.at < closing.at
            )
        if hours or delay:
            closing, *moved = (
                Deadline(after(hours, start, round(max(at - last_at, 0.0), 6)), p_done)
                for at, p_done in (closing, *warnings)
            )
            warnings = tuple(moved)
        return Deadlines(basis, policy, path, delay, warnings, closing)


def _in_open_time(path: Floats, last_at: float, start: float, hours: Hours) -> Floats:
    """A path with the shut hours cut out after the last message, for a wait that begins at `start`."""
    later = path[:, TIME] > last_at
    if not later.any():
        return path
    opened = hours.open_time(np.append(start, path[later, TIME] + (start - last_at)))
    shortened = path.copy()
    shortened[later, TIME] = last_at + (opened[1:] - opened[0])
    return shortened
