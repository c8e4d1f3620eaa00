"""What each event does to a pool. `tasks` says what the timers do.

Every change takes the same steps: update the conversation, `derive` what follows from it, and emit.

- A message revokes the active signal and arms the rule. A goodbye or a rating after the close does neither.
- Whatever leaves a reply owed revokes a `warn` or a `close`. So does a late event that would have
  prevented it.
"""

from sys import intern
from typing import get_args

from . import doubts
from .events import Action, Assignment, Message, Presence, RefusedRecord
from .outputs import Signal
from .pool import Pool
from .state.conversation import Conversation
from .state.lifecycle import ASSIGNED, CLOSED, SNOOZED, UNASSIGNED, Lifecycle, Step
from .state.owing import waiting_since
from .state.transcript import MAX_ROWS
from .state.waiting import lapses_of

_STEP_OF = {action: Step[action.upper()] for action in get_args(Action) if action != "undelivered"}


def apply(pool: Pool, event: Message | Assignment | Presence, read_at: float) -> None:
    """An event takes effect at once, in whatever order it comes. It cannot have happened after `read_at`."""
    if (time := min(event.timestamp, read_at)) > pool.clock.newest_event_at:
        pool.clock.newest_event_at, pool.clock.is_unsaved = time, True
    if isinstance(event, Message):
        _take_message(pool, event, read_at)
    elif isinstance(event, Presence):
        pool.agents.note_presence(doubts.believed(pool, event, read_at))
    elif event.action == "undelivered":
        _take_failure(pool, event)
    else:
        _take_assignment(pool, event)
    pool.conversations.cache.trim()


def take_refusal(pool: Pool, refused: RefusedRecord, read_at: float) -> None:
    _put_in_doubt(pool, doubts.of_refusal(pool, refused, read_at))


def derive(pool: Pool, conversation: Conversation, before: Lifecycle) -> None:
    """Bring up to date all that follows from a conversation: load, who waits, the score and the timer.

    `before` is its lifecycle as it was before the change.
    """
    lifecycle = conversation.lifecycle
    if lifecycle is not before and lifecycle != before:
        pool.agents.move(conversation, before)
        pool.conversations.note_phase(conversation)
        if lifecycle.reopenings > before.reopenings:
            pool.queue_stats.updating(conversation.queue).reopened += 1
            pool.tally["reopened"] += 1
    rule = pool.policies.of(conversation.queue).rule
    pool.conversations.waiting.set(conversation, waiting_since(conversation, rule))
    if conversation.first_reminder:
        pool.results.note_wait(conversation, conversation.first_reminder)
        pool.conversations.unsaved[conversation.id] = None
    if lifecycle.handovers or conversation.lapses:
        pool.agents.note_lapses(conversation, lapses_of(conversation))
    pool.agents.touch_holder(conversation)
    pool.schedule.review(conversation)


def _take_message(pool: Pool, message: Message, read_at: float) -> None:
    time, sender = message.timestamp, message.sender
    pool.clock.is_unsaved = True
    if pool.silence.hear(heard_at := min(time, read_at)):
        _restart_waits(pool, heard_at)
    if message.agent_id is not None and sender != "customer" and sender != "system":
        pool.agents.note_message(message.agent_id, time, sender)
    if sender == "note" or sender == "system":
        if (known := pool.conversations.get(message.conversation_id)) and known.transcript.doubts:
            _conversation(pool, message)
        return
    conversation = _conversation(pool, message)
    if sender == "bot" and not message.answers:
        if _place(pool, conversation, message):
            _changed_by_event(pool, conversation, conversation.lifecycle, time)
    elif pool.mode.is_live and message.id is not None and not conversation.transcript.remember(message.id):
        pool.tally["duplicate"] += 1
    else:
        if pool.mode.is_live:
            _put_in_doubt(pool, doubts.of_message(pool, conversation, message, read_at))
        _add_message(pool, conversation, message)


def _add_message(pool: Pool, conversation: Conversation, message: Message) -> None:
    time, transcript, before = message.timestamp, conversation.transcript, conversation.lifecycle
    idle_since = transcript.last_at

    conversation.add(message, pool.policies.settings.goodbye_seconds)
    conversation.adjustment = pool.queue_stats.adjustment(conversation.queue)
    is_goodbye = conversation.lifecycle.phase == "closed" and time > conversation.lifecycle.changed_at
    revoked = None if is_goodbye else conversation.revoke_signal(time)

    _changed_by_event(pool, conversation, before, time)
    if message.agent_id is None and message.sender == "agent":
        _credit_nameless_message(pool, conversation)

    if revoked:
        pool.outbox.revocation(conversation, revoked, time, idle_since)
    if conversation.first_close and not is_goodbye:
        pool.returns.message(conversation, time, idle_since, before)
    if message.customer_id is not None:
        pool.returns.identify(conversation, message.customer_id)
    if conversation.customer_id is not None and time == transcript.began_at:
        pool.returns.link(conversation)
    if transcript.count > MAX_ROWS:
        _fold(pool, conversation)
    pool.residuals.note_messages(conversation)


def _take_assignment(pool: Pool, event: Assignment) -> None:
    conversation = _conversation(pool, event)
    time, step, before = event.timestamp, _STEP_OF[event.action], conversation.lifecycle
    agent_id, signal = intern(event.agent_id or "") if step is ASSIGNED else "", conversation.active_signal

    is_placed = _place(pool, conversation, event)
    is_new = conversation.record(time, step, agent_id, pool.policies.settings.goodbye_seconds)
    if is_new and agent_id:
        pool.agents.note_assignment(agent_id, time)

    if is_new or is_placed:
        _changed_by_event(pool, conversation, before, time)
    if not is_new:
        pool.tally["duplicate"] += 1
        return
    if signal and _undoes_signal(pool, conversation, signal, time, step):
        _withdraw_signal(pool, conversation, time)
    if step is CLOSED and before.phase != "closed":
        pool.returns.closed(conversation, time)
    _credit_nameless_message(pool, conversation)


