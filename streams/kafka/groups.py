"""Bookmarks kept as a consumer group's offsets, by readers that assign themselves their partitions."""

import asyncio
from collections.abc import Mapping, Sequence

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError, for_code
from aiokafka.protocol.commit import OffsetFetchRequest

from ...runtime.fetched import Bookmark
from ..settings import Settings
from .clients import admin
from .internals import network_client
from .metadata import RETRY_SECONDS, TopicInfo


async def committed_bookmarks(
    settings: Settings, group: str, partitions: Sequence[TopicPartition], topics: Mapping[str, TopicInfo]
) -> dict[TopicPartition, Bookmark]:
    """Offsets that were committed for an earlier topic of the same name give a bookmark at 0."""
    if not partitions:
        return {}
    bookmarks = {}
    for partition, (offset, metadata) in (await _offsets(settings, group, partitions)).items():
        topic_id, *last = (metadata or "").split(":")
        if offset >= 0:
            is_same = topic_id in ("", topics[partition.topic].id)
            bookmarks[partition] = Bookmark(offset, *map(int, last)) if is_same else Bookmark(0)
    return bookmarks


async def commit_bookmarks(
    consumer: AIOKafkaConsumer, bookmarks: Mapping[TopicPartition, Bookmark], topics: Mapping[str, TopicInfo]
) -> None:
    offsets = {
        partition: (offset, ":".join(map(str, (topics[partition.topic].id, *last))))
        for partition, (offset, *last) in bookmarks.items()
    }
    if offsets:
        await consumer.commit(offsets)


async def _offsets(
    settings: Settings, group: str, partitions: Sequence[TopicPartition]
) -> dict[TopicPartition, tuple[int, str]]:
    """A new or restarting broker has no coordinator for a moment. The caller limits the wait."""
    async with admin(settings) as client:
        while True:
            try:
                return await _ask_coordinator(client, group, partitions)
            except KafkaError as error:
                if not error.retriable:
                    raise
            await asyncio.sleep(RETRY_SECONDS)


async def _ask_coordinator(
    client: AIOKafkaAdminClient, group: str, partitions: Sequence[TopicPartition]
) -> dict[TopicPartition, tuple[int, str]]:
    """aiokafka's own method takes "still loading" and "not the coordinator" for a group without offsets."""
    numbers: dict[str, list[int]] = {}
    for topic, number in partitions:
        numbers.setdefault(topic, []).append(number)
    request = OffsetFetchRequest(group, list(numbers.items()))
    response = await network_client(client).send(await client.find_coordinator(group), request)
    if response.error_code:
        raise for_code(response.error_code)(group)
    offsets = {}
    for topic, answers in response.topics:
        for number, offset, metadata, code in answers:
            if code:
                raise for_code(code)(topic)
            offsets[TopicPartition(topic, number)] = offset, metadata
    return offsets
