"""Picks that outlive their process. Of several processes one is the owner, and the rest stand by.

A pick is made in memory, stored, and only then given out, so a deposed owner gives out none. Requests that
come during one write share the next. A stored pick is deleted once it is released or has expired.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec

from ..engine.outputs import key_bytes
from ..engine.routing.router import Pick, PoolNow
from ..models.errors import EbbtideError
from .backend import NotPermitted, Owner, Ownership, StandingBy, Unavailable
from .routing import ScoreReader

FORMAT = 1

_CHECK_SECONDS = 1.0
_RESTART_SECONDS = 2.0
_TAKEOVER_SECONDS = 20.0
"""How long a request waits while it is not settled whose turn it is."""
_FROZEN_SECONDS, _WAKING_SECONDS = 3.0, 2.0

Beside = Callable[[Owner], Coroutine[Any, Any, None]]

_log = logging.getLogger(__name__)


class KeptPick(msgspec.Struct):
    format: int
    pool: str
    conversation_id: str
    agent_id: str
    queue: str | None
    at: float
    expires_at: float
    ended_by_version: int | None = None
    """A new owner whose score of the agent is older than this has yet to see what became of the pick."""

    @property
    def key(self) -> bytes:
        return key_bytes((self.pool, self.conversation_id))


class Picker:
    """Without an `ownership`, picks are kept only in memory."""

    def __init__(self, scores: ScoreReader) -> None:
        self.ownership: Ownership | None = None
        self.failure: str | None = None
        self._scores = scores
        self._is_owner = self._has_settled = False
        self._running_at = self._woke_at = -math.inf
        self._kept: dict[bytes, KeptPick] = {}
        self._changes: dict[bytes, bytes | None] = {}
        self._waiters: list[asyncio.Future[None]] = []
        self._asked = asyncio.Event()

    async def run(self, beside: Beside | None = None) -> None:
        """Until it is cancelled. `beside` runs during each turn. After a failure it starts from the store."""
        while self.ownership:
            try:
                await self._own(self.ownership, beside)
            except NotPermitted as error:
                _log.warning("picks are kept only in memory, so run only one `serve`: %s", error)
                self.ownership = None
            except Exception as error:
                if not isinstance(cause := _first_of(error), Unavailable):
                    raise cause from None
                _log.warning("starting again", extra={"part": "owner", "cause": str(cause)})
                self.failure = str(cause)
                await asyncio.sleep(_RESTART_SECONDS)
                self.failure = None  # it may only have been deposed, and now stand by
        await asyncio.Event().wait()

    def why_not_owner(self) -> list[str]:
        if self._is_owner or not self.ownership:
            return []
        if self.ownership.is_standing_by:
            return ["this process stands by, and another picks the agents"]
        return [self.failure or "it is waiting for its turn to pick the agents"]

    def why_not_ready(self) -> list[str]:
        """A standby is ready, also while it takes over."""
        self._has_settled |= self._is_owner or not self.ownership or self.ownership.is_standing_by
        return [] if self._has_settled and not self.failure else self.why_not_owner()

    async def pick(self, choose: Callable[[], Pick | None]) -> Pick | None:
        """`choose` asks the scores. Its answer is returned once it is durable."""
        await self._wait_for_turn()
        if (pick := choose()) and pick.state != "assigned" and self.ownership:
            kept = self._scores.in_pool(pick.pool, partial(_as_kept, pick.conversation_id))
            if kept:
                self._keep(kept)
                await self._store()
            if not kept or self._scores.clock() >= kept.expires_at:  # as after a freeze
                raise Unavailable("the pick expired before it could be given out")
        return pick

    async def release(self, conversation_id: str, pool: str) -> bool:
        await self._wait_for_turn()
        was_open = self._scores.release(conversation_id, pool=pool)
        if was_open and self.ownership:
            self._forget(key_bytes((pool, conversation_id)))
            await self._store()
        return was_open

    async def _wait_for_turn(self) -> None:
        if self._is_owner:
            self._note_running()
            # In a freeze picks expire, and the scores that confirm them are yet to be read.
            if (wait := self._woke_at + _WAKING_SECONDS - time.monotonic()) > 0:
                await asyncio.sleep(wait)
        latest = time.monotonic() + _TAKEOVER_SECONDS
        while reasons := self.why_not_owner():
            if self.ownership and self.ownership.is_standing_by:
                raise StandingBy(reasons[0])
            if self.failure or time.monotonic() > latest:
                raise Unavailable(reasons[0])
            await asyncio.sleep(0.02)

    def _note_running(self) -> None:
        if (now := time.monotonic()) > self._running_at + _FROZEN_SECONDS:
            self._woke_at = now
        self._running_at = now

    async def _store(self) -> None:
        self._waiters.append(stored := asyncio.get_running_loop().create_future())
        self._asked.set()
        await stored

    def _keep(self, kept: KeptPick) -> None:
        self._kept[kept.key], self._changes[kept.key] = kept, msgspec.json.encode(kept)

    def _forget(self, key: bytes) -> None:
        self._kept.pop(key, None)
        self._changes[key] = None

    async def _own(self, ownership: Ownership, beside: Beside | None) -> None:
        async with ownership.owning(self._scores.options.pick_seconds) as owner:
            try:
                self._take_over(owner.picks)
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._write(owner))
                    if beside:
                        tasks.create_task(beside(owner))
            finally:
                self._step_down()

    def _take_over(self, stored: Mapping[bytes, bytes]) -> None:
        latest = self._scores.clock() + self._scores.options.pick_seconds
        picks = [*map(_decoded, stored.values())]
        for kept in picks:  # the event that confirms an open pick may have found nobody to take it
            kept.expires_at = latest if kept.ended_by_version is None else min(kept.expires_at, latest)
        for kept in sorted(picks, key=lambda it: (it.expires_at, it.at)):
            self._kept[kept.key] = kept
            self._scores.in_pool(kept.pool, partial(_restore, kept))
        self._is_owner, self._running_at = True, time.monotonic()
        _log.info("this process now picks the agents", extra={"picks": len(stored)})

    def _step_down(self) -> None:
        for kept in self._kept.values():
            self._scores.release(kept.conversation_id, pool=kept.pool)
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_exception(Unavailable("the pick could not be stored"))
        self._is_owner, self._kept, self._changes, self._waiters = False, {}, {}, []

    async def _write(self, owner: Owner) -> None:
        review_at = 0.0
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_SECONDS):
                    await self._asked.wait()
            self._asked.clear()
            self._note_running()
            if time.monotonic() >= review_at:
                review_at = time.monotonic() + _CHECK_SECONDS
                self._review()
            changes, self._changes, count = self._changes, {}, len(self._waiters)
            await owner.keep_picks(changes)
            for waiter in self._waiters[:count]:
                if not waiter.done():
                    waiter.set_result(None)
            del self._waiters[:count]

    def _review(self) -> None:
        now, by_pool = self._scores.clock(), dict[str, list[KeptPick]]()
        for key, kept in list(self._kept.items()):
            if kept.expires_at <= now:
                self._forget(key)
            elif kept.ended_by_version is None:
                by_pool.setdefault(kept.pool, []).append(kept)
        for pool, own in by_pool.items():
            self._scores.in_pool(pool, partial(self._note_ended, own))

    def _note_ended(self, own: list[KeptPick], pool: PoolNow) -> None:
        for kept in own:
            if kept.conversation_id not in pool.table.picks:
                agent = pool.table.agents.get(kept.agent_id)
                kept.ended_by_version = agent.score.version if agent else 0
                self._keep(kept)


def _as_kept(conversation_id: str, pool: PoolNow) -> KeptPick | None:
    if (pick := pool.table.picks.get(conversation_id)) is None:
        return None
    agent_id = pick.agent.score.agent_id
    return KeptPick(FORMAT, pool.name, conversation_id, agent_id, pick.queue, pick.at, pick.expires_at)


def _restore(kept: KeptPick, pool: PoolNow) -> None:
    if (agent := pool.table.agents.get(kept.agent_id)) is None or kept.expires_at <= pool.now:
        return
    has_ended = kept.ended_by_version is not None and agent.score.version >= kept.ended_by_version
    holders = pool.table.holders_of(kept.conversation_id)
    if not (has_ended or any(it is agent or it.was_given(kept.conversation_id, kept.at) for it in holders)):
        pool.table.hold(kept.conversation_id, kept.queue, agent, kept.at, kept.expires_at)


def _decoded(value: bytes) -> KeptPick:
    if (version := msgspec.json.decode(value)["format"]) != FORMAT:
        raise EbbtideError(f"a stored pick has format {version}; this release reads format {FORMAT}")
    return msgspec.json.decode(value, type=KeptPick)


def _first_of(error: BaseException) -> BaseException:
    return _first_of(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
