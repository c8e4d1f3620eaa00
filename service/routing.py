"""The routing client over HTTP."""

from dataclasses import asdict
from functools import partial
from typing import TypeVar

import orjson
from aiohttp import web
from pydantic import BaseModel, Field

from ..engine.events import DEFAULT_POOL
from ..engine.inputs.decoding import Id, OptionalId
from ..runtime.picks import Picker
from ..runtime.probes import probe
from ..runtime.routing import ScoreReader
from .errors import Refusal
from .guard import OWNER_PATH
from .requests import read_body, validated

MAX_BODY_BYTES = 64 * 1024
MAX_EXCLUDED = 1000


class _InPool(BaseModel):
    pool: OptionalId = Field(None, description=f"Left out, `{DEFAULT_POOL}`.")


class NextRequest(_InPool):
    agent_id: Id


class _Request(_InPool):
    queue: OptionalId = Field(None, description="Only agents who serve this queue. Left out, any agent.")


class ReleaseRequest(_Request):
    conversation_id: Id


class RouteRequest(ReleaseRequest):
    exclude: list[Id] | None = Field(None, max_length=MAX_EXCLUDED, description="Agents never to pick.")
    prefer: OptionalId = Field(None, description="The agent to pick, if eligible.")


class ClosableRequest(_Request):
    waiting: int = Field(ge=0, le=10**9, strict=True, description="Customers who wait for an agent.")


_Asked = TypeVar("_Asked", bound=_InPool)


class RoutingRoutes:
    def __init__(self, client: ScoreReader, picker: Picker) -> None:
        self._client, self._picker = client, picker

    def add_to(self, app: web.Application) -> None:
        app.router.add_post("/route", self._route)
        app.router.add_post("/next", self._next)
        app.router.add_get(OWNER_PATH, probe(self._picker.why_not_owner))
        app.router.add_post("/release", self._release)
        app.router.add_post("/closable", self._closable)
        app.router.add_get("/health", self._health)

    async def _route(self, request: web.Request) -> web.Response:
        asked = await _read(request, RouteRequest)
        pool = asked.pool or DEFAULT_POOL
        route = partial(
            self._client.route, pool=pool, queue=asked.queue, exclude=asked.exclude, prefer=asked.prefer
        )
        if pick := await self._picker.pick(partial(route, asked.conversation_id)):
            return web.json_response(asdict(pick))
        return self._no_pick(pool, "no_room", self._why_nobody(pool, asked))

    async def _next(self, request: web.Request) -> web.Response:
        asked = await _read(request, NextRequest)
        pool, agent = asked.pool or DEFAULT_POOL, f"agent {asked.agent_id!r}"
        if pick := await self._picker.pick(partial(self._client.next, asked.agent_id, pool=pool)):
            return web.json_response(asdict(pick))
        if (load := self._client.loads(pool).get(asked.agent_id)) is None:
            return self._no_pick(
                pool, "no_room", f"{agent} has no score in pool {pool!r}; send their presence"
            )
        if load.standing == "full":
            return self._no_pick(pool, "no_room", f"{agent} is not online, or has no room")
        return self._no_pick(pool, "nobody_waits", f"no waiting conversation can go to {agent} now")

    def _no_pick(self, pool: str, error: str, message: str) -> web.Response:
        return web.json_response({"error": error, "message": message} | self._staleness(pool), status=409)

    def _staleness(self, pool: str) -> dict[str, object]:
        reason = self._client.stale_reason(pool)
        return {"stale": reason is not None, "stale_reason": reason}

    def _why_nobody(self, pool: str, asked: RouteRequest) -> str:
        if not self._client.agent_count(pool):
            return f"no agent of pool {pool!r} has a score yet; send presence events to announce agents"
        serving = "" if asked.queue is None else f" who serves queue {asked.queue!r}"
        excluded = ", other than any in exclude" if asked.exclude else ""
        return f"no online agent of pool {pool!r}{serving} has room{excluded}"

    async def _release(self, request: web.Request) -> web.Response:
        asked = await _read(request, ReleaseRequest)
        released = await self._picker.release(asked.conversation_id, asked.pool or DEFAULT_POOL)
        return web.json_response({"released": released})

    async def _closable(self, request: web.Request) -> web.Response:
        asked = await _read(request, ClosableRequest)
        pool = asked.pool or DEFAULT_POOL
        found = self._client.closable(asked.waiting, pool=pool, queue=asked.queue)
        return web.json_response({"conversations": list(map(asdict, found)), **self._staleness(pool)})

    async def _health(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})


async def _read(request: web.Request, kind: type[_Asked]) -> _Asked:
    """The body is JSON whatever its Content-Type says, so that a bare `curl -d` works."""
    try:
        content = orjson.loads((await read_body(request, MAX_BODY_BYTES)).removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError as error:
        raise Refusal(400, "bad_request", f"the body is not JSON in UTF-8: {error}") from None
    if not isinstance(content, dict):
        raise Refusal(400, "bad_request", "the body must be a JSON object")
    return validated(kind, content)
