"""Gives waiting chats to agents, one at a time, so that they are served in order.

1. Wait until the engine has all that happened up to the chat's arrival, or an earlier chat could be unknown.
2. Read the chat, and leave it if a person or a bot has taken it, or it is closed or snoozed.
3. Pick the agent, durably. The pick holds their seat until a score shows the chat, also across a restart.
4. Make the call, as `calls` describes, and read the chat again.
"""

import asyncio
import time
from contextlib import suppress
from functools import partial

from ..engine.events import DEFAULT_POOL
from ..engine.routing.seating import Seating, next_seating
from ..engine.routing.table_agent import TableAgent, Unanswered
from ..runtime.picks import Picker
from ..runtime.routing import ScoreReader
from ..runtime.settings import RuntimeSettings
from .calls import Calls
from .client import PlatformError
from .ledger import Intent, KnownChat, Ledger
from .platform import Platform
from .reader import ChatReader
from .sync import Sync

_LOOK_SECONDS, _GATHERING_SECONDS = 1.0, 0.05
_FRESH_SHARE = 2 / 3
"""Of `pick_seconds`. Scores of that age show every assignment whose pick may have expired."""


class Assigner:
    def __init__(
        self,
        settings: RuntimeSettings,
        platform: Platform,
        scores: ScoreReader,
        picker: Picker,
        ledger: Ledger,
        reader: ChatReader,
        sync: Sync,
        calls: Calls,
    ) -> None:
        self._settings, self._platform, self._scores, self._picker = settings, platform, scores, picker
        self._ledger, self._reader, self._sync, self._calls = ledger, reader, sync, calls
        self.news = asyncio.Event()
        """Set it when a chat may have arrived, or a seat come free."""
        self._surprised_at = platform.client.now()
        """When it started, found that a chat had moved, or assigned one late. The scores must catch up."""
        self._overrides = settings.overrides_by_queue(DEFAULT_POOL)
        self._held: dict[str, str] = {}
        """The last reason that was logged for leaving each chat."""

    async def run(self) -> None:
        while True:
            self.news.clear()
            await self._release_needless_picks()
            if not ((seating := self._next()) and await self._try(seating)):
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.news.wait(), _LOOK_SECONDS)
            await asyncio.sleep(_GATHERING_SECONDS)

    async def _release_needless_picks(self) -> None:
        """No score would confirm the pick of a chat that is closed already."""
        for name in self._scores.in_pool(DEFAULT_POOL, lambda pool: [*pool.table.picks]):
            if (known := self._ledger.chats.get(name)) and known.standing.phase == "closed":
                await self._picker.release(name, DEFAULT_POOL)

    def _next(self) -> Seating | None:
        self._held = {name: reason for name, reason in self._held.items() if self._is_open(name)}
        put_off = self._calls.assign_retries.still_put_off(self._is_open)

        def may_go(seating: Seating) -> bool:
            known = self._ledger.chats.get(name := seating.waiting.conversation_id)
            return known is not None and name not in put_off and not _why_left(seating, known)

        is_stranded = self._is_stranded if self._settings.connector.reassign_after_seconds else None
        return self._scores.in_pool(DEFAULT_POOL, lambda pool: next_seating(pool, may_go, is_stranded))

    def _is_open(self, name: str) -> bool:
        return name in self._ledger.chats and self._ledger.chats[name].standing.phase == "open"

    def _is_stranded(self, agent: TableAgent, chat: Unanswered) -> bool:
        known = self._ledger.chats.get(chat.conversation_id)
        if known is None or known.standing.agent_id != agent.score.agent_id:
            return False
        has_left_it = known.agent_at < chat.assigned_at or not agent.score.is_online
        waited = self._platform.client.now() - max(chat.since, known.agent_at)
        return has_left_it and waited >= (self._settings.connector.reassign_after_seconds or 0)

    async def _try(self, seating: Seating) -> bool:
        """False if the line has to wait for something."""
        name = seating.waiting.conversation_id
        known = self._ledger.chats[name]
        intent = Intent("assign", self._platform.client.now(), known.own_messages)
        if self._is_in_shadow(seating.waiting.queue):
            self._calls.assign_retries.put_off(name)
            await self._skip(name, intent, "shadow mode is on")
            return True
        if reason := await self._why_held():
            await self._skip(name, intent, reason)
            return False
        if not self._is_known_well_enough(min(seating.waiting.since, known.stirred_at)):
            return False
        async with self._reader.lock(name):
            try:
                await self._attend(seating, known, intent)
            except PlatformError as error:
                self._calls.note_failure(name, intent, error)
                await self._ledger.save()
        return True

    def _is_in_shadow(self, queue: str | None) -> bool:
        _, rule = self._settings.model_and_rule(queue, self._overrides, {})
        return self._settings.rule.shadow or rule.shadow

    async def _why_held(self) -> str | None:
        if self._sync.problem:
            return "out of step with the platform"
        if self._scores.stale_reason() and self._scores.progress() > self._surprised_at:
            return "the scores are stale"
        return "paused" if await self._calls.is_paused() else None

    def _is_known_well_enough(self, arrived_at: float) -> bool:
        lately = self._platform.client.now() - _FRESH_SHARE * self._scores.options.pick_seconds
        needed = max(arrived_at, lately, self._surprised_at)
        if (self._ledger.position.read_until or 0) <= needed:
            self._sync.hurry()
        is_limited = self._platform.client.limited_seconds
        return self._scores.progress() > needed and not (is_limited or self._scores.stale_reason())

    async def _attend(self, seating: Seating, known: KnownChat, intent: Intent) -> None:
        name, agent_at = seating.waiting.conversation_id, known.agent_at
        await self._reader.take_in(name)
        checked_at = time.monotonic()
        if had_intent := bool(known.intent):
            await self._calls.finish(name, known)
        if known.intent:
            self._calls.assign_retries.put_off(name)
        elif reason := _why_left(seating, known) or (known.agent_at > agent_at and "an agent has answered"):
            self._surprised_at = self._platform.client.now()
            if not had_intent:
                await self._skip(name, intent, reason)
        else:
            await self._assign(seating, known, intent, checked_at)

    async def _assign(self, seating: Seating, known: KnownChat, intent: Intent, checked_at: float) -> None:
        name, queue = seating.waiting.conversation_id, known.standing.queue or seating.waiting.queue
        pick = await self._picker.pick(
            partial(self._scores.route, name, queue=queue, exclude=seating.exclude)
        )
        if pick is None or pick.state == "assigned":
            self._calls.assign_retries.put_off(name)
            return
        intent.agent_id = pick.agent_id
        intent.reason = seating.holder and "its last agent left it unanswered"
        if await self._calls.declare(name, known, intent, checked_at):
            call = partial(self._platform.assign, name, pick.agent_id)
            in_time = checked_at + (1 - _FRESH_SHARE) * self._scores.options.pick_seconds
            try:
                await self._calls.make(name, known, intent, call)
                await self._reader.take_in(name)
            finally:  # an old pick may expire before a score shows the chat
                if pick.state == "repeated" or time.monotonic() > in_time:
                    self._surprised_at = self._platform.client.now()
            if known.standing.agent_id != pick.agent_id:
                self._calls.assign_retries.put_off(name)

    async def _skip(self, name: str, intent: Intent, reason: str) -> None:
        if self._held.get(name) != reason:
            self._held[name] = reason
            self._ledger.log(name, intent, "skipped", reason)
            await self._ledger.save()


def _why_left(seating: Seating, known: KnownChat) -> str | None:
    standing = known.standing
    if standing.phase != "open":
        return f"it is {standing.phase} on the platform"
    if standing.is_with_bot:
        return "a bot has the chat"
    if standing.agent_id != seating.holder:
        return "somebody has taken it" if standing.agent_id else "it changed hands or status"
    return None
