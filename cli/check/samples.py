"""Takes sample records from a file or from the input topics, and has each explained."""

import asyncio
import heapq
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any

from ...engine.inputs.parsing import MAX_RECORD_BYTES, parse_record
from ...models.errors import EbbtideError
from ...offline.files import Reading
from ...offline.files.file import FileReader
from ...offline.files.formats import chunks_of
from ...offline.files.json_lines import JsonChunk
from ...offline.files.rows import LINE, ROW
from ...offline.log import SCHEMAS, rows_as_events
from ...streams.kafka.reading import read_topics
from ...streams.registry import Registry
from ...streams.settings import Settings
from .sample_check import Finding, SampleCheck

Findings = Iterator[tuple[str, Finding]]
"""Each with the place of its record."""


def of_topics(settings: Settings, checks: dict[str, SampleCheck], last: int, notes: list[str]) -> Findings:
    found = asyncio.run(read_topics(settings, list(checks), last))
    for topic, check in checks.items():
        if not (records := found.get(topic)):
            notes.append(f"{topic} {'is empty' if topic in found else 'does not exist'}")
            continue
        places = [f"{topic}:{record.partition}:{record.offset}" for record in records]
        yield from _of_values(settings, check, places, list(map(Registry(settings.registry).frame, records)))


def _of_values(
    settings: Settings, check: SampleCheck, places: list[str], values: Sequence[bytes | None]
) -> Findings:
    registry = Registry(settings.registry)
    asyncio.run(registry.fetch(values))

    def parse(value: bytes) -> Any:
        return parse_record(registry.to_json(value))

    for place, value in zip(places, values, strict=True):
        if value is None:
            yield place, Finding("passed over", "a tombstone")
        else:
            yield from _explained(check, place, partial(parse, value))


def _explained(check: SampleCheck, place: str, parse: Callable[[], Any]) -> Findings:
    try:
        record = parse()
    except EbbtideError as error:
        yield place, Finding("refused", str(error))
    else:
        yield from ((place, finding) for finding in check.explain(record))


def of_file(
    path: Path, settings: Settings, reading: Reading, check: SampleCheck, notes: list[str]
) -> Findings:
    """JSON is read as a worker reads it. Tables, and times that need a flag, are read as `replay` does."""
    if settings.registry and (framed := _framed_record(path)):
        yield from _of_values(settings, check, ["record 1"], [framed])
        return
    chunks = chunks_of(path, check.unpacker, reading.encoding, (), [])
    if (first := next(chunks, None)) is None:
        return
    if not isinstance(first, JsonChunk) or reading.date_order or reading.timezone or reading.time_unit:
        yield from _of_rows(path, reading, notes)
        return
    for chunk in chain([first], chunks):
        assert isinstance(chunk, JsonChunk)
        for row, line in enumerate(chunk.lines):
            place = f"{chunk.unit} {line}"
            if chunk.any_size and len(chunk.texts[row]) > MAX_RECORD_BYTES:
                notes.append(f"{place} is read from a file, but is too large for a record on a topic")
            yield from _explained(check, place, partial(chunk.parse, row))


def _framed_record(path: Path) -> bytes | None:
    """Binary records have no separator, so a file holds one."""
    if path.is_dir():
        return None
    with path.open("rb") as file:
        content = file.read(MAX_RECORD_BYTES + 1)
    return content if content.startswith(b"\0") else None


def _of_rows(path: Path, reading: Reading, notes: list[str]) -> Findings:
    kind = next(it.kind for it in reading.sources if it.kind in SCHEMAS)
    others = [other for other in SCHEMAS if other != kind]
    file = FileReader(path, path.name, reading, named=[kind], optional=others, skip_bad_rows=True)
    try:
        tables = file.read()
    except EbbtideError as error:
        raise EbbtideError(f"read as a CSV log or another table: {error}") from None
    read = (
        zip(table[LINE].to_pylist(), table[ROW].to_pylist(), rows_as_events(table, kind), strict=True)
        for kind, table in tables.items()
    )
    for line, _, event in heapq.merge(*read, key=itemgetter(1)):
        yield f"row {line}", Finding("read", "", event)
    for row in file.refused:
        yield f"row {row.line}", Finding("refused", row.cause)
    for _ in range(file.passed_over):
        yield "", Finding("passed over", "")
    notes += file.notes
