"""Spares a worker from parsing the journal records that it has only just written itself."""

from .journal import Entry, read_entry

_MOST_EVENTS = 30_000


class OwnWrites:
    """Of one journal partition. The journal stays the truth: an entry is used only if the bytes match."""

    def __init__(self) -> None:
        self._by_offset: dict[int, tuple[bytes, Entry]] = {}
        self._events = 0

    def add(self, offset: int, value: bytes, entry: Entry) -> None:
        if entry.events and self._events < _MOST_EVENTS and offset not in self._by_offset:
            self._by_offset[offset] = value, entry
            self._events += len(entry.events)

    def read(self, offset: int, value: bytes | None) -> Entry:
        """As `read_entry`. It forgets all up to this offset."""
        written = self._by_offset.get(offset)
        for passed in [it for it in self._by_offset if it <= offset]:
            self._events -= len(self._by_offset.pop(passed)[1].events)
        return written[1] if written and written[0] == value else read_entry(value)
