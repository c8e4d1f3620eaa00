"""The live page: its files, and the one request that it repeats every second."""

from importlib.resources import files

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from ..app import Service
from ..requests import validated
from .board import Board
from .view import Query, view

__all__ = ["add_dashboard"]

_STATE = "/dashboard/state"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"


def add_dashboard(service: Service) -> None:
    """Serve the page at `/`. Call it before the service consumes its first record."""
    board = Board()
    service.subscribe(board.take)

    async def state(request: web.Request) -> web.Response:
        query = validated(Query, request.query)
        connector = service.connector.status() if service.connector else None
        body = orjson.dumps(view(board, query, service.client) | {"connector": connector})
        return web.Response(body=body, content_type="application/json")

    service.app.router.add_get(_STATE, state)
    service.app.on_response_prepare.append(_ask_for_no_password)
    for file in files(__name__).joinpath("static").iterdir():
        if content_type := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/dashboard/{file.name}"
            service.app.router.add_get(path, _sending(file.read_bytes(), content_type))


async def _ask_for_no_password(request: web.Request, response: web.StreamResponse) -> None:
    """Once the token has changed, a Basic challenge would open the browser's dialog on every poll."""
    if request.path == _STATE and response.status == 401:
        response.headers["WWW-Authenticate"] = 'Bearer realm="Ebbtide"'


def _sending(body: bytes, content_type: str) -> Handler:
    async def send(_: web.Request) -> web.Response:
        headers = {"Content-Security-Policy": _POLICY}
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=headers)

    return send
