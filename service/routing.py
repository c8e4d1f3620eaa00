"""The routing client over HTTP."""

from dataclasses import asdict
from typing import TypeVar

import orjson
from aiohttp import web
from pydantic import BaseModel, Field

from ..engine.events import DEFAULT_POOL
from ..engine.inputs.decoding import Id, OptionalId
from ..runtime.routing import ScoreReader
from .errors import Refusal
from .requests import read_body, validated

MAX_BODY_BYTES = 64 * 1024
MAX_EXCLUDED = 1000


class _Request(BaseModel):
    pool: OptionalId = Field(None, description=f"Left out, `{DEFAULT_POOL}`.")
    queue: OptionalId = Field(None, description="Only agents who serve this queue. Left out, any agent.")


class ReleaseRequest(_Request):
    conversation_id: Id


class RouteRequest(ReleaseRequest):
    exclude: list[Id] | None = Field(None, max_length=MAX_EXCLUDED, description="Agents never to pick.")
    prefer: OptionalId = Field(None, description="The agent to pick, if eligible.")


class ClosableRequest(_Request):
    waiting: int = Field(ge=0, le=10**9, strict=True, description="Customers who wait for an agent.")


_Asked = TypeVar("_Asked", bound=_Request)


class RoutingRoutes:
    def __init__(self, client: ScoreReader) -> None:
        self._client = client

    def add_to(self, app: web.Application) -> None:
        app.router.add_post("/route", self._route)
        app.router.add_post("/release", self._release)
        app.router.add_post("/closable", self._closable)
        app.router.add_get("/health", self._health)

    async def _route(self, request: web.Request) -> web.Response:
        asked = await _read(request, RouteRequest)
        pool = asked.pool or DEFAULT_POOL
        pick = self._client.route(
            asked.conversation_id, pool=pool, queue=asked.queue, exclude=asked.exclude, prefer=asked.prefer
        )
        if pick:
            return web.json_response(asdict(pick))
        refusal = {"error": "no_room", "message": self._why_nobody(pool, asked)}
        return web.json_response(refusal | self._staleness(pool), status=409)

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
        released = self._client.release(asked.conversation_id, pool=asked.pool or DEFAULT_POOL)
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
