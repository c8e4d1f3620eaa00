"""What goes where in the SQLite file, and for how long it is kept. Call each inside a transaction."""

import math
import time
from collections import defaultdict

from ..engine.events import ModelUpdate
from ..engine.section import DAY
from ..runtime.backend import Inputs
from ..runtime.intake import own_record
from ..runtime.journal import Entry, Journalled, Origin, write_entries
from ..runtime.partition_state import Checkpoint
from ..runtime.posting import POSTED
from ..runtime.tools.dead_letters import RESENT
from .database import Database

_MEGABYTE = 1_000_000
_JOURNAL_BYTES = 2000 * _MEGABYTE
_KEPT = {
    "closures": (7 * DAY, 200 * _MEGABYTE),
    "shadow-closures": (7 * DAY, 200 * _MEGABYTE),
    "dead-letters": (7 * DAY, 50 * _MEGABYTE),
    RESENT: (7 * DAY, 50 * _MEGABYTE),
    "residuals": (7 * DAY, 2 * _MEGABYTE),
}


def append_events(database: Database, inputs: Inputs) -> int:
    """Returns the bytes that were added to the journal."""
    database.append("dead-letters", inputs.dead_letters)
    database.append("models", [own_record(it) for it in inputs.events if isinstance(it, ModelUpdate)])
    return append_to_journal(database, inputs)


def append_to_journal(database: Database, inputs: Inputs) -> int:
    (first, _), origin = database.take_offsets(POSTED, len(inputs.events)), Origin(POSTED, database.id, 0)
    events = [Journalled(origin, *it) for it in enumerate(inputs.events, first)]
    records = list(write_entries(Entry(None, events, None, refusals=inputs.refusals, read_at=time.time())))
    database.append("journal", records)
    return sum(map(len, records))


def store_checkpoint(database: Database, checkpoint: Checkpoint) -> None:
    """Points are left out: only a dashboard that is running reads them."""
    logs, scores = defaultdict[str, list[bytes]](list), list[tuple[bytes, bytes | None]]()
    for topic, kind, key, value in checkpoint.outputs:
        if topic == "scores":
            scores.append((key, None if b'"forgotten":true' in value else value))
        elif kind != "points":
            logs[topic].append(value)
    for name, values in logs.items():
        database.append(name, values)
    database.put("scores", scores)
    database.put("state", checkpoint.changes)


def drop_old_records(database: Database, journal_seconds: float, applied_offset: int) -> None:
    now = time.time()
    database.trim("journal", now - journal_seconds, _JOURNAL_BYTES, applied_offset)
    for topic, (seconds, size) in _KEPT.items():
        database.trim(topic, now - seconds, size, math.inf)
