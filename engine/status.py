"""What a worker says about its pools in the `status` record, and about one conversation when asked."""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection
from itertools import islice
from typing import Any

from ..models.model import HOUR
from .closure.deadline_cache import masses_under
from .closure.hours import Hours
from .inputs.times import iso
from .outputs import to_json
from .pool import Pool
from .scores import as_listed, by_direction, new_entry
from .state.conversation import Conversation
from .state.owing import waiting_since

MAX_LISTED_POOLS = 500
_MAX_LISTED_BYTES = 400_000
_MAX_LISTED_HOURS = 20
_MAX_QUEUED, _MAX_QUEUED_BYTES = 500, 200_000


def pool_statuses(pools: Collection[Pool], now: float) -> dict[str, dict[str, Any]]:
    """An entry for each pool or, if they are too many for one record, for those that most need attention."""
    statuses, size = {}, 0
    for pool in heapq.nlargest(MAX_LISTED_POOLS, pools, key=_urgency):
        statuses[pool.name] = _status_of(pool, now)
        if (size := size + len(to_json((pool.name, statuses[pool.name])))) > _MAX_LISTED_BYTES:
            break
    queueing = [pool for pool in pools if pool.conversations.waiting.queued and pool.name in statuses]
    for pool in queueing:
        statuses[pool.name]["queued"] = _front_of_queues(pool, _MAX_QUEUED_BYTES // len(queueing))
    return statuses


def _front_of_queues(pool: Pool, most_bytes: int) -> list[dict[str, Any]]:
    """The first of each queue, then the second of each, and so on, so that a long queue hides no other."""
    queues = defaultdict[str | None, list[tuple[float, str]]](list)
    for name, (since, queue) in pool.conversations.waiting.queued.items():
        queues[queue].append((since, name))
    places = (
        (place, since, name, queue)
        for queue, own in queues.items()
        for place, (since, name) in enumerate(heapq.nsmallest(_MAX_QUEUED, own))
    )
    listed: list[dict[str, Any]] = []
    for _, since, name, queue in heapq.nsmallest(_MAX_QUEUED, places):
        listed.append({"conversation_id": name, "queue": queue, "waiting_since": iso(since)})
        if (most_bytes := most_bytes - len(to_json(listed[-1]))) < 0:
            break
    return listed


def conversation_state(pool: Pool, conversation: Conversation, at: float) -> dict[str, Any]:
    """A conversation as a score would list it at a time, with its agent, its phase and its hourly rates."""
    policy, lifecycle = pool.policies.of(conversation.queue), conversation.lifecycle
    conversation.waiting_since = waiting_since(conversation, policy.rule)
    entry, concurrency = new_entry(conversation, pool.deadlines), 1
    mass = entry.mass
    if solved := conversation.deadlines:
        mass, (_, concurrency) = masses_under(solved, conversation.transcript, at), solved.path[-1]
    rates = [
        HOUR * part * decay for part, (decay, *_) in zip(mass, policy.outlook(int(concurrency)), strict=True)
    ]
    return as_listed(entry, mass) | {
        "pool": pool.name,
        "agent_id": lifecycle.agent_id,
        "phase": lifecycle.phase,
        "at": iso(at),
        "rates": by_direction(rates),
    }


def _urgency(pool: Pool) -> tuple[bool, bool, float]:
    return (
        pool.silence.alarm or pool.clocks.alarm is not None,
        len(pool.conversations.waiting) > 0,
        pool.clock.newest_event_at,
    )


def _status_of(pool: Pool, now: float) -> dict[str, Any]:
    since, hours = (
        min(pool.conversations.waiting.since.values(), default=math.inf),
        islice(pool.policies.hours.items(), _MAX_LISTED_HOURS),
    )
    return {
        "conversations": pool.conversations.open_count,
        "agents": sum(agent.version > 0 for agent in pool.agents.by_id.values()),
        "held": pool.silence.alarm,
        "clock_error": pool.clocks.error,
        "shadow": _in_shadow(pool),
        "waiting": len(pool.conversations.waiting),
        "waiting_unassigned": len(pool.conversations.waiting.unassigned),
        "longest_waiting_since": iso(since) if since < math.inf else None,
        "queued": [],
        "hours": [_hours_now(queue, own, now) for queue, own in hours] or None,
    }


def _in_shadow(pool: Pool) -> str:
    modes = {policy.rule.shadow for policy in pool.policies.by_queue.values()}
    return "some" if len(modes) > 1 else "all" if True in modes else "none"


def _hours_now(queue: str | None, hours: Hours, now: float) -> dict[str, Any]:
    change = hours.next_change(now) if now > -math.inf else math.inf
    changes_at = iso(change) if change < math.inf else None
    return {"queue": queue, "open": hours.is_open(now), "changes_at": changes_at, "timezone": hours.timezone}
