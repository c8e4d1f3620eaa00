"""Works out the assignments that lead from what a chat was to what it is.

Where a platform does not say when a chat changed hands, the move is dated at its last change of any kind,
unless a reply shows that it came earlier. Too late costs a reminder, but too early hides a wait.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import takewhile

import msgspec

from ..engine.events import Action, Message
from .platform import Chat, Phase

TICK_SECONDS = 0.001
_SPEAKERS = ("customer", "agent")

Move = tuple[float, Action, str | None]


class Standing(msgspec.Struct, frozen=True, omit_defaults=True):
    """A chat as the engine was last told of it."""

    phase: Phase = "open"
    agent_id: str | None = None
    is_with_bot: bool = False
    closed_at: float | None = None
    updated_at: float = 0.0
    """0 for one that it has not been told of."""
    queue: str | None = None


def standing_of(chat: Chat) -> Standing:
    return Standing(chat.phase, chat.agent_id, chat.is_with_bot, chat.closed_at, chat.updated_at, chat.queue)


def moves_of(chat: Chat, was: Standing, messages: Sequence[Message]) -> Iterator[Move]:
    """`messages` are all that were read, in order."""
    now, is_new = standing_of(chat), not was.updated_at
    changed_at = chat.moved_at if chat.moved_at > was.updated_at else chat.updated_at
    phase, since = was.phase, was.updated_at
    has_changed_hands = is_new or (now.agent_id, now.is_with_bot) != (was.agent_id, was.is_with_bot)
    if was.queue not in (None, now.queue) and not (now.agent_id or now.is_with_bot):
        has_changed_hands = True  # it waits in another queue

    if chat.closed_at != was.closed_at or (chat.phase == "closed" != phase):
        # One that was closed before keeps that time for a moment after it is closed again.
        closed_at = chat.closed_at if chat.closed_at and chat.closed_at != was.closed_at else changed_at
        if has_changed_hands and now.agent_id and chat.phase == "closed" != phase:
            taken_at = min(_taken_at(now.agent_id, messages, since), closed_at - TICK_SECONDS)
            yield taken_at, "assigned", now.agent_id
        yield closed_at, "closed", None
        phase, since = "closed", closed_at
    if chat.phase == "closed":
        return

    if phase == "closed":
        closed_at, said = chat.closed_at or was.updated_at, (it for it in messages if it.sender in _SPEAKERS)
        later = (it.timestamp - TICK_SECONDS for it in said if _may_follow(it.timestamp, closed_at))
        since = max(next(later, changed_at), closed_at + TICK_SECONDS)
        yield since, "reopened", None
        has_changed_hands = True  # as it may have while it was closed
    elif phase == "snoozed" != chat.phase:
        yield changed_at, "woken", None

    if not has_changed_hands and (reply := _reply_while_away(chat, now, messages, since)):
        if now.agent_id and reply.agent_id:
            yield reply.timestamp - TICK_SECONDS, "assigned", reply.agent_id
        has_changed_hands, changed_at = True, chat.moved_at
    if has_changed_hands and now.agent_id:
        yield max(min(_taken_at(now.agent_id, messages, since), changed_at), since), "assigned", now.agent_id
    elif has_changed_hands:
        yield max(changed_at, since), "automated" if now.is_with_bot else "unassigned", None
    if chat.phase == "snoozed" != phase:
        yield max(changed_at, since), "snoozed", None


def _reply_while_away(chat: Chat, now: Standing, messages: Sequence[Message], since: float) -> Message | None:
    """The last reply, if its author may have had the chat between two readings, and handed it back."""
    replies = (it for it in reversed(messages) if it.sender == "agent" and _may_follow(it.timestamp, since))
    reply = next(replies, None)
    if reply is None or reply.agent_id == now.agent_id or chat.moved_at < reply.timestamp:
        return None
    # A colleague often replies without taking the chat, and a platform announces an assignment.
    is_announced = any(it.sender == "system" and it.timestamp >= reply.timestamp for it in messages)
    return reply if is_announced or not now.agent_id else None


def _taken_at(agent_id: str, messages: Sequence[Message], since: float) -> float:
    """Just before their first reply since that time, if no other agent has written after it."""
    replies = [it for it in messages if it.sender == "agent" and _may_follow(it.timestamp, since)]
    own = [*takewhile(lambda it: it.agent_id == agent_id, reversed(replies))]
    return own[-1].timestamp - TICK_SECONDS if own else math.inf


def _may_follow(time: float, other: float) -> bool:
    """Some platforms date messages in whole seconds."""
    return time >= other or time == math.floor(other)
