"""Reads and administers the cluster through librdkafka, which shares no code with the worker's client."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
)

from tests.chaos.patience import PATIENCE_SECONDS, wait_for
from tests.support import Topics


class Stored(NamedTuple):
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None


class Reader:
    """Follows a topic from its start, and rides out a broker's absence."""

    def __init__(self, topics: Topics, name: str, isolation: str = "read_committed") -> None:
        options = {
            "group.id": "unused",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "isolation.level": isolation,
            "fetch.wait.max.ms": 200,
            "reconnect.backoff.max.ms": 1000,
            "log_level": 0,
        }
        self.ends: dict[int, int] = {}
        """Where each partition last ran out of records."""
        self._partitions = wait_for(lambda: topics.partitions(name), f"the topic {name}")
        self._consumer = Consumer(topics.config | options)
        topic = topics.settings.topic(name)
        self._consumer.assign([TopicPartition(topic, it, OFFSET_BEGINNING) for it in self._partitions])

    def take(self) -> list[Stored]:
        """What has arrived since the last call."""
        records = []
        for it in self._consumer.consume(1_000_000, 0):
            if not it.error():
                records.append(Stored(it.partition(), it.offset(), it.key(), it.value()))
            elif it.error().code() == KafkaError._PARTITION_EOF:
                self.ends[it.partition()] = it.offset()
        return records

    def take_all(self) -> list[Stored]:
        records: list[Stored] = []
        wait_for(lambda: records.extend(self.take()) or len(self.ends) == len(self._partitions), "the end")
        return records

    def close(self) -> None:
        self._consumer.close()


def _until_done(
    topics: Topics, request: Callable[[AdminClient], dict[object, Future]], what: str, *as_good: int
) -> None:
    """Asks again after an error, unless its code says that the work is done already.

    Each try has a new client, since an old one may remember a coordinator that has moved.
    """

    def is_done() -> bool:
        admin = AdminClient(topics.config)
        errors = [future.exception() for future in request(admin).values()]
        if refusals := [error for error in errors if error and error.args[0].code() not in as_good]:
            print(f"waiting for {what}: {refusals[0]}", file=sys.stderr)
            time.sleep(1)
        return not refusals

    wait_for(is_done, what)


def configure(topics: Topics, name: str, config: dict[str, str]) -> None:
    entries = [ConfigEntry(*item, incremental_operation=AlterConfigOpType.SET) for item in config.items()]
    resource = ConfigResource("topic", topics.settings.topic(name), incremental_configs=entries)
    _until_done(topics, lambda it: it.incremental_alter_configs([resource]), f"new settings for {name}")


def add_partition(topics: Topics, name: str) -> int:
    """The new partition's number."""
    number = len(topics.partitions(name))
    request = [NewPartitions(topics.settings.topic(name), number + 1)]
    _until_done(
        topics, lambda it: it.create_partitions(request), "a partition", KafkaError.INVALID_PARTITIONS
    )
    return number


def delete_topic(topics: Topics, name: str) -> None:
    request = [topics.settings.topic(name)]
    _until_done(topics, lambda it: it.delete_topics(request), "a deletion", KafkaError.UNKNOWN_TOPIC_OR_PART)


def create_topic(topics: Topics, name: str, partitions: int) -> None:
    request = [NewTopic(topics.settings.topic(name), partitions)]
    _until_done(topics, lambda it: it.create_topics(request), "a topic", KafkaError.TOPIC_ALREADY_EXISTS)
    wait_for(lambda: len(topics.partitions(name)) == partitions, f"the topic {name}")


def groups(topics: Topics) -> set[str]:
    return {it.group_id for it in topics.admin.list_consumer_groups().result().valid}


def delete_group(topics: Topics, name: str) -> None:
    """The broker refuses until its members have gone. A try that timed out may have done the work."""
    request, gone = [topics.settings.topic(name)], KafkaError.GROUP_ID_NOT_FOUND
    _until_done(
        topics, lambda it: it.delete_consumer_groups(request), f"the group {name} to be deleted", gone
    )


def abort_by_fencing(topics: Topics, name: str) -> None:
    """Leaves a record and its abort marker, as a worker does that dies in a checkpoint."""
    topic = topics.settings.topic(name)
    dying, successor = (Producer(topics.config | {"transactional.id": topic}) for _ in range(2))
    dying.init_transactions(PATIENCE_SECONDS)
    dying.begin_transaction()
    dying.produce(topic, b"aborted", b"key")
    assert dying.flush(PATIENCE_SECONDS) == 0
    successor.init_transactions(PATIENCE_SECONDS)


def is_in_sync(topics: Topics) -> bool:
    try:
        found = topics.admin.list_topics(timeout=5).topics.values()
    except KafkaException:
        return False
    return all(len(it.isrs) == len(it.replicas) for topic in found for it in topic.partitions.values())
