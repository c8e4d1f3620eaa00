"""Faust apps inside the test's own process, where a test can hold them at an exact point."""

import asyncio
import time
from contextlib import asynccontextmanager

import faust

from tests.support import PATIENCE_SECONDS


def host_app(settings, folder, **options):
    """As a user would make it: Faust's defaults, but for the web server. Call it inside the loop."""
    return faust.App(
        settings.topic("host"),
        broker=f"kafka://{settings.bootstrap}",
        datadir=str(folder),
        web_enabled=False,
        loop=asyncio.get_running_loop(),
        **options,
    )


@asynccontextmanager
async def running(app):
    starting = asyncio.create_task(app.start())
    try:
        yield app
    finally:
        await app.stop()
        starting.cancel()
    assert not app.crash_reason


async def eventually(condition, what):
    """As `wait_for`, with the loop running."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {PATIENCE_SECONDS} s for {what}"
        await asyncio.sleep(0.02)
    return result


async def collect(topics, name, until):
    return await asyncio.to_thread(topics.collect, name, until)


def metric(plugin, name, **labels):
    """The sum of the samples with this name and these labels."""
    samples = (sample for family in plugin.registry.collect() for sample in family.samples)
    return sum(it.value for it in samples if it.name == name and labels.items() <= it.labels.items())
