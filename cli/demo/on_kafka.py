"""The demo on Kafka: a producer, an `ebbtide worker` process, and a reader of what that sends."""

import asyncio
import os
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from aiokafka.errors import KafkaError
from pydantic import SecretStr

from ...engine.events import Assignment, Message, Presence
from ...models.errors import EbbtideError
from ...models.model import save_model
from ...runtime.backend import Backend, Consume
from ...service.app import TOPICS
from ...streams.backend import KafkaBackend
from ...streams.kafka.clients import admin
from ...streams.kafka.topics import ensure_topics
from ...streams.routing_follower import follow
from ...streams.settings import Settings
from ...streams.tools.feed import publish
from .local_kafka.common import if_orphaned
from .traffic import NOW

_WORKER_SETTINGS = ("bootstrap", "prefix", "partitions", "lateness_seconds", "backfill_after_seconds")
_REMOVAL_SECONDS = 10.0
_CLEAN_UP = "import os, shutil\nshutil.rmtree(sys.argv[2], True)\nos.kill(int(sys.argv[1]), 9)"


async def run_on_kafka(
    settings: Settings,
    traffic: Iterator[Message | Assignment | Presence],
    consume: Consume,
    show: Callable[[Backend], None],
) -> None:
    """Until cancelled. The settings' prefix must be the demo's own, as its topics are then deleted."""
    show(backend := KafkaBackend(settings))
    async with _own_topics(settings), backend.connected():
        # The past is sent while the worker starts, so it finds a backlog there, and nothing is late.
        feeding = asyncio.create_task(publish(settings, traffic, now_is=NOW))
        try:
            with _worker(settings) as (process, log):
                async with follow(settings, consume, TOPICS):
                    while process.poll() is None and not feeding.done():
                        await asyncio.wait([feeding], timeout=0.5)
                if feeding.done():
                    feeding.result()
                raise EbbtideError(f"the worker stopped; its log ends:\n{log.read_text()[-3000:]}")
        finally:
            feeding.cancel()
            await asyncio.gather(feeding, return_exceptions=True)


@asynccontextmanager
async def _own_topics(settings: Settings) -> AsyncIterator[None]:
    async with admin(settings) as client:
        try:
            await ensure_topics(settings)
            yield
        finally:
            try:
                async with asyncio.timeout(_REMOVAL_SECONDS):
                    own = [name for name in await client.list_topics() if name.startswith(settings.prefix)]
                    refused = any(code for _, code in (await client.delete_topics(own)).topic_error_codes)
            except (KafkaError, TimeoutError):
                refused = True
            if refused:
                print(f"Could not delete the topics {settings.prefix}*", file=sys.stderr)


@contextmanager
def _worker(settings: Settings) -> Iterator[tuple["subprocess.Popen[bytes]", Path]]:
    with tempfile.TemporaryDirectory(prefix="ebbtide-demo-") as folder:
        model, log = Path(folder, "model.json"), Path(folder, "worker.log")
        save_model(settings.model, model)
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-m", "ebbtide.cli", "worker", "--model", str(model)],
                env=_environment(settings) | {"TMPDIR": folder},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C is for the demo, which stops its parts in order
            )
        try:
            with if_orphaned(_CLEAN_UP, str(process.pid), folder):
                yield process, log
        finally:
            process.kill()  # its topics are about to go, so there is nothing to hand over
            process.wait()


def _environment(settings: Settings) -> dict[str, str]:
    """The demo's settings and no others. Secrets travel here, never on a command line or in a file."""
    given = {name: getattr(settings, name) for name in (*_WORKER_SETTINGS, "replication_factor")}
    given |= {f"security__{name}": value for name, value in settings.security}
    inherited = {name: value for name, value in os.environ.items() if not name.upper().startswith("EBBTIDE_")}
    return inherited | {
        f"EBBTIDE_{name.upper()}": value.get_secret_value() if isinstance(value, SecretStr) else str(value)
        for name, value in given.items()
        if value is not None
    }
