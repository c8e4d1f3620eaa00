"""Writes a checkpoint as one Kafka transaction.

1. Begin. 2. Send the outputs, the changed state and the position. 3. Wait until the broker has them all.
4. Commit. A failure before 4 leaves a transaction that the next owner aborts by starting its producer; it
then recovers the previous checkpoint and makes the same outputs again. After 4 it recovers this one.
"""

import zlib
from collections import defaultdict
from functools import cache

from aiokafka import AIOKafkaProducer
from aiokafka.errors import IllegalOperation

from ...runtime.partition_state import Checkpoint
from ..kafka.delivery import Records, send
from .supervisor import RestartNeeded, WorkerSupervisor


def records_of(
    supervisor: WorkerSupervisor, partition: int, checkpoint: Checkpoint, status: bytes | None
) -> Records:
    topic, topics = supervisor.settings.topic, supervisor.layout.topics
    records: Records = defaultdict(list)

    @cache
    def place_of(name: str) -> tuple[str, int]:
        return topic(name), topics[topic(name)].partitions

    def add(name: str, key: bytes, value: bytes) -> None:
        full_name, partitions = place_of(name)
        records[full_name, zlib.crc32(key) % partitions].append((key, value))

    for name, _, key, value in checkpoint.outputs:
        add(name, key, value)
    if status:
        add("status", b"%d" % partition, status)
    if checkpoint.changes:
        records[topic("state"), partition] = [*checkpoint.changes]
    return records


async def commit(producer: AIOKafkaProducer, records: Records) -> None:
    try:
        await producer.begin_transaction()
        await send(producer, records)  # aiokafka would commit around a failed batch
        await producer.commit_transaction()
    except (AssertionError, IllegalOperation):  # how aiokafka refuses a producer that has been fenced
        raise RestartNeeded("the transaction was refused") from None
