"""Keeps in step with the platform, in rounds. Webhooks only have a chat read sooner.

1. Note the time. 2. List the chats that changed since the last round, and read each. 3. Read the agents.
4. Only then move progress to that time. A *sweep* also lists every open chat, to find what a list has missed.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from contextlib import suppress

from ..engine.events import Event, Presence
from ..runtime.backend import Backend, Inputs
from ..runtime.settings import RuntimeSettings
from .client import NotFound, NotUnderstood, PlatformError
from .ledger import Ledger
from .platform import Listing, Member, Platform, at_once
from .reader import ChatReader

_OVERLAP_SECONDS = 60.0
"""A change can take a while to show in a list."""
_SWEEP_SECONDS = 3600.0
_QUEUES_SECONDS = 60.0
_RETRY_SECONDS = 5.0
_SHORTEST_GAP_SECONDS = 2.0
_GATHERING_SECONDS = 0.1
_TRIES_BEFORE_PASSING = 3
_MOST_HINTS = 10_000
_GONE = Member("offline")

_log = logging.getLogger(__name__)


class Sync:
    def __init__(
        self,
        settings: RuntimeSettings,
        platform: Platform,
        backend: Backend,
        ledger: Ledger,
        reader: ChatReader,
    ) -> None:
        self._settings, self._platform, self._backend = settings, platform, backend
        self._ledger, self._reader = ledger, reader
        self.problem: str | None = None
        self.has_caught_up = False
        self.unread: dict[str, int] = {}
        """The chats that could not be read, and in how many rounds. Each round tries them again."""
        self._hints: set[str] = set()
        self._hinted, self._hurried = asyncio.Event(), asyncio.Event()
        self._sweep_at = self._queues_at = 0.0
        self._queue_members: dict[str, list[str] | None] | None = None

    def hint(self, name: str) -> None:
        if len(self._hints) < _MOST_HINTS:
            self._hints.add(name)
            self._hinted.set()

    def hurry(self) -> None:
        """Start the next round early."""
        self._hurried.set()

    async def follow_hints(self) -> None:
        async def read(name: str) -> None:
            with suppress(PlatformError):  # the next round reads it
                async with self._reader.lock(name):
                    await self._reader.take_in(name)

        while await self._hinted.wait():
            await asyncio.sleep(_GATHERING_SECONDS)
            self._hinted.clear()
            names, self._hints = self._hints, set()
            await at_once(read, names)

    async def run(self) -> None:
        gap = self._settings.connector.sync_seconds
        while True:
            started, was = time.monotonic(), self.problem
            self._hurried.clear()
            try:
                await self._round()
                self.problem, self.has_caught_up = None, True
            except PlatformError as error:
                self.problem, self._sweep_at = str(error), 0.0
            if self.problem != was:
                level, state = (logging.WARNING, "out of") if self.problem else (logging.INFO, "back in")
                _log.log(level, "%s step with the platform", state, extra={"cause": self.problem})
            shortest = _RETRY_SECONDS if self.problem else _SHORTEST_GAP_SECONDS
            await asyncio.sleep(min(gap, shortest) - (time.monotonic() - started))
            with suppress(TimeoutError):
                async with asyncio.timeout(0 if self.problem else started + gap - time.monotonic()):
                    await self._hurried.wait()

    async def _round(self) -> None:
        platform, position, started = self._platform, self._ledger.position, time.time()
        members = await platform.members()  # first, since the answer also gives the platform's time
        started -= platform.client.lag_seconds
        since = min(position.read_until or started, started)
        listed = await platform.changed_since(since - _OVERLAP_SECONDS)
        names = {*self.unread, *self._changed_in(listed)}
        is_sweep = time.monotonic() >= self._sweep_at
        missed = await self._sweep() - names if is_sweep else set()
        await at_once(self._read, sorted(names | missed))
        await self._note_members(await self._with_queues(members))
        position.read_until = started
        await self._ledger.save()
        await self._ledger.owner.note_progress(started)
        # A chat that closes while the pages are read hides another, so a first sweep is repeated.
        if is_sweep and (self.has_caught_up or not missed):
            self._sweep_at = time.monotonic() + _SWEEP_SECONDS

    async def _sweep(self) -> set[str]:
        await self._subscribe()
        listed, chats = await self._platform.open_chats(), self._ledger.chats
        self._forget_old_chats()
        believed_open = {name for name, known in chats.items() if known.standing.phase != "closed"}
        return {*self._changed_in(listed), *(believed_open ^ listed.keys())}

    def _changed_in(self, listed: Listing) -> Iterable[str]:
        for name, updated_at in listed.items():
            known = self._ledger.chats.get(name)
            # A chat that is dated in whole seconds may have changed again in the second that it was read.
            is_unsettled = known and updated_at.is_integer() and known.read_at < updated_at + 1
            if known is None or updated_at > known.standing.updated_at or is_unsettled:
                yield name

    async def _read(self, name: str) -> None:
        """One chat that keeps failing must not hold back the rest. Nothing is done to it until it is read."""
        async with self._reader.lock(name):
            try:
                await self._reader.take_in(name)
            except NotFound:
                await self._reader.give_up(name)
            except PlatformError as error:
                tries = self.unread[name] = self.unread.get(name, 0) + 1
                if tries < _TRIES_BEFORE_PASSING:
                    raise
                if tries == _TRIES_BEFORE_PASSING:
                    _log.warning("passing over a chat", extra={"conversation_id": name, "cause": str(error)})
                return
        self.unread.pop(name, None)

    async def _with_queues(self, members: dict[str, Member]) -> dict[str, Member]:
        """So that a chat goes only to an agent of its queue. Where the platform does not say, anybody."""
        if "assign" in self._settings.connector.actions and time.monotonic() >= self._queues_at:
            with suppress(NotUnderstood):
                self._queue_members = await self._platform.queue_members()
            self._queues_at = time.monotonic() + _QUEUES_SECONDS
        if self._queue_members is None:
            return members
        in_use = (known.standing.queue for known in self._ledger.chats.values())
        queues = dict.fromkeys(filter(None, in_use)) | self._queue_members
        return {
            name: it._replace(
                queues=sorted(queue for queue, own in queues.items() if own is None or name in own)
            )
            for name, it in members.items()
        }

    async def _note_members(self, members: dict[str, Member]) -> None:
        position, now = self._ledger.position, time.time()
        changes: list[Event] = [
            Presence(name, now, *member)
            for name, member in (dict.fromkeys(position.members, _GONE) | members).items()
            if member != position.members.get(name)
        ]
        if changes:
            await self._backend.append(Inputs(changes))
        position.members = members

    async def _subscribe(self) -> None:
        url, position = self._settings.connector.webhook_url, self._ledger.position
        if url or position.subscriptions:
            try:
                position.subscriptions = await self._platform.subscribe(url, position.subscriptions)
            except PlatformError as error:
                _log.warning("cannot subscribe to webhooks, so it only polls", extra={"cause": str(error)})
            await self._ledger.save()

    def _forget_old_chats(self) -> None:
        """As the engine does. A chat that nobody has written in has nothing to remember."""
        chats, settings = self._ledger.chats, self._settings
        finished = sorted(
            (known.standing.updated_at, name)
            for name, known in chats.items()
            if (known.standing.phase == "closed" or not known.active_at)
            and not (known.intent or known.must_reopen)
        )
        too_many, oldest = (
            len(finished) - settings.retain_finished_count,
            time.time() - settings.retain_finished_seconds,
        )
        for index, (updated_at, name) in enumerate(finished):
            is_old = index < too_many or updated_at < oldest or not chats[name].active_at
            if (
                is_old
                and updated_at < time.time() - 2 * _OVERLAP_SECONDS
                and not self._reader.lock(name).locked()
            ):
                del chats[name]
                self._ledger.note_change(name)
