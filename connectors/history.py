"""Reads past chats in the order of their last change, so that one time says how far it has come."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from ..engine.events import Assignment, Event
from ..runtime.settings import RuntimeSettings
from .client import NotFound, PlatformError
from .events import ChatDecoder, identity, inferred
from .moves import Standing
from .platform import Platform, at_once

_BATCH_CHATS = 200
_TRIES = 4


class Batch(NamedTuple):
    events: list[Event]
    read_until: float
    """Every chat that last changed before this time has been read."""
    unread: list[str]
    """Why each chat that was left out could not be read."""


async def past_chats(
    settings: RuntimeSettings, platform: Platform, since: float, on_progress: Callable[[int, int], object]
) -> AsyncIterator[Batch]:
    """Those that changed since then, whole. `on_progress` gets the chats read, and those to read in all."""
    decoder, started, done = ChatDecoder(settings), time.time(), 0
    listed = await platform.changed_since(since)
    names = sorted(listed, key=listed.__getitem__)

    async def read(name: str) -> None:
        nonlocal done
        for tries in range(1, _TRIES + 1):
            try:
                batch.events.extend(await _events_of(platform, decoder, name))
            except NotFound:
                pass
            except PlatformError as error:
                await asyncio.sleep(tries)
                if tries < _TRIES:
                    continue
                await platform.members()  # this fails too, unless the fault is the one chat's
                batch.unread.append(f"chat {name} was left out: {error}")
            break
        on_progress(done := done + 1, len(names))

    for start in range(0, len(names) or 1, _BATCH_CHATS):
        following = names[start + _BATCH_CHATS : start + _BATCH_CHATS + 1]
        batch = Batch([], listed[following[0]] if following else started - platform.client.lag_seconds, [])
        await at_once(read, names[start : start + _BATCH_CHATS])
        yield batch


async def _events_of(platform: Platform, decoder: ChatDecoder, name: str) -> list[Event]:
    """Assignments get ids, so that an archive knows them when a chat is read again."""
    events = await decoder.decode(chat := await platform.read(name, 0.0))
    found = events.recorded + inferred(chat, Standing(), events, events.recorded)
    return [it._replace(id=identity(it)) if isinstance(it, Assignment) else it for it in found]
