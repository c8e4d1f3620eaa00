"""A centre's history in memory, in one shape whatever file or topic it came from."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

_ID = pa.dictionary(pa.int32(), pa.string())

# Columns are in the order of the fields of `engine.events`. Timestamps are epoch seconds.
MESSAGES = pa.schema(
    [
        ("conversation_id", _ID),
        ("timestamp", pa.float64()),
        ("sender", _ID),
        ("id", pa.string()),
        ("words", pa.float64()),
        ("sentiment", pa.float64()),
        ("agent_id", _ID),
        ("needs_reply", pa.bool_()),
        ("queue", _ID),
        ("pool", _ID),
    ]
)
ASSIGNMENTS = pa.schema(
    [
        ("conversation_id", _ID),
        ("timestamp", pa.float64()),
        ("action", _ID),
        ("agent_id", _ID),
        ("id", pa.string()),
        ("queue", _ID),
        ("pool", _ID),
    ]
)
PRESENCE = pa.schema(
    [
        ("agent_id", _ID),
        ("timestamp", pa.float64()),
        ("status", _ID),
        ("capacity", pa.int64()),
        ("queues", pa.list_(pa.string())),
        ("pool", _ID),
    ]
)


class RefusedRow(NamedTuple):
    file: str
    line: int
    cause: str
    original: str


@dataclass(frozen=True)
class Log:
    """Valid events in time order, ties in file order, without retries. `pool` is never null."""

    messages: pa.Table
    assignments: pa.Table = field(default_factory=ASSIGNMENTS.empty_table)
    presence: pa.Table = field(default_factory=PRESENCE.empty_table)
    refused: list[RefusedRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What the reader assumed or dropped, for the user to see."""
