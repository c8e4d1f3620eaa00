"""Drops a file's duplicate rows, and puts the rest in time order."""

import unicodedata
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...models.errors import EbbtideError
from ...models.jit import Ints
from ..log import coded, in_time_order, times_of
from .chunks import Flags
from .options import Repeats
from .repeats import (
    Classified,
    Duplicates,
    classify,
    conversations_of,
    direction,
    find_duplicates,
    successive,
)
from .rows import LINE

_ROWS_NAMED = 3


def without_repeats(
    table: pa.Table,
    row_texts: Callable[[Ints], list[str]],
    repeats: Repeats,
    keep_doubtful: bool,
    notes: list[str],
    unwanted: Flags,
) -> pa.Table:
    """`unwanted` are the table's `retries`. `keep_doubtful` keeps doubtful rows, with a note."""
    lines = table[LINE].to_numpy()
    if unwanted.any():
        named = ", ".join(map(str, lines[unwanted][:_ROWS_NAMED]))
        notes.append(
            f"dropped {_rows(int(unwanted.sum()))} whose id the conversation already had (first: row {named})"
        )
    if repeats != "keep" and len((duplicates := find_duplicates(table, row_texts)).rows):
        # Saying twice that a conversation was assigned or closed adds nothing, so those always go.
        judged = repeats == "auto" and "sender" in table.column_names
        classified = (
            classify(table, duplicates)
            if judged
            else Classified(duplicates, Duplicates(duplicates.rows[:0], duplicates.originals[:0]))
        )
        _report(classified, lines, keep_doubtful, notes)
        unwanted[classified.copies.rows] = True
    return table.filter(~unwanted) if unwanted.any() else table


def _report(classified: Classified, lines: Ints, keep_doubtful: bool, notes: list[str]) -> None:
    copies, kept = (_described(duplicates, lines) for duplicates in (classified.copies, classified.kept))
    if len(classified.copies.rows):
        notes.append(f"dropped {copies} as copies; --repeats keep keeps them")
    if classified.doubtful:
        doubt = f"{kept} are too many to be chance, but on this file's clock some are likely to be real"
        if not keep_doubtful:
            raise EbbtideError(
                f"{doubt}. Choose with --repeats keep or --repeats drop, or export message ids"
            )
        notes.append(f"{doubt}; all were kept, and --repeats drop drops them")
    elif len(classified.kept.rows):
        notes.append(
            f"kept {kept}: on this file's clock real messages can be alike; --repeats drop drops them"
        )


def _described(duplicates: Duplicates, lines: Ints) -> str:
    pairs = zip(duplicates.rows[:_ROWS_NAMED], duplicates.originals, strict=False)
    named = ", ".join(f"row {lines[row]} repeats row {lines[first]}" for row, first in pairs)
    count = len(duplicates.rows)
    return f"{_rows(count, 'duplicate ')} ({named}{', ...' * (count > _ROWS_NAMED)})"


def _rows(count: int, adjective: str = "") -> str:
    return f"{count:,} {adjective}row{'s' * (count != 1)}"


def lookalikes(table: pa.Table) -> Iterator[str]:
    """Notes on pools, queues or agents whose names differ only in case: probably a typo."""
    for name in ("pool", "queue", "agent_id"):
        seen: dict[str, str] = {}
        for label in coded(table[name])[1].to_pylist() if name in table.column_names else ():
            plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
            if (first := seen.setdefault(plain, label)) != label:
                yield f"{name}: {first!a} and {label!a} look alike, and were read as two"
                break


def in_order(table: pa.Table, notes: list[str]) -> pa.Table:
    """By time. A conversation's rows of equal time keep the file's order, read from its oldest end."""
    times = times_of(table)
    if "conversation_id" not in table.column_names or (np.diff(times) >= 0).all():
        return in_time_order(table)
    conversations, rows = conversations_of(table), np.arange(len(table))
    before, after = successive(conversations, rows)
    if (way := direction(times[after] - times[before])) < 0:
        rows = rows[::-1]
    elif way == 0 and not table["id"].null_count:
        keys = pa.table({"length": pc.binary_length(table["id"]), "id": table["id"]})
        rows = pc.sort_indices(keys, [("length", "ascending"), ("id", "ascending")]).to_numpy()
    rows = rows[np.argsort(times[rows], kind="stable")]
    if way == 0:
        before, after = successive(conversations, rows)
        if tied := np.count_nonzero(times[before] == times[after]):
            basis = "as they stand" if table["id"].null_count else "by id"
            notes.append(f"rows are in no order, so {tied:,} ties within conversations were taken {basis}")
    return table.take(rows)
