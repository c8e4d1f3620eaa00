"""A record as Ebbtide's own consumers give it."""

import msgspec


class FetchedRecord(msgspec.Struct, gc=False):
    """Cheaper to make than aiokafka's `ConsumerRecord`, and with the leader epoch that shows a truncation."""

    topic: str
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    leader_epoch: int
