"""Typed tables: a Parquet file, a folder of Parquet parts, or a table in memory."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from ...models.errors import EbbtideError
from ...models.jit import Ints
from .chunks import TableChunk, locate
from .opening import progress

PARQUET_MAGIC = b"PAR1"
_CHUNK_ROWS = 131_072


class Table(Protocol):
    """A pandas, Polars or Arrow table, or any other that Arrow can read."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


FileOrTable = str | os.PathLike[str] | Table
Files = FileOrTable | Sequence[FileOrTable]
"""A file, a folder, a glob or a table, or a list of them."""


def as_arrow(table: Any) -> pa.Table:
    """Neither pandas nor Polars is imported: a caller who has such a table has the library."""
    library = type(table).__module__.partition(".")[0]
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        frame = table.reset_index() if set(table.index.names) - {None, *table.columns} else table
        names, columns = [str(name) for name in frame.columns], [it for _, it in frame.items()]
        return pa.table(list(map(_pandas_column, columns)), names)
    if library == "polars" and hasattr(table, "lazy"):
        return table.lazy().collect().to_arrow()
    try:
        return pa.table(table)
    except (TypeError, ValueError, pa.ArrowException):
        raise EbbtideError(
            f"cannot read a {type(table).__name__}: give a path, or a pandas, Polars or Arrow table"
        ) from None


def _pandas_column(column: Any) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # values of several types
        return pa.array(list(map(str, column)), pa.string(), mask=column.isna().to_numpy())


def table_chunks(table: pa.Table) -> Iterator[TableChunk]:
    return _chunks(table.to_batches(_CHUNK_ROWS), table.column_names, len(table))


def parquet_chunks(source: Path | bytes, paths: Collection[str] | None) -> Iterator[TableChunk]:
    """Only the columns that hold `paths` are read; all, if that is None."""
    try:
        if isinstance(source, Path) and source.is_dir():
            import pyarrow.dataset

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
    with progress("reading", total, " rows") as bar:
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
