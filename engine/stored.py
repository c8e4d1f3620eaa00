"""A pool's state as the keys and values of the `state` topic.

A key is a JSON array: the kind, the pool, and a name. `state.codec` has the values' formats.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import orjson

from .monitoring.drift import DriftMonitor
from .monitoring.feed_guard import FeedGuard
from .monitoring.queue_stats import QueueStats
from .monitoring.risk import RiskTracker
from .outputs import key_bytes
from .pool import Pool
from .state.agent import Agent
from .state.codec import StoredFields, dump_value, load_conversation, load_value
from .state.conversation import Conversation

Key = tuple[str | None, ...]
Entry = tuple[bytes, bytes | None]
PoolState = dict[str, dict[Any, Any]]
"""By kind, and then by name. Conversations are still bytes."""

_AGENT = StoredFields(
    Agent(""), "presence version active_at assigned_since wrote_as_bot wrote_as_person wrote_unnamed"
)


def conversation_key(pool: str, conversation_id: str) -> bytes:
    return key_bytes(("conversation", pool, conversation_id))


def entry(key: Key, content: Any) -> Entry:
    """None deletes the key."""
    return key_bytes(key), None if content is None else dump_value(content)


def take_conversation(pool: Pool, conversation: Conversation) -> Entry:
    """Store a changed conversation ahead of the rest, while it is still in the processor's cache."""
    value = pool.cache.save(conversation)
    del pool.changed_conversations[conversation.id]
    return conversation_key(pool.name, conversation.id), value


def take_changes(pool: Pool) -> Iterator[Entry]:
    """What changed in a pool since the last call."""
    for name in pool.changed_conversations:
        conversation = pool.conversations.get(name)
        yield conversation_key(pool.name, name), pool.cache.save(conversation) if conversation else None
    for name in pool.agents.changed:
        agent = pool.agents.by_id.get(name)
        yield entry(("agent", pool.name, name), agent and _AGENT.of(agent))
    for queue in pool.queue_stats.changed:
        stats = pool.queue_stats.by_queue.get(queue)
        yield entry(("queue", pool.name, queue), stats and _dump_stats(stats))
    for number, batch in pool.dropped.take_changes():
        yield entry(("dropped", pool.name, number), batch)
    if pool.clock_changed:
        clock = {"newest_event_at": pool.newest_event_at, "watched_since": pool.watched_since}
        yield entry(("silence", pool.name), None if pool.is_disused else asdict(pool.silence) | clock)
    pool.changed_conversations.clear()
    pool.agents.changed.clear()
    pool.queue_stats.changed.clear()
    pool.clock_changed = False


def decode(state: Iterable[tuple[bytes, bytes]]) -> tuple[dict[str, Any] | None, dict[str, PoolState]]:
    """The stored settings, if any, and each pool's state."""
    settings, pools = None, defaultdict[str, PoolState](lambda: defaultdict(dict))
    for key, value in state:
        kind, *names = orjson.loads(key)
        if kind == "settings":
            settings = load_value(kind, value)
        else:
            pool, name = names[0], names[1] if len(names) > 1 else None
            pools[pool][kind][name] = value if kind == "conversation" else load_value(kind, value)
    return settings, pools


def restore(pool: Pool, state: PoolState) -> None:
    guard = state["silence"].get(None, {})
    pool.newest_event_at = guard.pop("newest_event_at", -math.inf)
    pool.watched_since = guard.pop("watched_since", math.inf)
    pool.silence = FeedGuard(**guard)
    for name, fields in state["agent"].items():
        pool.agents.add(Agent(name, **fields))
    for queue, fields in state["queue"].items():
        policy = pool.deadlines.policies.of(queue)
        drift, risk = DriftMonitor(policy.model, fields.pop("drift")), RiskTracker(policy, fields.pop("risk"))
        pool.queue_stats.put(queue, QueueStats(policy, drift, risk, **fields))
    for number, batch in state["dropped"].items():
        pool.dropped.load(number, batch)
    pool.resume(load_conversation(name, value) for name, value in state["conversation"].items())


def _dump_stats(stats: QueueStats) -> dict[str, Any]:
    return {
        "drift": stats.drift.dump(),
        "risk": stats.risk.dump(),
        "reopened": stats.reopened,
        "has_news": stats.has_news,
        "reported_at": stats.reported_at,
    }
