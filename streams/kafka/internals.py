"""Every use of a private name of aiokafka or Faust. Both are pinned, and a test checks each name.

Importing this module patches aiokafka for the whole process. Each record gains a `leader_epoch`, a connection
is replaced before its SASL session ends, and the parser gets past two kinds of record that brokers accept and
that would otherwise stop a consumer for good.
"""

import math
import struct
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, MutableMapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

from aiokafka import AIOKafkaClient, AIOKafkaProducer, TopicPartition, conn
from aiokafka.consumer import fetcher
from aiokafka.errors import KafkaConnectionError, SaslAuthenticationFailed
from aiokafka.protocol.admin import SaslAuthenticateRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords

from ...runtime.fetched import FetchedRecord

_Queue = TypeVar("_Queue")


def network_client(client: Any) -> AIOKafkaClient:
    """The connections and cluster metadata of a consumer, a producer or an admin client."""
    return client.client if isinstance(client, AIOKafkaProducer) else client._client


def cancel_retries(producer: AIOKafkaProducer) -> None:
    if producer._sender.sender_task:
        producer._sender.sender_task.cancel()


def reset_poll_timer(app: Any) -> None:
    """aiokafka leaves the group when nobody fetches, and Faust may have no partition to fetch from."""
    if not app.consumer._get_active_partitions():
        with app.consumer._thread._consumer._subscription.fetch_context():
            pass


def shared_queue(channel: Any, make: Callable[[], _Queue]) -> _Queue:
    """One queue for a Faust channel and all its clones."""
    root = channel._root or channel
    if root._queue is None:
        root._queue = make()
    queue: _Queue = root._queue
    return queue


def replace_table_store(table: Any, store: MutableMapping[Any, Any]) -> None:
    """Give a Faust table its dictionary. The table itself refuses writes that do not come from a stream."""
    table.data.data = store


