"""The order in which agents are considered for a conversation. The routing policy ranks only within a step.

1. The agent of a pick that is still open, or the agent who has the conversation and can keep it.
2. The preferred agent, if eligible and present, and nobody's standing is better.
3. Present agents who have not let this conversation lapse, and then those who have, in turn.
4. Present agents who are ignoring their chats, in the same order.
5. Absent agents in the same order, and those seen most recently before any who have been gone far longer.
   One who has been absent for `forget_after_seconds`, while colleagues were seen, is never picked.
"""

from typing import Literal, NamedTuple

from .agent_table import AgentTable, RowMask
from .ranking import FULL, IGNORING, RoutingPolicy
from .table_agent import TableAgent

PickState = Literal["picked", "repeated", "assigned"]


class PickRequest(NamedTuple):
    conversation_id: str
    queue: str | None
    exclude: frozenset[str]
    prefer: str | None
    avoid_lapsed: bool
    policy: RoutingPolicy
    now: float
    draw: float
    """In [0, 1). It settles what the policy leaves tied."""


def choose_agent(table: AgentTable, request: PickRequest) -> tuple[TableAgent, PickState] | None:
    picked = table.picked_for(request.conversation_id)
    if picked and picked.score.takes_conversations and picked.score.agent_id not in request.exclude:
        return picked, "repeated"
    table.release(request.conversation_id)
    return choose_afresh(table, request)


def choose_afresh(table: AgentTable, request: PickRequest) -> tuple[TableAgent, PickState] | None:
    """As if it had no open pick. It changes nothing."""
    holder = next(
        (it for it in table.holders_of(request.conversation_id) if _keeps(table, it, request)), None
    )
    if holder and not table.is_absent(holder, request.now):
        return holder, "assigned"
    eligible = table.eligible(request.queue, request.exclude)
    if agent := _among_present(table, table.present(eligible, request.now), request):
        return agent, "picked"
    eligible = table.without_leavers(eligible)
    if holder and (not eligible.any() or not table.is_absent(holder, table.last_seen(eligible))):
        return holder, "assigned"
    agent = _among_absent(table, eligible, request)
    return (agent, "picked") if agent else None


def _keeps(table: AgentTable, holder: TableAgent, request: PickRequest) -> bool:
    score = holder.score
    if score.status == "offline" or score.bot or score.agent_id in request.exclude:
        return False
    listed = next(it for it in score.conversations if it.conversation_id == request.conversation_id)
    if listed.reopened is False:  # None: the score does not say, so it may have been
        return True
    return score.is_online and not table.is_overloaded(holder, request.queue or listed.queue_name)


def _among_present(table: AgentTable, rows: RowMask, request: PickRequest) -> TableAgent | None:
    lapsed, standings = _lapsed(table, request), table.standings(request.queue)
    if (attentive := rows & (standings < IGNORING)).any():
        rows = attentive
    return (
        _preferred(table, rows & (standings == standings.min(where=rows, initial=FULL)), request)
        or table.best(table.without(rows, lapsed), request.queue, request.policy, request.draw)
        or table.first(rows, lapsed)
    )


def _among_absent(table: AgentTable, rows: RowMask, request: PickRequest) -> TableAgent | None:
    """After a long holiday everyone is absent, so absence is measured from the last of them to be seen."""
    if not rows.any():
        return None
    lapsed = _lapsed(table, request)
    if preferred := _preferred(table, table.present(rows, table.last_seen(rows)), request):
        return preferred
    if not (untried := table.without(rows, lapsed)).any():
        return table.first(rows, lapsed)
    recent = table.present(untried, table.last_seen(untried))
    return table.best(recent, request.queue, request.policy, request.draw)


def _preferred(table: AgentTable, rows: RowMask, request: PickRequest) -> TableAgent | None:
    return None if request.prefer is None else table.first(rows, [request.prefer])


def _lapsed(table: AgentTable, request: PickRequest) -> list[str]:
    return table.lapses.agents(request.conversation_id) if request.avoid_lapsed else []
