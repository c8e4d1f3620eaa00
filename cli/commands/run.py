"""`ebbtide run`: the engine and the HTTP service in one process, on one SQLite file."""

import argparse
import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from ...engine.warmup import warm_up
from ...local.backend import LocalBackend, opening
from ...runtime.logs import log_as_json
from ...runtime.process import stop_on_signals, tune_garbage_collector
from ...service.app import Service
from ..loop import run_async
from ..options import add_rule, add_setting, seconds, settings_from, use_default_config
from ..presets import add_preset, with_preset
from ..serving import DEFAULT_PORT, HOST_HELP, PORT_HELP, add_service, attach, service_from

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    where = "where everything is kept (default: ebbtide-data)"
    parser.add_argument("--data-dir", type=Path, default=Path("ebbtide-data"), metavar="DIR", help=where)
    add_setting(parser, "--host", "host", metavar="ADDRESS", help=HOST_HELP)
    add_setting(parser, "--port", "port", type=int, metavar="N", help=PORT_HELP)
    grace = "after it was down, how long closes wait for senders' retries (default: 60)"
    add_setting(parser, "--restart-grace", "restart_grace_seconds", type=seconds, metavar="TIME", help=grace)
    add_preset(parser, topic=False)
    add_service(parser)
    add_rule(parser)


def run(args: argparse.Namespace) -> None:
    use_default_config(args)
    settings = with_preset(settings_from(args), args)
    service = service_from(args, settings, settings.host)
    log_as_json(settings.log_level)
    tune_garbage_collector()
    with opening(args.data_dir, settings, service.consume) as backend:
        beside = attach(service, backend, settings)
        _log.info(
            "starting; the first start of an installation also compiles the numerical code",
            extra={"config": args.config},
        )
        warm_up(settings)
        port = DEFAULT_PORT if settings.port is None else settings.port
        run_async(_run(service, backend, beside, settings.host, port))
    _log.info("stopped")


async def _run(
    service: Service, backend: LocalBackend, beside: Callable[[], Awaitable[object]], host: str, port: int
) -> None:
    stop = stop_on_signals()
    async with service.listen(host, port) as address:
        print(f"Serving on {address}", flush=True)
        (task := asyncio.ensure_future(beside())).add_done_callback(lambda _: stop.set())
        try:
            await backend.run(stop)
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task
