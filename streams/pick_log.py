"""The picks on Kafka: one partition, in which the offsets show who may write.

A new owner appends a claim, and the claim's offset is its *term*. Each later record names its term, and
counts only if no later claim comes before it. A writer whose record lands just where it expected knows that
there is none. So a pick costs one round trip, where a transaction would cost three.
"""

import time
from collections.abc import Mapping
from itertools import islice

import msgspec
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from ..models.errors import EbbtideError
from ..runtime.backend import apply_changes
from .kafka.reading import read_spans

FORMAT = 1

_CLOCK_ERROR_SECONDS = 60.0
_CHANGES_A_RECORD = 100


class PickLogRecord(msgspec.Struct):
    format: int
    term: int | None = None
    """None in a claim."""
    picks: dict[str, str | None] = {}


class PickLog:
    def __init__(self, place: TopicPartition, writer: AIOKafkaProducer, reader: AIOKafkaConsumer) -> None:
        self._place, self._writer, self._reader = place, writer, reader
        self._term = self._next_offset = 0

    async def claim(self, pick_seconds: float) -> dict[bytes, bytes]:
        """Returns the picks of earlier owners. From now on they can add none."""
        since_ms = max(int(1000 * (time.time() - pick_seconds - _CLOCK_ERROR_SECONDS)), 0)
        self._term = await self._send(PickLogRecord(FORMAT))
        self._next_offset = self._term + 1
        first = (await self._reader.offsets_for_times({self._place: since_ms}))[self._place]
        picks, latest = dict[bytes, bytes](), 0
        for term, changes in await self._read(range(first.offset if first else self._term, self._term)):
            if term >= latest:
                latest = term
                apply_changes(
                    picks, ((key.encode(), it.encode() if it else None) for key, it in changes.items())
                )
        return picks

    async def append(self, changes: Mapping[bytes, bytes | None]) -> None:
        left = ((key.decode(), value.decode() if value else None) for key, value in changes.items())
        for _ in range(0, max(len(changes), 1), _CHANGES_A_RECORD):
            offset = await self._send(
                PickLogRecord(FORMAT, self._term, dict(islice(left, _CHANGES_A_RECORD)))
            )
            if offset < self._next_offset:
                raise EbbtideError(f"{self._place.topic} has lost records")
            if any(term > self._term for term, _ in await self._read(range(self._next_offset, offset))):
                raise EbbtideError("another process has taken over")
            self._next_offset = offset + 1

    async def _send(self, record: PickLogRecord) -> int:
        sent = await self._writer.send_and_wait(self._place.topic, msgspec.json.encode(record), b"picks", 0)
        return int(sent.offset)

    async def _read(self, offsets: range) -> list[tuple[int, dict[str, str | None]]]:
        """Each record's term and changes."""
        found = []
        async for _, records in read_spans(self._reader, {self._place: offsets}):
            for fetched in records:
                try:
                    record = msgspec.json.decode(fetched.value or b"", type=PickLogRecord)
                except msgspec.DecodeError:  # something else wrote it
                    continue
                found.append((fetched.offset if record.term is None else record.term, record.picks))
        if offsets:
            self._reader.unsubscribe()  # or it would go on fetching
        return found
