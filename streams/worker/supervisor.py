"""Holds what a worker's parts (intake and the partition runners) share, and restarts a part that fails."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from aiokafka.errors import KafkaError

from ...engine.state.cache import UnpackedLimit
from ..kafka.clients import BrokerUnavailable
from ..kafka.tail import Loss
from ..kafka.topics import TopicLayout
from ..registry import RegistryUnavailable
from ..settings import Settings
from .agent_channel import AgentChannel
from .health import Health
from .intake_batch import InputDecoder
from .logs import AlarmLog
from .metrics import Metrics
from .partition_state import PartitionState
from .table import StateTable

STEP_SECONDS = 45.0
"""aiokafka retries some requests for ever. A step that takes this long starts its part again."""

_TURN_SECONDS = 0.1
_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 4.0

Runner = Callable[[Callable[[], bool]], Awaitable[bool]]

_log = logging.getLogger(__name__)


class RestartNeeded(Exception):
    """Start this part of the worker again from what is committed."""


_PASSING_FAILURES = (
    RestartNeeded,
    KafkaError,
    BrokerUnavailable,
    RegistryUnavailable,
    OSError,
    asyncio.CancelledError,
)


@dataclass
class Supervisor:
    settings: Settings
    layout: TopicLayout
    table: StateTable
    decoder: InputDecoder
    intake_agent: AgentChannel
    engine_agent: AgentChannel
    states: dict[int, PartitionState]
    metrics: Metrics
    health: Health
    alarms: AlarmLog = field(default_factory=AlarmLog)
    unpacked: UnpackedLimit = field(default_factory=UnpackedLimit)
    rebalancing: bool = False

    def release(self, partition: int) -> None:
        if state := self.states.pop(partition, None):
            state.release()
        self.table.drop(partition)
        self.metrics.journal_lag.remove(partition)
        self.metrics.recovery_seconds.remove(partition)

    def report_losses(self, losses: Iterable[Loss]) -> None:
        for loss in losses:
            topic, partition = loss.partition
            facts = {"topic": topic, "partition": partition, "cause": loss.cause, "count": len(loss.offsets)}
            _log.error("records were lost: %s", loss, extra=facts)
            self.metrics.lost_records.labels(topic, loss.cause).inc(len(loss.offsets))

    async def in_turns(self, part: str, steps: Iterator[None], run: Runner) -> float:
        """Do long work a little at a time, so that other parts and the health probes get their turn.

        Returns the seconds that the work itself took.
        """
        worked = 0.0

        def take_turn() -> bool:
            nonlocal worked
            started = time.monotonic()
            has_more = any(time.monotonic() > started + _TURN_SECONDS for _ in steps)
            worked += time.monotonic() - started
            return has_more

        while await run(take_turn):
            self.health.note_activity(part)
        return worked

    async def keep_running(self, part: str, run: Callable[[], Awaitable[None]], stop: asyncio.Event) -> None:
        """Restart the part after a Kafka failure, such as being fenced. Raise any other failure."""
        pause = _FIRST_PAUSE_SECONDS
        while not stop.is_set():
            if self.rebalancing:  # a start would fence whoever has been given the partition meanwhile
                await asyncio.sleep(_TURN_SECONDS)
                continue
            try:
                await run()
            except _PASSING_FAILURES as error:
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
