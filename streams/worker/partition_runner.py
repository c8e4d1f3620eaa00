"""Owns one journal partition: fences the last owner, recovers, then applies records and checkpoints."""

import asyncio
import logging
import os
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial

import orjson
from aiokafka import TopicPartition
from aiokafka.errors import InvalidTransactionTimeout

from ...engine.records import status_record
from ...models.errors import EbbtideError
from ..kafka.clients import producer, reader
from ..kafka.delivery import BATCH_BYTES
from ..kafka.metadata import describe_topics
from ..kafka.reading import offset_spans, read_spans
from ..kafka.tail import Bookmark, Tail
from .checkpoint import commit, records_of
from .metrics import OutputCounts
from .pace import CheckpointPace
from .partition_state import Checkpoint, PartitionState
from .supervisor import STEP_SECONDS, RestartNeeded, Supervisor

_STATUS_SECONDS = 2.0
_HEARTBEAT_SECONDS = 4.0
"""How overdue a status record may be. Readers give a worker up after 15 s without one."""
_IDLE_SECONDS = 0.5
_BATCH_RECORDS = 64

_log = logging.getLogger(__name__)


class PartitionRunner:
    """Runs until it is stopped or Kafka fails. The next run starts from the last checkpoint."""

    def __init__(self, supervisor: Supervisor, partition: int) -> None:
        self._supervisor = supervisor
        self._settings = supervisor.settings
        self._partition = partition
        self._name = f"engine-{partition}"
        self._journal = TopicPartition(supervisor.settings.topic("journal"), partition)
        self._pace = CheckpointPace(supervisor.settings.checkpoint_seconds)
        self._status_due = 0.0
        self._has_read = True
        """Whether anything was applied or recovered since the last checkpoint."""
        self._committed_status: Callable[[], bytes] | None = None

    async def run(self, stop: asyncio.Event) -> None:
        supervisor, name = self._supervisor, self._name
        async with AsyncExitStack() as stack:
            stack.callback(supervisor.release, self._partition)
            async with asyncio.timeout(STEP_SECONDS):
                # Starting the producer fences the last owner, so it must come before reading the state.
                await self._start_producer(stack)
                self._consumer = await stack.enter_async_context(
                    reader(self._settings, auto_offset_reset="none")
                )
            await self._recover()
            while not stop.is_set():
                await self._read()
                if self._is_checkpoint_due():
                    await self._checkpoint()
                    supervisor.health.note_success(name)
                elif time.monotonic() > self._status_due + _HEARTBEAT_SECONDS:
                    await self._repeat_status()
            await self._checkpoint()

    async def _start_producer(self, stack: AsyncExitStack) -> None:
        timeout = self._settings.transaction_timeout_seconds
        writer = producer(
            self._settings,
            transactional_id=self._settings.topic(self._name),
            transaction_timeout_ms=int(1000 * timeout),
            max_batch_size=BATCH_BYTES,
        )
        try:
            self._producer = await stack.enter_async_context(writer)
        except InvalidTransactionTimeout:
            raise EbbtideError(
                f"the broker's transaction.max.timeout.ms is under {timeout:g} s; "
                "lower transaction_timeout_seconds"
            ) from None

    async def _recover(self) -> None:
        started, supervisor = time.monotonic(), self._supervisor
        await self._load_table()
        stored = supervisor.table.partition(self._partition)
        self._state = await supervisor.engine_agent.run(
            partial(PartitionState, self._settings, supervisor.layout.partitions, stored, supervisor.unpacked)
        )
        supervisor.states[self._partition] = self._state
        async with asyncio.timeout(STEP_SECONDS):
            await self._seek_journal()
        seconds = time.monotonic() - started
        supervisor.metrics.recovery_seconds.labels(self._partition).set(seconds)
        _log.info(
            "recovered",
            extra={"partition": self._partition, "keys": len(stored), "seconds": round(seconds, 2)},
        )

    async def _load_table(self) -> None:
        changelog = TopicPartition(self._settings.topic("state"), self._partition)
        # The true end, not the stable one, in case the last commit is still being written out.
        async with reader(self._settings, isolation_level="read_uncommitted") as uncommitted:
            spans = await offset_spans(uncommitted, [changelog])
        async with reader(self._settings, max_partition_fetch_bytes=8 * 1024 * 1024) as consumer:
            async for _, records in read_spans(consumer, spans):
                changes = [(it.key, it.value) for it in records if it.key]
                self._supervisor.table.apply_changes(self._partition, changes)
                self._supervisor.health.note_activity(self._name)

    async def _seek_journal(self) -> None:
        position, journal = self._state.position, self._journal
        topics = await describe_topics(self._consumer, [journal.topic])
        if not topics:
            raise RestartNeeded(f"{journal.topic} is gone")
        bookmark: Bookmark | None = Bookmark(
            position.offset, position.offset - 1, position.epoch, position.timestamp
        )
        if position.journal_id != topics[journal.topic].id:
            position.journal_id, bookmark = topics[journal.topic].id, None
        self._tail = Tail(self._consumer, topics)
        await self._tail.start({journal: bookmark})
        self._note_position()

    async def _read(self) -> None:
        now = time.monotonic()
        wait = self._pace.seconds_to_wait(now)
        if not self._has_read:
            wait = max(wait, min(self._status_due - now, _IDLE_SECONDS))
        async with asyncio.timeout(STEP_SECONDS):
            batches = await self._tail.fetch(int(1000 * wait) + 1, _BATCH_RECORDS)
        if records := [(record.offset, record.value) for record in batches.get(self._journal, ())]:
            if not self._has_read:
                self._pace.note_idle(time.monotonic())
            await self._supervisor.in_turns(
                self._name, self._state.applying(records), self._supervisor.engine_agent.run
            )
            self._pace.note_read(time.monotonic(), sum(len(value or b"") for _, value in records))
            self._has_read = True
        self._note_position()

    def _note_position(self) -> None:
        position, bookmark = self._state.position, self._tail.bookmarks[self._journal]
        position.offset, position.epoch = bookmark.offset, bookmark.last_epoch
        position.timestamp = bookmark.last_timestamp
        self._supervisor.report_losses(self._tail.take_losses())

    def _is_checkpoint_due(self) -> bool:
        state = self._state
        lag, unsaved = time.time() - state.progress, state.engine.unsaved_conversations
        return self._pace.is_due(time.monotonic(), lag, unsaved, state.unsent_outputs)

    async def _checkpoint(self) -> None:
        started, supervisor = time.monotonic(), self._supervisor
        status_is_due = started >= self._status_due
        if not (status_is_due or self._has_read):
            return
        self._has_read = False
        steps = self._state.preparing_checkpoint()
        busy = await supervisor.in_turns(self._name, steps, supervisor.engine_agent.run)
        prepared = time.monotonic()
        status = self._status() if status_is_due else None
        checkpoint = self._state.take_checkpoint(even_if_idle=status_is_due)
        if checkpoint is None:
            return
        records = records_of(supervisor, self._partition, checkpoint, status and status())
        sent = Counter((output.topic, output.kind) for output in checkpoint.outputs)
        # Only the alarms are needed afterwards. The rest are freed as they are sent.
        checkpoint.outputs[:] = [output for output in checkpoint.outputs if output.kind == "fit"]
        busy += time.monotonic() - prepared
        async with asyncio.timeout(STEP_SECONDS):
            await commit(self._producer, records)
        supervisor.table.apply_changes(self._partition, checkpoint.changes)
        if status:
            self._committed_status, self._status_due = status, started + _STATUS_SECONDS
        self._pace.note_checkpoint(started, busy, ended := time.monotonic())
        self._report(checkpoint, sent, ended - started)

    def _report(self, checkpoint: Checkpoint, sent: OutputCounts, seconds: float) -> None:
        metrics = self._supervisor.metrics
        metrics.count_checkpoint(checkpoint.tally, sent, seconds)
        end = self._consumer.highwater(self._journal) or 0
        metrics.journal_lag.labels(self._partition).set(max(end - self._state.position.offset, 0))
        self._supervisor.alarms.log_changes(checkpoint.outputs)

    async def _repeat_status(self) -> None:
        """Between the rare checkpoints of a backlog. It shows a live worker, and claims no new progress."""
        if self._committed_status:
            self._status_due, nothing = time.monotonic() + _STATUS_SECONDS, Checkpoint([], [], Counter())
            records = records_of(self._supervisor, self._partition, nothing, self._committed_status())
            async with asyncio.timeout(STEP_SECONDS):
                await commit(self._producer, records)

    def _status(self) -> Callable[[], bytes]:
        """Makes records of the present state, each dated when it is made."""
        record = partial(
            status_record,
            partition=self._partition,
            partitions=self._supervisor.layout.partitions,
            worker=f"{socket.gethostname()}:{os.getpid()}",
            progress=self._state.progress,
            pools=self._state.engine.pool_statuses(),
        )
        return lambda: orjson.dumps(record(at=time.time()))
