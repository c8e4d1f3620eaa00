"""Bookmarks kept as a group's offsets."""

import asyncio

import pytest
from aiokafka import AIOKafkaClient, TopicPartition
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    GroupLoadInProgressError,
    NotCoordinatorForGroupError,
)
from aiokafka.protocol.commit import OffsetFetchRequest, OffsetFetchResponse_v3

from ebbtide.runtime.fetched import Bookmark
from ebbtide.streams.kafka.clients import reader
from ebbtide.streams.kafka.groups import commit_bookmarks, committed_bookmarks
from ebbtide.streams.kafka.metadata import describe_topics

BOOKMARK = Bookmark(8, 7, 0, 1000)


def read_back_after(refusals, settings, topics, monkeypatch):
    """The coordinator first answers with each refusal, as a restarted one does: a code and no topics."""
    place, group, send = (
        TopicPartition(settings.topic("some"), 0),
        settings.topic("group"),
        AIOKafkaClient.send,
    )
    topics.create("some", 1)

    async def refusing(client, node, request, **options):
        if refusals and isinstance(request, OffsetFetchRequest):
            return OffsetFetchResponse_v3(0, [], refusals.pop().errno)
        return await send(client, node, request, **options)

    async def run():
        async with reader(settings, group_id=group) as consumer:
            described = await describe_topics(consumer, [place.topic])
            consumer.assign([place])
            await commit_bookmarks(consumer, {place: BOOKMARK}, described)
        monkeypatch.setattr(AIOKafkaClient, "send", refusing)
        return (await committed_bookmarks(settings, group, [place], described)).get(place)

    return asyncio.run(run())


def test_a_coordinator_that_is_not_ready_is_waited_for(settings, topics, monkeypatch):
    refusals = [GroupLoadInProgressError, NotCoordinatorForGroupError]
    assert read_back_after(refusals, settings, topics, monkeypatch) == BOOKMARK
    assert not refusals


def test_a_lasting_refusal_is_not_taken_for_a_group_without_offsets(settings, topics, monkeypatch):
    with pytest.raises(GroupAuthorizationFailedError):
        read_back_after([GroupAuthorizationFailedError], settings, topics, monkeypatch)
