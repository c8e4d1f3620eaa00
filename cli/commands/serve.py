"""`ebbtide serve`: the HTTP service on Kafka, beside the workers."""

import argparse
import asyncio
import signal
from contextlib import suppress

from ...models.errors import EbbtideError
from ...runtime.logs import log_as_json
from ...runtime.process import tune_garbage_collector
from ...service.app import TOPICS, Service
from ...streams.backend import KafkaBackend
from ...streams.kafka.clients import quieten_aiokafka
from ...streams.routing_follower import follow
from ...streams.settings import Settings
from ..loop import run_async
from ..options import add_kafka, settings_from
from ..presets import add_preset, with_preset
from ..serving import DEFAULT_PORT, HOST_HELP, PORT_HELP, add_service, attach, service_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_kafka(parser)
    parser.add_argument("--host", default="127.0.0.1", help=HOST_HELP)
    parser.add_argument("--port", type=int, default=DEFAULT_PORT, metavar="N", help=PORT_HELP)
    add_preset(parser, topic=False)
    add_service(parser)


def run(args: argparse.Namespace) -> None:
    settings = with_preset(settings_from(args), args)
    service = service_from(args, settings, args.host)
    if not 0 <= args.port < 65536:
        raise EbbtideError(f"--port must be from 0 to 65535 (got {args.port})")
    log_as_json(settings.log_level)
    quieten_aiokafka()
    tune_garbage_collector()
    with suppress(asyncio.CancelledError):
        run_async(_serve(service, settings, args.host, args.port))


async def _serve(service: Service, settings: Settings, host: str, port: int) -> None:
    task = asyncio.current_task()
    assert task is not None
    with suppress(NotImplementedError):  # Windows
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    beside = attach(service, backend := KafkaBackend(settings), settings)
    # The port opens only once the backlog is read, so no answer comes from half a topic.
    async with (
        follow(settings, service.consume, TOPICS),
        backend.connected(),
        service.listen(host, port) as address,
    ):
        print(f"Serving on {address}", flush=True)
        await beside()