def _take_failure(pool: Pool, event: Assignment) -> None:
    conversation, time = _conversation(pool, event), event.timestamp
    is_placed = _place(pool, conversation, event)
    if not (conversation.transcript.note_failure(time, event.message_id) or is_placed):
        pool.tally["duplicate"] += 1
        return
    _changed_by_event(pool, conversation, conversation.lifecycle, time)
    if (signal := conversation.active_signal) and _leaves_waiting(pool, conversation, signal):
        _withdraw_signal(pool, conversation, time)


def _leaves_waiting(pool: Pool, conversation: Conversation, signal: Signal) -> bool:
    return signal.kind in ("warn", "close") and not pool.deadlines.may_close(conversation)


def _undoes_signal(pool: Pool, conversation: Conversation, signal: Signal, time: float, step: Step) -> bool:
    """Whether a move has left the customer waiting, or came too late to prevent the signal."""
    if _leaves_waiting(pool, conversation, signal):
        return True
    if time > signal.at:
        return False
    is_owed = conversation.waiting_since is not None
    if step is ASSIGNED:
        return is_owed and signal.kind == "expired"
    return step in (SNOOZED, UNASSIGNED) and not (is_owed and signal.kind == "reply_owed")


def _withdraw_signal(pool: Pool, conversation: Conversation, time: float) -> None:
    before = conversation.lifecycle
    conversation.drop_own_endings(time)
    conversation.take_seat_back(time)
    revoked = conversation.revoke_signal(time)
    derive(pool, conversation, before)
    if revoked:
        pool.outbox.revocation(conversation, revoked, time, conversation.transcript.last_at)


def _changed_by_event(pool: Pool, conversation: Conversation, before: Lifecycle, time: float) -> None:
    if time < (watermark := pool.clock.watermark):
        pool.tally["late"] += 1
        conversation.held_until = watermark + pool.policies.settings.lateness_seconds
    pool.conversations.unsaved[conversation.id] = None
    derive(pool, conversation, before)


def _put_in_doubt(pool: Pool, doubted: doubts.Doubted) -> None:
    for conversation, doubt in doubted:
        conversation.transcript.note_doubt(doubt)
        pool.conversations.unsaved[conversation.id] = None
        derive(pool, conversation, conversation.lifecycle)
        if (signal := conversation.active_signal) and _leaves_waiting(pool, conversation, signal):
            _withdraw_signal(pool, conversation, doubt[0])


def _conversation(pool: Pool, event: Message | Assignment) -> Conversation:
    """A new one if need be. If the event is a refused record that has been mended, that doubt ends."""
    conversation = pool.conversations.get(event.conversation_id) or _open(pool, event.conversation_id)
    if conversation.transcript.doubts:
        conversation.transcript.note_read(event.id, event.timestamp)
        pool.conversations.unsaved[conversation.id] = None
        derive(pool, conversation, conversation.lifecycle)
    return conversation


def _open(pool: Pool, conversation_id: str) -> Conversation:
    """One that was dropped from a backlog comes back closed."""
    pool.conversations.add(conversation := Conversation(conversation_id))
    if doubt := pool.clock.awaited.pop(conversation_id, None):
        conversation.transcript.note_doubt(doubt)
        pool.clock.is_unsaved = True
    if (closed_at := pool.conversations.dropped.closed_at(conversation_id)) is not None:
        before, conversation.was_observed = conversation.lifecycle, True
        conversation.record(closed_at, CLOSED)
        _changed_by_event(pool, conversation, before, closed_at)
    return conversation


def _place(pool: Pool, conversation: Conversation, event: Message | Assignment) -> bool:
    """Note an event's time, queue and customer. True if that told anything new."""
    is_placed = conversation.place(event.timestamp, event.queue)
    return pool.returns.identify(conversation, event.customer_id) or is_placed


def _credit_nameless_message(pool: Pool, conversation: Conversation) -> None:
    time = conversation.transcript.authors.get(None)
    if time is not None and (holder := conversation.lifecycle.agent_at(time)) is not None:
        pool.agents.note_message(holder, time, None)


def _restart_waits(pool: Pool, resumed_at: float) -> None:
    """Messages have resumed after an outage, without those that were missed."""
    for conversation in pool.conversations.each():
        if conversation.is_armed:
            conversation.wait_restarted_at = resumed_at
            pool.conversations.unsaved[conversation.id] = None
            derive(pool, conversation, conversation.lifecycle)


def _fold(pool: Pool, conversation: Conversation) -> None:
    """Sum the oldest messages of a long conversation into its tail."""
    transcript, policy = conversation.transcript, pool.policies.of(conversation.queue)
    # Only on a backlog is it still unobserved. Counted now, the longest ones would come all together
    # and ring the drift alarm.
    conversation.was_observed = True
    if conversation.reported == transcript.folded:  # the point could not be worked out afterwards
        pool.residuals.send_points(conversation, transcript.count - MAX_ROWS // 2)
    path = pool.deadlines.path(conversation, policy)
    for _ in range(transcript.row_count - MAX_ROWS):
        transcript.fold_oldest(policy.packed, path, pool.mode.makes_residuals)
    derive(pool, conversation, conversation.lifecycle)
