"""From paths to a log."""

from collections import Counter
from pathlib import Path

import pyarrow as pa

from ...engine.events import Kind
from ...models.errors import EbbtideError
from ..log import SCHEMAS, Log, RefusedRow
from .file import File
from .opening import rereadable
from .options import Reading
from .rows import LINE
from .tidying import in_order, without_repeats

_REFUSALS_SHOWN = 5


def read_log(
    messages: Path,
    assignments: Path | None = None,
    presence: Path | None = None,
    *,
    reading: Reading | None = None,
    skip_bad_rows: bool = False,
) -> Log:
    """Read files of events, or an archive folder.

    A row that cannot be read raises `EbbtideError`; with `skip_bad_rows` it goes to `Log.refused` instead.
    """
    reading = reading or Reading()
    tables, refused, notes = [], {}, []
    for kind, given in zip(SCHEMAS, (messages, assignments, presence), strict=True):
        path = given or (messages if _shares_a_topic_with_messages(kind, reading) else None)
        part = _read_file(Path(path), kind, reading, skip_bad_rows) if path else None
        tables.append(part[0] if part else SCHEMAS[kind].empty_table())
        if part:
            refused |= {row[:2]: row for row in part[1]}
            notes += part[2]
    rows = list(refused.values())
    return Log(*tables, rows, list(dict.fromkeys(notes)) + _summary(rows))


def _shares_a_topic_with_messages(kind: Kind, reading: Reading) -> bool:
    """If so, an export of that topic holds both."""
    topics = {source.topic for source in reading.sources if source.kind == "messages"} - {None}
    return any(source.kind == kind and source.topic in topics for source in reading.sources)


def _read_file(
    path: Path, kind: Kind, reading: Reading, skip_bad_rows: bool
) -> tuple[pa.Table, list[RefusedRow], list[str]]:
    with rereadable(path) as readable:
        file = File(readable, str(path), kind, reading, skip_bad_rows)
        try:
            table = without_repeats(file.read(), file.originals, reading.repeats, skip_bad_rows, file.notes)
        except (EbbtideError, pa.ArrowException) as error:
            raise EbbtideError(f"{path}: {error}") from None
    table = in_order(table.drop_columns(LINE), file.notes)
    if not len(table):
        file.notes.append(f"holds no {kind}")
    pa.default_memory_pool().release_unused()
    return table, file.refused, [f"{path}: {note}" for note in file.notes]


def _summary(refused: list[RefusedRow]) -> list[str]:
    notes = [f"{row.file}: skipped row {row.line}: {row.cause}" for row in refused[:_REFUSALS_SHOWN]]
    rest = Counter(row.file for row in refused[_REFUSALS_SHOWN:])
    return notes + [f"{file}: skipped {count:,} more bad rows" for file, count in rest.items()]
