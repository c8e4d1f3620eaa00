"""The web service. It knows neither Kafka nor SQLite: whoever runs it passes records to `consume`."""

import logging
from contextlib import AbstractAsyncContextManager
from typing import Any

from aiohttp import web

from ..runtime.backend import Backend, Consume
from ..runtime.connector_settings import Names
from ..runtime.picks import Picker
from ..runtime.probes import add_probes, listening
from ..runtime.routing import ScoreReader
from ..runtime.settings import RuntimeSettings
from .connector import Connector, ConnectorRoutes
from .errors import refusals_as_json
from .events import EventRoutes
from .guard import check_exposure, guard
from .openapi import describe
from .routing import RoutingRoutes
from .signals import SignalRoutes

TOPICS = ("scores", "status", "closures", "shadow-closures", "residuals")

_log = logging.getLogger(__name__)


class Service:
    """Routes added to `app` before `listen` sit behind the same guard as `POST /route`."""

    def __init__(self, client: ScoreReader | None = None, token: str | None = None) -> None:
        self.client = client or ScoreReader()
        self.picker = Picker(self.client)
        self.app = web.Application(middlewares=[refusals_as_json, guard(token)])
        self.backend: Backend | None = None
        self.connector: Connector | None = None
        self.names = Names({}, {})
        """For the dashboard, where no connector knows them. Its `chat_url` wins over a connector's."""
        self._token = token
        self._listeners: list[Consume] = []
        RoutingRoutes(self.client, self.picker).add_to(self.app)
        self.app.router.add_get("/openapi.json", self._openapi)
        self.app.on_response_prepare.append(_add_safety_headers)

    def attach(self, backend: Backend, settings: RuntimeSettings, connector: Connector | None = None) -> None:
        """Add the routes that need a backend: events in, signals out, actions, health and metrics.

        From now on picks are kept there, so `picker.run` must run beside the service.
        """

        def why_not_ready() -> list[str]:
            own = self.picker.why_not_ready() or (connector.why_not_ready() if connector else [])
            return own + backend.why_not_ready()

        self.backend, self.names = backend, Names({}, {}, settings.connector.chat_url)
        self.picker.ownership = backend.ownership
        ConnectorRoutes(connector, backend.registry).add_to(self.app)
        if connector:
            self.connector = connector
            self.subscribe(connector.take)
        EventRoutes(backend, settings).add_to(self.app)
        (signals := SignalRoutes(backend, self.client)).add_to(self.app)
        self.subscribe(signals.take)
        add_probes(self.app, backend.registry, backend.why_not_live, why_not_ready)

    def subscribe(self, listener: Consume) -> None:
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

    def listen(self, host: str = "127.0.0.1", port: int = 0) -> AbstractAsyncContextManager[str]:
        """Serve while the block runs, and yield the address. Port 0 takes a free one."""
        check_exposure(host, self._token)
        return listening(self.app, host, port)

    async def _openapi(self, _: web.Request) -> web.Response:
        return web.json_response(describe(needs_token=bool(self._token)))


async def _add_safety_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.setdefault("X-Content-Type-Options", "nosniff")
    response.headers.setdefault("X-Frame-Options", "DENY")
    response.headers.setdefault("Cache-Control", "no-store")
