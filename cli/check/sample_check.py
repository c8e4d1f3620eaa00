"""Explains what the worker's decoder makes of each record."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from ...engine.events import EVENT_TYPES, KIND_OF, Event, Kind, ModelUpdate
from ...engine.inputs.cues import Cue, CueWords
from ...engine.inputs.decoding import Decoder, Ignored, record_of
from ...engine.inputs.mapping import Mapper, Source, field_names, lookup
from ...engine.inputs.unpacking import Found, Refused, unread_note
from ...models.errors import EbbtideError
from ...models.model import parse_model

_SHOWN_CHARACTERS = 80
_KIND_BY_FIELD: dict[str, Kind] = {
    "sender": "messages",
    "action": "assignments",
    "status": "presence",
    "form": "models",
    "model": "models",
}


class Finding(NamedTuple):
    outcome: Literal["read", "passed over", "refused"]
    detail: str
    event: Event | None = None

    def __str__(self) -> str:
        if self.event is not None:
            return f"read as {KIND_OF[type(self.event)]}: {_describe(self.event)}{self.detail}"
        return f"{self.outcome}{' ' if self.detail.startswith('as ') else ': '}{self.detail}"


class SampleCheck:
    """With no `sources`, records have our field names, and those tell their kind."""

    def __init__(self, sources: Sequence[Source], cues: CueWords, latest: float) -> None:
        self._mapped = bool(sources)
        self._decoder = Decoder(sources or [Source(kind="messages")], cues)
        self.unpacker = self._decoder.unpacker
        self._latest = latest
        self._paths_found: dict[tuple[Kind, str, str], bool] = {}
        self._unread: Counter[str] = Counter()
        self._ignored: Counter[Ignored] = Counter()

    def explain(self, record: Any) -> Iterator[Finding]:
        for piece in self.unpacker.unpack(record):
            if isinstance(piece, Found):
                self._unread.update(self.unpacker.unread_items(piece))
                yield self._read(piece if self._mapped else piece._replace(kind=_kind_of(piece.record)))
            elif isinstance(piece, Refused):
                yield Finding("refused", _printable(piece.cause))
            else:
                reasons = (_why_not(mapper, piece.record) for mapper in self.unpacker.mappers)
                yield Finding("passed over", "; ".join(reasons))

    def notes(self) -> Iterator[str]:
        """Mistakes that refuse nothing, and so need pointing out."""
        for (kind, name, paths), found in self._paths_found.items():
            if not found:
                yield f"no record read as {kind} had anything at {paths}, which is mapped to {name}"
        for path, count in self._unread.items():
            yield unread_note(path, count)
        for ignored, count in self._ignored.items():
            yield f"{ignored} (events kept without it: {count:,})"

    def _read(self, found: Found) -> Finding:
        ignored: list[Ignored] = []
        try:
            event = self._decoder.event_of(found, self._latest, ignored)
        except EbbtideError as error:
            lines = [f"as {found.kind}: {error}", *_values_behind(found, str(error))]
            return Finding("refused", "\n    ".join(lines))
        source = found.mapper.source
        for name in source.fields:
            if paths := source.paths(name):
                key = (found.kind, name, " or ".join(paths))
                present = any(lookup(found.record, path) is not None for path in paths)
                self._paths_found[key] = self._paths_found.get(key) or present
        self._ignored.update(ignored)
        return Finding("read", "".join(f"\n    {it}" for it in ignored), event)


def _kind_of(record: dict[str, Any]) -> Kind:
    stated = (kind for kind in EVENT_TYPES if record.get("kind") == kind)
    implied = (kind for name, kind in _KIND_BY_FIELD.items() if name in record)
    return next(stated, None) or next(implied, "messages")


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)[1:-1]


def _show(value: object) -> str:
    text = json.dumps(value, ensure_ascii=not str(value).isprintable())
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…"


def _at(record: Any, path: str) -> str:
    value = lookup(record, path)
    if isinstance(value, dict | list):
        return f"{path} is {'an object' if isinstance(value, dict) else 'a list'}"
    return f"{path} is {'missing' if value is None else _show(value)}"


def _why_not(mapper: Mapper, record: Any) -> str:
    name = mapper.source.preset or ("the jq program" if mapper.source.jq is not None else None)
    if (path := mapper.rejects(record)) is None:
        return f"{name} gives no event" if name else f"not {mapper.source.kind}, since it is no object"
    return f"not {f'for {name}' if name else mapper.source.kind}, since {_at(record, path)}"


def _values_behind(found: Found, cause: str) -> Iterator[str]:
    """Where each field that the cause names was looked for, and what was there."""
    for name in field_names(found.kind):
        if name != "text" and f"; {name}: " in f"; {cause}":
            yield from (_at(found.record, path) for path in found.mapper.source.paths(name))


def _describe(event: Event) -> str:
    fields = record_of(event)
    if isinstance(event, ModelUpdate):
        fields = fields | {"model": parse_model(event.model).label if event.model else "withdrawn"}
    if cues := fields.pop("cues", None):
        fields["cues"] = ",".join(str(cue.name).lower() for cue in Cue(cues))
    return " ".join(f"{name}={_show(value)}" for name, value in fields.items())
