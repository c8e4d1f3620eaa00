"""A centre's history in memory, in one shape whatever file or topic it came from."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..engine.events import EVENT_TYPES, Assignment, Event, Kind, Message, Presence
from ..engine.inputs.times import iso

_BATCH_ROWS = 8192
_COMPARED_ROWS = 1 << 19
_ID = pa.dictionary(pa.int32(), pa.string())

# Columns are in the order of the fields of `engine.events`. Timestamps are epoch seconds.
MESSAGES = pa.schema(
    [
        ("conversation_id", _ID),
        ("timestamp", pa.float64()),
        ("sender", _ID),
        ("id", pa.string()),
        ("words", pa.float64()),
        ("sentiment", pa.float64()),
        ("agent_id", _ID),
        ("needs_reply", pa.bool_()),
        ("queue", _ID),
        ("pool", _ID),
        ("customer_id", _ID),
        ("answers", pa.bool_()),
        ("cues", pa.int32()),
    ]
)
ASSIGNMENTS = pa.schema(
    [
        ("conversation_id", _ID),
        ("timestamp", pa.float64()),
        ("action", _ID),
        ("agent_id", _ID),
        ("id", pa.string()),
        ("queue", _ID),
        ("pool", _ID),
        ("customer_id", _ID),
        ("message_id", pa.string()),
    ]
)
PRESENCE = pa.schema(
    [
        ("agent_id", _ID),
        ("timestamp", pa.float64()),
        ("status", _ID),
        ("capacity", pa.int64()),
        ("queues", pa.list_(pa.string())),
        ("pool", _ID),
    ]
)
SCHEMAS: dict[Kind, pa.Schema] = {"messages": MESSAGES, "assignments": ASSIGNMENTS, "presence": PRESENCE}


class RefusedRow(NamedTuple):
    file: str
    line: int
    cause: str
    original: str


@dataclass(frozen=True)
class Log:
    """Valid events in time order, ties in file order, without retries. `pool` is never null."""

    messages: pa.Table
    assignments: pa.Table = field(default_factory=ASSIGNMENTS.empty_table)
    presence: pa.Table = field(default_factory=PRESENCE.empty_table)
    refused: list[RefusedRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What the reader assumed or dropped, for the user to see."""
    whole: "Log | None" = None
    """The log that this one was selected from. Its other conversations are part of the agents' load."""

    def __repr__(self) -> str:
        if not len(times := times_of(self.messages)):
            return "<Log: no messages>"
        keys = pa.table({name: coded(self.messages[name])[0] for name in ("pool", "conversation_id")})
        conversations = len(keys.group_by(keys.column_names).aggregate([]))
        period = f"{iso(times[0])[:10]} to {iso(times[-1])[:10]}"
        return f"<Log: {len(times):,} messages in {conversations:,} conversations, {period}>"

    @property
    def tables(self) -> tuple[pa.Table, pa.Table, pa.Table]:
        return self.messages, self.assignments, self.presence


def coded(column: pa.ChunkedArray) -> tuple[NDArray[np.int32], pa.Array]:
    """A text column as codes into its labels. A null is -1."""
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    whole = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return whole.indices.fill_null(-1).to_numpy().astype(np.int32, copy=False), whole.dictionary


def holds(column: pa.ChunkedArray, *labels: str) -> NDArray[np.bool_]:
    """Which rows of a text column hold one of the labels."""
    codes, known = coded(column)
    wanted = pc.is_in(known, pa.array(labels, pa.string())).to_numpy(zero_copy_only=False)
    matches: NDArray[np.bool_] = np.append(wanted, False)[codes]
    return matches


def times_of(table: pa.Table) -> NDArray[np.float64]:
    times: NDArray[np.float64] = table["timestamp"].to_numpy()
    return times


def events_of(log: Log) -> Iterator[Message | Assignment | Presence]:
    """Every event in time order. At equal times: presence, assignments, messages, and closes last."""
    parts, turns = interleaved(log)
    streams = [rows_as_events(*part) for part in parts]
    return map(next, map(streams.__getitem__, turns.tobytes()))


def interleaved(log: Log) -> tuple[list[tuple[pa.Table, Kind]], NDArray[np.uint8]]:
    """The log in parts, and for each of `events_of` the number of the part whose next row it is."""
    closes = holds(log.assignments["action"], "closed")
    parts: list[tuple[pa.Table, Kind]] = [
        (log.presence, "presence"),
        (log.assignments.filter(~closes), "assignments"),
        (log.messages, "messages"),
        (log.assignments.filter(closes), "assignments"),
    ]
    order = np.argsort(np.concatenate([times_of(table) for table, _ in parts]), kind="stable")
    return parts, np.repeat(np.arange(len(parts), dtype=np.uint8), [len(table) for table, _ in parts])[order]


