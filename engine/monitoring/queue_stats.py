"""The drift and risk statistics of each queue of a pool, and the `fit` records that publish them."""

import math
from dataclasses import dataclass
from typing import Any, Self

from ...models.model import Model
from ..closure.deadlines import ClosurePolicy
from ..closure.rule_selection import RuleSelector
from ..inputs.times import iso
from ..timers import Timers
from .drift import DriftMonitor
from .risk import RiskTracker

MAX_QUEUES = 4096
"""Queues with statistics of their own. Further ones share those of the conversations with no queue."""

_NO_QUEUE = ""  # as a timer's key; no queue has an empty name


@dataclass(slots=True)
class QueueStats:
    policy: ClosurePolicy
    drift: DriftMonitor
    risk: RiskTracker
    reopened: int = 0
    """Conversations in which somebody wrote after the platform's close."""
    has_news: bool = False
    reported_at: float = -math.inf

    @classmethod
    def new(cls, policy: ClosurePolicy) -> Self:
        return cls(policy, DriftMonitor(policy.model), RiskTracker(policy))


class QueueStatsTable:
    def __init__(self, policies: RuleSelector) -> None:
        self.policies = policies
        self.by_queue: dict[str | None, QueueStats] = {}
        self.changed: dict[str | None, None] = {}
        self.with_news = Timers()
        self.without_news = Timers()
        """Each queue is in one of these two, under the time of its last report."""

    def adjustment(self, queue: str | None) -> float:
        stats = self.by_queue.get(queue) or self.by_queue.get(self._name(queue))
        return stats.risk.adjustment if stats else 0.0

    def updating(self, queue: str | None) -> QueueStats:
        """A queue's statistics, for a caller that is about to change them."""
        queue = self._name(queue)
        if (stats := self.by_queue.get(queue)) is None:
            stats = self.by_queue[queue] = QueueStats.new(self.policies.of(queue))
        if not stats.has_news:
            stats.has_news = True
            self.put(queue, stats)
        self.changed[queue] = None
        return stats

    def put(self, queue: str | None, stats: QueueStats) -> None:
        self.by_queue[queue], key = stats, queue or _NO_QUEUE
        (self.without_news if stats.has_news else self.with_news).cancel(key)
        (self.with_news if stats.has_news else self.without_news).set(key, stats.reported_at)

    def adopt(self, queue: str | None) -> bool:
        """Drift belongs to a model, and risk to its threshold too. True if the risk's counts start again."""
        if (stats := self.by_queue.get(queue)) is None:
            return False
        old, new, is_same = stats.policy, self.policies.of(queue), False
        if old.model is not new.model and _without_rule(old.model) != _without_rule(new.model):
            self.by_queue[queue] = QueueStats.new(new)
        elif old.rule.model_dump() != new.rule.model_dump():
            is_same = (old.rule.family, old.threshold, old.target) == (
                new.rule.family,
                new.threshold,
                new.target,
            )
            stats.policy, stats.risk = new, RiskTracker(new, stats.risk.dump() if is_same else None)
        else:
            return False
        self.updating(queue)
        return not is_same

    def take_with_news(self, not_since: float) -> list[str | None]:
        """The queues that have news and were last reported no later than `not_since`. Report each."""
        due = iter(lambda: self.with_news.pop_before(math.nextafter(not_since, math.inf)), None)
        return [key or None for key in sorted(key for _, key in due)]

    def drop_unused_since(self, time: float) -> None:
        while timer := self.without_news.pop_before(time):
            _, key = timer
            del self.by_queue[key or None]
            self.changed[key or None] = None

    def report(self, queue: str | None, at: float) -> dict[str, Any]:
        stats, queue = self.updating(queue), self._name(queue)
        stats.has_news, stats.reported_at = False, at
        self.put(queue, stats)
        return {
            "queue": queue,
            "at": iso(at),
            "model": stats.policy.label,
            "rule": stats.policy.rule.name,
            **stats.drift.report(),
            "risk": stats.risk.report() | {"reopened": stats.reopened},
        }

    def _name(self, queue: str | None) -> str | None:
        return queue if queue in self.by_queue or len(self.by_queue) < MAX_QUEUES else None


def _without_rule(model: Model) -> dict[str, Any]:
    return model.to_dict() | {"closure": None}
