"""The database from the event loop. One thread does all its work, so a slow disk holds up no request."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .database import Database

_Result = TypeVar("_Result")


class Connection:
    def __init__(self, database: Database) -> None:
        self.database = database
        self._thread = ThreadPoolExecutor(1, "sqlite")

    async def call(self, work: Callable[[Database], _Result]) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, self.database)

    async def write(self, work: Callable[[Database], _Result]) -> _Result:
        """In one transaction."""

        def in_transaction(database: Database) -> _Result:
            with database.transaction():
                return work(database)

        return await self.call(in_transaction)

    def close(self) -> None:
        self._thread.shutdown()
        self.database.close()
