"""The picks and the connector's table in the SQLite file. The folder's lock makes this process the owner."""

import sqlite3
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from ..runtime.backend import Owner, Unavailable, apply_changes
from .connection import Connection
from .database import cause_of
from .partition import LocalPartition

_TABLE, _PICKS = "connector", "picks"


class LocalOwnership:
    is_standing_by = False

    def __init__(self, connection: Connection, partition: LocalPartition) -> None:
        self._connection = connection
        self._partition = partition
        self._table: dict[bytes, bytes] = {}
        self.picks: Mapping[bytes, bytes] = {}

    async def read(self) -> Mapping[bytes, bytes]:
        return self._table

    async def put(self, key: bytes, value: bytes) -> None:
        await self.commit({key: value})

    @asynccontextmanager
    async def owning(self, pick_seconds: float) -> AsyncIterator[Owner]:
        self._table, self.picks = await self._connection.call(lambda it: (it.table(_TABLE), it.table(_PICKS)))
        yield self

    async def keep_picks(self, changes: Mapping[bytes, bytes | None]) -> None:
        if changes:
            self._partition.note_pick()
            await self._write(_PICKS, changes)

    async def commit(self, changes: Mapping[bytes, bytes | None]) -> None:
        await self._write(_TABLE, changes)
        apply_changes(self._table, changes.items())

    async def note_progress(self, at: float) -> None:
        self._partition.note_platform_read(at)

    async def _write(self, table: str, changes: Mapping[bytes, bytes | None]) -> None:
        try:
            await self._connection.write(lambda database: database.put(table, changes.items()))
        except sqlite3.Error as error:
            raise Unavailable(cause_of(error)) from None