def exclude_from_recovery(table: Any) -> None:
    """Stop Faust from replaying this table's changelog."""

    def skipping(add: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
        return lambda added, partition: None if added is table else add(added, partition)

    recovery = table.app.tables.recovery
    recovery.add_active, recovery.add_standby = skipping(recovery.add_active), skipping(recovery.add_standby)


def make_no_directories(app: Any) -> None:
    """Faust makes a data folder even when it stores nothing, which fails on a read-only root."""
    app._create_directories = lambda: None


class _Connection(conn.AIOKafkaConnection):  # type: ignore[misc]
    """aiokafka cannot authenticate again, and the broker drops a connection whose session has ended."""

    _RENEW_AFTER = 0.8
    _renew_at = math.inf

    def send(self, request: Any, expect_response: bool = True) -> Any:
        try:
            response = super().send(request, expect_response)
        except RuntimeError as error:  # how uvloop refuses a socket that the broker has just closed
            self.close(conn.CloseReason.CONNECTION_BROKEN)
            raise KafkaConnectionError(f"the connection to {self.host}:{self.port} is closed") from error
        return self._note_session(response) if isinstance(request, SaslAuthenticateRequest) else response

    def connected(self) -> bool:
        """Once this is false, the client forgets the connection and opens another."""
        if not super().connected():
            return False
        if time.monotonic() < self._renew_at:
            return True
        if not self._loop.is_closed():
            self._loop.call_later(self._request_timeout if self._requests else 0, self.close)
        return False

    async def _note_session(self, pending: Awaitable[Any]) -> Any:
        response = await pending
        if self._sasl_mechanism == "OAUTHBEARER" and response.sasl_auth_bytes:
            raise SaslAuthenticationFailed("the broker refused the token")  # aiokafka takes this for success
        if lifetime_ms := getattr(response, "session_lifetime_ms", 0):
            self._renew_at = time.monotonic() + self._RENEW_AFTER * lifetime_ms / 1000
        return response


def _contains_abort_marker(_: fetcher.PartitionRecords, batch: Iterator[Any]) -> bool:
    """Compaction can empty a transaction marker's batch, on which aiokafka's own method raises."""
    record = next(batch, None)
    return record is not None and bool(ControlRecord.parse(record.key) == ABORT_MARKER)


def as_fetched(value: bytes) -> bytes:
    """Give this to a consumer as its `value_deserializer`, and its records are `FetchedRecord`s."""
    return value


def _unpack_records(records: Any) -> Iterator[Any]:
    """After a header name that is not UTF-8, read the rest of the fetch with the slower Python parser."""
    if records._value_deserializer is as_fetched:
        records._consumer_record = records._records.fetched_record
    else:
        records._consumer_record = partial(records._records.with_epoch, records._consumer_record)
    try:
        yield from _unpack_strictly(records)
    except UnicodeDecodeError:
        records._records.parse_leniently_from(records.next_fetch_offset)
        yield from _unpack_strictly(records)


class _BatchHeader(NamedTuple):
    base_offset: int
    length: int
    """Of all that follows this field."""
    leader_epoch: int
    magic: int


_HEADER = struct.Struct(">qiib")
_LENGTH_ENDS = 12


class _FetchedBatches:
    """One partition's part of a fetch response."""

    def __init__(self, content: bytes) -> None:
        self._content, self._epoch = content, -1
        self._headers = deque(header for header, _ in self._batches())
        compiled = MemoryRecords(content)
        self.has_next, self._next_batch = compiled.has_next, compiled.next_batch

    def size_in_bytes(self) -> int:
        return len(self._content)

    def next_batch(self) -> Any:
        """Batches of the formats before Kafka 0.11 have no leader epoch."""
        batch, header = self._next_batch(), self._headers.popleft()
        self._epoch = header.leader_epoch if header.magic >= 2 else -1
        return batch

    def fetched_record(self, place: TopicPartition, it: Any) -> FetchedRecord:
        """For a record of the latest batch."""
        return FetchedRecord(
            place[0], place[1], it.offset, it.timestamp, it.key, it.value, self._epoch, it.headers
        )

    def with_epoch(self, make: Callable[[TopicPartition, Any], Any], place: TopicPartition, it: Any) -> Any:
        """The same for a host's own consumer, which gets aiokafka's kind of record."""
        record = make(place, it)
        record.leader_epoch = self._epoch
        return record

    def parse_leniently_from(self, offset: int) -> None:
        batches = ((header, _LenientBatch(self._content[span])) for header, span in self._batches())
        unread = [(header, batch) for header, batch in batches if batch.next_offset > offset]
        self._headers, left = deque(header for header, _ in unread), deque(batch for _, batch in unread)
        self.has_next, self._next_batch = lambda: bool(left), left.popleft

    def _batches(self) -> Iterator[tuple[_BatchHeader, slice]]:
        """The response may end in part of a batch."""
        start, size = 0, len(self._content)
        while start + _HEADER.size <= size:
            header = _BatchHeader._make(_HEADER.unpack_from(self._content, start))
            if header.length <= 0 or (end := start + _LENGTH_ENDS + header.length) > size:
                return
            yield header, slice(start, end)
            start = end


class _LenientBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    _buffer: bytearray

    def __iter__(self) -> "_LenientBatch":
        super().__iter__()
        self._buffer = _LenientBytes(self._buffer)
        return self


class _LenientBytes(bytearray):
    """Replaces what it cannot decode. The parser decodes nothing but header names."""

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _LenientBytes(part) if isinstance(index, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


_unpack_strictly = fetcher.PartitionRecords._unpack_records
fetcher.PartitionRecords._unpack_records = _unpack_records
fetcher.PartitionRecords.__iter__ = lambda it: it._records_iterator or iter(())  # saves a call a record
fetcher.PartitionRecords._contains_abort_marker = _contains_abort_marker
fetcher.MemoryRecords = _FetchedBatches
conn.AIOKafkaConnection = _Connection
