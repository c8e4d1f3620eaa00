"""What the connector remembers, in the backend's table. It holds no text, token or customer id."""

import asyncio
import hashlib
import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import msgspec

from ..engine.inputs.times import iso
from ..models.errors import EbbtideError
from ..runtime.backend import Owner, Place
from ..runtime.connector_settings import ActionName, ConnectorSettings
from .events import ChatEvent, identity
from .moves import Standing
from .platform import Member

FORMAT = 1
POSITION, PAUSED, STATUS = b"position", b"paused", b"status"
MOST_LOGGED = 10_000

Deed = Literal["remind", "warn", "close", "reopen", "assign"]
Outcome = Literal["done", "skipped", "failed"]

_CHAT, _ENTRY = b"chat:", b"log:"
_DIGEST_BYTES = 8
_MOST_TAKEN = 256

_log = logging.getLogger(__name__)


class Due(msgspec.Struct, omit_defaults=True):
    """What a signal asks for. It is kept until it is done or no longer holds."""

    action: ActionName
    at: float
    signal_id: str | None = None
    """None for the reminder that follows a reopening."""
    step: int | None = None
    idle_since: float = 0.0
    is_expiry: bool = False
    held_for: str | None = None
    """The last reason that was logged for putting it off."""


class Intent(msgspec.Struct, omit_defaults=True):
    """Stored before a call, and cleared once it is known whether the call took effect."""

    action: Deed
    at: float
    own_messages: int
    signal_id: str | None = None
    step: int | None = None
    agent_id: str | None = None
    reason: str | None = None


class KnownChat(msgspec.Struct, omit_defaults=True):
    """Times are the platform's."""

    standing: Standing = Standing()
    read_at: float = 0.0
    taken: bytes = b""
    """The digests of its latest records that the engine has."""
    taken_before: float = 0.0
    """And it has all those from before this time."""
    customer_at: float = 0.0
    agent_at: float = 0.0
    moved_at: float = 0.0
    stirred_at: float = 0.0
    """When the engine was last given something that could undo a signal."""
    own_messages: int = 0
    due: Due | None = None
    intent: Intent | None = None
    reminded: tuple[float, int] = (0.0, 0)
    """The `active_at` and the step of the last reminder."""
    closed_by_us_at: float | None = None
    must_reopen: bool = False

    @property
    def active_at(self) -> float:
        return max(self.customer_at, self.agent_at, self.moved_at)

    @property
    def has_work(self) -> bool:
        return bool(self.due or self.intent or self.must_reopen)

    def untaken(self, events: Iterable[ChatEvent]) -> list[ChatEvent]:
        return [it for it in events if it.timestamp >= self.taken_before and _digest(it) not in self.taken]

    def note_taken(self, fresh: Iterable[ChatEvent], all_read: Iterable[ChatEvent]) -> None:
        """`all_read` has the fresh ones too."""
        self.taken += b"".join(map(_digest, sorted(fresh, key=lambda it: it.timestamp)))
        if len(times := sorted(it.timestamp for it in all_read)) > _MOST_TAKEN:
            self.taken_before = max(self.taken_before, times[-_MOST_TAKEN])
        self.taken = self.taken[-2 * _MOST_TAKEN * _DIGEST_BYTES :]


class Position(msgspec.Struct):
    format: int
    account: str
    read_until: float | None = None
    signals: Place | None = None
    members: dict[str, Member] = {}
    subscriptions: dict[str, str] = {}
    logged: int = 0


class Ledger:
    """Change a chat or the position, and `save` it. A commit may come between any two awaits."""

    def __init__(
        self,
        owner: Owner,
        table: Mapping[bytes, bytes],
        settings: ConnectorSettings,
        outcomes: Counter[tuple[str, str]],
    ) -> None:
        """`outcomes` counts what is logged."""
        self.owner, self._outcomes = owner, outcomes
        self.position = _position_in(table, settings.account_name)
        self.chats = {
            key.removeprefix(_CHAT).decode(): msgspec.json.decode(value, type=KnownChat)
            for key, value in table.items()
            if key.startswith(_CHAT)
        }
        self.with_work = {name for name, known in self.chats.items() if known.has_work}
        self._stored_position = table.get(POSITION)
        self._changed: set[str] = set()
        self._entries: dict[bytes, bytes | None] = {}
        self._saving = asyncio.Lock()

    def note_change(self, name: str) -> None:
        self._changed.add(name)
        has_work = name in self.chats and self.chats[name].has_work
        (self.with_work.add if has_work else self.with_work.discard)(name)

    def log(self, name: str, about: Due | Intent, outcome: Outcome, reason: str) -> None:
        """It is stored with the next `save`, and so together with what it tells of."""
        entry = {
            "conversation_id": name,
            "action": about.action,
            "outcome": outcome,
            "reason": reason,
            "signal_id": about.signal_id,
            "step": about.step,
            "agent_id": about.agent_id if isinstance(about, Intent) else None,
        }
        _log.log(logging.WARNING if outcome == "failed" else logging.INFO, "action", extra=entry)
        self._outcomes[about.action, outcome] += 1
        number = self.position.logged = self.position.logged + 1
        stored = {"number": number, "at": iso(time.time()), **entry}
        self._entries[_entry_key(number)] = msgspec.json.encode(stored)
        self.note_change(name)

    async def save(self, *names: str) -> None:
        """All that has changed. Callers who wait together share a commit."""
        for name in names:
            self.note_change(name)
        async with self._saving:
            changes, self._entries = self._entries, {}
            while self._changed:
                known = self.chats.get(name := self._changed.pop())
                changes[_CHAT + name.encode()] = msgspec.json.encode(known) if known else None
            if (position := msgspec.json.encode(self.position)) != self._stored_position:
                changes[POSITION] = self._stored_position = position
            if changes:
                await self.owner.commit(changes)


def logged_actions(table: Mapping[bytes, bytes]) -> Iterator[dict[str, Any]]:
    """The newest first."""
    last = msgspec.json.decode(table[POSITION])["logged"] if POSITION in table else 0
    for number in range(last, max(last - MOST_LOGGED, 0), -1):
        if entry := table.get(_entry_key(number)):
            yield msgspec.json.decode(entry)


def _entry_key(number: int) -> bytes:
    """Keys come round again, which bounds the log."""
    return b"%b%d" % (_ENTRY, number % MOST_LOGGED)


def _position_in(table: Mapping[bytes, bytes], account: str) -> Position:
    if POSITION not in table:
        return Position(FORMAT, account)
    if (version := msgspec.json.decode(table[POSITION])["format"]) != FORMAT:
        raise EbbtideError(f"the connector's table has format {version}; this release reads format {FORMAT}")
    if (position := msgspec.json.decode(table[POSITION], type=Position)).account != account:
        raise EbbtideError(
            f"what is stored follows {position.account}, not {account}; give another --data-dir or --prefix"
        )
    return position


def _digest(event: ChatEvent) -> bytes:
    return hashlib.blake2b(identity(event).encode(), digest_size=_DIGEST_BYTES).digest()