def rows_as_events(table: pa.Table, kind: Kind) -> Iterator[Any]:
    event_type = EVENT_TYPES[kind]
    rows = zip(*(chain.from_iterable(_values(table[name])) for name in event_type._fields), strict=True)
    return map(tuple.__new__, repeat(event_type), rows)  # quicker than the named tuple's own constructor


def _values(column: pa.ChunkedArray) -> Iterator[Iterable[Any]]:
    """In batches, by way of numpy where it can be, which is several times quicker."""
    if column.null_count == len(column):
        yield repeat(None, len(column))
    elif pa.types.is_dictionary(column.type):  # one string for each label, hashed once
        codes, labels = coded(column)
        shared = np.append(labels.to_numpy(zero_copy_only=False), np.array([None]))
        for first in range(0, len(codes), _BATCH_ROWS):
            yield shared[codes[first : first + _BATCH_ROWS]].tolist()
    else:
        for first in range(0, len(column), _BATCH_ROWS):
            some = column[first : first + _BATCH_ROWS]
            is_exact = pa.types.is_string(some.type) or not (some.null_count or pa.types.is_list(some.type))
            yield some.to_numpy().tolist() if is_exact else some.to_pylist()


def log_of(events: Iterable[Event]) -> Log:
    """The events in time order, those with the same `id` in a conversation once. Models are left out."""
    remaining, logs = iter(events), []
    while batch := list(islice(remaining, 8 * _BATCH_ROWS)):
        by_kind = ((kind, [event for event in batch if type(event) is EVENT_TYPES[kind]]) for kind in SCHEMAS)
        logs.append(Log(*(_table_of(kind, of_kind) for kind, of_kind in by_kind)))
    return merged(logs)


def merged(logs: list[Log], notes: Sequence[str] = ()) -> Log:
    """One log of them all, in time order and without retries. It empties the list, to spare memory."""
    parts = [
        [schema.empty_table(), *(log.tables[i] for log in logs)] for i, schema in enumerate(SCHEMAS.values())
    ]
    logs.clear()
    messages, assignments, presence = (in_time_order(without_retries(joined(each))) for each in parts)
    return Log(messages, assignments, presence, notes=list(notes))


def _table_of(kind: Kind, events: Sequence[Event]) -> pa.Table:
    schema = SCHEMAS[kind]
    columns = zip(*events, strict=True) if events else [[]] * len(schema)
    return pa.table([pa.array(c, f.type) for c, f in zip(columns, schema, strict=True)], schema=schema)


def joined(parts: list[pa.Table]) -> pa.Table:
    """One table with one chunk, and so one dictionary, per column. It empties the list, to spare memory."""
    schema, columns = parts[0].schema, pa.concat_tables(parts).columns
    parts.clear()
    for index in range(len(columns)):
        columns[index] = columns[index].combine_chunks()
        pa.default_memory_pool().release_unused()
    return pa.table(columns, schema=schema)


def in_time_order(table: pa.Table) -> pa.Table:
    times = times_of(table)
    return table if (times[1:] >= times[:-1]).all() else table.take(np.argsort(times, kind="stable"))


def without_retries(table: pa.Table) -> pa.Table:
    repeated = retries(table)
    return table.filter(~repeated) if repeated.any() else table


def retries(table: pa.Table) -> NDArray[np.bool_]:
    """Which rows have an `id` that an earlier row of their conversation has."""
    repeated = np.zeros(len(table), dtype=bool)
    if "id" not in table.column_names or table["id"].null_count == len(table):
        return repeated
    keys = pa.table(
        {name: coded(table[name])[0] for name in ("conversation_id", "pool")} | {"id": table["id"]}
    )
    # Sorting takes a fraction of the memory that hashing millions of distinct ids does.
    order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
    for start in range(0, len(table), _COMPARED_ROWS):
        rows = order[start : start + _COMPARED_ROWS + 1]
        same = [pc.equal(column[1:], column[:-1]).fill_null(False) for column in keys.take(rows).columns]
        repeated[rows[1:]] = np.logical_and.reduce([column.to_numpy() for column in same])
    return repeated
