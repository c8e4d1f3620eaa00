"""Times in which Ebbtide could take no events. Nobody knows whether they were silent."""

from typing import NamedTuple

_MOST_KEPT = 32


class Outage(NamedTuple):
    start: float
    end: float
    grace_seconds: float
    """How long after the end senders may still be retrying."""


class Outages(list[Outage]):
    """The latest ones, in time order."""

    def add(self, outage: Outage) -> None:
        if self and outage.start <= self[-1].end:
            last = self.pop()
            outage = Outage(min(last.start, outage.start), max(last.end, outage.end), outage.grace_seconds)
        self.append(outage)
        if len(self) > _MOST_KEPT:
            self.remove(min(self[:-1], key=lambda it: it.end - it.start))

    def put_off(self, due: float, silent_since: float) -> float:
        """When a close may be sent: later by the outages within its silence, and after the last grace."""
        for start, end, _ in self:
            if start < due and silent_since < end:
                due += end - max(start, silent_since)
        return max(due, self[-1].end + self[-1].grace_seconds) if self else due
