"""Reads history out of a backend into logs."""

from collections.abc import Callable
from contextlib import aclosing

from tqdm import tqdm

from ..engine.events import Event
from ..offline.log import Log, log_of, merged
from ..runtime.tools.history import Cursor, HistorySource, ReadFrom
from ..streams.settings import Settings
from .loop import run_async

EVENTS_PER_COMMIT = 250_000


def read_topics(settings: Settings, since: float, read_from: ReadFrom) -> Log:
    from ..streams.tools.history_reader import HistoryReader  # a folder needs no Kafka client

    reader, logs = HistoryReader(settings, Cursor(), read_from, since), []
    copy(reader, lambda log, _: logs.append(log))
    return merged(logs, notes=reader.losses + reader.notes)


def copy(reader: HistorySource, take: Callable[[Log, bool], None]) -> None:
    """Calls `take(log, is_last)` for each batch of events, with the reader's cursor just past that batch."""
    run_async(_copy(reader, take))


async def _copy(reader: HistorySource, take: Callable[[Log, bool], None]) -> None:
    pending: list[Event] = []
    with tqdm(desc="reading", unit=" records", unit_scale=True, delay=1, leave=False, disable=None) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        async with aclosing(reader.batches(show)) as batches:
            async for events in batches:
                pending += events
                if len(pending) >= EVENTS_PER_COMMIT:
                    take(log_of(pending), False)
                    pending.clear()
    take(log_of(pending), True)
