"""The connector's table in the SQLite file. The lock on the folder makes this process its owner."""

import sqlite3
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

from ..runtime.backend import Owner, Unavailable, apply_changes
from .connection import Connection
from .database import cause_of

_TABLE = "connector"


class LocalOwnership:
    def __init__(self, connection: Connection, note_progress: Callable[[float], None]) -> None:
        self._connection = connection
        self._note_progress = note_progress
        self._table: dict[bytes, bytes] = {}
        """Loaded by `owning`, which the connector calls as it starts."""

    async def read(self) -> Mapping[bytes, bytes]:
        return self._table

    async def put(self, key: bytes, value: bytes) -> None:
        await self.commit({key: value})

    @asynccontextmanager
    async def owning(self) -> AsyncIterator[Owner]:
        self._table = await self._connection.call(lambda database: database.table(_TABLE))
        yield self

    async def commit(self, changes: Mapping[bytes, bytes | None]) -> None:
        try:
            await self._connection.write(lambda database: database.put(_TABLE, changes.items()))
        except sqlite3.Error as error:
            raise Unavailable(cause_of(error)) from None
        apply_changes(self._table, changes.items())

    async def note_progress(self, at: float) -> None:
        self._note_progress(at)
