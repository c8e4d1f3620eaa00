"""The journal's records: batches of events with their source positions, progress marks and settings.

Format 1 holds each event as a row. What came later is under keys that the first release ignores, so its
workers can run beside newer ones during an upgrade. Format 2 holds events with named fields. It is written
only for events that share an offset, all but the first of which that release would skip. Format 3 is
laid out as 2. It is written only for what older releases would misread: later actions and rule settings,
an agent's `answers`, and erasures.
"""

import zlib
from collections.abc import Iterator, Sequence
from itertools import repeat, zip_longest
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import orjson

from ..engine.closure.outages import Outage
from ..engine.events import EVENT_TYPES, KIND_OF, Assignment, Event, Kind, Message, ModelUpdate, RefusedRecord
from ..engine.outputs import to_json
from ..models.errors import EbbtideError
from .fetched import NO_EPOCH

FORMAT = 3
_ACTIONS_OF_FORMAT_3 = ("reopened", "automated", "undelivered")
_RULE_KEYS_OF_FORMAT_3 = {"remind_on_wait", "warn_after_seconds", "window_seconds"}
_ROW_LENGTHS: dict[Kind, int] = {"messages": 10, "assignments": 7, "presence": 6, "models": 3}
"""How many of an event's fields a row of format 1 holds."""
_ADDED_FIELDS = Message._fields[_ROW_LENGTHS["messages"] :]
"""Each is a column beside the rows. Other events have the first few of them, or none."""
_PART = attrgetter("part")
_CHUNK_BYTES = 400_000


class Origin(NamedTuple):
    """An input partition. The id tells a topic from a later one of the same name."""

    topic: str
    topic_id: str
    partition: int


class Journalled(msgspec.Struct, frozen=True, gc=False):
    origin: Origin
    offset: int
    event: Event
    part: int = 0
    """Its place among the events that one input record gave."""
    epoch: int = NO_EPOCH
    """The input record's leader epoch."""


class Truncation(NamedTuple):
    """An input partition lost its records from `offset` on."""

    origin: Origin
    offset: int
    reused_epoch: int


class Progress(NamedTuple):
    """The input partitions that go with these journal partitions were read to their ends as of `at`."""

    partitions: list[int]
    at: float


class BacklogMark(NamedTuple):
    """A guess, made at the time `at`, at the event time up to which those input partitions have been read."""

    partitions: list[int]
    read_up_to: float
    at: float


class Entry(NamedTuple):
    """Settings apply first and progress last. An event may be in the journal twice: see `seen.py`."""

    settings: dict[str, Any] | None
    events: list[Journalled]
    progress: Progress | None
    truncations: Sequence[Truncation] = ()
    backlog: BacklogMark | None = None
    outage: Outage | None = None
    refusals: Sequence[RefusedRecord] = ()
    """They apply before the events."""
    read_at: float | None = None
    """When the events and refusals were read, by Ebbtide's own clock."""
    erasures: Sequence[str] = ()
    """The digests of customers who are to be forgotten."""


class ForeignRecord(EbbtideError):
    """Something else wrote to the journal."""


def partition_of(pool: str, partitions: int) -> int:
    return zlib.crc32(pool.encode()) % partitions


def write_entries(entry: Entry) -> Iterator[bytes]:
    """An entry as records that are small enough for any broker, in the order that they must be written."""
    if entry.settings:
        rules = [it.get("rule") for it in (entry.settings, *entry.settings.get("overrides", ()))]
        yield to_json({"format": 3 if any(map(_is_later_rule, rules)) else 1, "settings": entry.settings})
    if any(entry._replace(settings=None, read_at=None)):
        yield from _chunks(entry)


def _chunks(entry: Entry) -> Iterator[bytes]:
    record, events, refusals = one_record(entry), entry.events, entry.refusals
    if len(record) <= _CHUNK_BYTES or len(events) + len(refusals) <= 1:
        yield record
        return
    half = (len(events) + len(refusals)) // 2
    of_events = max(half - len(refusals), 0)
    yield from _chunks(Entry(None, events[:of_events], None, refusals=refusals[:half], read_at=entry.read_at))
    yield from _chunks(entry._replace(events=events[of_events:], refusals=refusals[half:]))


def one_record(entry: Entry) -> bytes:
    """Of any size, and without the settings."""
    events = entry.events
    if entry.erasures or any(_needs_format_3(it.event) for it in events):
        content = _format_2(events) | {"format": 3}
    elif any(map(_PART, events)):
        content = _format_2(events)
    else:
        content = _format_1(events) if events else {"format": 1}
    return to_json(content | _ending(entry))


def _needs_format_3(event: Event) -> bool:
    if type(event) is Message:
        return event.answers is not None and event.sender == "agent"
    if type(event) is ModelUpdate:
        return _is_later_rule((event.model or {}).get("closure"))
    return type(event) is Assignment and event.action in _ACTIONS_OF_FORMAT_3


