"""Changes a chat on the platform once, whatever fails.

Store the intent, call the platform, and store the result. An intent with no result is settled by reading the
chat: it is closed, is with that agent or holds one more message of ours, or else the action is tried again.
"""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from ..runtime.backend import Backend
from .client import NotFound, PlatformError, RateLimited, Refused
from .ledger import PAUSED, Due, Intent, KnownChat, Ledger
from .platform import Platform
from .reader import ChatReader
from .sync import Sync

_FRESH_SECONDS = 2.0
"""From the check to the call. A process that was held up for longer checks again."""
_IN_FLIGHT_SECONDS = 10.0
"""A message whose call got no answer may still appear, so it is sent again no sooner than this."""
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 2.0, 600.0
_REASONS = {
    "remind": "the customer waits for a reply",
    "warn": "the chat has been silent",
    "close": "the chat is over",
    "reopen": "somebody wrote or moved it as we closed it, or the customer wrote afterwards",
    "assign": "it is next in the queue",
}


class Retries(dict[str, tuple[float, float]]):
    """When each chat may be tried again, and how long it had to wait."""

    def put_off(self, name: str) -> None:
        until, waited = self.get(name, (0.0, _FIRST_RETRY_SECONDS / 2))
        if until <= time.monotonic():
            wait = min(2 * waited, _LONGEST_RETRY_SECONDS)
            self[name] = time.monotonic() + wait, wait

    def still_put_off(self, is_of_use: Callable[[str], bool]) -> set[str]:
        """Forgets those that are of no more use."""
        for name in [it for it in self if not is_of_use(it)]:
            del self[name]
        now = time.monotonic()
        return {name for name, (at, _) in self.items() if at > now}


class Calls:
    """Hold the chat's lock around each method that is given a chat."""

    def __init__(
        self, platform: Platform, backend: Backend, ledger: Ledger, reader: ChatReader, sync: Sync
    ) -> None:
        self._platform, self._backend, self._ledger, self._reader, self._sync = (
            platform,
            backend,
            ledger,
            reader,
            sync,
        )
        self.retries, self.assign_retries = Retries(), Retries()

    async def is_paused(self) -> bool:
        return (await self._backend.ownership.read()).get(PAUSED) == b"true"

    async def declare(self, name: str, known: KnownChat, intent: Intent, checked_at: float) -> bool:
        """Stores the intent, which a deposed owner cannot. False if the call must not be made after all."""
        known.intent, due = intent, known.due
        await self._ledger.save(name)
        is_paused = intent.action != "remind" and await self.is_paused()
        is_revoked = intent.action != "assign" and known.due is not due
        if is_paused or is_revoked or time.monotonic() > checked_at + _FRESH_SECONDS:
            known.intent = None
            await self._ledger.save(name)
        return known.intent is not None

    async def make(
        self, name: str, known: KnownChat, intent: Intent, call: Callable[[], Awaitable[None]]
    ) -> None:
        """Any failure but a refusal leaves the intent standing, since the call may have taken effect."""
        try:
            await call()
        except Refused as error:
            known.intent = None
            self.note_failure(name, intent, error)
        else:
            self._note_done(name, known, intent)
        await self._ledger.save(name)

    async def finish(self, name: str, known: KnownChat) -> None:
        """Settle an intent that has no result, and reopen if need be. The chat has just been read."""
        if intent := known.intent:
            may_still_appear = self._platform.client.now() < intent.at + _IN_FLIGHT_SECONDS
            if _took_effect(intent, known):
                self._note_done(name, known, intent)
            elif may_still_appear and intent.action != "assign":  # its pick names the same agent again
                self.retries.put_off(name)
                return
            known.intent = None
        if known.must_reopen:
            intent = known.intent = Intent("reopen", self._platform.client.now(), known.own_messages)
            await self._ledger.save(name)
            await self.make(
                name, known, intent, partial(self._platform.reopen, name, known.standing.agent_id)
            )
            await self._reader.take_in(name)
        await self._ledger.save(name)

    def note_failure(self, name: str, about: Due | Intent | None, error: PlatformError) -> None:
        if about:
            self._ledger.log(name, about, "failed", str(error))
        if isinstance(error, NotFound):
            self._sync.unread.setdefault(name, 0)  # the next round finds out whether it was deleted
        if not isinstance(error, RateLimited):  # the client waits that out
            is_assignment = about is not None and about.action == "assign"
            if is_assignment:
                self.assign_retries.put_off(name)
            if not is_assignment or name in self._ledger.with_work:
                self.retries.put_off(name)

    def _note_done(self, name: str, known: KnownChat, intent: Intent) -> None:
        known.intent = None
        if known.due and known.due.signal_id == intent.signal_id and intent.action != "assign":
            known.due = None
        if intent.action == "close":
            known.closed_by_us_at = intent.at
        elif intent.action == "remind":
            known.reminded = known.active_at, intent.step or 1
        elif intent.action == "reopen":
            known.closed_by_us_at, known.must_reopen = None, False
            if known.customer_at >= known.agent_at:
                known.due = Due("remind", intent.at, step=1)
        self.retries.pop(name, None)
        self._ledger.log(name, intent, "done", intent.reason or _REASONS[intent.action])


def _took_effect(intent: Intent, known: KnownChat) -> bool:
    if intent.action == "assign":
        return known.standing.agent_id == intent.agent_id
    if intent.action in ("remind", "warn"):
        return known.own_messages > intent.own_messages
    return (known.standing.phase == "closed") == (intent.action == "close")
