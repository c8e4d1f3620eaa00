"""Reads one file, or one table, into a table for each kind of event that it holds."""

import math
import time
from collections import Counter
from collections.abc import Collection, Iterator
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...engine.events import Kind
from ...engine.inputs.dates import DateOrder
from ...engine.inputs.mapping import folded
from ...engine.inputs.text import reducer_for
from ...engine.inputs.times import iso
from ...engine.inputs.unpacking import unread_note
from ...models.errors import EbbtideError
from ...models.jit import Ints
from ..log import SCHEMAS, RefusedRow, holds, joined, times_of
from .chunks import Chunk, joined_columns
from .columns import cells_for
from .exports.marks import FLAG_COLUMNS, MARK_COLUMNS, Marks
from .exports.tickets import READ_AS_COMMENTS, TICKET_COLUMNS, CommentChunk, are_comments, are_tickets
from .formats import chunks_of
from .options import Reading
from .records import RecordChunk
from .rows import LINE, RowReader, numbered_schema
from .sources import FileSources, Share
from .times import DateOrderUnknown, TimeReader, ambiguous_dates, doubt_about_seconds

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_FEWEST_TO_DOUBT_A_FLAG = 5


class AmbiguousDates(EbbtideError):
    """Another file of the same export may settle their order."""


class FileReader:
    """`name` is what messages call the file. Errors and notes leave the name to the caller."""

    def __init__(
        self,
        origin: Path | pa.Table,
        name: str,
        reading: Reading,
        *,
        named: Collection[Kind],
        optional: Collection[Kind],
        skip_bad_rows: bool,
        requesters: pa.Table | None = None,
    ) -> None:
        self._origin, self._name, self._reading, self._skip_bad_rows = origin, name, reading, skip_bad_rows
        self._sources = FileSources(reading.sources, named, optional)
        self.refused: list[RefusedRow] = []
        self.notes: list[str] = []
        self.passed_over = 0
        self.date_order = reading.date_order
        self._requesters, self._comments = requesters, False
        self._marks, self._false_flags = Marks(reading.labels), list[str]()

    @property
    def guessed(self) -> bool:
        """Whether it took rows for something that a worker would not."""
        return self._comments or self._marks.changed_rows

    @property
    def id_is_mapped(self) -> bool:
        return self._sources.runs_programs or any("id" in it.fields for it in self._reading.sources)

    def read(self) -> dict[Kind, pa.Table]:
        """The valid rows in the file's order, with their `LINE` and `ROW`.

        The file is read again if its date order had to be worked out, or if a few times are in the future.
        """
        order, note = self._reading.date_order, None
        try:
            tables = self._read_once(order, math.inf)
        except DateOrderUnknown:
            order, note = self._infer_date_order()
            tables = self._read_once(order, math.inf)
        self.date_order = order
        tables = self._heeding_only_true_flags(tables)
        now = time.time() + self._reading.max_clock_skew_seconds
        ahead = np.concatenate([(times := times_of(table))[times > now] for table in tables.values()])
        if 0 < len(ahead) <= sum(map(len, tables.values())) / 2:
            tables.clear()
            tables = self._read_once(order, now)
        elif len(ahead):
            self.notes.append(f"most times are in the future, up to {iso(ahead.max())}")
        self._check_the_unit(tables["messages"])
        self.notes += filter(None, [note])
        return tables

    def _heeding_only_true_flags(self, tables: dict[Kind, pa.Table]) -> dict[Kind, pa.Table]:
        """An `internal` that leaves customers with no answer at all means staff, or a private chat."""
        counts = self._marks.counts.items()
        flags = [it for (it, meaning), n in counts if meaning == "note" and n >= _FEWEST_TO_DOUBT_A_FLAG]
        flags = [it for it in flags if folded(it) in FLAG_COLUMNS]
        if not flags or holds(tables["messages"]["sender"], "agent", "bot").any():
            return tables
        self._false_flags = flags
        tables = self._read_once(self.date_order, math.inf)
        if holds(tables["messages"]["sender"], "customer").any():
            return tables
        self._false_flags = []  # a file of notes alone
        return self._read_once(self.date_order, math.inf)

    def originals(self, rows: Ints) -> list[str]:
        """The text of the given sorted `ROW`s, with the columns that reading passes over."""
        found: list[str] = []
        start = 0
        for chunk, _ in self._chunks([], every_column=True):
            first, end = np.searchsorted(rows, [start, start + len(chunk.lines)])
            found += chunk.originals(rows[first:end] - start) if end > first else ()
            start += len(chunk.lines)
            if len(found) == len(rows):
                break
        return found

    def _chunks(self, notes: list[str], every_column: bool = False) -> Iterator[tuple[Chunk, list[Share]]]:
        sources, encoding = self._sources, self._reading.encoding
        sources.passed_over, sources.unread = 0, Counter()
        self._marks = Marks(self._reading.labels, self._false_flags)
        paths = {*sources.paths, *((*MARK_COLUMNS, *TICKET_COLUMNS) if "messages" in sources.named else ())}
        for chunk in chunks_of(
            self._origin, sources.unpacker, encoding, paths, notes, every_column=every_column
        ):
            if "messages" in sources.named and are_comments(chunk.names, self._reading.sources):
                chunk, self._comments = CommentChunk(chunk, self._requesters), True
            self._require_columns(chunk)
            chunk, shares = sources.divide(chunk)
            yield chunk, shares if sources.runs_programs else self._marks.divided(chunk, shares)

    def _read_once(self, order: DateOrder | None, latest: float) -> dict[Kind, pa.Table]:
        self.refused, self.notes = [], []
        times = TimeReader(self._reading, order)
        reader = RowReader(times, reducer_for(self._reading.cues), latest)
        parts = {kind: [numbered_schema(kind).empty_table()] for kind in SCHEMAS}
        for chunk, shares in self._chunks(self.notes):
            tables, causes = reader.read(chunk, shares)
            for kind, table in tables.items():
                parts[kind].append(table)
            self._refuse(chunk, causes)
        self.passed_over = self._sources.passed_over
        self.notes += [*[READ_AS_COMMENTS] * self._comments, *self._marks.notes()]
        self.notes += [f"{it} was ignored, as it would make every answer a note" for it in self._false_flags]
        self.notes += _assumptions(reader, times, self._sources)
        return {kind: joined(tables) for kind, tables in parts.items()}

    def _require_columns(self, chunk: Chunk) -> None:
        # JSON has no header, so missing keys are reported row by row.
        if not isinstance(chunk, RecordChunk) and (missing := self._sources.missing_columns(chunk)):
            if are_tickets(chunk.names):
                raise EbbtideError("looks like Zendesk's tickets; name the table of their comments too")
            present = ", ".join(repr(name[:40]) for name in list(chunk.names)[:30])
            apart = "timestamp" in missing and joined_columns("date+time", chunk.names)
            two_columns = " (here, --column timestamp=date+time)" if apart else ""
            raise EbbtideError(
                f"has no column {', '.join(missing)}; its header has {present}. Name yours with "
                f"--column OURS=THEIRS{two_columns}, with --preset, or with [[sources]] in --config"
            )

    def _refuse(self, chunk: Chunk, causes: dict[int, str]) -> None:
        if not causes:
            return
        rows = np.array(sorted(causes))
        if not self._skip_bad_rows:
            raise EbbtideError(
                f"row {chunk.lines[rows[0]]}: {causes[rows[0]]} (--skip-bad-rows leaves such rows out)"
            )
        for row, original in zip(rows.tolist(), chunk.originals(rows), strict=True):
            self.refused.append(RefusedRow(self._name, int(chunk.lines[row]), causes[row], original))

    def _infer_date_order(self) -> tuple[DateOrder, str | None]:
        """The order under which the most dates are valid. A tie that changes any date is an error."""
        fits: Counter[DateOrder | None] = Counter()
        ambiguous: dict[frozenset[DateOrder | None], str] = {}
        evidence: dict[DateOrder | None, str] = {}
        for line, text, ways in self._ambiguous_dates():
            fits.update(ways.keys())
            if len(only := ways.keys() & {"dmy", "mdy"}) == 1:
                evidence.setdefault(only.pop(), f"row {line} has {text!r}")
            for pair in ({a, b} for a in ways for b in ways if ways[a] != ways[b]):
                ambiguous.setdefault(frozenset(pair), f"row {line}: timestamp {text!r}")
        if len(evidence) == 2 and (where := ambiguous.get(frozenset(evidence))):
            raise EbbtideError(
                f"{where} could be day first or month first, since {evidence['dmy']} and {evidence['mdy']}; "
                "say which with --date-order dmy|mdy"
            )
        best = [order for order, count in fits.items() if order and count == max(fits.values())]
        for orders, where in ambiguous.items():
            if orders <= set(best):
                raise AmbiguousDates(
                    f"{where} could be {' or '.join(_ORDER_NAMES[order] for order in best)}, "
                    f"and no other row settles it; say which with --date-order {'|'.join(best)}"
                )
        note = f"dates were read {_ORDER_NAMES[best[0]]}, which alone fits; --date-order overrides this"
        return best[0], note if len(best) == 1 else None

    def _ambiguous_dates(self) -> Iterator[tuple[int, str, dict[DateOrder | None, date]]]:
        for chunk, shares in self._chunks([]):
            for _, source, rows in shares:
                for cells in cells_for("timestamp", source, chunk, rows):
                    found = ambiguous_dates(cells.values) if cells.values.type == pa.string() else {}
                    for row, ways in found.items():
                        yield chunk.lines[cells.rows[row]], cells.values[row].as_py(), ways

    def _check_the_unit(self, table: pa.Table) -> None:
        """Refuses numbers that are unlikely to be epoch seconds. It takes many messages to tell."""
        if self._reading.time_unit or not len(times := times_of(table)):
            return
        if doubt := doubt_about_seconds(times):
            raise EbbtideError(
                f"row {table[LINE][0]}: timestamp {times[0]:.12g} and all the others look like {doubt}, "
                "or pass --time-unit s if they are seconds"
            )


def _assumptions(reader: RowReader, times: TimeReader, sources: FileSources) -> Iterator[str]:
    if times.assumed_utc:
        yield "times without an offset were read as UTC; --timezone overrides this"
    if times.in_a_repeated_hour:
        yield f"{times.in_a_repeated_hour:,} times in an hour that came twice were read as its first"
    for name, count in reader.blanks.items():
        yield f"{name}: {count:,} cells such as NULL or NA were read as empty"
    for name, (count, first) in reader.ignored.items():
        yield f"{name}: {count:,} wrong values were ignored, and their rows kept; the first is {first}"
    for name, paths in reader.unmapped.items():
        yield f"{name} is mapped to {' or '.join(paths)}, which is not there"
    for path, count in sources.unread.items():
        yield unread_note(path, count)
    if sources.passed_over:
        why = "give no event" if sources.unpacker.runs_programs else "match no [[sources]] entry"
        yield f"{sources.passed_over:,} rows {why}, and were passed over"
