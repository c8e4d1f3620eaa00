"""The model's view, which is `/dashboard/state`."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, Literal

from pydantic import Field

from ...engine.records import PoolStatus
from ...runtime.routing import ScoreReader
from .board import AgentRow, Board, ConversationRow, PoolBoard, QueueBoard, SignalRow, urgency
from .head import ChosenPool, PoolQuery
from .paging import Json, page_of

_FEATURED_AMONG = 25
_FEATURED_SECONDS = 10.0
_FEATURED_MESSAGES = 10
_HIGHEST_LOAD = 20


class Query(PoolQuery):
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


def model_parts(board: Board, chosen: ChosenPool, query: Query, client: ScoreReader) -> Iterator[Json]:
    """A few fields at a time. Records may be taken in between."""
    now, (name, pool, status, _) = client.clock(), chosen
    agents = list(pool.agents.values())
    work = {agent.id: agent.expected(now) for agent in agents}
    yield {"queues": [_queue_in_brief(queue) for queue in _queues(pool)], "fit": _fit(pool, query)}
    states = {agent.id: agent.state(client.settings, now) for agent in agents}
    yield {"totals": _totals(agents, work, states) | {"open": status.conversations}}
    listed = [it for agent in agents for it in agent.conversations.values()]
    yield {"waiting": _waiting(pool, listed, status), "agents": _agents(agents, work, states, query)}
    yield {"conversations": _conversations(listed, query, now)}
    yield {"conversation": _detail(board, name, query.conversation or _featured(board, name, listed, now))}
    yield {"signals": _signals(pool, query), "last_dial": pool.dial and pool.dial.model_dump()}


def _matching(query: Query) -> Callable[[str, str | None], bool]:
    """A test of a conversation's id and its agent's."""
    text, agent = query.search.strip().casefold(), query.agent

    def matches(conversation_id: str, agent_id: str | None) -> bool:
        if agent and agent_id != agent:
            return False
        return text in conversation_id.casefold() or text in (agent_id or "").casefold()

    return matches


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


def _totals(agents: list[AgentRow], work: dict[str, tuple[float, float]], states: dict[str, str]) -> Json:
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
    agents: list[AgentRow], work: dict[str, tuple[float, float]], states: dict[str, str], query: Query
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
        return shown | {
            "agent_id": agent.id,
            "status": states[agent.id],
            "expected_30s": soon,
            "expected_5min": later,
        }

    if text := query.search.strip().casefold():
        agents = [it for it in agents if any(text in name.casefold() for name in (it.id, *it.conversations))]
    return page_of(agents, orders[query.agents_by], row, query.agents_page, query.rows)


def _longest_wait(conversation: ConversationRow) -> tuple[float, str]:
    return conversation.waiting_since or conversation.last_message_at or math.inf, conversation.id


_SHOWN: dict[str, Callable[[ConversationRow], bool]] = {
    "counting": lambda it: it.is_counting,
    "signalled": lambda it: not it.is_counting,
    "owed": lambda it: it.reply_owed,
}


def _conversations(listed: list[ConversationRow], query: Query, now: float) -> Json:
    if query.search or query.agent:
        matches = _matching(query)
        listed = [it for it in listed if matches(it.id, it.agent_id)]
    if shown := _SHOWN.get(query.conversations_show):
        listed = list(filter(shown, listed))

    def row(it: ConversationRow) -> Json:
        return it.facts() | {"p_done": it.piece and it.piece.p_done(now)}

    order = _longest_wait if query.conversations_show == "owed" else urgency
    return page_of(listed, order, row, query.conversations_page, query.rows)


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
        "open": listed and listed.facts(),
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
    return page_of(signals, lambda it: -it.at, SignalRow.model_dump, query.signals_page, query.rows)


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
