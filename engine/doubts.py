"""What a pool does about events that it cannot trust: refused records, and times from a wrong clock.

Either may hide a customer's question. So a reply is owed in that conversation, until an agent writes again.
"""

import math

from .events import Message, Presence, RefusedRecord
from .monitoring.clock_guard import WRONG_SECONDS, Party, Witness
from .pool import Pool
from .state.conversation import Conversation
from .state.turns import Doubt, digest

_MOST_AWAITED = 10_000

Doubted = list[tuple[Conversation, Doubt]]


def of_refusal(pool: Pool, refused: RefusedRecord, read_at: float) -> Doubted:
    """An unknown conversation may yet come from another input, until the next progress mark."""
    name, now = refused.conversation_id, pool.clock.watermark
    doubt = refused.came_at, digest(refused.id), refused.timestamp
    if (ahead := (refused.timestamp or -math.inf) - read_at) > WRONG_SECONDS and now > -math.inf:
        _note(pool, Witness(now, name, _party_of(refused.sender), ahead, "ahead"))
    if conversation := pool.conversations.get(name):
        return [(conversation, doubt)]
    if len(pool.clock.awaited) < _MOST_AWAITED:
        pool.clock.awaited[name], pool.clock.is_unsaved = doubt, True
    return []


def of_message(pool: Pool, conversation: Conversation, message: Message, read_at: float) -> Doubted:
    """Call it before the message is added. Its time is weighed against when it was read."""
    time, party, now = message.timestamp, _party_of(message.sender), pool.clock.watermark
    lateness, agent_at = pool.policies.settings.lateness_seconds, conversation.transcript.agent_at
    doubted = []
    if party == "customers" and time <= read_at + lateness < agent_at:  # that answer is dated ahead
        doubted.append(conversation)
    if time > read_at + WRONG_SECONDS and now > -math.inf:
        _note(pool, Witness(now, conversation.id, party, time - read_at, "ahead"))
    elif time < now - WRONG_SECONDS:
        was_on = pool.clocks.alarm is not None
        names = pool.clocks.hear_old(conversation, party, time, now, lateness)
        doubted += filter(None, map(pool.conversations.get, names))
        _announce(pool, was_on)
    elif pool.clocks.hear_on_time(party, now):
        for other in pool.conversations.each():
            pool.schedule.review(other)
    return [(it, (it.transcript.agent_at, 0, None)) for it in doubted]


def believed(pool: Pool, presence: Presence, read_at: float) -> Presence:
    """Dated ahead, it would beat the true ones after it. Those read together keep their order."""
    if (ahead := presence.timestamp - read_at) <= pool.policies.settings.lateness_seconds:
        return presence
    return presence._replace(timestamp=read_at + ahead * 1e-6)


def _note(pool: Pool, witness: Witness) -> None:
    was_on, pool.clock.is_unsaved = pool.clocks.alarm is not None, True
    pool.clocks.note(witness)
    _announce(pool, was_on)


def _announce(pool: Pool, was_on: bool) -> None:
    if pool.clocks.alarm and not was_on:
        pool.residuals.send_alarms(pool.clock.watermark)


def _party_of(sender: str | None) -> Party:
    return "customers" if sender == "customer" else "agents"
