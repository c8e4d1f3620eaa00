"""Finds the rows among the messages that another column marks as notes, closes or other events."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....engine.events import Action
from ....engine.inputs.mapping import Source, field_names, folded, label
from ...display.words import counted
from ..chunks import Cells, Chunk, Flags, mask
from ..columns import cells_for, for_each_distinct, has_column
from ..sources import Share
from .vocabulary import (
    MESSAGE,
    PRIVATE_COLUMNS,
    PUBLIC_COLUMNS,
    STATUS_COLUMNS,
    TYPE_COLUMNS,
    meaning_of_flag,
    meaning_of_type,
)

FLAG_COLUMNS = (*PUBLIC_COLUMNS, *PRIVATE_COLUMNS)
_ASSIGNEE = ("assignee_id", "assignee", "assigned_to")
_MARKING = (*TYPE_COLUMNS, *FLAG_COLUMNS, *STATUS_COLUMNS)
MARK_COLUMNS = (*_MARKING, *_ASSIGNEE)
_UNKNOWN = "unknown"
_VALUES_SHOWN, _VALUES_KEPT = 4, 50
_FEWEST_CONVERSATIONS = 3
_READ_AS = {
    "note": "notes, which answer nobody",
    "system": "system events, which answer nobody",
    "bot": "a bot's messages",
    "closed": "closes",
    _UNKNOWN: "messages, for want of a known meaning",
}


class _Marked(NamedTuple):
    meaning: str
    rows: Flags
    values: pa.Array


class Marks:
    """For one pass over a file. `labels` are the user's: a value's meaning, or `message` for a column."""

    def __init__(self, labels: Mapping[str, str], ignored: Collection[str] = ()) -> None:
        self._labels = {theirs.casefold(): ours for theirs, ours in labels.items()}
        self._ignored = {*map(folded, ignored), *(folded(it) for it in labels if labels[it] == MESSAGE)}
        self.counts: Counter[tuple[str, str]] = Counter()
        """By column and meaning."""
        self._values: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
        self._of_conversations: dict[str, bool] = {}

    @property
    def changed_rows(self) -> bool:
        return any(meaning != _UNKNOWN for _, meaning in self.counts)

    def divided(self, chunk: Chunk, shares: list[Share]) -> list[Share]:
        parts = (self._parts(chunk, it) if it.kind == "messages" else [it] for it in shares)
        return [share for part in parts for share in part if share.rows.any()]

    def notes(self) -> Iterator[str]:
        for column in filter(self._of_conversations.get, self._of_conversations):
            yield f"{column} was ignored: it is the same all through each conversation, so it marks no row"
        for (column, meaning), count in self.counts.items():
            values = [repr(it[:40]) for it in self._values[column, meaning]]
            shown = " or ".join(values[:_VALUES_SHOWN]) + " and so on" * (len(values) > _VALUES_SHOWN)
            remedy = f"--label {column}=message ignores the column"
            if folded(column) not in FLAG_COLUMNS:
                remedy = "--label VALUE=message, =note, =system or =closed overrides this"
            read_as = _READ_AS.get(meaning, f"the action {meaning!r}")
            yield f"read {counted(count, 'row')} whose {column} is {shown} as {read_as}; {remedy}"

    def _parts(self, chunk: Chunk, share: Share) -> Iterator[Share]:
        rest = share.rows.copy()
        for column in self._columns(chunk, share.source):
            marked = [it for it in self._marked(chunk, column, share.source, rest.copy()) if it.rows.any()]
            if marked and column not in self._of_conversations:
                is_told = self._is_labelled(column, marked)
                self._of_conversations[column] = not is_told and _describes_conversations(
                    chunk, column, share, marked
                )
            for meaning, rows, values in () if self._of_conversations.get(column) else marked:
                self._count(column, meaning, rows, values)
                if meaning != _UNKNOWN:
                    rest &= ~rows
                    yield _share_as(meaning, share.source, rows, chunk)
        yield share._replace(rows=rest)

    def _is_labelled(self, column: str, marked: list[_Marked]) -> bool:
        """Never a status: a label for an event's `closed` would make each row of a closed ticket a close."""
        found = (label(it).casefold() for mark in marked for it in mark.values.unique().to_pylist())
        return folded(column) not in STATUS_COLUMNS and not self._labels.keys().isdisjoint(found)

    def _columns(self, chunk: Chunk, source: Source) -> list[str]:
        """Types come first, since a close is often private too. What the user has mapped is left alone."""
        filters = [path for path in (*source.where, *source.unless) if path != "kind"]
        mapped = {folded(path) for paths in (filters, *map(source.paths, source.fields)) for path in paths}
        free = {folded(name): name for name in chunk.names}
        return [free[it] for it in _MARKING if it in free.keys() - mapped - self._ignored]

    def _marked(self, chunk: Chunk, column: str, source: Source, rows: Flags) -> Iterator[_Marked]:
        """Each meaning other than `message`, with its rows and their values."""
        empty = rows.copy()
        for cells in chunk.column(column) or ():
            cells = cells.where(rows[cells.rows])
            empty[cells.rows] = False
            distinct, codes = for_each_distinct(cells.values, lambda it: self._meaning(column, label(it)))
            for meaning in sorted(set(distinct) - {MESSAGE, None}):
                chosen = np.zeros(len(rows), dtype=bool)
                chosen[cells.rows] = np.array([it == meaning for it in distinct])[codes]
                for settled, flags in _settled(meaning, chosen, column, source, chunk):
                    yield _Marked(settled, flags, cells.values.filter(flags[cells.rows]))
        if folded(column) in PUBLIC_COLUMNS:
            yield _Marked(_UNKNOWN, empty, pa.array([""]))

    def _meaning(self, column: str, value: str) -> str:
        if not value or value in ("NULL", "null", "NA", r"\N"):
            return _UNKNOWN if folded(column) in PUBLIC_COLUMNS else MESSAGE
        if folded(column) in FLAG_COLUMNS:
            return meaning_of_flag(value, public=folded(column) in PUBLIC_COLUMNS) or _UNKNOWN
        meaning = meaning_of_type(value) or _UNKNOWN
        if folded(column) in STATUS_COLUMNS:
            meaning = _UNKNOWN if meaning == "closed" else MESSAGE
        meaning = self._labels.get(value.casefold()) or meaning
        return meaning if meaning in (_UNKNOWN, "note", "system", "bot", *get_args(Action)) else MESSAGE

    def _count(self, column: str, meaning: str, rows: Flags, values: pa.Array) -> None:
        self.counts[column, meaning] += int(rows.sum())
        if len(seen := self._values[column, meaning]) < _VALUES_KEPT:
            seen.update(dict.fromkeys(map(label, values.unique()[:_VALUES_KEPT].to_pylist())))


