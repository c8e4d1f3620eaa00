"""Finds which conversation a refused record was about, so that it can be kept from closing."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import orjson

from ..events import DEFAULT_POOL, MAX_ID_CHARACTERS, RefusedRecord
from .mapping import Source
from .times import parse_time

_SCALAR = rb'"%b"\s*:\s*("(?:[^"\\]|\\.){1,1600}"|\d{1,256})'


def refusal_of(record: Mapping[str, Any]) -> list[RefusedRecord]:
    """Of a record with our field names: one refusal, or none if it names no conversation."""
    name, pool, message_id, sender = (
        _label(record.get(it)) for it in ("conversation_id", "pool", "id", "sender")
    )
    timestamp = None
    with suppress(ValueError):
        timestamp = parse_time(record.get("timestamp"))
    sender = "customer" if sender == "customer" else None  # any other value could be text
    return [RefusedRecord(name, pool or DEFAULT_POOL, message_id, timestamp, sender)] if name else []


def refusal_in_bytes(raw: bytes, sources: Sequence[Source] = ()) -> list[RefusedRecord]:
    """For a record that gave no fields, as when it is too large or is not quite JSON."""
    found = {}
    for name in ("conversation_id", "pool"):
        for key in dict.fromkeys([*(path for source in sources for path in source.paths(name)), name]):
            if name not in found and (match := re.search(_SCALAR % re.escape(key.encode()), raw)):
                with suppress(orjson.JSONDecodeError):
                    found[name] = orjson.loads(match[1])
    return refusal_of(found)


def _label(value: object) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    is_label = isinstance(value, str | int) and not isinstance(value, bool)
    return str(value) if is_label and 0 < len(str(value)) <= MAX_ID_CHARACTERS else None
