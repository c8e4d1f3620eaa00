"""An archive: events as Parquet in `KIND/date=YYYY-MM-DD/`, and a manifest of the committed parts."""

import json
import math
import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple, cast

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel, ValidationError
from tqdm import tqdm

from ...engine.events import Kind
from ...engine.section import DAY
from ...models.errors import EbbtideError, explain
from ..log import SCHEMAS, Log, in_time_order, joined, without_retries

FORMAT = 1
# Parquet readers pass over names that begin with an underscore.
MANIFEST = "_manifest.json"
STAGING = "_staging"

_STORED_TIME = pa.timestamp("us", "UTC")
_PART = re.compile(r"(messages|assignments|presence)-(\d{4}-\d\d-\d\d)-(\d+)\.parquet")
_EPOCH = date(1970, 1, 1)
_LATER_COLUMNS = ("customer_id", "answers", "cues", "message_id")
"""Older parts lack these, and older releases ignore them, so the format's number is the same."""


class Manifest(BaseModel):
    format: int = FORMAT
    commits: int = 0
    complete: bool = True
    """Whether the last run reached the topics' ends."""
    losses: list[str] = []
    cursor: dict[str, Any] = {}
    """The Kafka offsets from which the next run continues."""


class Part(NamedTuple):
    kind: Kind
    day: int
    """Since 1970, in UTC."""
    commit: int

    @property
    def name(self) -> str:
        return f"{self.kind}-{self._date}-{self.commit:06}.parquet"

    @property
    def place(self) -> Path:
        return Path(self.kind, f"date={self._date}", self.name)

    @property
    def _date(self) -> date:
        return date.fromordinal(_EPOCH.toordinal() + self.day)


def parts_in(folder: Path, pattern: str) -> Iterator[Part]:
    for path in folder.glob(pattern):
        if match := _PART.fullmatch(path.name):
            yield Part(cast(Kind, match[1]), (date.fromisoformat(match[2]) - _EPOCH).days, int(match[3]))


def is_archive(path: Path) -> bool:
    return path.is_dir() and (path / MANIFEST).is_file()


def read_manifest(folder: Path) -> Manifest:
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
        if (version := content["format"]) == FORMAT:
            return Manifest.model_validate(content)
    except (ValueError, KeyError, TypeError) as error:
        cause = explain(error) if isinstance(error, ValidationError) else repr(error)
        raise EbbtideError(f"{folder / MANIFEST} is damaged: {cause}") from None
    raise EbbtideError(f"{folder} is an archive of format {version}; this release reads format {FORMAT}")


def read_archive(folder: Path, since: float = -math.inf, until: float = math.inf) -> Log:
    """The days that the range touches, as of one commit, even while a run is adding to them."""
    manifest = read_manifest(folder)
    # Staging first: a part that moves between the two listings is then in the second.
    found = {*parts_in(folder / STAGING, "*"), *parts_in(folder, "*/date=*/*")}
    parts = sorted(p for p in found if p.commit <= manifest.commits and since - DAY < p.day * DAY < until)
    tables = {kind: [schema.empty_table()] for kind, schema in SCHEMAS.items()}
    for part in tqdm(parts, folder.name, unit=" parts", delay=1, leave=False, disable=None):
        tables[part.kind].append(read_part(folder, part))
    notes = list(manifest.losses)
    if not manifest.complete:
        notes.append(
            "the last `archive` or `import` has not finished, so recent conversations may lack events"
        )
    messages, assignments, presence = (in_time_order(without_retries(joined(it))) for it in tables.values())
    return Log(messages, assignments, presence, notes=[f"{folder}: {note}" for note in notes])


def read_part(folder: Path, part: Part) -> pa.Table:
    schema = SCHEMAS[part.kind]
    coded = [field.name for field in schema if pa.types.is_dictionary(field.type)]
    try:
        stream = (folder / STAGING / part.name).open("rb")
    except FileNotFoundError:
        stream = (folder / part.place).open("rb")
    try:
        with stream:
            stored = pq.read_schema(stream).names
            table = pq.ParquetFile(stream, read_dictionary=[name for name in coded if name in stored]).read()
        for field in schema:
            if field.name in _LATER_COLUMNS and field.name not in stored:
                table = table.append_column(field, pa.nulls(len(table), field.type))
        table = table.select(schema.names)
        seconds = table["timestamp"].cast(_STORED_TIME).cast(pa.int64()).to_numpy() / 1e6
        return table.set_column(schema.get_field_index("timestamp"), "timestamp", [seconds]).cast(schema)
    except (OSError, KeyError, ValueError, pa.ArrowException) as error:
        raise EbbtideError(f"{folder / part.place} is damaged: {error}") from None


def as_stored(table: pa.Table) -> pa.Table:
    """With plain strings and real timestamps, which any tool can read."""
    plain = [pa.field(f.name, pa.string()) if pa.types.is_dictionary(f.type) else f for f in table.schema]
    times = pa.array((table["timestamp"].to_numpy() * 1e6).round().astype("int64"), _STORED_TIME)
    return table.cast(pa.schema(plain)).set_column(table.column_names.index("timestamp"), "timestamp", times)