def _is_later_rule(rule: dict[str, Any] | None) -> bool:
    rule = rule or {}
    return bool(rule.keys() & _RULE_KEYS_OF_FORMAT_3) or isinstance(rule.get("reply_within_seconds"), list)


def _ending(entry: Entry) -> dict[str, Any]:
    ending: dict[str, Any] = {}
    if entry.truncations:
        ending["truncations"] = [it._asdict() | {"origin": it.origin._asdict()} for it in entry.truncations]
    if entry.backlog:
        ending["backlog"] = entry.backlog._asdict()
    if entry.refusals:
        ending["refusals"] = [it._asdict() for it in entry.refusals]
    if entry.read_at and (entry.events or entry.refusals):
        ending["read_at"] = entry.read_at
    if entry.erasures:
        ending["erasures"] = entry.erasures
    if entry.outage:
        ending["outage"] = entry.outage._asdict()
    if entry.progress:
        ending["progress"] = {"shards": entry.progress.partitions, "at": entry.progress.at}
    return ending


def _format_1(events: list[Journalled]) -> dict[str, Any]:
    origins: dict[tuple[Origin, int], int] = {}
    rows, rests = [], []
    for it in events:
        kind = KIND_OF[type(it.event)]
        number, length = origins.setdefault((it.origin, it.epoch), len(origins)), _ROW_LENGTHS[kind]
        rows.append((number, it.offset, kind, *it.event[:length]))
        rests.append(it.event[length:])
    columns = zip(_ADDED_FIELDS, zip_longest(*rests), strict=False)
    added = {name: column for name, column in columns if column.count(None) < len(column)}
    return {
        "format": 1,
        "origins": [tuple(origin) for origin, _ in origins],
        "epochs": [epoch for _, epoch in origins],
        "events": rows,
    } | ({"added_columns": added} if added else {})


def _format_2(events: list[Journalled]) -> dict[str, Any]:
    origins: dict[Origin, int] = {}
    named = [
        msgspec.structs.asdict(it)
        | {
            "origin": origins.setdefault(it.origin, len(origins)),
            "kind": KIND_OF[type(it.event)],
            "event": _named_fields(it.event),
        }
        for it in events
    ]
    return {"format": 2, "origins": [origin._asdict() for origin in origins], "events": named}


def _named_fields(event: Event) -> dict[str, Any]:
    return {name: value for name, value in zip(event._fields, event, strict=True) if value is not None}


def read_entry(raw: bytes | None) -> Entry:
    try:
        record = orjson.loads(raw or b"")
        version = int(record["format"])
    except (ValueError, KeyError, TypeError):
        raise ForeignRecord("not a journal record: only Ebbtide may write to the journal") from None
    if version not in (1, 2, 3):
        raise EbbtideError(f"the journal holds a record of format {version}; this release reads 1 to 3")
    read_events, progress = _read_format_1 if version == 1 else _read_format_2, record.get("progress")
    return Entry(
        record.get("settings"),
        read_events(record) if "events" in record else [],
        progress and Progress(progress["shards"], progress["at"]),
        [
            Truncation(Origin(**it["origin"]), it["offset"], it["reused_epoch"])
            for it in record.get("truncations", ())
        ],
        BacklogMark(**record["backlog"]) if "backlog" in record else None,
        Outage(**record["outage"]) if "outage" in record else None,
        tuple(RefusedRecord(**it) for it in record.get("refusals", ())),
        record.get("read_at"),
        record.get("erasures", ()),
    )


def _read_format_1(record: dict[str, Any]) -> list[Journalled]:
    origins, added = [Origin(*origin) for origin in record["origins"]], record.get("added_columns", {})
    epochs, events = record.get("epochs") or [NO_EPOCH] * len(origins), []
    columns = [added.get(name) or repeat(None) for name in _ADDED_FIELDS]
    for row, *rest in zip(record["events"], *columns, strict=False):
        number, offset, kind, *fields = row
        event_type = EVENT_TYPES[kind]
        event = event_type._make((fields + rest)[: len(event_type._fields)])
        events.append(Journalled(origins[number], offset, event, 0, epochs[number]))
    return events


def _read_format_2(record: dict[str, Any]) -> list[Journalled]:
    origins = [Origin(**origin) for origin in record["origins"]]
    return [
        Journalled(
            origins[it["origin"]], it["offset"], _event(it["kind"], it["event"]), it["part"], it["epoch"]
        )
        for it in record["events"]
    ]


def _event(kind: Kind, fields: dict[str, Any]) -> Event:
    event_type = EVENT_TYPES[kind]
    return event_type._make(map(fields.get, event_type._fields))
