"""The runtime's journal and store in the SQLite file. There is one partition.

The journal is also the only input, so progress marks need not be stored: the clock is read before asking for
the journal's end, and the mark follows once that end has been passed.
"""

import asyncio
import math
import time
from collections.abc import Iterator, Mapping
from functools import partial

import orjson

from ..engine.closure.outages import Outage
from ..runtime.backend import Consume
from ..runtime.journal import Entry, Progress, write_entries
from ..runtime.partition_state import Checkpoint, Position
from ..runtime.settings import RuntimeSettings
from ..runtime.supervisor import TURN_SECONDS, in_turns, run_here
from .connection import Connection
from .database import Database
from .writing import drop_old_records, store_checkpoint

_SHORT_TURN_SECONDS, _ROUTING_SECONDS = 0.001, 60.0
_MARK_SECONDS = 0.25
_TIDY_SECONDS = 2.0
_FROZEN_SECONDS = 5.0
"""A process that did not run for this long, as on a laptop asleep, was down."""


class Downtime:
    """The time in which no events could be taken, until the engine has been told of it."""

    def __init__(self, grace_seconds: float) -> None:
        self._grace_seconds = grace_seconds
        self._since = math.inf
        self._running_at = math.inf

    def begin(self, since: float = math.inf) -> None:
        self._since = min(self._since, since, time.time())

    def note_running(self) -> None:
        if (now := time.time()) > self._running_at + _FROZEN_SECONDS:
            self.begin(self._running_at)
        self._running_at = now

    async def watch(self) -> None:
        while True:
            self.note_running()
            await asyncio.sleep(_MARK_SECONDS)

    def take(self) -> Outage | None:
        self.note_running()
        since, self._since = self._since, math.inf
        return Outage(since, time.time(), self._grace_seconds) if since < math.inf else None


class LocalPartition:
    def __init__(self, connection: Connection, settings: RuntimeSettings, consume: Consume) -> None:
        self.downtime = Downtime(settings.restart_grace_seconds)
        self.unread_bytes = 0
        """Of those that this process has appended."""
        self.receiving: list[float] = []
        """When each post came that is not yet in the journal."""
        self.committed_until = -math.inf
        """What was appended before this time has been applied and committed."""
        self._connection = connection
        self._settings = settings
        self._consume = consume
        self._has_run = not connection.database.is_new
        self._offset = self._end = self._committed_offset = 0
        self._mark: tuple[float, float, int] | None = None
        self._read_until = -math.inf
        self._platform_read_until = -math.inf if settings.connector.platform else math.inf
        # A connector reads what it missed, so it needs no sender to try again.
        is_stated = "restart_grace_seconds" in settings.model_fields_set
        self._minds_outages = is_stated or not settings.connector.platform
        self._tidy_at = 0.0
        self._picked_at = -math.inf

    def note_pick(self) -> None:
        self._picked_at = time.monotonic()

    def turn_seconds(self) -> float:
        """A pick waits for several of the engine's turns. Short ones cost a sixth more CPU time."""
        return _SHORT_TURN_SECONDS if time.monotonic() < self._picked_at + _ROUTING_SECONDS else TURN_SECONDS

    def note_platform_read(self, until: float) -> None:
        self._platform_read_until = until

    async def load(self) -> Mapping[bytes, bytes]:
        return await self._connection.call(lambda database: database.table("state"))

    async def seek(self, position: Position) -> None:
        opening = list(write_entries(Entry(self._settings.engine_fields(), [], None)))
        await self._connection.write(lambda database: database.append("journal", opening))
        (progress,) = position.progress
        if self._has_run:
            self.downtime.begin(progress if progress > -math.inf else math.inf)
        self._has_run, self._mark, position.journal_id = True, None, self._connection.database.id
        self._offset = self._committed_offset = position.offset
        self._end = self._offset + 1

    async def read(self, wait_seconds: float) -> list[tuple[int, bytes | None]]:
        if not self.unread_records():
            await asyncio.sleep(min(wait_seconds, _MARK_SECONDS))
        now = min([time.time(), *self.receiving])
        progress = min(now, self._platform_read_until)
        self._end, fetched = await self._connection.call(
            lambda database: (database.span("journal").stop, database.read("journal", self._offset))
        )
        records = [(it.offset, it.value) for it in fetched]
        self._offset = fetched[-1].offset + 1 if fetched else self._end
        self.unread_bytes = max(self.unread_bytes - sum(len(it.value or b"") for it in fetched), 0)
        marked_at, progress, end = self._mark = self._mark or (now, progress, self._end)
        if self._offset >= end:
            self._mark, self._read_until = None, marked_at
            if progress > -math.inf:
                outage = self.downtime.take() if self._minds_outages else None
                (mark,) = write_entries(Entry(None, [], Progress([0], progress), outage=outage))
                records.append((self._offset - 1, mark))
        return records

    def note_position(self, position: Position) -> None:
        position.offset = self._offset

    def unread_records(self) -> int:
        return max(self._end - self._offset, 0)

    async def commit(self, checkpoint: Checkpoint, status: bytes | None) -> None:
        await self._connection.write(partial(store_checkpoint, checkpoint=checkpoint))
        if checkpoint.changes:
            self._committed_offset, self.committed_until = self._offset, self._read_until
        await in_turns(self._handing_on(checkpoint), run_here, seconds=self.turn_seconds())
        if status:
            self._consume("status", orjson.loads(status))
        if time.monotonic() > self._tidy_at:
            self._tidy_at = time.monotonic() + _TIDY_SECONDS
            await self._connection.call(self._tidy)

    def _handing_on(self, checkpoint: Checkpoint) -> Iterator[None]:
        for output in checkpoint.outputs:
            self._consume(output.topic, orjson.loads(output.value))
            yield

    def _tidy(self, database: Database) -> None:
        with database.transaction():
            drop_old_records(database, self._settings.journal_retention_seconds, self._committed_offset)
        database.give_back_space()
