"""Each input record becomes events for their pools' partitions, or a dead letter."""

import base64
import functools
import logging
import math
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import orjson

from ..engine.events import EVENT_TYPES, KIND_OF, Event, ModelUpdate, RefusedRecord
from ..engine.inputs.decoding import Decoded, Decoder, record_of
from ..engine.inputs.mapping import Source
from ..engine.inputs.refusals import refusal_of
from ..engine.inputs.times import iso
from ..models.errors import EbbtideError
from .fetched import FetchedRecord
from .journal import Journalled, Origin, partition_of
from .settings import RuntimeSettings

DEAD_LETTER_FORMAT = 1
_OWN_REFUSAL = b'{"ebbtide":"refused",'
_OWN_RECORD = b'{"ebbtide":1,'
_CREDENTIAL = re.compile(rb'("(?:token|secret)"\s*:\s*)"[^"\\]*"?')
_MAX_READABLE_BYTES = 16 * 1024
_MAX_KEY_BYTES = 16 * 1024
_ENVELOPE_BYTES = 160 * 1024
"""Room in a dead letter for everything but the encoded value."""

Fetched = Mapping[Origin, Sequence[FetchedRecord]]

_log = logging.getLogger(__name__)


@dataclass
class IntakeBatch:
    events: dict[int, list[Journalled]] = field(default_factory=lambda: defaultdict(list))
    """By journal partition."""
    refusals: dict[int, list[RefusedRecord]] = field(default_factory=lambda: defaultdict(list))
    read_at: float | None = None
    ignored: Counter[str] = field(default_factory=Counter)
    """Wrong optional fields, by name."""
    dead_letters: list[tuple[FetchedRecord, str]] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)


class InputDecoder:
    """Reads the input topics' records, for intake and for the commands that read history."""

    def __init__(self, settings: RuntimeSettings, to_json: Callable[[bytes], bytes] = bytes) -> None:
        """`to_json` turns a record of another wire format into JSON."""
        self._decoders = {topic: Decoder(it, settings.cues) for topic, it in settings.inputs().items()}
        self._unmapped = {settings.topic(it): Decoder([Source(kind=it)], settings.cues) for it in EVENT_TYPES}
        self.runs_programs = any(decoder.runs_programs for decoder in self._decoders.values())
        self._to_json = to_json
        self._max_skew_seconds = settings.max_clock_skew_seconds

    def decoding(
        self, fetched: Fetched, batch: IntakeBatch, now: float, partitions: int = 1
    ) -> Iterator[None]:
        """Fill `batch`, a record at each step."""
        latest, batch.read_at = now + self._max_skew_seconds, now
        for origin, records in fetched.items():
            for record in records:
                if record.value is None:
                    batch.skipped["tombstone"] += 1
                else:
                    decoded = refusing_on_error(self.decode, record.topic, record.value, latest)
                    _add_decoded(batch, origin, record, decoded, partitions)
                yield

    def decode(self, topic: str, value: bytes, latest: float) -> Decoded:
        if value.startswith(_OWN_REFUSAL) and topic in self._unmapped:
            return Decoded([], 0, [], refused=refusal_of(orjson.loads(value)))
        if value.startswith(_OWN_RECORD) and topic in self._unmapped:
            return self._unmapped[topic].decode(value, latest)
        return self._decoders[topic].decode(self._to_json(value), latest)


def own_record(event: Event) -> bytes:
    """A record for the topic of the event's kind. It is marked, so that no mapping of that topic applies."""
    record = event._asdict() if isinstance(event, ModelUpdate) else record_of(event)
    return _OWN_RECORD + orjson.dumps({"kind": KIND_OF[type(event)]} | record)[1:]


def own_refusal(refused: RefusedRecord) -> bytes:
    """A record for `messages`, which tells the workers of a posted record that was refused."""
    return _OWN_REFUSAL + orjson.dumps(refused._asdict())[1:]


def refusing_on_error(decode: Callable[..., Decoded], *arguments: object) -> Decoded:
    try:
        return decode(*arguments)
    except OSError:  # jq's process could not start, which is no fault of the record
        raise
    except Exception as error:  # even a decoder's bug must not stop the records behind
        cause = str(error) if isinstance(error, EbbtideError) else f"unreadable: {type(error).__name__}"
        return Decoded([], 0, [cause])


def _add_decoded(
    batch: IntakeBatch, origin: Origin, record: FetchedRecord, decoded: Decoded, partitions: int
) -> None:
    for part, event in enumerate(decoded.events):
        journalled = Journalled(origin, record.offset, event, part, record.leader_epoch)
        batch.events[partition_of(event.pool, partitions)].append(journalled)
    if decoded.causes:
        batch.dead_letters.append((record, decoded.cause or ""))
    for refused in decoded.refused:
        came_at = min(
            batch.read_at or math.inf, record.timestamp / 1000 if record.timestamp > 0 else math.inf
        )
        batch.refusals[partition_of(refused.pool, partitions)].append(refused._replace(came_at=came_at))
    for ignored in decoded.ignored:
        batch.ignored[ignored.field] += 1
        _warn_of_ignored_field(origin.topic, ignored.field)
    if decoded.passed_over:
        batch.skipped["filtered"] += decoded.passed_over
    if decoded.unread:
        batch.skipped["unread_item"] += decoded.unread
        _warn_of_unread_items(origin.topic)


@functools.cache
def _warn_of_unread_items(topic: str) -> None:
    _log.warning("records of %s hold lists of which the mapping reads one item only; use a jq source", topic)


@functools.cache
def _warn_of_ignored_field(topic: str, name: str) -> None:
    _log.warning("records of %s have a wrong %s, which is ignored; `ebbtide check` shows why", topic, name)


def dead_letter(record: FetchedRecord, cause: str, limit_bytes: int) -> bytes:
    """The original bytes are cut short only if the letter would not fit its topic."""
    room = max(limit_bytes - _ENVELOPE_BYTES, 0) * 3 // 4
    key, value = record.key, record.value or b""
    if b'"hook"' in value:  # each of Tiledesk's webhooks holds a working token
        value = _CREDENTIAL.sub(rb'\1""', value)
    letter = {
        "format": DEAD_LETTER_FORMAT,
        "topic": record.topic,
        "partition": record.partition,
        "offset": record.offset,
        "cause": cause[:2000],
        "at": iso(time.time()),
        "size": len(value),
        "truncated": len(value) > room or len(key or b"") > _MAX_KEY_BYTES,
        "key_base64": None if key is None else base64.b64encode(key[:_MAX_KEY_BYTES]).decode(),
        "value_base64": base64.b64encode(value[:room]).decode(),
    }
    if len(value) <= _MAX_READABLE_BYTES:
        with suppress(UnicodeDecodeError):
            letter["value"] = value.decode()
    return orjson.dumps(letter)
