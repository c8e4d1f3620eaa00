"""Parquet: one file, or a folder of parts."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from ...models.errors import EbbtideError
from ...models.jit import Ints
from .chunks import TableChunk, locate
from .opening import progress

MAGIC = b"PAR1"
_CHUNK_ROWS = 131_072
_TEXT_SUFFIXES = {".csv", ".tsv", ".jsonl", ".ndjson"}


def chunks_of(source: Path | bytes, paths: Collection[str] | None) -> Iterator[TableChunk]:
    """Only the columns that hold `paths` are read; all, if that is None."""
    try:
        if isinstance(source, Path) and source.is_dir():
            import pyarrow.dataset

            if text := [
                it.name for it in sorted(source.iterdir()) if _TEXT_SUFFIXES.intersection(it.suffixes)
            ]:
                raise EbbtideError(f"is a folder; name one file, such as {text[0]}, or join them with `cat`")
            parts = pyarrow.dataset.dataset(source, format="parquet", partitioning="hive")
            names, total = parts.schema.names, parts.count_rows()
            batches = parts.to_batches(columns=_needed(names, paths), batch_size=_CHUNK_ROWS)
        else:
            file = pq.ParquetFile(
                source if isinstance(source, Path) else pa.BufferReader(source), pre_buffer=False
            )
            names, total = file.schema_arrow.names, file.metadata.num_rows
            batches = file.iter_batches(_CHUNK_ROWS, columns=_needed(names, paths))
        yield from _chunks(batches, names, total)
    except (pa.ArrowException, OSError) as error:
        raise EbbtideError(f"is not readable as Parquet: {error}") from None


def _needed(names: Sequence[str], paths: Collection[str] | None) -> list[str]:
    found = {locate(path, names)[0] for path in paths or ()}
    return [name for name in names if name in found] or list(names)


def _chunks(batches: Iterable[pa.RecordBatch], names: Sequence[str], total: int) -> Iterator[TableChunk]:
    line = 1
    with progress("Parquet", total, " rows") as bar:
        for batch in filter(len, batches):
            table = pa.Table.from_batches([batch])
            yield TableChunk(table, line + np.arange(len(table)), partial(_as_json, table), names)
            line += len(table)
            bar.update(len(table))


def _as_json(table: pa.Table, rows: Ints) -> list[str]:
    taken = table.take(rows)
    # Python's times hold neither nanoseconds nor far years.
    columns = [c.cast(pa.string()) if pa.types.is_timestamp(c.type) else c for c in taken.columns]
    return [
        orjson.dumps(row, default=str).decode() for row in pa.table(columns, taken.column_names).to_pylist()
    ]
