"""`ebbtide demo`: simulated traffic through a worker, to the terminal and the dashboard."""

import argparse
import asyncio
import logging
import os
import secrets
import sys
import threading
import webbrowser
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, ExitStack, suppress
from functools import partial
from typing import Any

from ...engine.warmup import warm_up
from ...models.errors import EbbtideError
from ...runtime.backend import Backend, Consume
from ...service.app import Service
from ...service.dashboard import add_dashboard
from ...streams.kafka.clients import quieten_aiokafka
from ...streams.routing import RoutingClient
from ...streams.settings import Settings
from ..demo.local_kafka import KafkaUnavailable, local_kafka
from ..demo.on_kafka import run_on_kafka
from ..demo.stopping import Stopping, interrupt
from ..demo.ticker import Ticker, say
from ..demo.traffic import AGENTS, SPEED, demo_names, demo_settings, endless_traffic
from ..demo.without_kafka import run_without_kafka
from ..loop import run_async
from ..options import add_config, add_setting, settings_from

_CONNECTION = {"bootstrap", "security", "replication_factor"}

_Source = Callable[[Consume, Callable[[Backend], None]], Coroutine[Any, Any, None]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    where = parser.add_mutually_exclusive_group()
    add_setting(
        where,
        "--bootstrap",
        "bootstrap",
        metavar="HOST:PORT",
        help="a Kafka broker, as EBBTIDE_BOOTSTRAP (default: start one, in Docker or on Java and Maven)",
    )
    where.add_argument("--in-process", action="store_true", help="use no Kafka, as `ebbtide run` does")
    parser.add_argument(
        "--port", type=int, default=8080, metavar="N", help="of the dashboard (default: 8080, or a free one)"
    )
    parser.add_argument("--seconds", type=float, metavar="N", help="stop this long after the dashboard is up")
    parser.add_argument("--no-browser", action="store_true", help="do not open the dashboard")


def run(args: argparse.Namespace) -> None:
    if not 0 <= args.port < 65536:
        raise EbbtideError(f"--port must be from 0 to 65535 (got {args.port})")
    if args.seconds is not None and not 0 <= args.seconds < 1e9:
        raise EbbtideError(f"--seconds must be a number from 0 up (got {args.seconds})")
    given, stopping = settings_from(args), Stopping()
    quieten_aiokafka()
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)  # what fails is raised anyway
    say(f"Simulating {AGENTS} agents at {SPEED} times real speed; a first run also compiles the model")
    traffic, engine_settings = endless_traffic(), Settings(**demo_settings())
    warm_up(engine_settings)  # the worker then finds its kernels cached
    service = Service(RoutingClient(settings=engine_settings))
    service.names = demo_names()
    with suppress(KeyboardInterrupt, asyncio.CancelledError), ExitStack() as stack:
        stopping.action = interrupt
        if settings := None if args.in_process else _find_kafka(given, stack):
            say(f"Kafka is at {settings.bootstrap}; starting a worker on the topics {settings.prefix}*")
            source: _Source = partial(run_on_kafka, settings, traffic)
        else:
            say("Running the same engine in process, with no Kafka")
            source = partial(run_without_kafka, engine_settings, traffic)
        run_async(_demonstrate(service, source, stopping, args))
    say("Stopped, and cleaned up")


def _find_kafka(given: Settings, stack: ExitStack) -> Settings | None:
    """Of the user's settings only the connection is used, so that real topics are never touched."""
    if "bootstrap" in given.model_fields_set:
        connection = {name: getattr(given, name) for name in _CONNECTION}
    else:
        try:
            connection = {"bootstrap": stack.enter_context(local_kafka(say=say)), "replication_factor": 1}
        except KafkaUnavailable as error:
            say(str(error)[:1].upper() + str(error)[1:])
            return None
    prefix = f"ebbtide-demo-{secrets.token_hex(4)}."
    return Settings(**connection, **demo_settings(), prefix=prefix, partitions=2)


async def _demonstrate(
    service: Service, source: _Source, stopping: Stopping, args: argparse.Namespace
) -> None:
    loop, ticker = asyncio.get_running_loop(), Ticker()
    add_dashboard(service)

    def consume(topic: str, record: dict[str, Any]) -> None:
        service.consume(topic, record)
        ticker.take(topic, record)

    def show(backend: Backend) -> None:
        service.backend = backend

    feeding = asyncio.create_task(source(consume, show))
    showing = asyncio.create_task(_show(service, ticker, args))
    stopping.action = partial(loop.call_soon_threadsafe, showing.cancel)
    await asyncio.wait([feeding, showing], return_when=asyncio.FIRST_COMPLETED)
    stopping.begin()
    for task in (feeding, showing):
        task.cancel()
    for outcome in await asyncio.gather(feeding, showing, return_exceptions=True):
        if isinstance(outcome, Exception):
            raise outcome


async def _show(service: Service, ticker: Ticker, args: argparse.Namespace) -> None:
    await ticker.populated.wait()
    async with AsyncExitStack() as stack:
        try:
            address = await stack.enter_async_context(service.listen(port=args.port))
        except EbbtideError:
            say(f"Port {args.port} is not free, so the dashboard takes another")
            address = await stack.enter_async_context(service.listen(port=0))
        ticker.reminder = f"\nDashboard: {address}/   Ctrl-C stops the demo\n"
        say(ticker.reminder)
        if not args.no_browser and _somebody_is_watching():
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        await (asyncio.Event().wait() if args.seconds is None else asyncio.sleep(args.seconds))


def _somebody_is_watching() -> bool:
    """With no display, `webbrowser` would start a text browser in this terminal."""
    native = sys.platform in ("darwin", "win32") and "SSH_CONNECTION" not in os.environ
    has_display = native or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))
    return has_display and sys.stdout.isatty()
