"""Runs one journal partition: recovers its state, then applies records and checkpoints."""

import asyncio
import logging
import os
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import orjson

from ..engine.records import status_record
from .backend import Journal, Store
from .pace import CheckpointPace
from .partition_state import Checkpoint, PartitionState
from .supervisor import Supervisor, in_turns

_STATUS_SECONDS = 2.0
_EARLY_STATUS_SECONDS, _EARLY_STATUS_SHARE = 0.2, 0.01
"""Routing reads the queue from the status, so news brings it forward, within this share of the time."""
_HEARTBEAT_SECONDS = 4.0
"""How overdue a status record may be. Readers give a worker up after 15 s without one."""
_IDLE_SECONDS = 0.5

_log = logging.getLogger(__name__)


class PartitionRunner:
    """Runs until it is stopped or the backend fails. The next run starts from the last checkpoint."""

    def __init__(self, supervisor: Supervisor, partition: int, journal: Journal, store: Store) -> None:
        self._supervisor = supervisor
        self._partition = partition
        self._name = f"engine-{partition}"
        self._journal = journal
        self._store = store
        self._pace = CheckpointPace(supervisor.settings.checkpoint_seconds)
        self._status_due = self._status_allowed = self._reported_progress = 0.0
        self._has_read = True
        """Whether anything was applied or recovered since the last checkpoint."""
        self._committed_status: Callable[[], bytes] | None = None

    async def run(self, stop: asyncio.Event) -> None:
        try:
            await self._recover()
            while not stop.is_set():
                await self._read()
                if self._is_checkpoint_due():
                    await self._checkpoint()
                    self._supervisor.health.note_success(self._name)
                elif time.monotonic() > self._status_due + _HEARTBEAT_SECONDS:
                    await self._repeat_status()
            await self._checkpoint()
        finally:
            self._supervisor.release(self._partition)

    async def _recover(self) -> None:
        started, supervisor = time.monotonic(), self._supervisor
        stored = await self._store.load()
        self._state: PartitionState = await supervisor.run_engine(
            partial(PartitionState, supervisor.settings, supervisor.partitions, stored, supervisor.unpacked)
        )
        supervisor.states[self._partition] = self._state
        await self._journal.seek(self._state.position)
        seconds = time.monotonic() - started
        supervisor.metrics.recovery_seconds.labels(self._partition).set(seconds)
        _log.info(
            "recovered",
            extra={"partition": self._partition, "keys": len(stored), "seconds": round(seconds, 2)},
        )

    async def _read(self) -> None:
        now = time.monotonic()
        wait = self._pace.seconds_to_wait(now)
        if not self._has_read:
            wait = max(wait, min(self._status_due - now, _IDLE_SECONDS))
        if records := await self._journal.read(wait):
            if not self._has_read:
                self._pace.note_idle(time.monotonic())
            await self._work(self._state.applying(records))
            self._pace.note_read(time.monotonic(), sum(len(value or b"") for _, value in records))
            self._has_read = True
        self._journal.note_position(self._state.position)

    async def _work(self, steps: Iterator[None]) -> float:
        supervisor = self._supervisor
        note_activity = partial(supervisor.health.note_activity, self._name)
        return await in_turns(steps, supervisor.run_engine, note_activity, seconds=supervisor.turn_seconds())

    def _is_checkpoint_due(self) -> bool:
        state = self._state
        lag = time.time() - state.progress - self._supervisor.settings.connector.delay_seconds
        return self._pace.is_due(
            time.monotonic(), lag, state.engine.unsaved_conversations, state.unsent_outputs
        )

    async def _checkpoint(self) -> None:
        started, supervisor = time.monotonic(), self._supervisor
        if self._has_news_for_routing():
            self._status_due = min(self._status_due, self._status_allowed)
        status_is_due = started >= self._status_due
        if not (status_is_due or self._has_read):
            return
        self._has_read = False
        busy = await self._work(self._state.preparing_checkpoint())
        prepared = time.monotonic()
        status = self._status() if status_is_due else None
        status_seconds = time.monotonic() - prepared
        checkpoint = self._state.take_checkpoint(even_if_idle=status_is_due)
        if checkpoint is None:
            return
        sent = Counter((output.topic, output.kind) for output in checkpoint.outputs)
        fits = [output for output in checkpoint.outputs if output.kind == "fit"]
        busy += time.monotonic() - prepared
        await self._store.commit(checkpoint, status and status())
        if status:
            self._committed_status, self._status_due = status, started + _STATUS_SECONDS
            self._status_allowed = started + max(_EARLY_STATUS_SECONDS, status_seconds / _EARLY_STATUS_SHARE)
            self._reported_progress = self._state.progress
        self._pace.note_checkpoint(started, busy, ended := time.monotonic())
        supervisor.metrics.count_checkpoint(checkpoint.tally, sent, ended - started)
        supervisor.metrics.journal_lag.labels(self._partition).set(self._journal.unread_records())
        supervisor.alarms.log_changes(fits)

    def _has_news_for_routing(self) -> bool:
        """A connector that assigns also waits to hear that its last round has been applied."""
        assigns = "assign" in self._supervisor.settings.connector.actions
        has_progressed = assigns and self._state.progress > self._reported_progress
        return self._state.engine.take_queue_news() or has_progressed

    async def _repeat_status(self) -> None:
        """Between the rare checkpoints of a backlog. It shows a live worker, and claims no new progress."""
        if self._committed_status:
            self._status_due = time.monotonic() + _STATUS_SECONDS
            await self._store.commit(Checkpoint([], [], Counter()), self._committed_status())

    def _status(self) -> Callable[[], bytes]:
        """Makes records of the present state, each dated when it is made."""
        record = partial(
            status_record,
            partition=self._partition,
            partitions=self._supervisor.partitions,
            worker=f"{socket.gethostname()}:{os.getpid()}",
            progress=self._state.progress,
            sync_seconds=self._supervisor.settings.connector.delay_seconds,
            pools=self._state.engine.pool_statuses(),
        )
        return lambda: orjson.dumps(record(at=time.time()))
