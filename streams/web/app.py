"""The web service. It knows no Kafka: whoever runs it passes records to `consume`."""

import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiohttp import web

from ...models.errors import EbbtideError
from ..routing import RoutingClient
from .errors import refusals_as_json
from .guard import check_exposure, guard
from .openapi import describe
from .routing import MAX_BODY_BYTES, RoutingRoutes

TOPICS = ("scores", "status", "closures", "shadow-closures", "residuals")

Listener = Callable[[str, dict[str, Any]], object]

_log = logging.getLogger(__name__)


class Service:
    """Routes added to `app` before `listen` sit behind the same guard as `POST /route`."""

    def __init__(self, client: RoutingClient | None = None, token: str | None = None) -> None:
        self.client = client or RoutingClient()
        self.app = web.Application(
            middlewares=[refusals_as_json, guard(token)], client_max_size=MAX_BODY_BYTES
        )
        self._token = token
        self._listeners: list[Listener] = []
        RoutingRoutes(self.client).add_to(self.app)
        self.app.router.add_get("/openapi.json", self._openapi)
        self.app.on_response_prepare.append(_add_safety_headers)

    def subscribe(self, listener: Listener) -> None:
        """Have `listener(topic, record)` called for every record from now on."""
        self._listeners.append(listener)

    def consume(self, topic: str, record: dict[str, Any]) -> None:
        """Take a record of one of `TOPICS`. Call it on the service's event loop."""
        if not self.client.consume(topic, record):
            return
        for listener in self._listeners:
            try:
                listener(topic, record)
            except Exception:  # a record that trips a page must not stop routing
                _log.exception("a listener failed on a record of %s", topic)

    @asynccontextmanager
    async def listen(self, host: str = "127.0.0.1", port: int = 0) -> AsyncIterator[str]:
        """Serve while the block runs, and yield the address. Port 0 takes a free one."""
        check_exposure(host, self._token)
        runner = web.AppRunner(self.app, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        try:
            await _bind(runner, host, port)
            yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()

    async def _openapi(self, _: web.Request) -> web.Response:
        return web.json_response(describe(needs_token=bool(self._token)))


async def _bind(runner: web.AppRunner, host: str, port: int) -> None:
    try:
        await web.TCPSite(runner, host, port, backlog=1024).start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise EbbtideError(f"cannot listen on {host} port {port}: {cause}") from None


async def _add_safety_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.setdefault("X-Content-Type-Options", "nosniff")
    response.headers.setdefault("X-Frame-Options", "DENY")
    response.headers.setdefault("Cache-Control", "no-store")
