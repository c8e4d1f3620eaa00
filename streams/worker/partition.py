"""One journal partition on Kafka: the runtime's journal and store, and the fencing of the last owner."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import InvalidTransactionTimeout

from ...models.errors import EbbtideError
from ...runtime.fetched import Bookmark
from ...runtime.partition_runner import PartitionRunner
from ...runtime.partition_state import Checkpoint, Position
from ..kafka.clients import producer, reader
from ..kafka.delivery import BATCH_BYTES
from ..kafka.metadata import describe_topics
from ..kafka.reading import read_spans, whole_span
from ..kafka.tail import Tail
from ..settings import Settings
from .checkpoint import commit, records_of
from .supervisor import STEP_SECONDS, RestartNeeded, WorkerSupervisor

_BATCH_RECORDS = 64


async def run_partition(supervisor: WorkerSupervisor, partition: int, stop: asyncio.Event) -> None:
    settings = supervisor.settings
    async with AsyncExitStack() as stack:
        async with asyncio.timeout(STEP_SECONDS):
            # Starting the producer fences the last owner, so it must come before reading the state.
            writer = await _start_producer(settings, partition, stack)
            consumer = await stack.enter_async_context(reader(settings, auto_offset_reset="none"))
        stack.callback(supervisor.table.drop, partition)
        journal, store = (
            _KafkaJournal(supervisor, partition, consumer),
            _KafkaStore(supervisor, partition, writer),
        )
        await PartitionRunner(supervisor, partition, journal, store).run(stop)


async def _start_producer(settings: Settings, partition: int, stack: AsyncExitStack) -> AIOKafkaProducer:
    timeout = settings.transaction_timeout_seconds
    writer = producer(
        settings,
        transactional_id=settings.topic(f"engine-{partition}"),
        transaction_timeout_ms=int(1000 * timeout),
        max_batch_size=BATCH_BYTES,
    )
    try:
        return await stack.enter_async_context(writer)
    except InvalidTransactionTimeout:
        raise EbbtideError(
            f"the broker's transaction.max.timeout.ms is under {timeout:g} s; "
            "lower transaction_timeout_seconds"
        ) from None


class _KafkaJournal:
    def __init__(self, supervisor: WorkerSupervisor, partition: int, consumer: AIOKafkaConsumer) -> None:
        self._supervisor = supervisor
        self._place = TopicPartition(supervisor.settings.topic("journal"), partition)
        self._consumer = consumer

    async def seek(self, position: Position) -> None:
        topic = self._place.topic
        bookmark = Bookmark(position.offset, position.offset - 1, position.epoch, position.timestamp)
        async with asyncio.timeout(STEP_SECONDS):
            if not (topics := await describe_topics(self._consumer, [topic])):
                raise RestartNeeded(f"{topic} is gone")
            is_same, position.journal_id = position.journal_id == topics[topic].id, topics[topic].id
            self._tail = Tail(self._consumer, topics)
            await self._tail.start({self._place: bookmark if is_same else None})
        self.note_position(position)

    async def read(self, wait_seconds: float) -> list[tuple[int, bytes | None]]:
        async with asyncio.timeout(STEP_SECONDS):
            batches = await self._tail.fetch(int(1000 * wait_seconds) + 1, _BATCH_RECORDS)
        return [(record.offset, record.value) for record in batches.get(self._place, ())]

    def note_position(self, position: Position) -> None:
        bookmark = self._tail.bookmarks[self._place]
        position.offset, position.epoch = bookmark.offset, bookmark.last_epoch
        position.timestamp = bookmark.last_timestamp
        self._supervisor.report_losses(self._tail.take_losses())

    def unread_records(self) -> int:
        return max((self._consumer.highwater(self._place) or 0) - self._tail.bookmarks[self._place].offset, 0)


class _KafkaStore:
    def __init__(self, supervisor: WorkerSupervisor, partition: int, writer: AIOKafkaProducer) -> None:
        self._supervisor = supervisor
        self._partition = partition
        self._writer = writer

    async def load(self) -> Mapping[bytes, bytes]:
        settings, table = self._supervisor.settings, self._supervisor.table
        changelog = TopicPartition(settings.topic("state"), self._partition)
        spans = {changelog: await whole_span(settings, changelog)}
        async with reader(settings, max_partition_fetch_bytes=8 * 1024 * 1024) as consumer:
            async for _, records in read_spans(consumer, spans):
                table.apply_changes(self._partition, [(it.key, it.value) for it in records if it.key])
                self._supervisor.health.note_activity(f"engine-{self._partition}")
        return table.partition(self._partition)

    async def commit(self, checkpoint: Checkpoint, status: bytes | None) -> None:
        records = records_of(self._supervisor, self._partition, checkpoint, status)
        checkpoint.outputs.clear()  # so that each is freed as it is sent
        async with asyncio.timeout(STEP_SECONDS):
            await commit(self._writer, records)
        self._supervisor.table.apply_changes(self._partition, checkpoint.changes)
