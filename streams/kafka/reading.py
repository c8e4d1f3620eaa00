"""Reads topics up to their present ends, without joining a group or creating anything."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from ...models.errors import EbbtideError
from ...runtime.fetched import FetchedRecord
from ..settings import Settings
from .clients import reader
from .metadata import describe_topics, partitions_of

STALL_SECONDS = 45.0
"""Without a broker a consumer waits for ever, so reading fails after this long without progress."""

_log = logging.getLogger(__name__)


async def read_topics(
    settings: Settings, topics: Sequence[str], last: int | None = None
) -> dict[str, list[FetchedRecord]]:
    """The committed records of each topic that exists: all, or those in each partition's `last` offsets."""
    with explaining_read_errors(topics):
        async with reader(settings) as consumer:
            described = await describe_topics(consumer, topics)
            spans = await offset_spans(consumer, partitions_of(described), last)
            found: dict[TopicPartition, list[FetchedRecord]] = {place: [] for place in sorted(spans)}
            async for partition, records in read_spans(consumer, spans):
                found[partition] += records
    return {name: [it for place in found if place.topic == name for it in found[place]] for name in described}


async def offset_spans(
    consumer: AIOKafkaConsumer, partitions: Sequence[TopicPartition], last: int | None = None
) -> dict[TopicPartition, range]:
    """The offsets that each partition holds now, or the `last` of them."""
    if not partitions:
        return {}
    async with asyncio.timeout(STALL_SECONDS):
        starts, ends = await consumer.beginning_offsets(partitions), await consumer.end_offsets(partitions)
    return {it: range(max(starts[it], ends[it] - last if last else 0), ends[it]) for it in partitions}


async def whole_span(settings: Settings, partition: TopicPartition) -> range:
    """Up to the true end, not the stable one, in case the last commit is still being written out."""
    async with reader(settings, isolation_level="read_uncommitted") as uncommitted:
        return (await offset_spans(uncommitted, [partition]))[partition]


async def read_spans(
    consumer: AIOKafkaConsumer, spans: Mapping[TopicPartition, range]
) -> AsyncGenerator[tuple[TopicPartition, list[FetchedRecord]], None]:
    """The committed records at those offsets, in batches. This replaces the consumer's assignment."""
    if not (unread := {partition: span.start for partition, span in spans.items() if span}):
        return
    consumer.assign(list(unread))
    for partition, start in unread.items():
        consumer.seek(partition, start)
    while unread:
        async with asyncio.timeout(STALL_SECONDS):
            # The position, unlike the last record's offset, also passes transaction markers.
            positions = unread
            while positions == unread:
                batches = await consumer.getmany(timeout_ms=100, max_records=10_000)
                positions = {partition: await consumer.position(partition) for partition in unread}
        unread = {partition: at for partition, at in positions.items() if at < spans[partition].stop}
        consumer.pause(*positions.keys() - unread.keys())
        for partition, records in batches.items():
            if wanted := [it for it in records if it.offset < spans[partition].stop]:
                yield partition, wanted


def json_object(record: FetchedRecord) -> dict[str, Any] | None:
    """A record of an output topic. None for a tombstone, or for something that Ebbtide did not write."""
    with suppress(orjson.JSONDecodeError):
        if isinstance(content := orjson.loads(record.value or b"null"), dict):
            return content
    if record.value is not None:
        _log.warning("skipped a record of %s that is not a JSON object", record.topic)
    return None


@contextmanager
def explaining_read_errors(topics: Iterable[str]) -> Iterator[None]:
    try:
        yield
    except (KafkaError, TimeoutError) as error:
        raise EbbtideError(f"cannot read {', '.join(topics)}: {str(error) or 'no answer'}") from None
