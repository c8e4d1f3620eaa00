"""From paths to a log."""

import csv
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import orjson
import pyarrow.parquet as pq

from ...engine.decoding import validate
from ...engine.events import Event, Kind
from ..log import Log, log_of


def read_log(messages: Path, assignments: Path | None = None, *, skip_bad_rows: bool = False) -> Log:
    files: list[tuple[Kind, Path | None]] = [("messages", messages), ("assignments", assignments)]
    events: Iterator[Event] = (validate(k, r) for k, path in files if path for r in _records(Path(path)))
    return log_of(events)


def _records(path: Path) -> Iterator[dict[str, Any]]:
    if path.suffix == ".parquet":
        yield from pq.read_table(path).to_pylist()
        return
    raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    if raw.startswith(b"{"):
        yield from map(orjson.loads, raw.splitlines())
        return
    for row in csv.DictReader(io.StringIO(raw.decode())):
        yield {k: float(v) if k in ("words", "sentiment") else v for k, v in row.items() if v}
