"""Applies a `Source` to whole columns, as `Mapper` does to a record."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import Any, cast, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...engine.events import Kind
from ...engine.inputs.mapping import (
    REQUIRED,
    Relabelling,
    Scalar,
    Source,
    field_names,
    joined_paths,
    label,
    labels_of,
)
from .chunks import Cells, Chunk, Flags, joined_columns, locate


def all_paths(kinds: Iterable[Kind], sources: Sequence[Source]) -> set[str]:
    """Every column that reading may look at."""
    paths = {name for kind in kinds for name in field_names(kind)}
    for source in sources:
        paths.update(source.where, source.unless, *map(source.paths, source.fields))
    return paths | {part for path in paths for part in joined_paths(path)}


def has_column(names: Collection[str], path: str) -> bool:
    return bool(locate(path, names)[0] is not None or joined_columns(path, names))


def _column(chunk: Chunk, path: str) -> Iterator[Cells]:
    if not (parts := joined_columns(path, chunk.names)):
        yield from chunk.column(path) or ()
        return
    for cells in product(*(chunk.column(part) or () for part in parts)):
        if not any(pa.types.is_nested(it.values.type) for it in cells):
            yield reduce(_joined, cells)


def _joined(left: Cells, right: Cells) -> Cells:
    rows, in_left, in_right = np.intersect1d(left.rows, right.rows, assume_unique=True, return_indices=True)
    texts = left.values.take(in_left).cast(pa.string()), right.values.take(in_right).cast(pa.string())
    return Cells(rows, pc.binary_join_element_wise(*texts, " "))


def missing_columns(source: Source, names: Collection[str]) -> list[str]:
    needs = [source.paths(name) for name in REQUIRED[cast(Kind, source.kind)] if name not in source.defaults]
    return [
        " or ".join(paths)
        for paths in (*needs, *([path] for path in source.where))
        if not any(has_column(names, path) for path in paths)
    ]


def accepted(source: Source, chunk: Chunk) -> Flags:
    """The rows that pass the source's filters."""
    rows = np.ones(len(chunk.lines), dtype=bool)
    for path, wanted in source.where.items():
        rows &= _holds(chunk, path, labels_of(wanted))
    for path, unwanted in source.unless.items():
        rows &= ~_holds(chunk, path, labels_of(unwanted))
    return rows


def _holds(chunk: Chunk, path: str, labels: frozenset[str]) -> Flags:
    rows = np.zeros(len(chunk.lines), dtype=bool)
    for cells in _column(chunk, path):
        found, codes = for_each_distinct(cells.values, lambda value: label(value).casefold() in labels)
        rows[cells.rows] = np.array(found, dtype=bool)[codes]
    return rows


def for_each_distinct(
    values: pa.Array, function: Callable[[Any], Any]
) -> tuple[list[Any], NDArray[np.int32]]:
    """What the function gives for each distinct value, and each cell's place in that list."""
    if pa.types.is_nested(values.type) or not len(values):
        return [None], np.zeros(len(values), dtype=np.int32)
    coded = values.dictionary_encode()
    return list(map(function, coded.dictionary.to_pylist())), coded.indices.to_numpy()


def cells_for(name: str, source: Source, chunk: Chunk, rows: Flags) -> list[Cells]:
    """A field's cells in the given rows, after the source's paths, labels and default."""
    found, empty = [], rows.copy()
    for path in source.paths(name):
        for cells in _column(chunk, path):
            found.append(cells := cells.where(empty[cells.rows]))
            empty[cells.rows] = False
    if labels := source.values.get(name):
        found = [part for cells in found for part in _relabelled(cells, Relabelling(labels))]
    if name in source.defaults:
        found.append(Cells(np.flatnonzero(empty), pa.repeat(source.defaults[name], int(empty.sum()))))
    return [cells for cells in found if len(cells.rows)]


def _relabelled(cells: Cells, labels: Relabelling) -> Iterator[Cells]:
    ours, codes = for_each_distinct(cells.values, labels.get)
    yield cells.where(np.array([value is None for value in ours])[codes])
    for kind in get_args(Scalar):
        typed = [value if type(value) is kind else None for value in ours]
        if (chosen := np.array([value is not None for value in typed])[codes]).any():
            yield Cells(cells.rows[chosen], pa.array(typed).take(codes[chosen]))
