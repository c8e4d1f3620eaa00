"""Which waiting customer to seat next, when Ebbtide does the assigning. Nothing here takes a seat."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from .line import Waiting
from .router import PoolNow
from .table_agent import TableAgent, Unanswered

IsStranded = Callable[[TableAgent, Unanswered], bool]


class Seating(NamedTuple):
    waiting: Waiting
    holder: str | None = None
    """The agent from whom it is to be passed on."""
    exclude: frozenset[str] = frozenset()


def next_seating(
    pool: PoolNow, may_go: Callable[[Seating], bool], is_stranded: IsStranded | None
) -> Seating | None:
    """One for whom an agent has been picked already, or else the first in line for whom an agent has room."""
    table = pool.table
    found = [*map(Seating, pool.line.waiting(table, pool.now))]
    found += _stranded(pool, is_stranded) if is_stranded else ()
    seatings = {it.waiting.conversation_id: it for it in found if may_go(it)}
    if picked := next((name for name in table.picks if name in seatings), None):
        return seatings[picked]

    @cache
    def has_room(queue: str | None, exclude: frozenset[str]) -> bool:
        return bool(table.without_leavers(table.eligible(queue, exclude)).any())

    @cache
    def agents_of(queue: str | None) -> frozenset[str]:
        return frozenset(it.score.agent_id for it in table.serving(queue) if queue not in it.full_queues)

    # An overdue chat that does not fit keeps its agents free, or lighter ones would take each bit of room.
    kept_free, queues_kept = frozenset[str](), set[str | None]()
    for first in pool.line.in_order((it.waiting for it in seatings.values()), pool.now):
        seating = seatings[first.conversation_id]
        exclude = seating.exclude | kept_free if seating.exclude else kept_free  # its hash is kept
        if has_room(first.queue, exclude):
            return seating._replace(exclude=exclude)
        if first.is_overdue and not seating.holder and first.queue not in queues_kept:
            kept_free |= agents_of(first.queue)
            queues_kept.add(first.queue)
    return None


def _stranded(pool: PoolNow, is_stranded: IsStranded) -> Iterator[Seating]:
    """None goes to an agent who has let it lapse, so it cannot go round for ever."""
    for name, agent in pool.table.agents.items():
        for it in agent.unanswered:
            if not agent.score.bot and is_stranded(agent, it):
                waiting = pool.line.place(it.conversation_id, it.queue, it.waiting_since, pool.now)
                yield Seating(waiting, name, frozenset((name, *pool.table.lapses.agents(it.conversation_id))))
