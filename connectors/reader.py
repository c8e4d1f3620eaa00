"""Reads one chat, and tells the engine what is new in it.

A webhook, a poll and the checks around an action all come through here. What they say of a chat is never
used, only that it is worth reading. So nothing counts twice, and their order does not matter.
"""

import asyncio
from weakref import WeakValueDictionary

from ..engine.events import Assignment, Message
from ..runtime.backend import Backend, Inputs
from .events import ChatDecoder, ChatEvent, inferred
from .ledger import KnownChat, Ledger
from .moves import TICK_SECONDS, Standing, standing_of
from .platform import Chat, Platform

_RACE_SECONDS = 30.0
"""What an agent does this soon after we set out to close may have come before the close."""


class ChatReader:
    def __init__(self, platform: Platform, decoder: ChatDecoder, backend: Backend, ledger: Ledger) -> None:
        self._platform = platform
        self._decoder = decoder
        self._backend = backend
        self._ledger = ledger
        self._locks = WeakValueDictionary[str, asyncio.Lock]()

    def lock(self, name: str) -> asyncio.Lock:
        """Hold it around the other methods, and around an action."""
        return self._locks.setdefault(name, asyncio.Lock())

    async def take_in(self, name: str) -> list[ChatEvent]:
        """Returns what was new, apart from the platform's own remarks."""
        known = self._ledger.chats.get(name) or KnownChat()
        was, read_at = known.standing, self._platform.client.platform_time()
        chat = await self._platform.read(name, was.updated_at - 1)
        events = await self._decoder.decode(chat)
        fresh, own = known.untaken(events.recorded), known.untaken(events.own)
        moves = inferred(chat, was, events, fresh) + _left_closed(chat, known, fresh)
        news = sorted(fresh + moves, key=lambda it: it.timestamp)
        if news:
            await self._backend.append(Inputs([*news]))
        known.note_taken(fresh + own, events.recorded + events.own)
        known.own_messages += len(own)
        known.standing, known.read_at = standing_of(chat), read_at
        news = [it for it in news if not (isinstance(it, Message) and it.sender == "system")]
        self._note(known, news)
        _watch_our_close(known, was, news)
        self._ledger.chats[name] = known
        await self._ledger.save(name)
        return news

    async def give_up(self, name: str) -> None:
        """For a chat that was deleted."""
        if (known := self._ledger.chats.pop(name, None)) and known.standing.phase != "closed":
            await self._backend.append(Inputs([Assignment(name, self._platform.client.now(), "closed")]))
        await self._ledger.save(name)

    async def restart_wait(self, name: str, at: float) -> None:
        await self._backend.append(Inputs([event := Assignment(name, at, "woken")]))
        self._note(self._ledger.chats[name], [event])

    def _note(self, known: KnownChat, news: list[ChatEvent]) -> None:
        for event in news:
            known.stirred_at = self._platform.client.now()
            if isinstance(event, Assignment):
                known.moved_at = max(known.moved_at, event.timestamp)
            elif _asks(event):
                known.customer_at = max(known.customer_at, event.timestamp)
            elif event.sender == "agent":
                known.agent_at = max(known.agent_at, event.timestamp)


def _left_closed(chat: Chat, known: KnownChat, fresh: list[ChatEvent]) -> list[ChatEvent]:
    """Whoever writes to a chat that stays closed waits, but with no agent, so they take no seat."""
    will_reopen = known.closed_by_us_at or known.intent
    if will_reopen or not (chat.phase == "closed" and chat.agent_id and chat.closed_at):
        return []
    asked = [it.timestamp for it in fresh if _asks(it) and it.timestamp > chat.closed_at]
    return [
        Assignment(chat.id, round(at + TICK_SECONDS, 6), "unassigned", queue=chat.queue) for at in asked[-1:]
    ]


def _watch_our_close(known: KnownChat, was: Standing, news: list[ChatEvent]) -> None:
    """Notes whether somebody was shut out by a close of ours, even one whose result we never learnt."""
    closed_at = known.intent.at if known.intent and known.intent.action == "close" else known.closed_by_us_at
    if closed_at is None:
        return
    now, race_ends = known.standing, closed_at + _RACE_SECONDS
    if now.phase != "closed":
        if news:
            known.closed_by_us_at, known.must_reopen = None, False
    elif now.closed_at and now.closed_at > race_ends:  # somebody has reopened it, and closed it again
        known.closed_by_us_at, known.must_reopen = None, False
    elif any(map(_asks, news)):
        # With no time of closing to go by, a later answer means that an agent closed it again.
        is_still_ours = now.closed_at or known.agent_at < race_ends
        known.must_reopen = bool(is_still_ours) or known.customer_at >= known.agent_at
    elif was.phase != "closed":
        was_requeued = bool(now.closed_at and was.agent_id and not now.agent_id)
        known.must_reopen = was_requeued or any(_is_an_agents(it) and it.timestamp < race_ends for it in news)


def _asks(event: ChatEvent) -> bool:
    return isinstance(event, Message) and event.sender == "customer" and event.needs_reply is not False


def _is_an_agents(event: ChatEvent) -> bool:
    return (
        event.sender == "agent" if isinstance(event, Message) else event.action in ("assigned", "undelivered")
    )
