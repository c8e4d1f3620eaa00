"""Turns decoded events into journal records a few at a time, while they are in the processor's cache."""

from collections import defaultdict

from ...engine.events import POOL_COLUMN, TIME_COLUMN, ModelUpdate
from .intake_batch import IntakeBatch
from .journal import Entry, Journalled, Origin, Run, partition_of, write_entries, write_run

_FEWEST_EVENTS, _MOST_EVENTS = 32, 256
"""A shorter run shares its record with others, and a record is written once it has the greater number."""
_SAMPLE_EVERY = 8
_NO_MARKS = Entry(None, [], None)


class JournalBatch(IntakeBatch):
    def __init__(self) -> None:
        super().__init__()
        self.sample_times: dict[Origin, list[float]] = defaultdict(list)
        """Those of some of the events, spread evenly."""
        self.records: dict[int, list[bytes]] = defaultdict(list)
        """By journal partition, in order."""

    def add(self, event: Journalled, partitions: int) -> None:
        partition = partition_of(event.event.pool, partitions)
        (events := self.events[partition]).append(event)
        if len(events) % _SAMPLE_EVERY == 1 and not isinstance(event.event, ModelUpdate):
            self.sample_times[event.origin].append(event.event.timestamp)
        if len(events) >= _MOST_EVENTS:
            self.write(partition)

    def add_messages(self, run: Run, partitions: int) -> None:
        partition, *others = {partition_of(pool, partitions) for pool in set(run.columns[POOL_COLUMN])}
        if others or len(run.offsets) < _FEWEST_EVENTS:
            super().add_messages(run, partitions)
        else:
            self.write(partition)
            self.records[partition] += write_run(run)
            self.sample_times[run.origin] += run.columns[TIME_COLUMN][::_SAMPLE_EVERY]

    def write(self, partition: int, ending: Entry = _NO_MARKS) -> None:
        """Put the events that are left into `records`, and after them what `ending` holds."""
        self.records[partition] += write_entries(ending._replace(events=self.events.pop(partition, [])))
