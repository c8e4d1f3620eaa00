"""The first screen: who waits, the queue, each agent's load, and who gets the next chat.

A large pool is gone through in short steps, so that a request for an agent never waits for a whole refresh.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from pydantic import Field

from ...engine.routing.line import Waiting
from ...engine.routing.outlook import AgentLoad
from ...runtime.routing import ScoreReader
from .activity import ActionLog
from .board import AgentRow, ConversationRow, urgency
from .head import ChosenPool, PoolQuery
from .paging import Json, give_way, page_of

_AGENTS_A_STEP = 100


class NowQuery(PoolQuery):
    agent: str | None = None
    team_by: Literal["load", "waiting", "name"] = "load"
    waiting_page: int = Field(0, ge=0)
    queue_page: int = Field(0, ge=0)
    quiet_page: int = Field(0, ge=0)
    team_page: int = Field(0, ge=0)


class _Member(NamedTuple):
    agent: AgentRow
    state: str
    load: AgentLoad
    waiting_since: float


async def now_view(
    pool: ChosenPool, log: ActionLog, names: Mapping[str, str], query: NowQuery, client: ScoreReader
) -> Json:
    """`names` are the agents'."""
    shift = _Shift(pool, log, query, client)
    await shift.gather()
    parts: dict[str, Callable[[], object]] = {
        "totals": shift.totals,
        "next": shift.next_agent,
        "waiting": shift.waiting,
        "queue": shift.queue,
        "quiet": shift.quiet,
        "team": lambda: shift.team(names),
    }
    answer = {}
    for name, part in parts.items():
        await give_way()
        answer[name] = part()
    return answer


class _Shift:
    def __init__(self, pool: ChosenPool, log: ActionLog, query: NowQuery, client: ScoreReader) -> None:
        self._pool, self._log, self._query, self._client = pool, log, query, client
        self._queued: list[Waiting] = []
        self._members: list[_Member] = []
        self._owed: list[ConversationRow] = []
        self._answered: list[ConversationRow] = []
        self._unlisted = Counter[str]()
        """A score lists only so many of an agent's chats."""

    async def gather(self) -> None:
        client, agents = self._client, list(self._pool.board.agents.values())
        loads, now = client.loads(self._pool.name), client.clock()
        await give_way()
        self._queued = client.waiting(self._pool.name)
        for number, agent in enumerate(agents):
            if number % _AGENTS_A_STEP == 0:
                await give_way()
            load = loads.get(agent.id) or AgentLoad(agent.concurrency, agent.concurrency, 0, "full")
            self._take(agent, agent.state(client.settings, now), load)

    def totals(self) -> Json:
        status, members = self._pool.status, self._members
        online = [it.load for it in members if it.state == "online"]
        owed = sum(it.agent.replies_owed for it in members)
        assigned = sum(it.agent.concurrency for it in members)
        since = min((it.waiting_since for it in members), default=math.inf)
        return {
            "waiting": owed if status.waiting is None else status.waiting,
            "waiting_since": status.longest_waiting_since or (since if since < math.inf else None),
            "queued": status.waiting_unassigned,
            "open": max(status.conversations or 0, assigned),
            "assigned": assigned,
            "agents": sum(it.state != "bot" for it in members),
            "online": len(online),
            "with_room": sum(it.standing != "full" for it in online),
        }

    def next_agent(self) -> Json:
        """For the first in the queue, or else for a new chat."""
        chosen = self._client.next_agent(self._pool.name, self._queued[0].queue if self._queued else None)
        return chosen._asdict() if chosen else {}

    def waiting(self) -> Json:
        def order(it: ConversationRow) -> tuple[float, str]:
            return it.waiting_since or math.inf, it.id

        page = page_of(self._owed, order, self._row, self._query.waiting_page, self._query.rows)
        return page | {"unlisted": self._unlisted["owed"]}

    def queue(self) -> Json:
        page = page_of(self._queued, None, _queued_row, self._query.queue_page, self._query.rows)
        return page | {"since": min((it.since for it in self._queued), default=None)}

    def quiet(self) -> Json:
        page = page_of(self._answered, urgency, self._row, self._query.quiet_page, self._query.rows)
        return page | {"unlisted": self._unlisted["all"] - self._unlisted["owed"]}

    def team(self, names: Mapping[str, str]) -> Json:
        def by_name(it: _Member) -> tuple[int, str]:
            name = names.get(it.agent.id, it.agent.id)
            return len(name) * name[-1:].isdigit(), name.casefold()  # a2 before a10

        orders: dict[str, Callable[[_Member], Any]] = {
            "load": lambda it: (it.state != "online" and not it.load.load, -it.load.load, it.agent.id),
            "waiting": lambda it: (it.waiting_since, it.agent.id),
            "name": by_name,
        }
        query = self._query
        return page_of(self._members, orders[query.team_by], _member_row, query.team_page, query.rows)

    def _take(self, agent: AgentRow, state: str, load: AgentLoad) -> None:
        owed = [it for it in agent.conversations.values() if it.reply_owed]
        since = min((it.waiting_since or math.inf for it in owed), default=math.inf)
        self._members.append(_Member(agent, state, load, since))
        if self._query.agent in (None, agent.id):
            self._owed += owed
            self._answered += [it for it in agent.conversations.values() if not it.reply_owed]
            self._unlisted["all"] += agent.concurrency - len(agent.conversations)
            self._unlisted["owed"] += max(agent.replies_owed - len(owed), 0)

    def _row(self, it: ConversationRow) -> Json:
        since = it.waiting_since or it.last_message_at or 0.0
        step = it.signal and self._log.outcome(it.id, it.signal, it.withheld, since)
        return it.facts() | {"step": step}


def _queued_row(it: Waiting) -> Json:
    return {"id": it.conversation_id, "queue": it.queue, "waiting_since": it.since, "priority": it.priority}


def _member_row(it: _Member) -> Json:
    return it.load._asdict() | {
        "id": it.agent.id,
        "agent_id": it.agent.id,
        "status": it.state,
        "replies_owed": it.agent.replies_owed,
        "waiting_since": it.waiting_since if it.waiting_since < math.inf else None,
    }
