"""One screenful of the board. Lists are filtered, sorted and paged here, so its size is bounded."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, Field

from ...engine.events import DEFAULT_POOL
from ...engine.records import PoolStatus
from ...engine.routing.agent_table import absent_after
from ...engine.settings import EngineSettings
from ...runtime.routing import ScoreReader
from .board import AgentRow, Board, ConversationRow, PoolBoard, QueueBoard, SignalRow
from .workers import workers_of

FORMAT = 2
_FEATURED_AMONG = 25
_FEATURED_SECONDS = 10.0
_FEATURED_MESSAGES = 10
_HIGHEST_LOAD = 20
_MOST_HOURS = 12

Json = dict[str, Any]
_Item = TypeVar("_Item")


class Query(BaseModel):
    pool: str | None = None
    queue: str | None = None
    """Whose risk and fit to show. Empty for the conversations that name no queue."""
    search: str = ""
    agent: str | None = None
    conversation: str | None = None
    agents_by: Literal["work", "load", "owed", "id"] = "work"
    agents_page: int = Field(0, ge=0)
    conversations_show: Literal["all", "counting", "signalled", "owed"] = "all"
    conversations_page: int = Field(0, ge=0)
    signals_kind: str | None = None
    signals_page: int = Field(0, ge=0)
    rows: int = Field(8, ge=1, le=100)


def view(board: Board, query: Query, client: ScoreReader) -> Json:
    now = client.clock()
    names = sorted({*board.pools, *(name for status in board.statuses.values() for name in status.pools)})
    name = query.pool or (DEFAULT_POOL if DEFAULT_POOL in names or not names else names[0])
    pool = board.pools.get(name) or PoolBoard()
    listed = [it for agent in pool.agents.values() for it in agent.conversations.values()]
    work = {agent.id: agent.expected(now) for agent in pool.agents.values()}
    states = {agent.id: _state_of(agent, client.settings, now) for agent in pool.agents.values()}
    statuses = [status.pools[name] for status in board.statuses.values() if name in status.pools]
    status = statuses[0] if statuses else PoolStatus()
    return {
        "format": FORMAT,
        "now": now,
        "pool": name,
        "pools": names,
        "stale_reason": client.stale_reason(name),
        "held": any(it.held for it in statuses),
        "clock_error": status.clock_error,
        "skipped": board.skipped + client.skipped_records,
        "totals": _totals(pool, work, states) | {"open": status.conversations},
        "waiting": _waiting(pool, listed, status),
        "hours": _hours(status),
        "agents": _agents(pool, work, states, query),
        "conversations": _conversations(listed, query, now),
        "conversation": _detail(board, name, query.conversation or _featured(board, name, listed, now)),
        "signals": _signals(pool, query),
        "queues": [_queue_in_brief(queue) for queue in _queues(pool)],
        "fit": _fit(pool, query),
        "last_dial": pool.dial and pool.dial.model_dump(),
        "workers": workers_of(board.statuses, now),
    }


def _page(
    items: Sequence[_Item], order: Callable[[_Item], Any], row: Callable[[_Item], Json], page: int, rows: int
) -> Json:
    page = min(page, max(len(items) - 1, 0) // rows)
    shown = heapq.nsmallest((page + 1) * rows, items, key=order)[page * rows :]
    return {"total": len(items), "page": page, "first": page * rows, "rows": list(map(row, shown))}


def _matching(query: Query) -> Callable[[str, str | None], bool]:
    """A test of a conversation's id and its agent's."""
    text, agent = query.search.strip().casefold(), query.agent

    def matches(conversation_id: str, agent_id: str | None) -> bool:
        if agent and agent_id != agent:
            return False
        return text in conversation_id.casefold() or text in (agent_id or "").casefold()

    return matches


def _state_of(agent: AgentRow, settings: EngineSettings, now: float) -> str:
    """The agent's presence, or why the router does not go by it."""
    if agent.bot:
        return "bot"
    limit = absent_after(settings, agent.absent_after_seconds)
    is_absent = agent.seen_at is not None and now - agent.seen_at >= limit
    return "absent" if is_absent and agent.status == "online" else agent.status


def _waiting(pool: PoolBoard, listed: list[ConversationRow], status: PoolStatus) -> Json:
    """Only the status counts customers who have no agent. Without it, the scores give the rest."""
    if status.waiting is not None:
        return {
            "count": status.waiting,
            "unassigned": status.waiting_unassigned,
            "since": status.longest_waiting_since,
        }
    since = min((it.waiting_since for it in listed if it.waiting_since), default=None)
    return {
        "count": sum(agent.replies_owed for agent in pool.agents.values()),
        "unassigned": None,
        "since": since,
    }


def _hours(status: PoolStatus) -> Json:
    """The pool's own hours first, then those of its queues."""
    hours = sorted(status.hours or (), key=lambda it: it.queue or "")
    return {"total": len(hours), "rows": [it.model_dump() for it in hours[:_MOST_HOURS]]}


def _totals(pool: PoolBoard, work: dict[str, tuple[float, float]], states: dict[str, str]) -> Json:
    agents = pool.agents.values()
    online = [agent for agent in agents if states[agent.id] == "online"]
    loads = Counter(min(agent.concurrency, _HIGHEST_LOAD) for agent in online)
    return {
        "agents": len(agents),
        "online": len(online),
        "absent": sum(state == "absent" for state in states.values()),
        "assigned": sum(agent.concurrency for agent in agents),
        "room": sum(max((agent.capacity or 0) - agent.concurrency, 0) for agent in online),
        "expected_30s": sum(soon for soon, _ in work.values()),
        "expected_5min": sum(later for _, later in work.values()),
        "most_5min": max((later for _, later in work.values()), default=0.0),
        "loads": [loads[load] for load in range(max(loads, default=-1) + 1)],
    }


