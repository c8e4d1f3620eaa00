"""The live page: its files, and the requests that it repeats every second."""

from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import TypeVar

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from ..app import Service
from ..guard import SWITCH_PATHS
from ..requests import validated
from .activity import ActivityQuery
from .answers import Answers
from .chat import ChatQuery
from .head import PoolQuery
from .now import NowQuery
from .paging import Json
from .results import ResultsQuery
from .view import Query

__all__ = ["add_dashboard"]

_Query = TypeVar("_Query", bound=PoolQuery)

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"


def add_dashboard(service: Service) -> None:
    """Serve the page at `/`. Call it before the service consumes its first record."""
    answers = Answers(service)
    service.subscribe(answers.board.take)
    for name, handler in (
        ("now", _answering(NowQuery, answers.now)),
        ("chat", _answering(ChatQuery, answers.chat)),
        ("results", _answering(ResultsQuery, answers.results)),
        ("activity", _answering(ActivityQuery, answers.activity)),
        ("state", _answering(Query, answers.state)),
    ):
        service.app.router.add_get(f"/dashboard/{name}", handler)
    service.app.on_response_prepare.append(_ask_for_no_password)
    for file in files(__name__).joinpath("static").iterdir():
        if content_type := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/dashboard/{file.name}"
            service.app.router.add_get(path, _sending(file.read_bytes(), content_type))


def _answering(kind: type[_Query], answer: Callable[[_Query], Awaitable[Json]]) -> Handler:
    async def send(request: web.Request) -> web.Response:
        body = orjson.dumps(await answer(validated(kind, request.query)))
        return web.Response(body=body, content_type="application/json")

    return send


async def _ask_for_no_password(request: web.Request, response: web.StreamResponse) -> None:
    """Once the token has changed, a Basic challenge would open the browser's dialog on every poll."""
    if response.status == 401 and (request.path.startswith("/dashboard/") or request.path in SWITCH_PATHS):
        response.headers["WWW-Authenticate"] = 'Bearer realm="Ebbtide"'


def _sending(body: bytes, content_type: str) -> Handler:
    async def send(_: web.Request) -> web.Response:
        headers = {"Content-Security-Policy": _POLICY}
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=headers)

    return send
