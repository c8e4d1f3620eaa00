"""Which `serve` owns the picks and the connector's table on Kafka.

The processes form a group, and the one that is given the only partition of `picks` claims that log. With a
connector it also starts a transactional producer. Both fence the last owner, whose next write fails. A write
comes before each pick is given out, and before each action.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRebalanceListener, TopicPartition
from aiokafka.coordinator.assignors.range import RangePartitionAssignor
from aiokafka.errors import (
    ClusterAuthorizationFailedError,
    GroupAuthorizationFailedError,
    KafkaError,
    TopicAuthorizationFailedError,
)

from ..models.errors import EbbtideError
from ..runtime.backend import NotPermitted, Owner, Unavailable, apply_changes
from .kafka.clients import producer, reader
from .kafka.delivery import BATCH_BYTES, Records
from .kafka.metadata import NotAuthorised, describe_topics
from .kafka.on_demand import OnDemand
from .kafka.reading import offset_spans, read_spans, whole_span
from .kafka.topics import CONNECTOR, CONNECTOR_PROGRESS, PICKS, ensure_picks_topic, ensure_topics
from .pick_log import PickLog
from .settings import Settings
from .worker.checkpoint import commit
from .worker.supervisor import STEP_SECONDS, RestartNeeded

_PROGRESS_FORMAT = 1
_PICK_SECONDS = 10.0
_NEVER_MS = 2**31 - 1
_HANDOVER_SECONDS = 2.0
"""From the end of a session until the next owner is at work."""
_SHORTEST_SESSION_SECONDS = 6.0
"""That a broker allows by default."""
_REFUSALS = (
    NotAuthorised,
    ClusterAuthorizationFailedError,
    GroupAuthorizationFailedError,
    TopicAuthorizationFailedError,
)


class _Seat(ConsumerRebalanceListener):  # type: ignore[misc]
    is_given: bool | None = None
    """None until the group has settled."""

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        self.is_given = None

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self.is_given = bool(assigned)


class KafkaOwnership:
    def __init__(self, settings: Settings, table_reader: OnDemand, writer: OnDemand) -> None:
        self._settings = settings
        self._reader, self._writer = table_reader, writer
        self._place = TopicPartition(settings.topic(CONNECTOR), 0)
        self._table: dict[bytes, bytes] = {}
        self._offset = 0
        self._committing = asyncio.Lock()
        self._seat: _Seat | None = None

    @property
    def is_standing_by(self) -> bool:
        return self._seat is not None and self._seat.is_given is False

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
    async def owning(self, pick_seconds: float) -> AsyncIterator[Owner]:
        settings, enter = self._settings, (stack := AsyncExitStack()).enter_async_context
        place, has_connector = TopicPartition(settings.topic(PICKS), 0), bool(settings.connector.platform)
        async with stack:
            async with _unavailable_on_failure(may_do_without=not has_connector):
                await ensure_picks_topic(settings)
                if has_connector:
                    await ensure_topics(settings)
                log = PickLog(
                    place,
                    await enter(producer(settings)),
                    await enter(reader(settings, fetch_max_wait_ms=50)),
                )
                await self._wait_for_turn(await enter(reader(settings, **self._membership())), place)
                async with asyncio.timeout(STEP_SECONDS):
                    picks = await log.claim(pick_seconds)
                writer = await self._take_table(stack) if has_connector else None
            yield _KafkaOwner(settings, log, picks, writer, self._committing)

    async def _wait_for_turn(self, member: AIOKafkaConsumer, place: TopicPartition) -> None:
        member.subscribe([place.topic], listener=(seat := _Seat()))
        self._seat = seat
        try:
            while not seat.is_given:
                await member.getmany(timeout_ms=50)
        finally:
            self._seat = None
        member.pause(*member.assignment())

    async def _take_table(self, stack: AsyncExitStack) -> AIOKafkaProducer:
        starting = producer(self._settings, transactional_id=self._place.topic, max_batch_size=BATCH_BYTES)
        async with asyncio.timeout(STEP_SECONDS):
            writer = await stack.enter_async_context(starting)
        kept = await whole_span(self._settings, self._place)
        async with self._committing, reader(self._settings) as consumer:
            await self._catch_up(consumer, kept)
        return writer

    def _membership(self) -> dict[str, object]:
        timeout = self._settings.session_timeout_seconds
        session_ms = int(1000 * max(timeout - _HANDOVER_SECONDS, min(timeout, _SHORTEST_SESSION_SECONDS)))
        return {
            "group_id": self._settings.topic(PICKS),
            # Members are ranked by their ids, so the one that came first keeps the partition.
            "client_id": f"ebbtide-{time.time_ns()}",
            "partition_assignment_strategy": [RangePartitionAssignor],
            "session_timeout_ms": session_ms,
            "heartbeat_interval_ms": min(session_ms // 4, 500),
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
    def __init__(
        self,
        settings: Settings,
        log: PickLog,
        picks: Mapping[bytes, bytes],
        writer: AIOKafkaProducer | None,
        committing: asyncio.Lock,
    ) -> None:
        self.picks = picks
        self._topic, self._log, self._writer, self._committing = settings.topic, log, writer, committing

    async def keep_picks(self, changes: Mapping[bytes, bytes | None]) -> None:
        async with _unavailable_on_failure(), asyncio.timeout(_PICK_SECONDS):
            await self._log.append(changes)

    async def commit(self, changes: Mapping[bytes, bytes | None]) -> None:
        await self._commit({(self._topic(CONNECTOR), 0): [*changes.items()]})

    async def note_progress(self, at: float) -> None:
        record = orjson.dumps({"format": _PROGRESS_FORMAT, "at": at})
        await self._commit({(self._topic(CONNECTOR_PROGRESS), 0): [(b"progress", record)]})

    async def _commit(self, records: Records) -> None:
        async with self._committing, _unavailable_on_failure(), asyncio.timeout(STEP_SECONDS):
            await commit(self._writer, records)


@asynccontextmanager
async def _unavailable_on_failure(*, may_do_without: bool = False) -> AsyncIterator[None]:
    try:
        yield
    except (KafkaError, OSError, EbbtideError, RestartNeeded) as error:
        if may_do_without and isinstance(error, _REFUSALS):  # as under the ACLs of an earlier release
            raise NotPermitted(f"{error}; grant it the topic and the group `{PICKS}`") from None
        raise Unavailable(f"Kafka: {str(error) or type(error).__name__}") from None
