"""Follows the signals, and keeps for each chat what they ask for."""

from contextlib import suppress

import orjson

from ..engine.events import DEFAULT_POOL
from ..engine.records import ClosureRecord, parse
from ..models.errors import EbbtideError
from ..runtime.backend import Backend
from ..runtime.connector_settings import ActionName
from .ledger import Due, Ledger

_PAGE = 1000
_ACTION_OF: dict[str, ActionName] = {
    "reply_owed": "remind",
    "warn": "warn",
    "close": "close",
    "expired": "close",
}


async def read_signals(backend: Backend, ledger: Ledger) -> None:
    """To the end, so that nothing is done on a signal that the next takes back."""
    while True:
        page = await backend.read_signals("closures", ledger.position.signals, _PAGE)
        if not page.records:
            return
        for record in page.records:
            with suppress(EbbtideError):  # something else wrote it
                _take(ledger, parse(ClosureRecord, orjson.loads(record)))
        ledger.position.signals = page.next
        await ledger.save()


def _take(ledger: Ledger, signal: ClosureRecord) -> None:
    name = signal.conversation_id
    if signal.pool not in (None, DEFAULT_POOL) or (known := ledger.chats.get(name)) is None:
        return
    if signal.kind == "revoked":
        if known.due and known.due.signal_id:
            if not known.intent:
                ledger.log(
                    name, known.due, "skipped", "revoked: somebody wrote, or it changed hands or status"
                )
            known.due = None
    elif action := _ACTION_OF.get(signal.kind):
        is_expiry, idle_since = signal.kind == "expired", signal.at - (signal.idle_seconds or 0)
        due = Due(action, signal.at, signal.id, signal.step, idle_since, is_expiry)
        if is_expiry and signal.reply_owed:
            ledger.log(name, due, "skipped", "it has expired, but its customer still waits")
        elif not (is_expiry and known.due and known.due.action == "close"):
            if known.due and known.due.action == "warn" and action == "close":
                ledger.log(name, known.due, "skipped", "the close is due already")
            known.due = due
    ledger.note_change(name)
