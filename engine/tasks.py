"""What each timer does to a conversation.

- An open conversation gets `warn`, then `close`, then `expired`. While a reply is owed it gets `reply_owed`
  in place of the first two, and expires only at a longer limit. Only a `close` frees a seat.
- One that is snoozed or in the queue never gets `warn` or `close`.
- A finished conversation is retired: it gives its dial, and is kept for a while in case it reopens.
"""

import math

from msgspec.structs import replace

from .closure.schedule import Task
from .outputs import Signal, SignalKind
from .pool import Pool
from .state.conversation import Conversation
from .state.lifecycle import EXPIRED, RELEASED
from .transitions import derive

_PROMPT_SECONDS = 60.0


def run(pool: Pool, conversation: Conversation, at: float, task: Task, limit: float) -> None:
    """Carry out a task that fell due at `at`. Every event before `limit` is in."""
    before = conversation.lifecycle
    pool.residuals.send_points(conversation, conversation.transcript.count_before(limit))
    if task == "close":
        _meet_rule(pool, conversation)
    elif task == "warn":
        _warn(pool, conversation)
    elif task == "remind":
        step = pool.deadlines.reminder(conversation).step
        _signal(pool, conversation, "reply_owed", at, pool.deadlines.p_done(conversation, at), step)
    elif task == "deliver" and conversation.signal:
        _send(pool, conversation, replace(conversation.signal, withheld=False))
    elif task == "expire":
        _signal(pool, conversation, "expired", at, pool.deadlines.p_done(conversation, at))
        conversation.record(at, EXPIRED)
    else:
        # Counted from now, so that a retry of an old backlog is still recognised.
        retire(pool, conversation, at, pool.clock.watermark if pool.mode.is_live else at)
    pool.conversations.unsaved[conversation.id] = None
    derive(pool, conversation, before)
    if task == "close" and pool.policies.settings.release == "on_signal":
        pool.residuals.observe(conversation, at)  # no `closed` may come, and expiry is a day away


def retire(pool: Pool, conversation: Conversation, finished_at: float, kept_from: float) -> None:
    pool.residuals.send_dial(conversation, finished_at)
    pool.returns.finished(conversation, finished_at)
    pool.conversations.retire(conversation, kept_from)


def evict_oldest(pool: Pool) -> Conversation:
    """Drop the conversation that has been retired for longest. Its past load is left to the caller."""
    conversation = pool.conversations.evict_oldest()
    pool.residuals.send_last_points(conversation)
    pool.returns.forget(conversation)
    pool.schedule.cancel(conversation)
    return conversation


def _warn(pool: Pool, conversation: Conversation) -> None:
    sent = signal.step if (signal := conversation.active_signal) else 0
    at, p_done = pool.deadlines.of(conversation).warnings[sent]
    p_done = pool.deadlines.p_done(conversation, at) if math.isnan(p_done) else p_done
    _signal(pool, conversation, "warn", at, p_done, sent + 1)


def _meet_rule(pool: Pool, conversation: Conversation) -> None:
    deadlines, closes = pool.deadlines.of(conversation), pool.deadlines.may_close(conversation)
    signal = pool.outbox.new_signal(conversation, "close" if closes else "reply_owed", *deadlines.closing)
    conversation.rule_met_at = signal.at
    if closes or not (deadlines.policy.rule.reply_within_seconds or _is_reminded(conversation)):
        _send_new(pool, conversation, signal)
    if closes and pool.policies.settings.release == "on_signal":
        conversation.record(signal.at, RELEASED)


def _is_fair_trial(pool: Pool, signal: Signal) -> bool:
    """Whether it counts towards the risk. A backlog shows only the silences that lasted, and so flatters."""
    if not (pool.mode.makes_residuals or pool.policies.any_adaptive):
        return False  # nothing would ask
    known_until = min(pool.silence.newest_at, pool.clock.watermark)
    is_backlog = signal.at < pool.clock.watched_since or known_until > signal.at + _PROMPT_SECONDS
    return signal.at >= pool.outbox.backfill_before and not (pool.mode.is_live and is_backlog)


def _is_reminded(conversation: Conversation) -> bool:
    return (signal := conversation.active_signal) is not None and signal.kind == "reply_owed"


def _signal(
    pool: Pool, conversation: Conversation, kind: SignalKind, at: float, p_done: float, step: int = 1
) -> None:
    _send_new(pool, conversation, pool.outbox.new_signal(conversation, kind, at, p_done, step))


def _send_new(pool: Pool, conversation: Conversation, signal: Signal) -> None:
    _send(pool, conversation, signal)
    if _is_fair_trial(pool, signal):
        pool.returns.signalled(conversation, signal)


def _send(pool: Pool, conversation: Conversation, signal: Signal) -> None:
    conversation.signal = signal
    pool.outbox.send(conversation, signal)
