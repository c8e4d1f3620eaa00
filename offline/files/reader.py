"""From paths to a log."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...engine.events import Kind
from ...engine.inputs.dates import DateOrder
from ...engine.inputs.mapping import preset_sources
from ...models.errors import EbbtideError
from ..archive.manifest import is_archive, read_archive
from ..display.words import counted
from ..log import SCHEMAS, Log, RefusedRow, in_time_order, joined, retries
from .exports.folders import Origin, origins_of
from .exports.ids import NOT_THE_MESSAGES_ID, id_is_not_the_messages, without_ids, without_overlap
from .exports.sorting import sorted_out
from .file import AmbiguousDates, FileReader
from .opening import rereadable
from .options import Reading
from .rows import FILE, LINE, ROW, numbered_schema
from .tables import Files
from .tidying import in_order, lookalikes, without_repeats

_REFUSALS_SHOWN = 5
_ALL_DAYS = (-math.inf, math.inf)


@dataclass
class Readout:
    """What became of the rows of some files. The tables also have a `LINE`, a `ROW` and a `FILE`."""

    files: list[str]
    tables: dict[Kind, pa.Table] = field(default_factory=dict)
    refused: list[RefusedRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    passed_over: int = 0
    dropped: int = 0
    """Repeats of other rows."""
    guessed: bool = False
    """Whether rows were taken for something that a worker would not."""
    date_order: DateOrder | None = None


def read_log(
    messages: Files,
    assignments: Files | None = None,
    presence: Files | None = None,
    *,
    reading: Reading | None = None,
    skip_bad_rows: bool = False,
    preset: str | None = None,
    days_within: tuple[float, float] = _ALL_DAYS,
) -> Log:
    """Read events from files, folders, globs, archives or tables.

    A row that cannot be read raises `EbbtideError`; with `skip_bad_rows` it goes to `Log.refused` instead.
    An archive's days outside `days_within` are left unread.
    """
    reading = reading or Reading()
    reading = replace(reading, sources=preset_sources(preset, reading.sources)) if preset else reading
    given = dict(zip(SCHEMAS, (messages, assignments, presence), strict=True))
    read = read_files(given, reading, skip_bad_rows, days_within)
    if not len(read.tables["messages"]) and (refused := read.refused):
        raise EbbtideError(
            f"{refused[0].file}: no row can be read. Row {refused[0].line}: {refused[0].cause}"
        )
    tables = {kind: table.drop_columns([LINE, ROW, FILE]) for kind, table in read.tables.items()}
    return Log(**tables, refused=read.refused, notes=read.notes + _summary(read.refused))


def read_files(
    given: Mapping[Kind, Files | None],
    reading: Reading,
    skip_bad_rows: bool,
    days_within: tuple[float, float] = _ALL_DAYS,
) -> Readout:
    """The one reader behind every command. `given` has the files for each kind of event."""
    notes: list[str] = []
    with ExitStack() as stack:
        origins, requesters = sorted_out(_opened(origins_of(given, notes), stack), reading, notes)
        optional = [kind for kind in SCHEMAS if all(it.kind != kind for it in origins)]

        def read(origin: Origin, named: list[Kind], reading: Reading) -> Readout:
            if isinstance(origin.content, Path) and is_archive(origin.content):
                return _read_archive(origin.content, named, days_within)
            others = optional if "messages" in named or "messages" in optional else []
            return _read_file(origin, named, others, reading, skip_bad_rows, requesters)

        files, parts = _kinds_by_origin(origins), dict[int, Readout]()
        for number, (origin, named) in enumerate(files):
            with suppress(AmbiguousDates):
                parts[number] = read(origin, named, reading)
        if len(orders := {it.date_order for it in parts.values()} - {None}) == 1:
            reading = replace(reading, date_order=orders.pop())
        ordered = [parts.get(number) or read(*file, reading) for number, file in enumerate(files)]
    return _combined(ordered, reading, notes)


def _opened(origins: list[Origin], stack: ExitStack) -> list[Origin]:
    """A pipe is copied once, however often it is named."""
    paths = dict.fromkeys(it.content for it in origins if isinstance(it.content, Path))
    copies = {path: stack.enter_context(rereadable(path)) for path in paths}
    return [it._replace(content=copies[it.content]) if isinstance(it.content, Path) else it for it in origins]


def _kinds_by_origin(origins: list[Origin]) -> list[tuple[Origin, list[Kind]]]:
    """So that a file named twice, or for several kinds, is read once."""
    groups: dict[object, tuple[Origin, set[Kind]]] = {}
    for origin in origins:
        key = origin.content.resolve() if isinstance(origin.content, Path) else origin.name
        groups.setdefault(key, (origin, set()))[1].add(origin.kind)
    return [(origin, [kind for kind in SCHEMAS if kind in kinds]) for origin, kinds in groups.values()]


def _read_archive(folder: Path, named: list[Kind], days_within: tuple[float, float]) -> Readout:
    log = read_archive(folder, *days_within)
    read = Readout([str(folder)], refused=log.refused, notes=log.notes)
    for kind, table in zip(SCHEMAS, log.tables, strict=True):
        rows = pa.array(np.arange(1, len(table) + 1, dtype=np.uint32))
        numbered = table.append_column(LINE, rows).append_column(ROW, rows)
        read.tables[kind] = numbered if kind in named and len(table) else numbered_schema(kind).empty_table()
    return read


def _read_file(
    origin: Origin,
    named: list[Kind],
    optional: list[Kind],
    reading: Reading,
    skip_bad_rows: bool,
    requesters: pa.Table | None,
) -> Readout:
    name = origin.name
    file = FileReader(
        origin.content,
        name,
        reading,
        named=named,
        optional=optional,
        skip_bad_rows=skip_bad_rows,
        requesters=requesters,
    )
    try:
        read = _without_repeats(file, Readout([name], file.read()), reading, skip_bad_rows)
    except (EbbtideError, pa.ArrowException) as error:
        raise (AmbiguousDates if isinstance(error, AmbiguousDates) else EbbtideError)(
            f"{name}: {error}"
        ) from None
    for kind in read.tables:
        table = read.tables[kind] = in_order(read.tables[kind], file.notes)
        file.notes += [f"holds no {kind}"] if kind in named and not len(table) else lookalikes(table)
    pa.default_memory_pool().release_unused()
    read.refused, read.passed_over, read.date_order = file.refused, file.passed_over, file.date_order
    return replace(
        read, notes=[f"{name}: {note}" for note in file.notes], guessed=read.guessed or file.guessed
    )


def _without_repeats(file: FileReader, read: Readout, reading: Reading, keep_doubtful: bool) -> Readout:
    for kind in ("messages", "assignments"):
        table, repeated = read.tables[kind], retries(read.tables[kind])
        if kind == "messages" and repeated.any() and not file.id_is_mapped and id_is_not_the_messages(table):
            file.notes.append(NOT_THE_MESSAGES_ID)
            read.guessed = True
        if read.guessed:
            table, repeated[:] = without_ids(table), False
        read.tables[kind] = without_repeats(
            table, file.originals, reading.repeats, keep_doubtful, file.notes, repeated
        )
        read.dropped += len(table) - len(read.tables[kind])
    return read


def _combined(parts: list[Readout], reading: Reading, notes: list[str]) -> Readout:
    whole = Readout(
        [part.files[0] for part in parts],
        refused=[row for part in parts for row in part.refused],
        passed_over=sum(part.passed_over for part in parts),
        dropped=sum(part.dropped for part in parts),
        guessed=any(part.guessed for part in parts),
    )
    notes += [note for part in parts for note in part.notes]
    for kind in SCHEMAS:
        tables = [_with_file(part.tables.pop(kind), number) for number, part in enumerate(parts)]
        table = (tables := list(filter(len, tables)) or tables[:1])[0]
        if (count := len(tables)) > 1:
            rows = sum(map(len, tables))
            table = without_overlap(in_time_order(joined(tables)), keep_identical=reading.repeats == "keep")
            whole.dropped += (shared := rows - len(table))
            overlap = f", and dropped {counted(shared, 'row')} that another of them already had"
            notes.append(f"joined the {kind} of {count:,} files{overlap * bool(shared)}")
        whole.tables[kind] = table
    return replace(whole, notes=_once_each(notes))


def _with_file(table: pa.Table, number: int) -> pa.Table:
    return table.append_column(FILE, pa.array(np.full(len(table), number, dtype=np.int32)))


def _once_each(notes: Iterable[str]) -> list[str]:
    """What is said of several files is said once."""
    subjects: dict[tuple[str, str], list[str]] = defaultdict(list)
    for note in dict.fromkeys(notes):
        name, colon, text = note.partition(": ")
        subjects[(colon, text) if colon else (note, "")].append(name if colon else "")
    return [
        (f"{names[0]} and {len(names) - 1:,} more" if len(names) > 3 else ", ".join(names)) + "".join(said)
        for said, names in subjects.items()
    ]


def _summary(refused: list[RefusedRow]) -> list[str]:
    notes = [f"{row.file}: skipped row {row.line}: {row.cause}" for row in refused[:_REFUSALS_SHOWN]]
    rest = Counter(row.file for row in refused[_REFUSALS_SHOWN:])
    return notes + [f"{file}: skipped {count:,} more bad rows" for file, count in rest.items()]
