"""What `publish`, `archive`, `retrain` and `dead-letters` need of the folder, whether or not it is in use."""

import math
import time
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from ..engine.events import Event
from ..engine.inputs.decoding import Decoder
from ..engine.inputs.mapping import Source
from ..engine.inputs.times import iso
from ..runtime.backend import Inputs
from ..runtime.fetched import Bookmark, FetchedRecord
from ..runtime.journal import Origin
from ..runtime.tools.dead_letters import RESENT
from ..runtime.tools.history import Cursor, ReadFrom
from .database import Database, explaining_errors
from .erasing import erase
from .writing import append_events, append_to_journal


@contextmanager
def _opened(folder: Path) -> Iterator[Database]:
    with explaining_errors(folder), closing(Database(folder)) as database:
        yield database


class LocalRecords:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with _opened(folder):  # so that a wrong folder is named before anything is written
            pass

    async def read(self, topic: str) -> list[FetchedRecord]:
        with _opened(self._folder) as database:
            return database.read_all(topic)

    async def send_model(self, key: bytes, value: bytes) -> None:
        with _opened(self._folder) as database, database.transaction():
            database.append("models", [value])
            append_to_journal(
                database, Inputs(Decoder([Source(kind="models")]).decode(value, math.inf).events)
            )

    async def resend(
        self,
        records: Sequence[FetchedRecord],
        inputs: Inputs,
        marks: Sequence[bytes],
    ) -> None:
        """Every letter here was posted, so there are no `records`."""
        with _opened(self._folder) as database, database.transaction():
            append_events(database, inputs)
            database.append(RESENT, marks)

    async def erase(self, customer_id: str) -> str:
        with _opened(self._folder) as database:
            count = erase(database, customer_id)
        if not count:
            return f"No conversation in {self._folder} has that customer_id."
        return f"Erased the customer's conversations from {self._folder}: {count:,}."

    def history(self, cursor: Cursor, read_from: ReadFrom) -> "_JournalReader":
        return _JournalReader(self._folder, cursor)


class _JournalReader:
    def __init__(self, folder: Path, cursor: Cursor) -> None:
        self._folder = folder
        self.cursor = cursor
        self.losses: list[str] = []
        self.notes: list[str] = []

    async def batches(self, on_progress: Callable[[int, int], object]) -> AsyncGenerator[list[Event], None]:
        with _opened(self._folder) as database:
            origin, kept = Origin("journal", database.id, 0), database.span("journal")
            if origin not in self.cursor.bookmarks and kept.start:
                self.notes.append("the journal's oldest records had been dropped before this first run")
            first = offset = self.cursor.bookmarks.get(origin, Bookmark(kept.start)).offset
            while offset < kept.stop:
                records = database.read("journal", offset)
                self._note_loss((records[0].offset if records else kept.stop) - offset)
                events = self.cursor.unseen(self.cursor.events_in_journal(records))
                offset = records[-1].offset + 1 if records else kept.stop
                self.cursor.bookmarks[origin] = Bookmark(offset)
                on_progress(offset - first, kept.stop - first)
                yield events

    def _note_loss(self, count: int) -> None:
        if count:
            found = iso(time.time())[:16]
            self.losses.append(
                f"{count:,} records of the journal were dropped before they were read (found {found}Z)"
            )
