"""The reminders that have a timer of their own: the steps of `reply_within_seconds`, and the reply window."""

import math
from typing import NamedTuple

from ...models.intensity import ALONE
from ..events import Message
from ..state.conversation import Conversation
from ..state.owing import is_owed
from ..state.transcript import Transcript
from .deadlines import ClosurePolicy
from .hours import Hours, after
from .rule import Rule, steps_of

LEAST_SHARE_TO_READ = 0.5
"""After a transfer the wait starts again, unless this share of it is left."""
_WINDOW_NOTICE_SECONDS = 900.0
_WINDOW_NOTICE_SHARE = 0.1


class Reminder(NamedTuple):
    at: float
    step: int


_NONE = Reminder(math.inf, 1)


def has_no_deadline(conversation: Conversation, rule: Rule) -> bool:
    """Whether the rule gives no time for a reminder. `nudges` is never met after a customer's message."""
    transcript = conversation.transcript
    return not transcript.count or (rule.name == "nudges" and transcript.customer_at >= transcript.agent_at)


def next_reminder(conversation: Conversation, policy: ClosurePolicy, hours: Hours | None) -> Reminder:
    signal = conversation.active_signal
    if signal and signal.kind != "warn":
        if signal.kind != "reply_owed":
            return _NONE
        at, step = _next_step(conversation, policy, hours, signal.step)
        return Reminder(max(at, signal.at), step)
    at, step = _next_step(conversation, policy, hours, 0)
    return Reminder(min(at, _before_the_window_ends(conversation, policy)), step)


def _next_step(conversation: Conversation, policy: ClosurePolicy, hours: Hours | None, sent: int) -> Reminder:
    """Writing again puts off no step, but starts them afresh after the last. A new agent starts afresh."""
    transcript, lifecycle, start = conversation.transcript, conversation.lifecycle, conversation.waiting_since
    if start is None:
        return _NONE
    steps = steps_of(policy.rule.reply_within_seconds)
    if not steps and has_no_deadline(conversation, policy.rule):
        steps = (_wait_after_one_message(policy, start),)
    if len(steps) <= sent:
        return _NONE
    unfair_after = steps[0] * (1 - LEAST_SHARE_TO_READ) if lifecycle.handovers else steps[0]
    restarts = [(time, steps[-1]) for time, _ in transcript.after(start)]
    restarts += (lifecycle.assigned_at, unfair_after), (lifecycle.woken_at, steps[0])
    for time, seconds in sorted(restarts):
        if time > after(hours, start, seconds):
            start = time
    due = (Reminder(after(hours, start, seconds), step) for step, seconds in enumerate(steps, 1))
    return next((it for it in due if it.step > sent and it.at >= transcript.last_at), _NONE)


def _wait_after_one_message(policy: ClosurePolicy, time: float) -> float:
    """As if the customer had written only then."""
    (transcript := Transcript.empty()).add(Message("", time, "customer"))
    wait = policy.closing(transcript, ALONE, 0.0).at - time
    return wait if wait < math.inf else policy.rule.nudge_gap_seconds


def _before_the_window_ends(conversation: Conversation, policy: ClosurePolicy) -> float:
    """By the wall clock, and even during a snooze: afterwards the channel takes no answer."""
    window, transcript, lifecycle = (
        policy.rule.window_seconds,
        conversation.transcript,
        conversation.lifecycle,
    )
    if window is None or not is_owed(conversation, policy.rule):
        return math.inf
    end = transcript.customer_at + window
    notice = min(_WINDOW_NOTICE_SECONDS, _WINDOW_NOTICE_SHARE * window)
    at = max(end - notice, transcript.last_at, lifecycle.changed_at, conversation.waiting_since or 0.0)
    return at if at < end else math.inf
