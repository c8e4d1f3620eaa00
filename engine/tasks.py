"""What each timer does to a conversation.

- An open conversation gets `warn`, then `close`, then `expired`. While a reply is owed it gets `reply_owed`
  in place of the first two, and expires only at a longer limit.
- One that is snoozed or in the queue never gets `warn` or `close`.
- A finished conversation is retired: it gives its dial, and is kept for a while in case it reopens.
"""

import math
from collections.abc import Iterator

from msgspec.structs import replace

from .closure.schedule import Task
from .outputs import Signal, SignalKind
from .state.conversation import Conversation
from .state.lifecycle import EXPIRED, RELEASED
from .transitions import Transitions


def run(pool: Transitions, conversation: Conversation, at: float, task: Task, limit: float) -> None:
    """Carry out a task that fell due at `at`. Every event before `limit` is in."""
    pool.changed_conversations[conversation.id] = None
    pool.agents.touch_holder(conversation)
    pool.send_points(conversation, conversation.transcript.count_before(limit))
    if task == "close":
        _meet_rule(pool, conversation)
    elif task == "warn":
        _signal(pool, conversation, "warn", *pool.deadlines.plan(conversation).warning)
    elif task == "remind":
        _signal(pool, conversation, "reply_owed", at, pool.deadlines.p_done(conversation, at))
    elif task == "deliver" and conversation.signal:
        _send(pool, conversation, replace(conversation.signal, withheld=False))
    elif task == "expire":
        _signal(pool, conversation, "expired", at, pool.deadlines.p_done(conversation, at))
        conversation.record(at, EXPIRED)
        pool.restate(conversation)
    else:
        # Counted from now, so that a retry of an old backlog is still recognised.
        _retire(pool, conversation, at, pool.watermark if pool.live else at)


def sending_points(pool: Transitions) -> Iterator[Conversation]:
    """Send the points of the messages that the watermark has passed. It pauses at each that it changes."""
    while timer := pool.unsent_points.pop_before(pool.watermark):
        _, conversation_id = timer
        conversation = pool.conversations[conversation_id]
        end = conversation.transcript.count_before(pool.watermark)
        if is_due := conversation.reported < end and conversation.held_until < pool.watermark:
            pool.changed_conversations[conversation_id] = None
            pool.send_points(conversation, end)
        pool.note_unsent_points(conversation)
        if is_due:
            yield conversation
        pool.cache.trim()


def letting_go(pool: Transitions, read_up_to: float, now: float) -> Iterator[None]:
    """Retire what was closed before a time, ahead of the watermark, so that a backlog cannot pile up."""
    while timer := pool.closed.pop_before(read_up_to):
        at, conversation_id = timer
        conversation = pool.conversations[conversation_id]
        pool.changed_conversations[conversation_id] = None
        pool.send_points(conversation, conversation.transcript.count)
        pool.unsent_points.cancel(conversation_id)
        _retire(pool, conversation, at, now)
        pool.schedule.cancel(conversation)
        pool.cache.trim()
        yield
    for conversation in evict(pool, pool.watermark):
        if conversation.lifecycle.phase == "closed":
            pool.dropped.add(conversation)
        else:
            pool.agents.forget(conversation)
        yield


def evict(pool: Transitions, now: float) -> Iterator[Conversation]:
    """Drop the finished conversations that are too old or too many to keep. Their past load stays."""
    most, oldest = pool.settings.retain_finished_count, now - pool.settings.retain_finished_seconds
    while timer := pool.retired.pop_before(math.inf if len(pool.retired) > most else oldest):
        _, conversation_id = timer
        conversation = pool.conversations.pop(conversation_id)
        if pool.unsent_points.due(conversation_id) < math.inf:
            pool.send_points(conversation, conversation.transcript.count)
            pool.unsent_points.cancel(conversation_id)
        pool.returns.forget(conversation)
        pool.schedule.cancel(conversation)
        pool.cache.remove(conversation)
        pool.changed_conversations[conversation_id] = None
        yield conversation


def _meet_rule(pool: Transitions, conversation: Conversation) -> None:
    plan, closes = pool.deadlines.plan(conversation), pool.deadlines.may_close(conversation)
    signal = pool.outbox.new_signal(conversation, "close" if closes else "reply_owed", *plan.closing)
    conversation.rule_met_at = signal.at
    if closes or not (plan.policy.rule.reply_within_seconds or _is_reminded(conversation)):
        _send(pool, conversation, signal)
    # A backlog shows only the silences that lasted, so it would flatter the rule.
    if signal.at >= pool.outbox.backfill_before and pool.judges_signals:
        pool.returns.rule_met(conversation, signal)
    if pool.settings.release == "on_signal":
        conversation.record(signal.at, RELEASED)
        pool.restate(conversation)
        pool.observe(conversation, signal.at)  # no `closed` may come, and expiry is a day away


def _is_reminded(conversation: Conversation) -> bool:
    return (signal := conversation.active_signal) is not None and signal.kind == "reply_owed"


def _signal(
    pool: Transitions, conversation: Conversation, kind: SignalKind, at: float, p_done: float
) -> None:
    _send(pool, conversation, pool.outbox.new_signal(conversation, kind, at, p_done))


def _send(pool: Transitions, conversation: Conversation, signal: Signal) -> None:
    conversation.signal = signal
    pool.outbox.send(conversation, signal)


def _retire(pool: Transitions, conversation: Conversation, at: float, kept_from: float) -> None:
    if pool.makes_residuals and conversation.transcript.count:
        pool.outbox.dial(conversation)
        pool.observe(conversation, at)
    pool.returns.finished(conversation, at)
    conversation.retired_at, conversation.plan = kept_from, None
    pool.retired.bring_forward(conversation.id, conversation.retired_at)
    pool.closed.cancel(conversation.id)
