"""A record as a backend gives it, and a reader's place among them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec

NO_EPOCH = -1

LossCause = Literal["retention", "truncation"]


class FetchedRecord(msgspec.Struct, gc=False):
    """Cheaper to make than aiokafka's `ConsumerRecord`, and with the leader epoch that shows a truncation."""

    topic: str
    partition: int
    offset: int
    timestamp: int
    """In milliseconds."""
    key: bytes | None
    value: bytes | None
    leader_epoch: int = NO_EPOCH
    headers: Sequence[tuple[str, bytes | None]] = ()


class Bookmark(NamedTuple):
    """A reader's place in a partition."""

    offset: int
    """The next to read. It passes transaction markers, so it can be above `last_offset + 1`."""
    last_offset: int = -1
    last_epoch: int = NO_EPOCH
    last_timestamp: int = -1

    @classmethod
    def after(cls, record: FetchedRecord) -> "Bookmark":
        return cls(record.offset + 1, record.offset, record.leader_epoch, record.timestamp)
