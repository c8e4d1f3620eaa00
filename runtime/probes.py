"""Liveness, readiness and metrics over HTTP. They say nothing about any conversation."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CollectorRegistry, generate_latest

from ..models.errors import EbbtideError

LIVE_PATHS, READY_PATHS = ("/live", "/livez", "/healthz"), ("/ready", "/readyz")

Reasons = Callable[[], list[str]]


def add_probes(
    app: web.Application,
    registry: CollectorRegistry,
    why_not_live: Reasons,
    why_not_ready: Reasons,
    live_paths: tuple[str, ...] = LIVE_PATHS,
) -> None:
    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(registry), headers=headers)

    app.router.add_get("/metrics", metrics)
    for path in live_paths:
        app.router.add_get(path, probe(why_not_live))
    for path in READY_PATHS:
        app.router.add_get(path, probe(why_not_ready))


@asynccontextmanager
async def listening(app: web.Application, host: str, port: int) -> AsyncIterator[str]:
    """Serve while the block runs, and yield the address. Port 0 takes a free one."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, backlog=1024).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            raise EbbtideError(f"cannot listen on {host}:{port}: {cause}") from None
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def probe(why_not: Reasons) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def answer(_: web.Request) -> web.Response:
        reasons = why_not()
        return web.json_response({"ok": not reasons, "reasons": reasons}, status=503 if reasons else 200)

    return answer
