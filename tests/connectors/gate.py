"""Stands between Ebbtide and a platform, both ways, and does what a network and a busy server do."""

import asyncio
import json
import time
from contextlib import contextmanager
from email.utils import formatdate
from typing import NamedTuple

import aiohttp
from aiohttp import web
from yarl import URL

from tests.connectors.platforms.base import LoopbackServer

_OWN_HEADERS = {
    "host",
    "content-length",
    "transfer-encoding",
    "connection",
    "content-encoding",
    "accept-encoding",
}


def _passed_on(headers):
    return {name: value for name, value in headers.items() if name.lower() not in _OWN_HEADERS}


def deed_in(method, path, body):
    """What a call does to a chat, on any of the platforms. None if it does nothing."""
    if method == "GET" or path.endswith(("/search", "/subscriptions", "/webhooks")):
        return None
    fields = json.loads(body or b"{}")
    if path.endswith(("/participants", "/assignments")) or fields.get("message_type") == "assignment":
        return "assign"
    words = {path.rpartition("/")[2], fields.get("status"), fields.get("message_type")}
    if words & {"close", "resolved"}:
        return "close"
    if words & {"reopen", "open"}:
        return "reopen"
    if fields.get("private") or "note" in words or fields.get("attributes", {}).get("subtype"):
        return "remind"
    return "warn" if words & {"messages", "reply"} else "other"


class Call(NamedTuple):
    at: float
    path: str
    deed: str | None


class Gate(LoopbackServer):
    def __init__(self, platform_url):
        super().__init__()
        self.platform_url, self.ebbtide_url = platform_url, None
        self.calls, self._holds = [], 0
        self.answer = lambda request: None
        """May give a response in place of the platform's."""
        self.before, self.after = {}, {}
        """By deed, something to do once, as a call arrives or before its answer leaves. True ends it."""
        self.clock_lag = 0
        self.holds_webhooks, self.webhooks = False, []
        self.app.router.add_post("/hook", self._webhook)
        self.app.router.add_route("*", "/{path:.*}", self._call)

    def deeds(self):
        return [it.deed for it in self.calls if it.deed]

    @contextmanager
    def held(self):
        """Calls wait meanwhile, so that on a slow machine too Ebbtide sees a whole step of a test at once."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1

    async def _call(self, request):
        body = await request.read()
        while self._holds:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        self.calls.append(
            call := Call(time.time(), request.raw_path, deed_in(request.method, request.path, body))
        )
        if (response := self.answer(request)) is not None:
            return response
        if not await self._is_ended(self.before, call.deed):
            response = await _forward(
                request.method, self.platform_url + request.raw_path, request.headers, body
            )
            response.headers["Date"] = formatdate(time.time() - self.clock_lag, usegmt=True)
            if not await self._is_ended(self.after, call.deed):
                return response
        return web.Response(status=504)

    async def _is_ended(self, hooks, deed):
        return deed in hooks and await asyncio.to_thread(hooks.pop(deed)) is True

    async def _webhook(self, request):
        self.webhooks.append((_passed_on(request.headers), await request.read()))
        if not self.holds_webhooks:
            await _forward("POST", f"{self.ebbtide_url}/webhook", *self.webhooks[-1])
        return web.Response()


async def _forward(method, url, headers, body):
    try:
        options = {"headers": _passed_on(headers), "data": body or None}
        async with aiohttp.request(method, URL(url, encoded=True), **options) as answer:
            return web.Response(
                status=answer.status, headers=_passed_on(answer.headers), body=await answer.read()
            )
    except aiohttp.ClientError:
        return web.Response(status=502)
