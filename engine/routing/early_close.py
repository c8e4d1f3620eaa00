"""Which conversations to close early while customers queue. The more who wait, the lower the threshold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat

from .ranking import confidence_at, pressure_level
from .table_agent import TableAgent


@dataclass(frozen=True, slots=True)
class Closable:
    conversation_id: str
    agent_id: str
    p_done: float


def closable(
    agents: Sequence[TableAgent], queue: str | None, waiting: int, confidence: float, floor: float, now: float
) -> list[Closable]:
    """The safest first. Each close seats a customer, so the next must meet a shorter queue's threshold."""
    idle = (each for agent in agents for each in _idle(agent, queue, now))
    candidates = sorted(idle, key=lambda each: -each.p_done)
    chosen = []
    for still_waiting, candidate in zip(range(waiting, 0, -1), candidates, strict=False):
        if candidate.p_done < confidence_at(pressure_level(still_waiting, len(agents)), confidence, floor):
            break
        chosen.append(candidate)
    return chosen


def _idle(agent: TableAgent, queue: str | None, now: float) -> Iterator[Closable]:
    """The conversations that the worker would close if nobody wrote, and whose seat the queue could use."""
    score = agent.score
    age, decays = max(now - score.at, 0.0), score.decays_by_model()
    for listed in score.conversations:
        if listed.closes_at is None or listed.reply_owed or listed.waiting_since or listed.withheld:
            continue
        if queue in agent.full_queues and listed.queue_name != queue:
            continue
        if masses := listed.masses:
            rates = chain(
                decays.get(listed.model, ()), repeat(0.0)
            )  # with no terms, the published mass holds
            left = sum(mass * math.exp(-rate * age) for mass, rate in zip(masses, rates, strict=False))
            yield Closable(listed.conversation_id, score.agent_id, math.exp(-left))
