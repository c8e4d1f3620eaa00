"""Holds what the parts of a running Ebbtide share, and restarts a part that fails."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ..engine.state.cache import UnpackedLimit
from .health import Health
from .logs import AlarmLog
from .metrics import Metrics
from .partition_state import PartitionState
from .settings import RuntimeSettings

TURN_SECONDS = 0.02
_REBALANCE_POLL_SECONDS = 0.1
_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 4.0

Runner = Callable[[Callable[[], Any]], Awaitable[Any]]
"""Does a piece of work, and gives its result."""

_log = logging.getLogger(__name__)


async def run_here(work: Callable[[], Any]) -> Any:
    """A `Runner` that works on the event loop."""
    return work()


async def in_turns(
    steps: Iterator[None],
    run: Runner,
    after_turn: Callable[[], None] = lambda: None,
    *,
    seconds: float = TURN_SECONDS,
) -> float:
    """Do long work a little at a time, so that other parts and the health probes get their turn.

    Returns the seconds that the work itself took.
    """
    worked = 0.0

    def take_turn() -> bool:
        nonlocal worked
        started = time.monotonic()
        has_more = any(time.monotonic() > started + seconds for _ in steps)
        worked += time.monotonic() - started
        return has_more

    while await run(take_turn):
        after_turn()
        await asyncio.sleep(0)
    return worked


@dataclass(kw_only=True)
class Supervisor:
    settings: RuntimeSettings
    partitions: int
    states: dict[int, PartitionState]
    metrics: Metrics
    health: Health
    run_engine: Runner = run_here
    turn_seconds: Callable[[], float] = lambda: TURN_SECONDS
    alarms: AlarmLog = field(default_factory=AlarmLog)
    unpacked: UnpackedLimit = field(default_factory=UnpackedLimit)
    rebalancing: bool = False

    passing_failures: ClassVar[tuple[type[BaseException], ...]] = ()

    def release(self, partition: int) -> None:
        if state := self.states.pop(partition, None):
            state.release()
        self.metrics.journal_lag.remove(partition)
        self.metrics.recovery_seconds.remove(partition)

    async def keep_running(self, part: str, run: Callable[[], Awaitable[None]], stop: asyncio.Event) -> None:
        """Restart the part after a failure that may pass, such as being fenced. Raise any other."""
        pause = _FIRST_PAUSE_SECONDS
        while not stop.is_set():
            if self.rebalancing:  # a start would fence whoever has been given the partition meanwhile
                await asyncio.sleep(_REBALANCE_POLL_SECONDS)
                continue
            try:
                await run()
            except self.passing_failures as error:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise
                if stop.is_set() or self.rebalancing:  # as when the next owner has been quicker
                    continue
                cause = str(error) or type(error).__name__
                pause = (
                    _FIRST_PAUSE_SECONDS
                    if self.health.note_failure(part, cause)
                    else min(2 * pause, _LONGEST_PAUSE_SECONDS)
                )
                self.metrics.restarts.labels(part).inc()
                _log.warning("starting again", extra={"part": part, "cause": cause})
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), pause)
