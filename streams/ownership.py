"""The connector's table on Kafka, and which `serve` owns it.

The processes form a group, and the one that is given the topic's only partition starts a transactional
producer. That fences the last owner, whose next commit fails. A commit comes before each action.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.coordinator.assignors.range import RangePartitionAssignor
from aiokafka.errors import KafkaError

from ..models.errors import EbbtideError
from ..runtime.backend import Owner, Unavailable, apply_changes
from .kafka.clients import producer, reader
from .kafka.delivery import BATCH_BYTES, Records
from .kafka.metadata import describe_topics
from .kafka.on_demand import OnDemand
from .kafka.reading import offset_spans, read_spans, whole_span
from .kafka.topics import CONNECTOR, CONNECTOR_PROGRESS, ensure_topics
from .settings import Settings
from .worker.checkpoint import commit
from .worker.supervisor import STEP_SECONDS, RestartNeeded

_PROGRESS_FORMAT = 1
_NEVER_MS = 2**31 - 1


class KafkaOwnership:
    def __init__(self, settings: Settings, table_reader: OnDemand, writer: OnDemand) -> None:
        self._settings = settings
        self._reader, self._writer = table_reader, writer
        self._place = TopicPartition(settings.topic(CONNECTOR), 0)
        self._table: dict[bytes, bytes] = {}
        self._offset = 0
        self._committing = asyncio.Lock()

    async def read(self) -> Mapping[bytes, bytes]:
        # An open transaction would hide a pause that was put after it began.
        async with self._committing, self._reader.using() as consumer:
            if await describe_topics(consumer, [self._place.topic]):
                await self._catch_up(consumer, (await offset_spans(consumer, [self._place]))[self._place])
        return self._table

    async def put(self, key: bytes, value: bytes) -> None:
        async with self._writer.using() as client:
            await client.send_and_wait(self._place.topic, value, key, partition=0)

    @asynccontextmanager
    async def owning(self) -> AsyncIterator[Owner]:
        settings = self._settings
        async with AsyncExitStack() as stack:
            async with _unavailable_on_failure():
                await ensure_topics(settings)
                member = await stack.enter_async_context(reader(settings, **self._membership()))
                member.subscribe([self._place.topic])
                while self._place not in member.assignment():
                    await member.getmany(timeout_ms=200)
                writer = producer(settings, transactional_id=self._place.topic, max_batch_size=BATCH_BYTES)
                async with asyncio.timeout(STEP_SECONDS):
                    owner = _KafkaOwner(settings, await stack.enter_async_context(writer), self._committing)
                kept = await whole_span(settings, self._place)
                async with self._committing, reader(settings) as consumer:
                    await self._catch_up(consumer, kept)
            yield owner

    def _membership(self) -> dict[str, object]:
        session_ms = int(1000 * self._settings.session_timeout_seconds)
        return {
            "group_id": self._place.topic,
            # Members are ranked by their ids, so the one that came first keeps the partition.
            "client_id": f"ebbtide-{time.time_ns()}",
            "partition_assignment_strategy": [RangePartitionAssignor],
            "session_timeout_ms": session_ms,
            "heartbeat_interval_ms": min(session_ms // 4, 1000),
            "max_poll_interval_ms": _NEVER_MS,
            "auto_offset_reset": "latest",
        }

    async def _catch_up(self, consumer: AIOKafkaConsumer, kept: range) -> None:
        unread = range(max(self._offset, kept.start), kept.stop)
        async for _, records in read_spans(consumer, {self._place: unread}):
            apply_changes(self._table, ((it.key, it.value) for it in records if it.key))
            self._offset = records[-1].offset + 1
        self._offset = kept.stop


class _KafkaOwner:
    def __init__(self, settings: Settings, writer: AIOKafkaProducer, committing: asyncio.Lock) -> None:
        self._topic = settings.topic
        self._writer = writer
        self._committing = committing

    async def commit(self, changes: Mapping[bytes, bytes | None]) -> None:
        await self._commit({(self._topic(CONNECTOR), 0): [*changes.items()]})

    async def note_progress(self, at: float) -> None:
        record = orjson.dumps({"format": _PROGRESS_FORMAT, "at": at})
        await self._commit({(self._topic(CONNECTOR_PROGRESS), 0): [(b"progress", record)]})

    async def _commit(self, records: Records) -> None:
        async with self._committing, _unavailable_on_failure(), asyncio.timeout(STEP_SECONDS):
            await commit(self._writer, records)


@asynccontextmanager
async def _unavailable_on_failure() -> AsyncIterator[None]:
    try:
        yield
    except (KafkaError, OSError, EbbtideError, RestartNeeded) as error:
        raise Unavailable(f"Kafka: {str(error) or type(error).__name__}") from None
