"""`GET /signals` and `GET /conversations/ID`."""

import asyncio
import base64
from contextlib import suppress
from typing import Annotated, Any

import msgspec
import orjson
from aiohttp import web
from pydantic import BaseModel, Field

from ..engine.events import DEFAULT_POOL
from ..runtime.backend import Backend, Page, Place
from ..runtime.conversations import look_up
from ..runtime.routing import ScoreReader
from .errors import Refusal
from .requests import Allowance, validated

MAX_SIGNALS = 1000
MAX_WAIT_SECONDS = 60.0
_MOST_READERS = 256
_CURSOR_FORMAT = 1

_Offsets = Annotated[list[Annotated[int, msgspec.Meta(ge=0, le=2**62)]], msgspec.Meta(max_length=10_000)]


class SignalsQuery(BaseModel):
    after: str | None = Field(None, description="The `next` of an earlier answer. Left out, the oldest kept.")
    wait: float = Field(0, ge=0, description=f"Seconds to wait for a signal, up to {MAX_WAIT_SECONDS:g}.")
    shadow: bool = Field(False, description="Read the withheld signals instead. They have their own cursors.")


class SignalRoutes:
    def __init__(self, backend: Backend, scores: ScoreReader) -> None:
        self._backend = backend
        self._scores = scores
        self._readers = Allowance(_MOST_READERS, "readers")
        self._news = {topic: asyncio.Event() for topic in ("closures", "shadow-closures")}

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/signals", self._signals)
        app.router.add_get("/conversations/{id:.+}", self._conversation)

    def take(self, topic: str, _: dict[str, Any]) -> None:
        if topic in self._news:
            self._news[topic].set()
            self._news[topic] = asyncio.Event()

    async def _signals(self, request: web.Request) -> web.Response:
        asked = validated(SignalsQuery, request.query)
        topic, after = "shadow-closures" if asked.shadow else "closures", _place_of(asked.after)
        until = asyncio.get_running_loop().time() + min(asked.wait, MAX_WAIT_SECONDS)
        with self._readers.taking():
            while True:
                news = self._news[topic]  # taken before the read, so that none can slip between
                page = await self._backend.read_signals(topic, after, MAX_SIGNALS)
                if after and after.topic_id not in ("", page.next.topic_id):
                    raise Refusal(
                        400, "unknown_cursor", "after: this cursor is of other signals; ask without it"
                    )
                if page.records or page.missed or not await _comes_before(news, until):
                    return _answer(page)

    async def _conversation(self, request: web.Request) -> web.Response:
        pool, name = request.query.get("pool") or DEFAULT_POOL, request.match_info["id"]
        with self._readers.taking():
            state = await look_up(self._backend, self._scores, pool, name)
        if state is None:
            raise Refusal(
                404, "unknown_conversation", "this pool has no such conversation, or no longer keeps it"
            )
        return web.json_response(state)


async def _comes_before(news: asyncio.Event, until: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout_at(until):
            await news.wait()
    return news.is_set() and asyncio.get_running_loop().time() < until


def _answer(page: Page) -> web.Response:
    cursor = base64.urlsafe_b64encode(msgspec.msgpack.encode((_CURSOR_FORMAT, *page.next))).rstrip(b"=")
    answer = {"signals": list(map(orjson.Fragment, page.records)), "next": cursor.decode()}
    return web.Response(
        body=orjson.dumps(answer | {"missed": True} if page.missed else answer),
        content_type="application/json",
    )


def _place_of(cursor: str | None) -> Place | None:
    if not cursor:
        return None
    with suppress(ValueError, msgspec.DecodeError):
        packed = base64.urlsafe_b64decode(cursor + "==")
        version, topic_id, offsets = msgspec.msgpack.decode(packed, type=tuple[int, str, _Offsets])
        if version == _CURSOR_FORMAT and bool(offsets) == bool(topic_id):
            return Place(topic_id, offsets)
    raise Refusal(400, "bad_request", "after: must be the `next` of an earlier answer")
