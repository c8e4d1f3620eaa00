"""A pool's waiting customers, and the order in which they are served.

The highest `priority` goes first, and then the longest wait. Every second seat goes to the longest wait of
all, if that is overdue. So a low priority is never starved, and a night's backlog holds up no urgent chat.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..records import QueuedConversation
from ..settings import EngineSettings
from .agent_table import AgentTable
from .ranking import READY, line_order, turn_after
from .table_agent import TableAgent


class Waiting(NamedTuple):
    conversation_id: str
    queue: str | None
    since: float
    priority: int
    is_overdue: bool


class Line:
    def __init__(self, pool: str, settings: EngineSettings) -> None:
        self.queued: dict[str, QueuedConversation] = {}
        self._priorities = settings.by_queue(pool, "priority")
        self._limits = settings.limits()
        self._is_overdue_turn = True

    def place(self, conversation_id: str, queue: str | None, since: float, now: float) -> Waiting:
        is_overdue = now - since >= self._limits.overdue_after_seconds
        return Waiting(conversation_id, queue, since, self._priorities.get(queue, 0), is_overdue)

    def waiting(self, table: AgentTable, now: float) -> list[Waiting]:
        """Less those that a score lists, since scores and the queue are published apart."""
        unheld = (it for name, it in self.queued.items() if not table.is_held(name))
        return [self.place(it.conversation_id, it.queue, it.waiting_since, now) for it in unheld]

    def in_order(self, waiting: Iterable[Waiting], now: float) -> list[Waiting]:
        found = sorted(waiting)  # by id, which settles a tie
        priorities, since = (
            np.array([it.priority for it in found], float),
            np.array([it.since for it in found]),
        )
        return [
            found[it]
            for it in line_order(self._limits, priorities, since, self._is_overdue_turn, now).tolist()
        ]

    def note_pick(self, conversation_id: str, now: float) -> None:
        if queued := self.queued.get(conversation_id):
            self._is_overdue_turn = turn_after(self._limits, self._is_overdue_turn, queued.waiting_since, now)


def next_for(
    agent: TableAgent, line: Line, table: AgentTable, now: float, *, avoid_lapsed: bool
) -> Waiting | None:
    """An agent who asks is at their desk, so they count as neither absent nor ignoring."""
    may_take: Callable[[str | None], bool] = cache(lambda queue: table.may_take(agent, queue))
    fits: Callable[[str | None], bool] = cache(lambda queue: table.eligible(queue, ())[agent.row])

    @cache
    def goes_to_a_colleague(queue: str | None) -> bool:
        others = table.present(table.eligible(queue, [agent.score.agent_id]), now)
        return table.was_just_picked(agent) and bool((table.standings(queue)[others] == READY).any())

    let_lapse = None
    unpicked = (it for it in line.waiting(table, now) if it.conversation_id not in table.picks)
    theirs = (it for it in unpicked if may_take(it.queue) and not goes_to_a_colleague(it.queue))
    for it in line.in_order(theirs, now):
        if not fits(it.queue):
            if it.is_overdue:
                break  # or lighter chats would take each bit of room as it came free
        elif avoid_lapsed and agent.score.agent_id in table.lapses.agents(it.conversation_id):
            let_lapse = let_lapse or it
        else:
            return it
    return let_lapse
