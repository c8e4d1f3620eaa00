"""The demo with no Kafka: what `ebbtide run` runs, in a folder that is deleted afterwards."""

import asyncio
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ...engine.events import Assignment, Event, Message, Presence
from ...local.backend import opening
from ...runtime.backend import Backend, Consume, Inputs
from ...runtime.settings import RuntimeSettings
from .traffic import NOW

_STEP_SECONDS = 0.1


async def run_without_kafka(
    settings: RuntimeSettings,
    traffic: Iterator[Message | Assignment | Presence],
    consume: Consume,
    show: Callable[[Backend], None],
) -> None:
    """Until cancelled. `show` is given the backend."""
    with (
        tempfile.TemporaryDirectory(prefix="ebbtide-demo-") as folder,
        opening(Path(folder), settings, consume) as backend,
    ):
        show(backend)
        steps = _due_events(traffic)
        await backend.append(
            Inputs(next(steps))
        )  # the past comes first, as a backlog, so that nothing is late
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(backend.run(asyncio.Event()))
            for events in steps:
                await backend.append(Inputs(events))
                await asyncio.sleep(_STEP_SECONDS)


def _due_events(traffic: Iterator[Message | Assignment | Presence]) -> Iterator[list[Event]]:
    """Each list has those whose time has come, with the traffic moved to the present."""
    shift, due = time.time() - NOW, list[Event]()
    for event in traffic:
        while event.timestamp + shift > time.time():
            yield due
            due = []
        due.append(event._replace(timestamp=round(event.timestamp + shift, 6)))
