"""A heap of due times, at most one per key."""

import heapq
import math


class Timers:
    """A timer that is moved leaves its old entry behind, to be skipped or swept out later."""

    def __init__(self) -> None:
        self._due: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []
        self.earliest = math.inf

    def __len__(self) -> int:
        return len(self._due)

    def due(self, key: str) -> float:
        return self._due.get(key, math.inf)

    def bring_forward(self, key: str, due: float) -> None:
        """Make `key` come up no later than `due`."""
        if due < self._due.get(key, math.inf):
            self._due[key] = due
            heapq.heappush(self._heap, (due, key))
            if due < self.earliest:
                self.earliest = due
            if len(self._heap) > 2 * len(self._due) + 64:
                self._heap = [(time, name) for name, time in self._due.items()]
                heapq.heapify(self._heap)

    def set(self, key: str, due: float) -> None:
        if due > self._due.get(key, math.inf):
            self.cancel(key)
        self.bring_forward(key, due)

    def cancel(self, key: str) -> None:
        if self._due.pop(key, None) == self.earliest:
            heap = self._heap
            while heap and self._due.get(heap[0][1]) != heap[0][0]:
                heapq.heappop(heap)
            self.earliest = heap[0][0] if heap else math.inf

    def pop(self) -> str:
        """Take out the earliest timer, and give its key. Ties go by key."""
        _, key = self._heap[0]
        self.cancel(key)
        return key

    def pop_before(self, time: float) -> tuple[float, str] | None:
        """The earliest timer, if it is due strictly before `time`."""
        return (self.earliest, self.pop()) if self.earliest < time else None
