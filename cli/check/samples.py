"""Takes sample records from the input topics or a file of them, and has a worker's decoder explain each."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from ...engine.inputs.parsing import MAX_RECORD_BYTES, parse_record
from ...models.errors import EbbtideError
from ...offline.files.formats import chunks_of
from ...offline.files.json_lines import JsonChunk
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


def of_records(
    path: Path, settings: Settings, encoding: str | None, check: SampleCheck, notes: list[str]
) -> Findings:
    """Nothing, unless the file holds records that could be on a topic."""
    if settings.registry and (framed := _framed_record(path)):
        yield from _of_values(settings, check, ["record 1"], [framed])
        return
    chunks = chunks_of(path, check.unpacker, encoding, (), [])
    if not isinstance(first := next(chunks, None), JsonChunk):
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
    with path.open("rb") as file:
        content = file.read(MAX_RECORD_BYTES + 1)
    return content if content.startswith(b"\0") else None
