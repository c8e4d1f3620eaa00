"""Reads the partitions of a long backlog roughly in step, by their events' times.

Left alone, a topic with few records for each conversation runs far ahead of the others, and no conversation
can be let go until all are read. The times here are only guesses. Progress marks never depend on them.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

from aiokafka import TopicPartition

from ...engine.events import ModelUpdate
from ...runtime.journal import Journalled

_LONG_RECORDS = 10_000
_LEAD_SECONDS = 5.0
"""In event time. A partition that is further ahead of the slowest waits."""
_STUCK_SECONDS = 2.0
"""A partition that gives nothing for this long, as behind an open transaction, holds no other back."""


class Backlog:
    """A partition waits only for one that the next progress mark needs anyway, so the mark is no later."""

    def __init__(self) -> None:
        self._unread: dict[TopicPartition, int] = {}
        self._read_up_to: dict[TopicPartition, float] = defaultdict(lambda: -math.inf)
        self._waited: dict[TopicPartition, float] = defaultdict(float)

    @property
    def read_up_to(self) -> float:
        """The event time that every partition has reached, or minus infinity if that is not known."""
        return min((self._read_up_to[partition] for partition in self._unread), default=-math.inf)

    def note_fetch(
        self, unread: Mapping[TopicPartition, int], events: Iterable[Journalled], idle_seconds: float
    ) -> None:
        """`unread` counts offsets up to the next progress mark. `idle_seconds` were spent waiting."""
        left = {partition: count for partition, count in unread.items() if count > 0}
        if not left or (not self._unread and sum(left.values()) < _LONG_RECORDS):
            self._unread = {}
            self._waited.clear()
            return
        waiting = self.waiting()
        for partition, count in left.items():
            if count != self._unread.get(partition):
                self._waited[partition] = 0.0
            elif partition not in waiting:
                self._waited[partition] += idle_seconds
        self._unread = left
        self._note_times(events)

    def waiting(self) -> set[TopicPartition]:
        """The partitions that are too far ahead to be read now. They are never all of them."""
        moving = [self._read_up_to[it] for it in self._unread if self._waited[it] < _STUCK_SECONDS]
        limit = min(moving, default=math.inf) + _LEAD_SECONDS
        return {partition for partition in self._unread if self._read_up_to[partition] > limit}

    def _note_times(self, events: Iterable[Journalled]) -> None:
        """A low quantile, so that neither a few wrong clocks nor a few late records move the guess."""
        times = defaultdict(list)
        for it in events:
            if not isinstance(it.event, ModelUpdate):
                times[it.origin].append(it.event.timestamp)
        for (topic, _, number), sample in times.items():
            self._read_up_to[TopicPartition(topic, number)] = sorted(sample)[len(sample) // 10]
