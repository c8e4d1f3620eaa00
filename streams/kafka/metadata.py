"""Two requests that aiokafka lacks: metadata with topic ids, and the end of a leader epoch.

An id tells a topic from a new one of the same name. Ids come with version 10 of the request (Kafka 2.8).
"""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import (
    KafkaConnectionError,
    KafkaError,
    NotLeaderForPartitionError,
    TopicAuthorizationFailedError,
    UnknownTopicOrPartitionError,
    for_code,
)
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    Array,
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)

from ...models.errors import EbbtideError
from ...runtime.fetched import NO_EPOCH
from .internals import network_client

RETRY_SECONDS = 0.25
_EPOCH_IS_STALE = (74, 75)
"""FENCED_LEADER_EPOCH and UNKNOWN_LEADER_EPOCH: the leader has changed since the metadata was read."""


class NotAuthorised(EbbtideError):
    pass


class Leader(NamedTuple):
    node: int
    epoch: int


@dataclass(frozen=True)
class TopicInfo:
    id: str
    partitions: int
    leaders: Mapping[int, Leader] = field(compare=False)
    replicas: int = field(compare=False)


def partitions_of(topics: Mapping[str, TopicInfo]) -> list[TopicPartition]:
    return [TopicPartition(name, number) for name, it in topics.items() for number in range(it.partitions)]


async def describe_topics(
    client: AIOKafkaConsumer | AIOKafkaAdminClient, topics: Iterable[str]
) -> dict[str, TopicInfo]:
    """Those of the topics that exist. Asking never creates one."""
    link = network_client(client)
    try:
        response = await link.send(await _a_live_broker(link), _Metadata(list(topics)))
    except NotImplementedError:
        raise EbbtideError("this broker is too old: Ebbtide needs Kafka 2.8 or later") from None
    found = {}
    for code, name, high, low, _, partitions, *_ in response.topics:
        if code == TopicAuthorizationFailedError.errno:
            raise NotAuthorised(f"not authorised to describe the topic {name}")
        if code not in (0, UnknownTopicOrPartitionError.errno):
            raise for_code(code)(name)
        if not code:
            leaders = {number: Leader(node, epoch) for _, number, node, epoch, *_ in partitions}
            copies = min((len(replicas) for *_, replicas, _, _, _ in partitions), default=0)
            found[name] = TopicInfo(f"{high % 2**64:016x}{low % 2**64:016x}", len(leaders), leaders, copies)
    return found


async def find_leader(consumer: AIOKafkaConsumer, partition: TopicPartition) -> Leader:
    topic = (await describe_topics(consumer, [partition.topic])).get(partition.topic)
    if topic is None or partition.partition not in topic.leaders:
        raise UnknownTopicOrPartitionError(partition.topic)
    return topic.leaders[partition.partition]


async def end_of_epoch(consumer: AIOKafkaConsumer, partition: TopicPartition, epoch: int) -> int | None:
    """The offset after that leader epoch's last record, or None if the broker cannot tell.

    It waits for the partition to have a leader, so the caller must limit the wait.
    """
    while epoch != NO_EPOCH:
        leader = await find_leader(consumer, partition)
        try:
            return await _ask_leader(network_client(consumer), leader, partition, epoch)
        except NotImplementedError:
            break
        except KafkaError as error:
            if not error.retriable:
                raise
        await asyncio.sleep(RETRY_SECONDS)
    return None


async def _ask_leader(
    link: AIOKafkaClient, leader: Leader, partition: TopicPartition, epoch: int
) -> int | None:
    response = await link.send(leader.node, _EpochEnd(partition, leader.epoch, epoch))
    ((_, ((code, _, _, end),)),) = response.topics
    if code in _EPOCH_IS_STALE:
        raise NotLeaderForPartitionError(partition.topic)
    if code:
        raise for_code(code)(partition.topic)
    return int(end) if end >= 0 else None


async def _a_live_broker(link: AIOKafkaClient) -> int:
    for node in sorted(int(broker.nodeId) for broker in link.cluster.brokers()):
        if await link.ready(node):
            return node
    raise KafkaConnectionError("no broker answers")


_TEXT = CompactString("utf-8")
_TAGS = ("tags", TaggedFields)
_TOPIC_ID = (("id_high", Int64), ("id_low", Int64))
_PARTITIONS = CompactArray(
    ("error_code", Int16),
    *((name, Int32) for name in ("index", "leader", "leader_epoch")),
    *((name, CompactArray(Int32)) for name in ("replicas", "in_sync", "offline")),
    _TAGS,
)


class _MetadataResponse(Response):  # type: ignore[misc]
    API_KEY = 3
    API_VERSION = 10
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", CompactArray(("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS)),
        ("cluster_id", _TEXT),
        ("controller", Int32),
        (
            "topics",
            CompactArray(
                ("error_code", Int16),
                ("name", _TEXT),
                *_TOPIC_ID,
                ("is_internal", Boolean),
                ("partitions", _PARTITIONS),
                ("operations", Int32),
                _TAGS,
            ),
        ),
        ("operations", Int32),
        _TAGS,
    )


class _MetadataV10(RequestStruct):  # type: ignore[misc]
    API_KEY = 3
    API_VERSION = 10
    FLEXIBLE_VERSION = True
    RESPONSE_TYPE = _MetadataResponse
    SCHEMA = Schema(
        ("topics", CompactArray(*_TOPIC_ID, ("name", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_operations", Boolean),
        ("include_topic_operations", Boolean),
        _TAGS,
    )


class _Metadata(Request[_MetadataV10]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, request_struct_class: type[_MetadataV10]) -> _MetadataV10:
        return request_struct_class([(0, 0, name, {}) for name in self._topics], False, False, False, {})


class _EpochEndResponse(Response):  # type: ignore[misc]
    API_KEY = 23
    API_VERSION = 3
    _ENDS = Array(("error_code", Int16), ("partition", Int32), ("epoch", Int32), ("end_offset", Int64))
    SCHEMA = Schema(
        ("throttle_time_ms", Int32), ("topics", Array(("name", String("utf-8")), ("ends", _ENDS)))
    )


class _EpochEndV3(RequestStruct):  # type: ignore[misc]
    API_KEY = 23
    API_VERSION = 3
    RESPONSE_TYPE = _EpochEndResponse
    _EPOCHS = Array(("partition", Int32), ("current_epoch", Int32), ("epoch", Int32))
    SCHEMA = Schema(("replica", Int32), ("topics", Array(("name", String("utf-8")), ("epochs", _EPOCHS))))


class _EpochEnd(Request[_EpochEndV3]):  # type: ignore[misc]
    """OffsetForLeaderEpoch."""

    API_KEY = 23
    _CONSUMER = -1

    def __init__(self, partition: TopicPartition, current_epoch: int, epoch: int) -> None:
        self._topics = [(partition.topic, [(partition.partition, current_epoch, epoch)])]

    def build(self, request_struct_class: type[_EpochEndV3]) -> _EpochEndV3:
        return request_struct_class(self._CONSUMER, self._topics)
