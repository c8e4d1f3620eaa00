"""Reading past events out of a backend. An archive stores the cursor with each commit."""

from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, Self

from ...engine.events import Event, ModelUpdate
from ...models.errors import EbbtideError
from ..fetched import Bookmark, FetchedRecord
from ..journal import ForeignRecord, Journalled, Origin, Truncation, read_entry
from ..seen import EventPosition, SeenEvents

ReadFrom = Literal["both", "journal", "inputs"]
IMPORTED = "imported"
"""The key of the cursor that `ebbtide import` stores."""


@dataclass
class Cursor:
    """It is always in step with the events given out so far."""

    bookmarks: dict[Origin, Bookmark] = field(default_factory=dict)
    seen: dict[str, SeenEvents] = field(default_factory=lambda: defaultdict(SeenEvents))
    """By pool, since each pool's events are in order only within its own partition of the journal."""
    settings: dict[str, Any] | None = None
    """The newest that a worker announced in the journal."""
    settings_at: float = 0.0
    erasures: dict[str, float] = field(default_factory=dict)
    """The digests of the customers whom the journal asked to forget, and when, until the archive has."""

    def unseen(self, events: Iterable[Journalled]) -> list[Event]:
        """Repeats are skipped as the engine skips them. Models are no part of the history."""
        return [
            it.event
            for it in events
            if not isinstance(it.event, ModelUpdate) and self.seen[it.event.pool].admit(it)
        ]

    def events_in_journal(self, records: Iterable[FetchedRecord]) -> Iterator[Journalled]:
        for record in records:
            with suppress(ForeignRecord):  # the engine skips these too
                entry = read_entry(record.value)
                if entry.settings and record.timestamp / 1000 >= self.settings_at:
                    self.settings, self.settings_at = entry.settings, record.timestamp / 1000
                yield from entry.events
                self.erasures |= dict.fromkeys(entry.erasures, record.timestamp / 1000)
                for truncation in entry.truncations:
                    self.rewind(truncation)

    def rewind(self, truncation: Truncation) -> None:
        for seen in self.seen.values():
            seen.rewind(truncation)

    def dump(self) -> dict[str, Any]:
        """Each row is as the first release wrote it, followed by the named fields that it lacked."""
        return {
            "positions": [[*origin, it.offset, it._asdict()] for origin, it in self.bookmarks.items()],
            "highest": [
                [pool, *origin, it.offset, it._asdict()]
                for pool, seen in self.seen.items()
                for origin, it in seen.items()
            ],
            "settings": self.settings,
            "settings_at": self.settings_at,
            "erasures": self.erasures,
        }

    @classmethod
    def load(cls, stored: dict[str, Any]) -> Self:
        if IMPORTED in stored:
            raise EbbtideError(
                "`ebbtide import` made that archive, and keeps it up to date; name a new folder"
            )
        cursor = cls(settings=stored.get("settings"), settings_at=stored.get("settings_at", 0.0))
        cursor.erasures |= stored.get("erasures", {})
        for topic, topic_id, partition, offset, *named in stored.get("positions", ()):
            bookmark = Bookmark(**named[0]) if named else Bookmark(offset)
            cursor.bookmarks[Origin(topic, topic_id, partition)] = bookmark
        for pool, topic, topic_id, partition, offset, *named in stored.get("highest", ()):
            position = EventPosition(**named[0]) if named else EventPosition(offset)
            cursor.seen[pool][Origin(topic, topic_id, partition)] = position
        return cursor


class HistorySource(Protocol):
    cursor: Cursor
    losses: list[str]
    """Records that went between the last reading and this one."""
    notes: list[str]

    def batches(self, on_progress: Callable[[int, int], object]) -> AsyncGenerator[list[Event], None]:
        """Up to the present end. `on_progress` gets the offsets passed, and those to pass in all."""
