"""The intake agent's work: each record becomes events for their pools' partitions, or a dead letter."""

import base64
import functools
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import orjson

from ...engine.inputs.decoding import Decoded, Decoder
from ...engine.inputs.times import iso
from ...models.errors import EbbtideError
from ..kafka.fetched import FetchedRecord
from ..registry import Registry
from ..settings import Settings
from .journal import Journalled, Origin, partition_of

DEAD_LETTER_FORMAT = 1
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
    dead_letters: list[tuple[FetchedRecord, str]] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)


class InputDecoder:
    """Reads the input topics' records, for intake and for the commands that read history."""

    def __init__(self, settings: Settings) -> None:
        self._decoders = {
            topic: Decoder(sources, settings.cues) for topic, sources in settings.inputs().items()
        }
        self.runs_programs = any(decoder.runs_programs for decoder in self._decoders.values())
        self._registry = Registry(settings.registry)
        self._max_skew_seconds = settings.max_clock_skew_seconds

    async def fetch_schemas(self, fetched: Fetched) -> None:
        """Call it before `decoding`. It raises `RegistryUnavailable` while the registry is down."""
        await self._registry.fetch(record.value for records in fetched.values() for record in records)

    def decoding(
        self, fetched: Fetched, batch: IntakeBatch, now: float, partitions: int = 1
    ) -> Iterator[None]:
        """Fill `batch`, a record at each step."""
        latest = now + self._max_skew_seconds
        for origin, records in fetched.items():
            for record in records:
                if record.value is None:
                    batch.skipped["tombstone"] += 1
                else:
                    _add_decoded(batch, origin, record, self._decode(record, latest), partitions)
                yield

    def _decode(self, record: FetchedRecord, latest: float) -> Decoded:
        try:
            return self._decoders[record.topic].decode(self._registry.to_json(record.value or b""), latest)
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
    if decoded.passed_over:
        batch.skipped["filtered"] += decoded.passed_over
    if decoded.unread:
        batch.skipped["unread_item"] += decoded.unread
        _warn_of_unread_items(origin.topic)


@functools.cache
def _warn_of_unread_items(topic: str) -> None:
    _log.warning("records of %s hold lists of which the mapping reads one item only; use a jq source", topic)


def dead_letter(record: FetchedRecord, cause: str, limit_bytes: int) -> bytes:
    """The original bytes are cut short only if the letter would not fit its topic."""
    room = max(limit_bytes - _ENVELOPE_BYTES, 0) * 3 // 4
    key, value = record.key, record.value or b""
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
