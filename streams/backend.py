"""The way in and out on Kafka, for `ebbtide serve`. Each client connects when it is first needed."""

import asyncio
import heapq
from collections.abc import AsyncIterator, Collection
from contextlib import (
    AbstractContextManager,
    aclosing,
    asynccontextmanager,
    nullcontext,
)
from functools import partial
from itertools import islice
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from prometheus_client import CollectorRegistry, ProcessCollector

from ..engine.events import EVENT_TYPES
from ..runtime.backend import Inputs, Ownership, Page, Place, Unavailable
from ..runtime.fetched import FetchedRecord
from ..runtime.journal import partition_of
from .kafka.clients import producer, reader
from .kafka.delivery import Delivery
from .kafka.metadata import describe_topics, partitions_of
from .kafka.on_demand import OnDemand
from .kafka.reading import json_object, offset_spans, read_spans
from .kafka.topics import CONNECTOR, ensure_topics
from .ownership import KafkaOwnership
from .settings import Settings
from .state_index import StateIndex
from .tools.feed import send_posted

_WATCH_SECONDS = 2.0


class KafkaBackend:
    def __init__(self, settings: Settings) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._settings = settings
        self._writer = OnDemand(self._producer, is_shared=True)
        self._signals, self._states, self._watcher, self._table = (
            OnDemand(partial(reader, settings, fetch_max_wait_ms=50), is_shared=False) for _ in range(4)
        )
        self.ownership: Ownership = KafkaOwnership(settings, self._table, self._writer)
        self._indexes: dict[tuple[str, int], StateIndex] = {}
        self._problems: list[str] = []

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        watching = asyncio.create_task(self._watch())
        try:
            yield
        finally:
            watching.cancel()
            await asyncio.wait([watching])
            await asyncio.gather(
                *(
                    it.close()
                    for it in (self._writer, self._signals, self._states, self._watcher, self._table)
                )
            )

    async def append(self, inputs: Inputs) -> None:
        async with self._writer.using() as client:
            delivery = Delivery(client)
            try:
                await send_posted(delivery, self._settings, inputs)
            finally:
                delivery.abandon()

    def receiving(self) -> AbstractContextManager[None]:
        return nullcontext()  # to the workers, `serve` is one more producer

    def note_refusal(self) -> None:
        """The workers cannot be told. Their silence guard notices a refusal that lasts."""

    async def read_signals(self, topic: str, after: Place | None, limit: int) -> Page:
        async with self._signals.using() as consumer:
            topics = await describe_topics(consumer, [name := self._settings.topic(topic)])
            kept = await offset_spans(consumer, partitions_of(topics))
            topic_id = topics[name].id if topics else ""
            known = after.offsets if after and after.topic_id == topic_id else []
            wanted = [*known, *(span.start for span in islice(kept.values(), len(known), None))]
            offsets = [
                min(max(it, span.start), span.stop) for it, span in zip(wanted, kept.values(), strict=False)
            ]
            missed = offsets != wanted
            unread = [
                await _first_records(consumer, it, range(offsets[it.partition], kept[it].stop), limit)
                for it in kept
            ]
        # Each partition keeps its order, and between them the earlier signal goes first.
        records = list(islice(heapq.merge(*unread, key=_signal_time), limit))
        for record in records:
            offsets[record.partition] = record.offset + 1
        if len(records) < limit:
            offsets = [span.stop for span in kept.values()]
        return Page([it.value or b"" for it in records], Place(topic_id, offsets), missed)

    async def read_state(self, pool: str, keys: Collection[bytes]) -> dict[bytes, bytes]:
        async with self._states.using() as consumer:
            topics = await describe_topics(consumer, [name := self._settings.topic("state")])
            if not topics:
                return {}
            number = partition_of(pool, topics[name].partitions)
            index = self._indexes.setdefault(
                (topics[name].id, number), StateIndex(TopicPartition(name, number))
            )
            return await index.read(consumer, keys)

    def why_not_live(self) -> list[str]:
        return []

    def why_not_ready(self) -> list[str]:
        return self._problems

    @asynccontextmanager
    async def _producer(self) -> AsyncIterator[Any]:
        names = [self._settings.topic(it) for it in (*EVENT_TYPES, "dead-letters")]
        names += [self._settings.topic(CONNECTOR)] if self._settings.connector.platform else []
        async with producer(self._settings) as client:
            if len(await describe_topics(client, names)) < len(names):
                await ensure_topics(self._settings)
            yield client

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            try:
                async with self._watcher.using() as consumer:
                    await describe_topics(consumer, [self._settings.topic("status")])
                self._problems = []
            except Unavailable as error:
                self._problems = [str(error)]


async def _first_records(
    consumer: AIOKafkaConsumer, partition: TopicPartition, span: range, limit: int
) -> list[FetchedRecord]:
    records: list[FetchedRecord] = []
    async with aclosing(read_spans(consumer, {partition: span})) as batches:
        async for _, some in batches:
            records += islice(filter(json_object, some), limit - len(records))
            if len(records) == limit:
                break
    return records


def _signal_time(record: FetchedRecord) -> str:
    return str((json_object(record) or {}).get("at"))
