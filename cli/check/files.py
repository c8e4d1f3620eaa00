"""Files are read as every command reads them. A sample of a topic also gets a worker's stricter verdict."""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import repeat
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple, Self

import pyarrow as pa

from ...engine.events import Event, Kind
from ...models.errors import EbbtideError
from ...offline.files import Reading
from ...offline.files.reader import Readout, read_files
from ...offline.files.rows import FILE, LINE, ROW
from ...offline.log import rows_as_events
from ...streams.settings import Settings
from .sample_check import Finding, SampleCheck
from .samples import Findings, of_records


class Sample(NamedTuple):
    """What a worker makes of a file of records."""

    findings: list[tuple[str, Finding]]
    notes: list[str]

    @classmethod
    def of(cls, paths: list[Path], settings: Settings, reading: Reading, check: SampleCheck) -> Self | None:
        """None for tables, for several files, and for times that need a flag."""
        if len(paths) > 1 or paths[0].is_dir() or reading.date_order or reading.timezone or reading.time_unit:
            return None
        notes: list[str] = []
        with suppress(EbbtideError):  # the reader names a fault of the whole file
            if findings := list(of_records(paths[0], settings, reading.encoding, check, notes)):
                return cls(findings, [*notes, *check.notes()])
        return None

    @property
    def events(self) -> int:
        return sum(finding.event is not None for _, finding in self.findings)


def of_files(
    given: Mapping[Kind, list[Path]],
    reading: Reading,
    sample: Sample | None,
    notes: list[str],
    *,
    mapped: bool,
    only_sample: bool,
) -> Findings:
    """The worker's findings explain more, so they stand unless the file needs what only the reader does."""
    try:
        read = read_files(given, reading, skip_bad_rows=True)
    except EbbtideError as error:
        if sample is None:
            raise
        notes += [*sample.notes, f"commands that take a file refuse this one: {error}"]
        return iter(sample.findings)
    events = sum(map(len, read.tables.values()))
    if sample and (only_sample or not _is_an_export(read, events, sample.events, mapped)):
        differs = [f"that is what a worker reads; commands that take a file read {events:,}", *read.notes]
        notes += sample.notes + differs * (sample.events != events or read.guessed)
        return iter(sample.findings)
    worker = "a worker assumes none of this; `--topic messages` shows what it reads"
    notes += read.notes + [worker] * bool(sample and (read.guessed or sample.events < events))
    return _of_rows(read)


def _is_an_export(read: Readout, by_reader: int, by_worker: int, mapped: bool) -> bool:
    """Where the user wrote a mapping for a worker, its refusals are what they want to see."""
    if by_worker > by_reader + read.dropped:
        return False
    messages = read.tables["messages"]
    retries = read.dropped and messages["id"].null_count < len(messages)
    return bool(read.guessed or retries or (by_reader > by_worker and not mapped))


def _of_rows(read: Readout) -> Findings:
    """In the files' own order. Rows that are passed over or dropped are only counted: the notes say why."""

    def place(file: str, line: int) -> str:
        return f"{file}, row {line}" if len(read.files) > 1 else f"row {line}"

    events = heapq.merge(
        *(_numbered(table, kind) for kind, table in read.tables.items()), key=itemgetter(0, 1)
    )
    for file, _, line, event in events:
        yield place(read.files[file], line), Finding("read", "", event)
    for row in read.refused:
        yield place(row.file, row.line), Finding("refused", row.cause)
    yield from repeat(("", Finding("passed over", "")), read.passed_over + read.dropped)


def _numbered(table: pa.Table, kind: Kind) -> Iterator[tuple[int, int, int, Event]]:
    table = table.sort_by([(FILE, "ascending"), (ROW, "ascending")])
    numbers = [table[name].to_pylist() for name in (FILE, ROW, LINE)]
    return zip(*numbers, rows_as_events(table, kind), strict=True)
