"""Runs the engine on a folder, and is the way in and out for the HTTP service."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import orjson

from ..runtime.backend import Consume, DiskFull, Inputs, Overloaded, Ownership, Page, Place, Unavailable
from ..runtime.health import Health
from ..runtime.metrics import Metrics
from ..runtime.partition_runner import PartitionRunner
from ..runtime.partition_state import PartitionState, why_not_ready
from ..runtime.settings import RuntimeSettings
from ..runtime.supervisor import Supervisor
from .connection import Connection
from .database import Database, cause_of, is_disk_full, owning
from .ownership import LocalOwnership
from .partition import LocalPartition
from .writing import append_events

_PART = "engine-0"
_MOST_UNREAD_BYTES = 8_000_000
"""About 50,000 events, which take the engine some seconds."""
_GATHERING_SECONDS = 0.001
"""A commit waits this long for each other post that the last one had, so a lone sender never waits."""
_RECENT_RECORDS = 2000
_CATCH_UP_SECONDS = 2.0
_FAILURE_SHOWN_SECONDS = 10.0

_log = logging.getLogger(__name__)


@contextmanager
def opening(folder: Path, settings: RuntimeSettings, consume: Consume) -> Iterator["LocalBackend"]:
    """`consume` gets the outputs that were kept from earlier runs, and then each that is committed."""
    with owning(folder), closing(Connection(Database(folder, may_create=True))) as connection:
        _give_kept_outputs(connection.database, consume)
        yield LocalBackend(connection, settings, consume)


def _give_kept_outputs(database: Database, consume: Consume) -> None:
    for score in database.table("scores").values():
        consume("scores", orjson.loads(score))
    for topic in ("closures", "shadow-closures", "residuals"):
        for record in database.read_all(topic, database.span(topic).stop - _RECENT_RECORDS):
            consume(topic, orjson.loads(record.value or b""))


class _LocalSupervisor(Supervisor):
    passing_failures = (sqlite3.OperationalError,)


class _Group:
    """The appends that came during one commit. They share the next, and so one wait for the disk."""

    def __init__(self) -> None:
        self.inputs = Inputs()
        self.posts = 0
        self.stored: asyncio.Task[None]


class LocalBackend:
    def __init__(self, connection: Connection, settings: RuntimeSettings, consume: Consume) -> None:
        self._connection = connection
        self._partition = LocalPartition(connection, settings, consume)
        self.ownership: Ownership = LocalOwnership(connection, self._partition)
        states: dict[int, PartitionState] = {}
        metrics = Metrics(states, [])
        metrics.partitions, metrics.owned, self.registry = 1, {0}, metrics.registry
        self._supervisor = _LocalSupervisor(
            settings=settings,
            partitions=1,
            states=states,
            metrics=metrics,
            health=Health(),
            turn_seconds=self._partition.turn_seconds,
        )
        self._group: _Group | None = None
        self._company = 0
        self._appending = asyncio.Lock()
        self._appended_at = self._failed_at = 0.0
        self._failure = ""

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set. After a failure of the disk it carries on from the last checkpoint."""

        async def run_partition() -> None:
            await PartitionRunner(self._supervisor, 0, self._partition, self._partition).run(stop)

        self._supervisor.health.expect([_PART])
        watching = asyncio.create_task(self._partition.downtime.watch())
        try:
            await self._supervisor.keep_running(_PART, run_partition, stop)
        finally:
            watching.cancel()

    async def append(self, inputs: Inputs) -> None:
        if self._partition.unread_bytes > _MOST_UNREAD_BYTES and not self._recent_failure():
            raise Overloaded("the engine is behind the events that it has been sent")
        if (group := self._group) is None:
            group = self._group = _Group()
            group.stored = asyncio.create_task(self._store(group))
        group.inputs.extend(inputs)
        group.posts += 1
        await asyncio.shield(group.stored)

    @contextmanager
    def receiving(self) -> Iterator[None]:
        self._partition.receiving.append(since := time.time())
        try:
            yield
        finally:
            self._partition.receiving.remove(since)

    def note_refusal(self) -> None:
        self._partition.downtime.begin()

    async def read_signals(self, topic: str, after: Place | None, limit: int) -> Page:
        def read(database: Database) -> Page:
            topic_id, kept = f"{database.id}:{topic}", database.span(topic)
            wanted = after.offsets[0] if after and after.topic_id == topic_id else kept.start
            start = min(max(wanted, kept.start), kept.stop)
            values = [it.value or b"" for it in database.read(topic, start, limit)]
            return Page(values, Place(topic_id, [start + len(values)]), start != wanted)

        return await self._connection.call(read)

    async def read_state(self, pool: str, keys: Collection[bytes]) -> dict[bytes, bytes]:
        """It waits a moment for the engine, so that whoever has posted an event finds it there."""
        appended_at, latest = self._appended_at, time.monotonic() + _CATCH_UP_SECONDS
        while self._partition.committed_until < appended_at and time.monotonic() < latest:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        return await self._connection.call(lambda database: database.get("state", keys))

    def why_not_live(self) -> list[str]:
        return self._supervisor.health.why_not_live()

    def why_not_ready(self) -> list[str]:
        it = self._supervisor
        return (
            why_not_ready(it.health, it.states, it.settings.connector.delay_seconds) + self._recent_failure()
        )

    def _recent_failure(self) -> list[str]:
        is_recent = self._failure and time.monotonic() < self._failed_at + _FAILURE_SHOWN_SECONDS
        return [f"intake: {self._failure}"] if is_recent else []

    async def _store(self, group: _Group) -> None:
        async with self._appending:
            await asyncio.sleep(min(self._company * _GATHERING_SECONDS, 10 * _GATHERING_SECONDS))
            self._group, self._company = None, group.posts - 1
            try:
                work = partial(append_events, inputs=group.inputs)
                size = await self._connection.write(work)
            except sqlite3.Error as error:
                if not self._recent_failure():
                    _log.error("events are refused", extra={"cause": cause_of(error)})
                self._failure, self._failed_at = cause_of(error), time.monotonic()
                raise (DiskFull if is_disk_full(error) else Unavailable)(self._failure) from None
        self._partition.unread_bytes += size
        self._appended_at, self._failure = time.time(), ""
        self._supervisor.metrics.dead_letters.inc(len(group.inputs.dead_letters))
