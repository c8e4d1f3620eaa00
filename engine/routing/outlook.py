"""What routing would do next, for the dashboard and the connector. Nothing here takes a seat."""

from typing import Literal, NamedTuple

from .choice import choose_afresh
from .line import Waiting
from .ranking import FULL, IGNORING, JUST_PICKED, READY, RoutingPolicy
from .router import PoolNow
from .table_agent import TableAgent

AgentStanding = Literal["ready", "just_picked", "ignoring", "full"]

_STANDINGS: dict[int, AgentStanding] = {
    READY: "ready",
    JUST_PICKED: "just_picked",
    IGNORING: "ignoring",
    FULL: "full",
}
_RANKED_BY = {
    RoutingPolicy.LIGHTEST_LOAD: "has the lightest load",
    RoutingPolicy.LONGEST_IDLE: "has the lightest load, and then the longest since a new chat",
    RoutingPolicy.ACTIVITY: "has the lightest load, with quiet chats counting for less",
    RoutingPolicy.LL_HP: "has the lightest load, and then the fewest messages expected",
    RoutingPolicy.WORKLOAD: "has the fewest messages expected",
}


class AgentLoad(NamedTuple):
    concurrency: int
    """Open chats, with any picks."""
    load: float
    """Those at their queues' weights, and the quiet ones at `quiet_weight`. Compare it with the capacity."""
    capacity: int
    standing: AgentStanding
    """For one more chat of weight 1. An agent who is not online is `full`."""


class NextAgent(NamedTuple):
    agent_id: str
    reason: str
    """It follows the agent's name."""


def waiting_in_order(pool: PoolNow) -> list[Waiting]:
    """Those for whom no agent has been picked yet."""
    waiting = pool.line.waiting(pool.table, pool.now)
    return pool.line.in_order((it for it in waiting if it.conversation_id not in pool.table.picks), pool.now)


def agent_loads(pool: PoolNow) -> dict[str, AgentLoad]:
    table, standings = pool.table, pool.table.standings(None).tolist()
    return {
        name: AgentLoad(
            it.concurrency, table.load_of(it)[1], table.capacity(it.score), _STANDINGS[standings[it.row]]
        )
        for name, it in table.agents.items()
    }


def next_agent(pool: PoolNow, queue: str | None) -> NextAgent | None:
    """Who would get a new chat of that queue."""
    chosen = choose_afresh(pool.table, pool.request("", queue))
    return chosen and NextAgent(chosen[0].score.agent_id, _why(pool, queue, chosen[0]))


def _why(pool: PoolNow, queue: str | None, agent: TableAgent) -> str:
    table, standings = pool.table, pool.table.standings(queue)
    if (eligible := table.eligible(queue, ())).sum() == 1:
        return "is the only agent with room"
    if table.is_absent(agent, pool.now):
        return "has not been seen for days, but nobody who has been has room"
    passed_over = standings[eligible] > standings[agent.row]
    if standings[agent.row] == IGNORING:
        return "is not answering, but nor is anybody else with room"
    among = ", apart from agents who just got a chat or are not answering" if passed_over.any() else ""
    return _RANKED_BY[pool.policy] + among
