"""`POST /webhook`, `GET /actions`, `POST /pause` and `POST /resume`."""

from collections.abc import Mapping
from typing import Any, Protocol

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter
from pydantic import BaseModel, Field

from ..runtime.backend import BadWebhook
from ..runtime.connector_settings import Names
from .errors import Refusal
from .guard import WEBHOOK_PATH
from .requests import Allowance, read_body, validated

_MAX_WEBHOOK_BYTES = 4 * 1024 * 1024
_MOST_WEBHOOKS = 64


class Connector(Protocol):
    def take(self, topic: str, record: dict[str, Any], /) -> None: ...

    def take_webhook(self, headers: Mapping[str, str], body: bytes) -> None: ...

    async def pause(self, is_paused: bool) -> None: ...

    async def actions(self, conversation_id: str | None, limit: int) -> list[dict[str, Any]]: ...

    async def names(self) -> Names: ...

    def status(self) -> dict[str, Any]: ...

    def why_not_ready(self) -> list[str]: ...


class ActionsQuery(BaseModel):
    conversation_id: str | None = Field(None, description="Only this chat's.")
    limit: int = Field(1000, ge=0, le=10_000, description="How many of the latest to give.")


class ConnectorRoutes:
    def __init__(self, connector: Connector | None, registry: CollectorRegistry) -> None:
        self._configured = connector
        self._webhooks = Allowance(_MOST_WEBHOOKS, "webhooks")
        counter = Counter("ebbtide_webhooks", "Webhooks from the platform", ["outcome"], registry=registry)
        self._accepted, self._refused = map(counter.labels, ("accepted", "refused"))

    def add_to(self, app: web.Application) -> None:
        app.router.add_post(WEBHOOK_PATH, self._webhook)
        app.router.add_route("HEAD", WEBHOOK_PATH, _nothing)  # how Intercom tries an address
        app.router.add_get("/actions", self._actions)
        app.router.add_post("/pause", self._pause)
        app.router.add_post("/resume", self._pause)

    @property
    def _connector(self) -> Connector:
        if self._configured is None:
            raise Refusal(404, "no_connector", "the settings have no [connector]; `ebbtide init` writes one")
        return self._configured

    async def _webhook(self, request: web.Request) -> web.Response:
        with self._webhooks.taking():
            try:
                self._connector.take_webhook(request.headers, await read_body(request, _MAX_WEBHOOK_BYTES))
            except BadWebhook as error:
                self._refused.inc()
                raise Refusal(401, "bad_signature", str(error)) from None
        self._accepted.inc()
        return web.json_response({"accepted": True})

    async def _actions(self, request: web.Request) -> web.Response:
        asked = validated(ActionsQuery, request.query)
        actions = await self._connector.actions(asked.conversation_id, asked.limit)
        status = self._connector.status()
        return web.json_response({"actions": actions, "paused": status["paused"], "connector": status})

    async def _pause(self, request: web.Request) -> web.Response:
        await self._connector.pause(is_paused := request.path == "/pause")
        return web.json_response({"paused": is_paused})


async def _nothing(_: web.Request) -> web.Response:
    return web.Response()
