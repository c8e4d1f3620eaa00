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
from .monitoring.queue_stats import QueueStats
from .monitoring.risk import RiskTracker
from .outputs import key_bytes
from .pool import Pool
from .state.agent import Agent
from .state.codec import StoredFields, dump_value, load_conversation, load_value
from .state.conversation import Conversation
from .state.owing import waiting_since
from .state.waiting import lapses_of

Key = tuple[str | None, ...]
Change = tuple[bytes, bytes | None]
PoolState = dict[str, dict[Any, Any]]
"""By kind, and then by name. Conversations and results are still bytes."""

_AGENT = StoredFields(
    Agent(""), "presence version active_at wrote_at assigned_since wrote_as_bot wrote_as_person wrote_unnamed"
)


def conversation_key(pool: str, conversation_id: str) -> bytes:
    return key_bytes(("conversation", pool, conversation_id))


def results_key(pool: str, day: int) -> bytes:
    return key_bytes(("results", pool, day))


def entry(key: Key, content: Any) -> Change:
    """None deletes the key."""
    return key_bytes(key), None if content is None else dump_value(content)


def take_changes(pool: Pool) -> Iterator[Change]:
    """What changed in a pool since the last call."""
    conversations, clock = pool.conversations, pool.clock
    for name in conversations.unsaved:
        value = conversations.cache.save(conversations[name]) if name in conversations else None
        yield conversation_key(pool.name, name), value
    for name in pool.agents.changed:
        agent = pool.agents.by_id.get(name)
        yield entry(("agent", pool.name, name), agent and _AGENT.of(agent))
    for queue in pool.queue_stats.changed:
        stats = pool.queue_stats.by_queue.get(queue)
        yield entry(("queue", pool.name, queue), stats and _dump_stats(stats))
    for number, batch in conversations.dropped.take_changes():
        yield entry(("dropped", pool.name, number), batch)
    for day, counts in pool.results.take_changes():
        yield results_key(pool.name, day), counts
    if clock.is_unsaved:
        times = {"newest_event_at": clock.newest_event_at, "watched_since": clock.watched_since}
        doubts = {"awaited": clock.awaited, "clocks": pool.clocks.dump()}
        yield entry(("silence", pool.name), asdict(pool.silence) | times | doubts)
    conversations.unsaved.clear()
    pool.agents.changed.clear()
    pool.queue_stats.changed.clear()
    clock.is_unsaved = False


def take_last_changes(pool: Pool) -> list[Change]:
    """For a pool of which nothing is left."""
    pool.clock.is_unsaved = False
    pool.results.forget_all()
    return [*take_changes(pool), entry(("silence", pool.name), None)]


def decode(state: Iterable[tuple[bytes, bytes]]) -> tuple[dict[str, Any], dict[str, PoolState]]:
    """What belongs to no pool, by kind, and each pool's state."""
    common, pools = {}, defaultdict[str, PoolState](lambda: defaultdict(dict))
    for key, value in state:
        kind, *names = orjson.loads(key)
        if names:
            pool, name = names[0], names[1] if len(names) > 1 else None
            pools[pool][kind][name] = (
                value if kind in ("conversation", "results") else load_value(kind, value)
            )
        else:
            common[kind] = load_value(kind, value)
    return common, pools


def restore(pool: Pool, state: PoolState) -> None:
    guard = state["silence"].get(None, {})
    pool.clock.newest_event_at = guard.pop("newest_event_at", -math.inf)
    pool.clock.watched_since = guard.pop("watched_since", math.inf)
    pool.clock.awaited = {name: tuple(it) for name, it in guard.pop("awaited", {}).items()}
    pool.clocks.load(guard.pop("clocks", {}))
    for name, value in guard.items():
        setattr(pool.silence, name, value)
    for name, fields in state["agent"].items():
        pool.agents.add(Agent(name, **fields))
    for queue, fields in state["queue"].items():
        policy = pool.policies.of(queue)
        drift, risk = DriftMonitor(policy.model, fields.pop("drift")), RiskTracker(policy, fields.pop("risk"))
        pool.queue_stats.put(queue, QueueStats(policy, drift, risk, **fields))
    for number, batch in state["dropped"].items():
        pool.conversations.dropped.load(number, batch)
    pool.results.stored = state["results"]
    pool.agents.rebuild(_restoring(pool, state["conversation"]), pool.conversations.dropped.periods)


def _restoring(pool: Pool, values: dict[str, bytes]) -> Iterator[Conversation]:
    """What `transitions.derive` would make of each, but for the load, and without changing any score."""
    conversations = pool.conversations
    for name, value in values.items():
        conversations.add(conversation := load_conversation(name, value))
        conversations.note_phase(conversation)
        rule = pool.policies.of(conversation.queue).rule
        conversations.waiting.set(conversation, waiting_since(conversation, rule))
        if conversation.lifecycle.handovers:
            conversation.lapses = lapses_of(conversation)
        pool.schedule.review_restored(conversation)
        pool.returns.add(conversation)
        pool.residuals.note_messages(conversation)
        yield conversation
        if conversation.retired_at is not None:
            conversations.retire(conversation, conversation.retired_at)
            conversations.cache.save(conversation)
        conversations.cache.trim()


def _dump_stats(stats: QueueStats) -> dict[str, Any]:
    return {
        "drift": stats.drift.dump(),
        "risk": stats.risk.dump(),
        "reopened": stats.reopened,
        "has_news": stats.has_news,
        "reported_at": stats.reported_at,
    }
