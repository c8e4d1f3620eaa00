"""What the runtime needs of whatever holds its bytes. `streams` gives it on Kafka, and `local` on SQLite.

Topics are named here without their prefix.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from prometheus_client import CollectorRegistry

from ..engine.events import Event, RefusedRecord
from ..models.errors import EbbtideError
from .fetched import FetchedRecord
from .partition_state import Checkpoint, Position
from .tools.history import Cursor, HistorySource, ReadFrom

Consume = Callable[[str, dict[str, Any]], object]
"""Takes a committed output: its topic, and the record."""


class Journal(Protocol):
    """One partition's events and progress marks, in the order in which the engine must take them."""

    async def seek(self, position: Position) -> None: ...

    async def read(self, wait_seconds: float) -> list[tuple[int, bytes | None]]:
        """The next records with their offsets, or none after that long."""

    def note_position(self, position: Position) -> None:
        """All that was read has been applied, so `position` may move past it."""

    def unread_records(self) -> int: ...


class Store(Protocol):
    """One partition's state. Whoever opened it last owns it, and an earlier owner can commit no more."""

    async def load(self) -> Mapping[bytes, bytes]: ...

    async def commit(self, checkpoint: Checkpoint, status: bytes | None) -> None:
        """Write the outputs, the changed state and the position, all or none. It may empty the outputs."""


@dataclass
class Inputs:
    """What is appended together."""

    events: list[Event] = field(default_factory=list)
    refusals: list[RefusedRecord] = field(default_factory=list)
    dead_letters: list[bytes] = field(default_factory=list)

    def extend(self, other: "Inputs") -> None:
        self.events += other.events
        self.refusals += other.refusals
        self.dead_letters += other.dead_letters


class Unavailable(EbbtideError):
    """A failure that may pass. Events may or may not have been stored, so their sender must try again."""


class DiskFull(Unavailable):
    pass


class Overloaded(Unavailable):
    pass


class StandingBy(Unavailable):
    """Only the owner can do that."""


class NotPermitted(EbbtideError):
    """The backend's access rules leave no way to keep picks."""


class BadWebhook(EbbtideError):
    """Its signature is missing, wrong or stale."""


class Place(NamedTuple):
    """How far a reader has come in a topic of signals."""

    topic_id: str
    offsets: list[int]
    """The next to read in each partition."""


class Page(NamedTuple):
    records: list[bytes]
    next: Place
    missed: bool
    """Whether records that followed the reader's place are no longer kept."""


class Owner(Protocol):
    """Once another process has taken over, each call raises `Unavailable`."""

    picks: Mapping[bytes, bytes]
    """As the last owner left them."""

    async def keep_picks(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Durably. With no changes, it only makes sure that this process is still the owner."""

    async def commit(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Change the connector's table durably, all or none. None deletes a key."""

    async def note_progress(self, at: float) -> None:
        """All that happened on the platform before this time has been appended."""


class Ownership(Protocol):
    """One process at a time picks agents and acts on the platform. All can read the connector's table."""

    @property
    def is_standing_by(self) -> bool:
        """Whether it is settled that it is another process's turn."""

    async def read(self) -> Mapping[bytes, bytes]:
        """The table as it is now."""

    async def put(self, key: bytes, value: bytes) -> None:
        """For a key that any process may set, and that no owner commits."""

    def owning(self, pick_seconds: float) -> AbstractAsyncContextManager[Owner]:
        """Waits for this process's turn. Picks that are older than that may be left out."""


def apply_changes(table: dict[bytes, bytes], changes: Iterable[tuple[bytes, bytes | None]]) -> None:
    for key, value in changes:
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value


class Backend(Protocol):
    """The way in and out, for the HTTP service and the connector."""

    registry: CollectorRegistry
    ownership: Ownership

    async def append(self, inputs: Inputs) -> None:
        """Returns once they are durable, or raises `Unavailable`."""

    def receiving(self) -> AbstractContextManager[None]:
        """Events have come and are being read, so progress must not pass this moment until the block ends."""

    def note_refusal(self) -> None:
        """Events were turned away, and their sender is to try again."""

    async def read_signals(self, topic: str, after: Place | None, limit: int) -> Page:
        """With no place, or that of another topic, it starts at the oldest record that is kept."""

    async def read_state(self, pool: str, keys: Collection[bytes]) -> dict[bytes, bytes]:
        """The committed values of those keys that the pool's partition has."""

    def why_not_live(self) -> list[str]: ...

    def why_not_ready(self) -> list[str]: ...


class KeptRecords(Protocol):
    """For the commands that work beside a running Ebbtide, or while it is stopped."""

    async def read(self, topic: str) -> list[FetchedRecord] | None:
        """All that a topic holds. None if there is no such topic."""

    async def send_model(self, key: bytes, value: bytes) -> None: ...

    async def resend(
        self,
        records: Sequence[FetchedRecord],
        inputs: Inputs,
        marks: Sequence[bytes],
    ) -> None:
        """Put `records` back on their topics and append the rest. Only then store the `marks`."""

    async def erase(self, customer_id: str) -> str:
        """Returns what to tell the user."""

    def history(self, cursor: Cursor, read_from: ReadFrom) -> HistorySource: ...
