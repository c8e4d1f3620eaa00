"""Follows output topics without a consumer group, and hands each committed record to a callback."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from ..runtime.backend import Consume
from ..runtime.fetched import FetchedRecord
from .kafka.clients import reader
from .kafka.metadata import TopicInfo, describe_topics, partitions_of
from .kafka.reading import explaining_read_errors, json_object, offset_spans, read_spans
from .settings import Settings

STATE_TOPICS = ("scores", "status")
"""Compacted, so read from the start. Any other topic is read from a recent point."""
RECENT_RECORDS = 2000
"""How far back that point lies, in each partition."""

_METADATA_SECONDS = 5.0
_METADATA_SECONDS_WHILE_MISSING = 0.5

_log = logging.getLogger(__name__)


@asynccontextmanager
async def follow(
    settings: Settings, consume: Consume, topics: Sequence[str] = STATE_TOPICS
) -> AsyncIterator[None]:
    """Call `consume(topic, record)` while the block runs. It is entered once the backlog has been read.

    Topics are named without their prefix. A missing one is not created, and is picked up when it appears.
    """
    async with reader(settings) as consumer:
        follower = _Follower(consumer, {settings.topic(name): name for name in topics}, consume)
        await follower.start()
        async with _running(asyncio.create_task(follower.run())):
            yield


@asynccontextmanager
async def _running(task: "asyncio.Task[None]") -> AsyncIterator[None]:
    """If the task fails, so does the block: nobody must go on answering from records that have stopped."""
    owner = asyncio.current_task()
    assert owner is not None
    task.add_done_callback(lambda _: task.cancelled() or owner.cancel())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()


class _Follower:
    def __init__(self, consumer: AIOKafkaConsumer, names: dict[str, str], consume: Consume) -> None:
        self._consumer = consumer
        self._names = names
        self._consume = consume
        self._topics: dict[str, TopicInfo] = {}
        self._positions: dict[TopicPartition, int] = {}

    async def start(self) -> None:
        """Read the backlog."""
        with explaining_read_errors(self._names):
            self._topics = await describe_topics(self._consumer, self._names)
            spans = await self._spans(partitions_of(self._topics))
            async for partition, records in read_spans(self._consumer, spans):
                self._deliver(partition, records)
                await asyncio.sleep(0)
        self._assign({partition: span.stop for partition, span in spans.items()})

    async def run(self) -> None:
        while True:
            try:
                missing = len(self._topics) < len(self._names)
                await self._read_for(_METADATA_SECONDS_WHILE_MISSING if missing else _METADATA_SECONDS)
                await self._find_partitions()
            except (KafkaError, TimeoutError) as error:
                _log.warning("cannot read from Kafka, and will keep trying: %r", error)
                await asyncio.sleep(_METADATA_SECONDS_WHILE_MISSING)

    async def _find_partitions(self) -> None:
        """Take up new partitions, and start again on a topic that was deleted and made anew."""
        known, topics = self._topics, await describe_topics(self._consumer, self._names)
        if topics == known:
            return
        same = {name for name in known.keys() & topics.keys() if known[name].id == topics[name].id}
        kept = {partition: offset for partition, offset in self._positions.items() if partition.topic in same}
        new = await self._spans([partition for partition in partitions_of(topics) if partition not in kept])
        self._topics = topics
        self._assign(kept | {partition: span.start for partition, span in new.items()})

    def _assign(self, positions: dict[TopicPartition, int]) -> None:
        self._positions = positions
        self._consumer.assign(list(positions))
        for partition, offset in positions.items():
            self._consumer.seek(partition, offset)

    async def _spans(self, partitions: list[TopicPartition]) -> dict[TopicPartition, range]:
        return {
            partition: span if self._names[partition.topic] in STATE_TOPICS else span[-RECENT_RECORDS:]
            for partition, span in (await offset_spans(self._consumer, partitions)).items()
        }

    async def _read_for(self, seconds: float) -> None:
        clock = asyncio.get_running_loop().time
        until = clock() + seconds
        while clock() < until:
            await (self._read() if self._positions else asyncio.sleep(seconds))

    async def _read(self) -> None:
        batches = await self._consumer.getmany(timeout_ms=200, max_records=200)
        for partition, records in batches.items():
            self._deliver(partition, records)
            self._positions[partition] = records[-1].offset + 1
        await asyncio.sleep(0)  # a backlog must not starve requests

    def _deliver(self, partition: TopicPartition, records: list[FetchedRecord]) -> None:
        for record in records:
            if (content := json_object(record)) is not None:
                self._consume(self._names[partition.topic], content)
