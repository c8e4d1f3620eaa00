"""Validates a chunk's rows: a table of the valid ones, and a cause for each of the others."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.events import DEFAULT_POOL, Kind
from ...engine.inputs.decoding import ANSWERING_SENDERS, is_dispensable
from ...engine.inputs.mapping import REQUIRED, Source, field_names
from ...engine.inputs.text import TextReducer
from ...engine.inputs.times import iso
from ..log import SCHEMAS
from .chunks import Cells, Chunk, Flags, mask, rounded_by_a_spreadsheet
from .columns import cells_for, has_column
from .fields import FIELDS, Field, Read, words_and_cues
from .sources import Share
from .times import TimeReader

LINE = "line"
ROW = "row"
"""Counts a file's events from 0. Several may share a line."""
FILE = "file"
"""Counts a log's files from 0."""
_SHOWN_CHARACTERS = 40
_TIME_RULE = (
    "must be a date and time from 1970 on, or an epoch number; see --date-order, --timezone and --time-unit"
)
_ROUNDED = "a spreadsheet has rounded this number; export it again, with the column as text"
_EXACT = ("conversation_id", "timestamp", "id", "agent_id", "customer_id")
_OFTEN_MISSING = ("agent_id", "queue", "customer_id")


class RowReader:
    """Reads the chunks of one file. `latest` is the newest timestamp to believe."""

    def __init__(self, times: TimeReader, reducer: TextReducer, latest: float) -> None:
        self._time_reader, self._reducer, self._latest = times, reducer, latest
        self._fields = FIELDS | {"timestamp": Field(self._times, pa.float64(), _TIME_RULE)}
        self.blanks: Counter[str] = Counter()
        self.ignored: dict[str, tuple[int, str]] = {}
        """For an optional field, how many of its cells were wrong, and the first."""
        self._rows_before = 0
        self._sought: dict[str, list[str]] = {}
        self._found: set[str] = set()

    @property
    def unmapped(self) -> dict[str, list[str]]:
        """Fields whose mapping led to no column: most likely a typo."""
        return {name: paths for name, paths in self._sought.items() if paths and name not in self._found}

    def read(self, chunk: Chunk, shares: list[Share]) -> tuple[dict[Kind, pa.Table], dict[int, str]]:
        """The valid rows, in the log's schemas with `LINE` and `ROW` added, and the causes by row."""
        causes = dict(chunk.broken)
        tables: dict[Kind, pa.Table] = {}
        for share in shares:
            self._note_mapping(share.source, chunk)
            own_causes: dict[int, str] = {}
            columns = self._columns(share, chunk, own_causes)
            self._check(columns, share.rows, own_causes)
            share.rows[list(own_causes)] = False
            causes = own_causes | causes
            table = self._table(columns, share, chunk)
            earlier = tables.get(share.kind)
            tables[share.kind] = table if earlier is None else pa.concat_tables([earlier, table]).sort_by(ROW)
        self._rows_before += len(chunk.lines)
        return tables, causes

    def _columns(self, share: Share, chunk: Chunk, causes: dict[int, str]) -> dict[str, pa.Array]:
        columns: dict[str, pa.Array] = {}
        for name in field_names(share.kind):
            rows = share.rows
            if name == "answers":
                rows = rows & mask(pc.is_in(columns["sender"], pa.array(ANSWERING_SENDERS)))
            elif name == "message_id":
                rows = rows & mask(pc.equal(columns["action"], "undelivered"))
            cells = cells_for(name, share.source, chunk, rows)
            if name in ("answers", "cues"):
                cells = [it for it in cells if not pa.types.is_nested(it.values.type)]
            columns[name] = self._column(share.kind, name, cells, chunk, causes)
            if name in REQUIRED[share.kind]:
                _refuse(causes, rows & mask(columns[name].is_null()), _missing(name, share.source, chunk))
        return columns

    def _note_mapping(self, source: Source, chunk: Chunk) -> None:
        for name in filter(source.paths, source.fields):
            paths = self._sought[name] = source.paths(name)
            if any(has_column(chunk.names, path) for path in paths):
                self._found.add(name)

    def _times(self, values: pa.Array) -> Read:
        seconds = self._time_reader.seconds(values)
        return pa.array(seconds), np.isnan(seconds)

    def _column(
        self, kind: Kind, name: str, parts: list[Cells], chunk: Chunk, causes: dict[int, str]
    ) -> pa.Array:
        field, count = self._fields[name], len(chunk.lines)
        if not parts:
            return pa.nulls(count, field.type)
        arrays, places, filled = [pa.nulls(0, field.type)], np.full(count, -1), 0
        for cells in parts:
            if chunk.untyped and field.blanks and cells.values.type == pa.string():
                cells = self._without_blanks(name, cells, field.blanks)
                cells = _as_integers(cells) if name in _OFTEN_MISSING else cells
            values, wrong = field.read(cells.values)
            faults = {field.rule: wrong}
            if is_dispensable(kind, name) and wrong.any():
                self._note_ignored(name, cells, wrong, chunk)
                values, faults = values.take(pa.array(np.arange(len(values)), mask=wrong)), {}
            if chunk.untyped and name in _EXACT and cells.values.type == pa.string():
                faults = {_ROUNDED: rounded_by_a_spreadsheet(cells.values)} | faults
            for rule, flags in faults.items():
                for index in np.flatnonzero(flags):
                    shown = "" if name == "text" else _shown(cells.values[index])
                    causes.setdefault(int(cells.rows[index]), f"{name}{shown}: {rule}")
            if len(values) == count:
                return values
            arrays.append(values)
            places[cells.rows] = np.arange(filled, filled := filled + len(values))
        return pa.concat_arrays(arrays).take(pa.array(places, mask=places < 0))

    def _note_ignored(self, name: str, cells: Cells, wrong: Flags, chunk: Chunk) -> None:
        index = int(wrong.argmax())
        shown = "" if name == "text" else _shown(cells.values[index])
        example = f"row {chunk.lines[cells.rows[index]]}: {name}{shown}: {self._fields[name].rule}"
        count, first = self.ignored.get(name, (0, example))
        self.ignored[name] = count + int(wrong.sum()), first

    def _without_blanks(self, name: str, cells: Cells, spellings: tuple[str, ...]) -> Cells:
        blank = mask(pc.is_in(cells.values, pa.array(spellings)))
        if blank.any():
            self.blanks[name] += int(blank.sum())
        return cells.where(~blank)

    def _check(self, columns: dict[str, pa.Array], rows: Flags, causes: dict[int, str]) -> None:
        """Checks that involve several columns, or the present time."""
        if "action" in columns:
            nameless = pc.and_(pc.equal(columns["action"], "assigned"), columns["agent_id"].is_null())
            _refuse(causes, rows & mask(nameless), "agent_id: required when the action is 'assigned'")
        for row in np.flatnonzero(mask(pc.greater(columns["timestamp"], self._latest))).tolist():
            causes.setdefault(row, f"timestamp: {iso(columns['timestamp'][row].as_py())} is in the future")

    def _table(self, columns: dict[str, pa.Array], share: Share, chunk: Chunk) -> pa.Table:
        if "text" in columns and columns["text"].null_count < len(chunk.lines):
            words, cues = words_and_cues(columns["text"], self._reducer)
            columns["words"] = pc.coalesce(columns["words"], words)
            columns["cues"] = pc.coalesce(columns["cues"], cues)
        columns["pool"] = columns["pool"].fill_null(DEFAULT_POOL)
        columns[LINE] = pa.array(chunk.lines)
        columns[ROW] = pa.array(self._rows_before + np.arange(len(chunk.lines)))
        schema = numbered_schema(share.kind)
        return pa.table([_stored(columns[f.name], share.rows, f.type) for f in schema], schema=schema)


