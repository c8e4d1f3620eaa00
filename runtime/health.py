"""Liveness and readiness, judged by what each part of the worker last got done."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

READY_SECONDS = 30.0
LIVE_SECONDS = 300.0


@dataclass
class _Part:
    active_at: float
    """When it last did anything, even fail."""
    succeeded_at: float = -math.inf
    problem: str = "starting"


class Health:
    def __init__(self) -> None:
        self.expect(None)

    def expect(self, parts: Iterable[str] | None) -> None:
        """The parts that should be running, or None while the worker waits for its partitions."""
        self._waiting_since = time.monotonic() if parts is None else None
        self._parts = {name: _Part(time.monotonic()) for name in parts or ()}

    def note_success(self, name: str) -> None:
        if part := self._parts.get(name):
            part.active_at = part.succeeded_at = time.monotonic()
            part.problem = "stalled"

    def note_activity(self, name: str) -> None:
        if part := self._parts.get(name):
            part.active_at = time.monotonic()

    def note_failure(self, name: str, cause: str) -> bool:
        """True if the part had been working."""
        was_working = name in self._parts and self._parts[name].succeeded_at > -math.inf
        if name in self._parts:
            self._parts[name] = _Part(time.monotonic(), problem=cause)
        return was_working

    def why_not_live(self) -> list[str]:
        """A worker that keeps trying an absent broker is live: starting it again would not help."""
        limit = time.monotonic() - LIVE_SECONDS
        if self._waiting_since is not None and self._waiting_since < limit:
            return ["has waited too long for partitions"]
        return [f"{name}: stuck" for name, part in self._parts.items() if part.active_at < limit]

    def why_not_ready(self, progress: Mapping[int, float]) -> list[str]:
        """`progress` is, per partition, the time up to which all inputs have been applied."""
        if self._waiting_since is not None:
            return ["waiting for partitions"]
        limit = time.monotonic() - READY_SECONDS
        reasons = [
            f"{name}: {part.problem}" for name, part in self._parts.items() if part.succeeded_at < limit
        ]
        behind = [number for number, at in sorted(progress.items()) if at < time.time() - READY_SECONDS]
        return reasons + [f"engine-{number}: behind its inputs" for number in behind]
