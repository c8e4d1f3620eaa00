"""Does what is due, one chat at a time.

1. Wait until the engine has had all that is known of the chat, and has not taken its signal back.
2. Read the chat. If there is anything new, that goes to the engine, and the action waits for its verdict.
3. Make the call, as `calls` describes.
4. After a close, read the chat again, and reopen it if somebody was shut out.
"""

import asyncio
import math
import time
from collections import deque
from contextlib import suppress
from functools import partial

from ..engine.events import DEFAULT_POOL, Message
from ..runtime.backend import Backend
from ..runtime.conversations import look_up
from ..runtime.routing import ScoreReader
from ..runtime.settings import RuntimeSettings
from .calls import Calls
from .client import PlatformError
from .dues import read_signals
from .ledger import Due, Intent, KnownChat, Ledger
from .moves import TICK_SECONDS
from .platform import CHATS_AT_ONCE, Platform
from .reader import ChatReader
from .sync import Sync

_LAST_LOOK_SECONDS = 2.0
"""A message that raced the close may be stored a moment after it."""
_LOOK_SECONDS = 1.0
_MINUTE = 60.0


class Actor:
    def __init__(
        self,
        settings: RuntimeSettings,
        platform: Platform,
        backend: Backend,
        scores: ScoreReader,
        ledger: Ledger,
        reader: ChatReader,
        sync: Sync,
        calls: Calls,
    ) -> None:
        self._settings, self._platform, self._backend, self._scores = settings, platform, backend, scores
        self._ledger, self._reader, self._sync, self._calls = ledger, reader, sync, calls
        self.news = asyncio.Event()
        """Set it when there may be something to do."""
        self._started_at = time.time()
        self._busy: set[str] = set()
        begun = (
            it.intent.at if it.intent and it.intent.action == "close" else it.closed_by_us_at
            for it in ledger.chats.values()
        )
        self._closes = deque(sorted(filter(None, begun)))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                self.news.clear()
                progress = self._scores.progress()  # first, so that the signals are at least as new
                await read_signals(self._backend, self._ledger)
                for name, due in self._choose(progress, await self._calls.is_paused()):
                    self._busy.add(name)
                    tasks.create_task(self._attend(name, due, progress))
                await self._ledger.save()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.news.wait(), _LOOK_SECONDS)

    def _choose(self, progress: float, is_paused: bool) -> list[tuple[str, Due | None]]:
        """What is half done comes first, then customers who wait, then the oldest."""
        chats, with_work = self._ledger.chats, self._ledger.with_work
        ready: list[tuple[int, float, str, Due | None]] = []
        for name in with_work - self._busy - self._calls.retries.still_put_off(with_work.__contains__):
            if (known := chats[name]).intent or known.must_reopen:
                ready.append((0, 0.0, name, None))
            elif known.due and self._is_ready(name, known, known.due, progress, is_paused):
                ready.append((2 if known.due.action == "close" else 1, known.due.at, name, known.due))
        client = self._platform.client
        # Under a rate limit, several checks at once could use up the calls that their actions need.
        most = 0 if client.limited_seconds else 1 if client.was_limited_lately else CHATS_AT_ONCE
        return [(name, due) for *_, name, due in sorted(ready)[: max(most - len(self._busy), 0)]]

    def _is_ready(self, name: str, known: KnownChat, due: Due, progress: float, is_paused: bool) -> bool:
        started_at = self._started_at - self._platform.client.lag_seconds
        if known.standing.phase == "closed" and known.customer_at > (known.standing.closed_at or math.inf):
            self._hold(name, due, "it is closed on the platform")  # the customer waits, if anybody reopens it
        elif known.standing.phase == "closed":
            is_ours = known.closed_by_us_at and due.action == "close"
            self._drop(name, known, None if is_ours else "it is closed on the platform")
        elif reason := self._why_held(known, due, is_paused):
            self._hold(name, due, reason)
        elif due.signal_id and progress <= (told_at := max(known.stirred_at, started_at)):
            if (self._ledger.position.read_until or 0) <= told_at:
                self._sync.hurry()
        else:
            return True
        return False

    def _why_held(self, known: KnownChat, due: Due, is_paused: bool) -> str | None:
        if due.action not in self._settings.connector.actions:
            return f"`actions` does not name {due.action}"
        if self._settings.rule.shadow:
            return "shadow mode is on"
        if self._sync.problem:
            return due.held_for or "out of step with the platform"  # or each outage would log a whole backlog
        if due.action == "remind":
            return "a bot has the chat" if known.standing.is_with_bot else None
        if is_paused:
            return "paused"
        if due.action == "close" and self._closes_left() <= 0:
            return "`max_closes_per_minute` is reached"
        return None

    def _closes_left(self) -> int:
        while self._closes and self._closes[0] < time.time() - _MINUTE:
            self._closes.popleft()
        return self._settings.connector.max_closes_per_minute - len(self._closes)

    async def _attend(self, name: str, due: Due | None, progress: float) -> None:
        async with self._reader.lock(name):
            if known := self._ledger.chats.get(name):
                try:
                    await self._work_on(name, known, due, progress)
                except PlatformError as error:
                    if known.has_work:
                        self._calls.note_failure(name, known.intent or known.due, error)
        self._busy.discard(name)
        self.news.set()

    async def _work_on(self, name: str, known: KnownChat, due: Due | None, progress: float) -> None:
        """`due` was ready when the engine had come to `progress`."""
        if known.intent or known.must_reopen:
            await self._reader.take_in(name)
            await self._calls.finish(name, known)
        elif due and await self._engine_allows(name, due):
            news = await self._reader.take_in(name)
            if known.due is not due:
                return
            if news:
                has_message = any(isinstance(it, Message) for it in news)
                self._hold(name, due, "somebody wrote" if has_message else "it changed hands or status")
            elif due.signal_id and known.stirred_at >= progress:
                return  # a webhook has brought news since
            elif reason := await self._why_void(name, known, due):
                self._drop(name, known, reason)
            elif known.due is due:
                await self._carry_out(name, known, due)

    async def _engine_allows(self, name: str, due: Due) -> bool:
        """The workers may have gone into shadow mode, or the chat into the holdout, since the signal."""
        if due.action != "remind" and not due.is_expiry:
            state = await look_up(self._backend, self._scores, DEFAULT_POOL, name)
            if state and state["withheld"]:
                self._hold(name, due, "shadow mode is on, or it is in the holdout")
                self._calls.retries.put_off(name)
                return False
        return True

    async def _why_void(self, name: str, known: KnownChat, due: Due) -> str | None:
        if due.action == "remind":
            if due.signal_id is None and known.agent_at > known.customer_at:
                return "an agent has answered"
            is_same_wait = known.reminded[0] == known.active_at
            return (
                "this reminder has been given"
                if is_same_wait and known.reminded[1] >= (due.step or 1)
                else None
            )
        if known.standing.phase == "snoozed":
            return "it is snoozed"
        if max(known.customer_at, known.agent_at) > due.idle_since + TICK_SECONDS:
            return "somebody wrote"
        if known.moved_at > due.at:
            # The engine takes a move after its signal for tidying up, and would say no more.
            await self._reader.restart_wait(name, known.moved_at - TICK_SECONDS)
            return "it changed hands or status"
        return None

    async def _carry_out(self, name: str, known: KnownChat, due: Due) -> None:
        platform, texts = self._platform, self._settings.connector
        checked_at, is_close = time.monotonic(), due.action == "close"
        if is_close:
            if self._closes_left() <= 0:
                return
            self._closes.append(time.time())
        intent = Intent(due.action, platform.client.now(), known.own_messages, due.signal_id, due.step)
        if not await self._calls.declare(name, known, intent, checked_at):
            return
        if is_close:
            await self._calls.make(name, known, intent, partial(platform.close, name))
            asyncio.get_running_loop().call_later(_LAST_LOOK_SECONDS, self._sync.hint, name)
            await self._reader.take_in(name)
            await self._calls.finish(name, known)
        else:
            text = texts.remind_text if due.action == "remind" else texts.warn_text
            await self._calls.make(
                name, known, intent, partial(platform.post, name, text, is_private=due.action == "remind")
            )
            await self._reader.take_in(name)  # or the next intent could take this message for its own

    def _hold(self, name: str, due: Due, reason: str) -> None:
        """It stays due, and the reason is logged once."""
        if reason != due.held_for:
            due.held_for = reason
            self._ledger.log(name, due, "skipped", reason)

    def _drop(self, name: str, known: KnownChat, reason: str | None) -> None:
        if known.due and reason:
            self._hold(name, known.due, reason)
        known.due = None
        self._ledger.note_change(name)