def _stored(column: pa.Array, rows: Flags, kind: pa.DataType) -> pa.Array:
    if column.null_count == len(column):
        return pa.nulls(int(rows.sum()), kind)
    return (column if rows.all() else column.filter(rows)).cast(kind)


def numbered_schema(kind: Kind) -> pa.Schema:
    return pa.schema([*SCHEMAS[kind], (LINE, pa.uint32()), (ROW, pa.uint32())])


def _refuse(causes: dict[int, str], rows: Flags, cause: str) -> None:
    for row in np.flatnonzero(rows).tolist():
        causes.setdefault(row, cause)


def _as_integers(cells: Cells) -> Cells:
    """A data frame writes 7 as 7.0 in a column that has a gap, and other files would not match it."""
    for texts in (cells.values[:1], cells.values):
        if not mask(pc.match_substring_regex(texts, r"^\d+\.0$")).all():
            return cells
    return Cells(cells.rows, pc.utf8_slice_codeunits(cells.values, 0, -2))


def _missing(name: str, source: Source, chunk: Chunk) -> str:
    named = any(has_column(chunk.names, path) for path in source.paths(name))
    hint = "" if named else f"; name its key with --column {name}=THEIRS"
    return f"{name}: missing{hint}"


def _shown(value: pa.Scalar) -> str:
    if pa.types.is_nested(value.type) or pa.types.is_temporal(value.type):
        return ""
    text = repr(value.as_py())
    return f" {text}" if len(text) <= _SHOWN_CHARACTERS else f" {text[:_SHOWN_CHARACTERS]}..."