def _describes_conversations(chunk: Chunk, column: str, share: Share, marked: list[_Marked]) -> bool:
    """As a ticket's `type` does when it is `delivery`, or the `private` of a private chat."""
    chats, senders = (cells_for(it, share.source, chunk, share.rows) for it in ("conversation_id", "sender"))
    values = set(zip(_texts(chats, share.rows), _texts(chunk.column(column) or [], share.rows), strict=True))
    if len(values) > len(dict(values)):
        return False
    rows = np.logical_or.reduce([it.rows for it in marked])
    writers = set(zip(_texts(chats, rows), map(folded, _texts(senders, rows)), strict=True))
    answered = sum(sender == "customer" and (chat, "agent") in writers for chat, sender in writers)
    return answered >= _FEWEST_CONVERSATIONS


def _texts(column: list[Cells], rows: Flags) -> list[str]:
    texts = np.full(len(rows), "", dtype=object)
    for cells in column:
        distinct, codes = for_each_distinct(cells.values, label)
        texts[cells.rows] = np.array([it or "" for it in distinct], dtype=object)[codes]
    return list(texts[rows])


def _settled(
    meaning: str, rows: Flags, column: str, source: Source, chunk: Chunk
) -> Iterator[tuple[str, Flags]]:
    """An assignment to nobody, and an unknown event that says nothing, are no messages."""
    sound = rows
    if meaning == "assigned":
        sound = _filled(["agent_id"], _as_action(meaning, source, chunk), chunk, rows)
    elif meaning == _UNKNOWN and folded(column) not in FLAG_COLUMNS:
        said = [it for it in ("text", "words") if any(has_column(chunk.names, p) for p in source.paths(it))]
        sound = _filled(said, source, chunk, rows) if said else rows
    yield meaning, sound
    yield "closed" if folded(column) in STATUS_COLUMNS else "system", rows & ~sound


def _filled(names: list[str], source: Source, chunk: Chunk, rows: Flags) -> Flags:
    filled = np.zeros(len(rows), dtype=bool)
    for cells in (it for name in names for it in cells_for(name, source, chunk, rows)):
        if not pa.types.is_nested(cells.values.type):
            filled[cells.rows] |= ~mask(pc.is_in(cells.values.cast(pa.string()), pa.array(["", "0", "NULL"])))
    return filled


def _share_as(meaning: str, source: Source, rows: Flags, chunk: Chunk) -> Share:
    if meaning in get_args(Action):
        return Share("assignments", _as_action(meaning, source, chunk), rows)
    changes = {"fields": source.fields | {"sender": []}, "defaults": source.defaults | {"sender": meaning}}
    return Share("messages", source.model_copy(update=changes), rows)


def _as_action(action: str, source: Source, chunk: Chunk) -> Source:
    """The messages' mapping, for the fields that assignments share with them."""
    names = field_names("assignments")
    fields = {name: source.paths(name) for name in names if source.paths(name) != [name]}
    fields["action"] = []
    if action == "assigned" and (assignee := [it for it in _ASSIGNEE if has_column(chunk.names, it)]):
        fields["agent_id"] = assignee + source.paths("agent_id")
    changes = {"kind": "assignments", "fields": fields, "defaults": source.defaults | {"action": action}}
    return source.model_copy(update=changes)
