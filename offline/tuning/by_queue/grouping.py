"""Which queues can share a closure rule: those whose risks under it cannot be told apart."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.stats import hypergeom

from ....engine.closure.rule import Rule
from ....models.jit import Floats, Ints
from ....models.model import QueueName
from ...history import History
from ..judgement import NO_QUEUE
from ..outcomes import LIKELY, Closes
from ..silences import silences_of

MOST_RULES = 16

_FEWEST_CLOSES = 30
_FALSE_SPLITS = 0.05
_SAME_RISK = 0.15
_SLOW_SHARE = 0.1


class Queues(NamedTuple):
    """Some of a history's queues, with their conversations."""

    members: dict[QueueName | None, Ints]
    """The largest first. None stands for the conversations with no queue."""

    @property
    def conversations(self) -> Ints:
        return np.sort(np.concatenate(list(self.members.values())))

    @property
    def names(self) -> list[str]:
        return [str(it) if it else NO_QUEUE for it in self.members]

    def only(self, names: list[QueueName | None]) -> "Queues":
        return Queues({name: its for name, its in self.members.items() if name in names})


def queues_of(history: History) -> Queues:
    has_pools, members = (
        len(set(history.pools)) > 1,
        defaultdict[tuple[str | None, str | None], list[int]](list),
    )
    for index, (pool, queue) in enumerate(zip(history.pools, history.queues, strict=True)):
        members[pool if has_pools and queue else None, queue].append(index)
    by_size = sorted(members.items(), key=lambda it: -len(it[1]))
    return Queues(
        {
            QueueName(pool=pool, queue=queue) if queue else None: np.array(its)
            for (pool, queue), its in by_size
        }
    )


def grouped_by_pace(history: History, rule: Rule) -> list[Queues]:
    """A first grouping, which needs no tuning: by how often a long silence ends in a message."""
    pending, groups = [queues_of(history)], list[Queues]()
    if len(pending[0].members) == 1:
        return pending
    silences = silences_of(history)
    longest = np.maximum.reduceat(silences.closable_gaps(rule), history.conversations.starts[:-1])
    ends_closable = silences.ends_closable(rule)
    while pending:
        group = pending.pop(0)
        slow = longest > np.quantile(longest[group.conversations], 1 - _SLOW_SHARE)
        closed = slow | ends_closable
        counts = [(slow[its].sum(), closed[its].sum()) for its in group.members.values()]
        parts = _split(group, np.array(counts, dtype=float), MOST_RULES - len(groups) - len(pending))
        (pending if len(parts) > 1 else groups).extend(parts)
    return groups


def split_by_risk(group: Queues, closes: Closes, room: int) -> list[Queues]:
    """`closes` are the group's, under one rule. At most `room` groups come back."""

    def counts(name: QueueName | None) -> tuple[float, float]:
        its = closes.queues == (name and name.queue)
        its &= closes.pools == name.pool if name and name.pool else True
        return closes.premature[its, LIKELY].sum(), closes.weights[its, LIKELY].sum()

    return _split(group, np.array(list(map(counts, group.members))), room)


def _split(group: Queues, counts: Floats, room: int) -> list[Queues]:
    """Into the riskier queues, the safer ones and the rest. `counts` are each one's premature and all closes.

    Queues that are too small to judge count as one. So do the conversations with no queue.
    """
    names = list(group.members)
    is_large = (counts[:, 1] >= _FEWEST_CLOSES) & np.array([it is not None for it in names])
    units = np.where(is_large, np.cumsum(is_large), 0)
    premature, closes = (np.rint(np.bincount(units, column)) for column in counts.T)
    sides, risk = _sides(premature, closes), premature.sum() / max(closes.sum(), 1)
    if closes[sides == 0].sum() < _FEWEST_CLOSES:  # too few to tune on, so they join the nearer side
        sides[sides == 0] = 1 if premature[sides == 0].sum() >= risk * closes[sides == 0].sum() else -1
    chosen = (
        [name for name, its in zip(names, sides[units], strict=True) if its == side] for side in (1, -1, 0)
    )
    parts = [group.only(its) for its in chosen if its]
    return parts if len(parts) <= room else [group]


def _sides(premature: Floats, closes: Floats) -> Ints:
    """1 or -1 where a risk is notably above or below that of all, by Fisher's exact test. Otherwise 0."""
    risk, chance = (
        premature.sum() / max(closes.sum(), 1),
        _FALSE_SPLITS / 2 / max(int(np.count_nonzero(closes)), 1),
    )
    drawn = hypergeom(closes.sum(), premature.sum(), closes)
    above = (drawn.sf(premature - 1) < chance) & (premature > (1 + _SAME_RISK) * risk * closes)
    below = (drawn.cdf(premature) < chance) & (premature < (1 - _SAME_RISK) * risk * closes)
    sides: Ints = (above.astype(np.int64) - below) * (closes >= _FEWEST_CLOSES)
    return sides