def _agents(
    pool: PoolBoard, work: dict[str, tuple[float, float]], states: dict[str, str], query: Query
) -> Json:
    orders: dict[str, Callable[[AgentRow], Any]] = {
        "work": lambda it: (-work[it.id][1], it.id),
        "load": lambda it: (-it.concurrency, it.id),
        "owed": lambda it: (-it.replies_owed, it.id),
        "id": lambda it: (len(it.id), it.id) if it.id[-1:].isdigit() else (0, it.id),  # a2 before a10
    }

    def row(agent: AgentRow) -> Json:
        shown = {
            name: getattr(agent, name)
            for name in ("id", "seen_at", "concurrency", "capacity", "replies_owed")
        }
        soon, later = work[agent.id]
        return shown | {"status": states[agent.id], "expected_30s": soon, "expected_5min": later}

    agents = list(pool.agents.values())
    if text := query.search.strip().casefold():
        agents = [it for it in agents if any(text in name.casefold() for name in (it.id, *it.conversations))]
    return _page(agents, orders[query.agents_by], row, query.agents_page, query.rows)


def _is_counting(conversation: ConversationRow) -> bool:
    return conversation.signal is None or conversation.signal == "warn"


def _urgency(conversation: ConversationRow) -> tuple[bool, float, str]:
    """The next to be signalled first, then those that have been, the latest first."""
    at = conversation.closes_at
    if _is_counting(conversation):
        return False, math.inf if at is None else at, conversation.id
    return True, -(at or 0.0), conversation.id


def _longest_wait(conversation: ConversationRow) -> tuple[float, str]:
    return conversation.waiting_since or conversation.last_message_at or math.inf, conversation.id


_SHOWN: dict[str, Callable[[ConversationRow], bool]] = {
    "counting": _is_counting,
    "signalled": lambda it: not _is_counting(it),
    "owed": lambda it: it.reply_owed,
}


def _conversations(listed: list[ConversationRow], query: Query, now: float) -> Json:
    if query.search or query.agent:
        matches = _matching(query)
        listed = [it for it in listed if matches(it.id, it.agent_id)]
    if shown := _SHOWN.get(query.conversations_show):
        listed = list(filter(shown, listed))

    def row(it: ConversationRow) -> Json:
        return _facts(it) | {"p_done": it.piece and it.piece.p_done(now)}

    order = _longest_wait if query.conversations_show == "owed" else _urgency
    return _page(listed, order, row, query.conversations_page, query.rows)


def _facts(conversation: ConversationRow) -> Json:
    return {name: value for name, value in conversation._asdict().items() if name != "piece"}


def _featured(board: Board, pool: str, listed: list[ConversationRow], now: float) -> str | None:
    """The conversation to plot until the user chooses one: soon to be signalled, and with many messages."""

    def messages_seen(conversation: ConversationRow) -> int:
        trace = board.traces.get(pool, conversation.id)
        return min(len(trace.message_times()), _FEATURED_MESSAGES) if trace else 0

    soonest = now + _FEATURED_SECONDS
    ahead = [it for it in listed if it.piece and (it.closes_at or 0) > soonest] or listed[:_FEATURED_AMONG]
    candidates = heapq.nsmallest(_FEATURED_AMONG, ahead, key=lambda it: it.closes_at or math.inf)
    return max(candidates, key=messages_seen).id if candidates else None


def _detail(board: Board, name: str, conversation_id: str | None) -> Json | None:
    if conversation_id is None:
        return None
    pool, trace = board.pools.get(name) or PoolBoard(), board.traces.get(name, conversation_id)
    holders = [agent for agent in pool.agents.values() if conversation_id in agent.conversations]
    # In the middle of a transfer, two agents list it.
    listed = max(holders, key=lambda agent: agent.at).conversations[conversation_id] if holders else None
    pieces = trace.pieces() if trace else []
    if listed and listed.piece and not pieces:
        pieces = [listed.piece]
    return {
        "id": conversation_id,
        "open": listed and _facts(listed),
        "pieces": [piece._asdict() for piece in pieces],
        "messages": trace.message_times() if trace else [],
        "hands": trace.hands() if trace else [],
        "signals": [it.model_dump() for it in pool.signals if it.conversation_id == conversation_id],
    }


def _signals(pool: PoolBoard, query: Query) -> Json:
    matches, kind = _matching(query), query.signals_kind
    signals = [
        it
        for it in reversed(pool.signals)
        if (not kind or it.kind == kind) and matches(it.conversation_id, it.agent_id)
    ]
    return _page(signals, lambda it: -it.at, SignalRow.model_dump, query.signals_page, query.rows)


def _queues(pool: PoolBoard) -> list[QueueBoard]:
    return sorted(pool.queues.values(), key=lambda queue: queue.fit.queue or "")


def _queue_in_brief(queue: QueueBoard) -> Json:
    return queue.fit.model_dump(include={"queue", "alarm", "risk"})


def _fit(pool: PoolBoard, query: Query) -> Json | None:
    """The queue asked for, or else the one with the most signals."""
    busiest = max(_queues(pool), key=lambda queue: queue.fit.risk.signals, default=None)
    queue = busiest if query.queue is None else pool.queues.get(query.queue or None, busiest)
    if queue is None:
        return None
    return queue.fit.model_dump() | {"risks": [point._asdict() for point in queue.risks]}
