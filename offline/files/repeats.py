"""Tells whether identical rows without an `id` are copies left by an export, or separate messages.

On a clock of whole seconds or minutes both happen. The tests, in order:

1. On a finer clock they are copies.
2. If every row comes n times, or a multiple of n, the file was written n times over.
3. In an ordered file, a row that comes again out of its place is a copy.
4. The rest are real if the file's other near-ties make that many likely. If it makes hardly any likely they
   are copies. Otherwise some are copies and nothing tells which, so the user must choose.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...models.jit import Floats, Ints
from ..history.resolution import resolution_of
from ..log import coded, times_of
from .chunks import Flags
from .rows import LINE, ROW

_NEARLY_ALL = 0.95
_TIMES_THE_EXPECTED = 3
_BURSTS_SHARE = 0.02
"""Pasted lines and double posts are more alike than chance has it. They may make up this share of rows."""
_STRAY_SHARE = 1e-4


class Duplicates(NamedTuple):
    """Rows that equal an earlier row, in file order, and the first row that each equals."""

    rows: Ints
    originals: Ints

    def where(self, wanted: Flags) -> "Duplicates":
        return Duplicates(self.rows[wanted], self.originals[wanted])


class Classified(NamedTuple):
    copies: Duplicates
    kept: Duplicates
    doubtful: bool = False
    """Whether there are too many among those kept for all to be real."""


def numbers_of(table: pa.Table, name: str) -> NDArray[Any]:
    """A column as numbers that are equal where its cells are."""
    if pa.types.is_dictionary(table[name].type):
        return coded(table[name])[0]
    return np.asarray(table[name].cast(pa.float64()).fill_null(np.inf))


def conversations_of(table: pa.Table) -> Ints:
    pools, labels = coded(table["pool"])
    return coded(table["conversation_id"])[0].astype(np.int64) * len(labels) + pools


def find_duplicates(table: pa.Table, row_texts: Callable[[Ints], list[str]]) -> Duplicates:
    """Narrows the rows down by our columns, then compares the rest in full, as `row_texts` gives them."""
    rows = np.flatnonzero(table["id"].is_null().to_numpy())
    for keys in (
        ["timestamp"],
        ["timestamp", "conversation_id"],
        set(table.column_names) - {"id", LINE, ROW},
    ):
        groups = first_equal([numbers_of(table, name)[rows] for name in keys])
        shared = np.bincount(groups)[groups] > 1
        if not len(rows := rows[shared]):
            return Duplicates(rows, rows)
    texts = pa.array(row_texts(table[ROW].to_numpy()[rows].astype(np.int64)), pa.large_string())
    originals = rows[first_equal([texts.dictionary_encode().indices.to_numpy()])]
    return Duplicates(rows, originals).where(rows != originals)


def first_equal(keys: list[NDArray[Any]]) -> Ints:
    """For each row, the first row with the same keys."""
    order = np.lexsort(keys)
    new = np.arange(len(order)) == 0
    for key in keys:
        ordered = key[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    originals = np.empty_like(order)
    originals[order] = order[new][np.cumsum(new) - 1]
    return originals


def classify(table: pa.Table, duplicates: Duplicates) -> Classified:
    times = times_of(table)
    resolution, copies = resolution_of(times), np.ones(len(duplicates.rows), dtype=bool)
    if resolution >= 1:
        copies = _copies_of_the_whole_file(duplicates, times)
        if not copies.any():
            copies = _copies_out_of_order(table, duplicates)
        if not copies.all():
            expected, allowed = _expected_by_chance(table, duplicates, resolution)
            if (excess := _distinct_instants(table, duplicates.where(~copies)) > allowed) and expected < 1:
                copies[:] = True
            return Classified(
                duplicates.where(copies), duplicates.where(~copies), bool(excess and not copies.all())
            )
    return Classified(duplicates, duplicates.where(~copies))


def _copies_of_the_whole_file(duplicates: Duplicates, times: Floats) -> Flags:
    counts = np.bincount(duplicates.originals, minlength=len(times)) + 1
    counts[duplicates.rows] = 0
    repetitions = np.gcd.reduce(counts) if np.ptp(times) else 1
    order = np.argsort(duplicates.originals, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = (
        1 + np.arange(len(order)) - np.searchsorted(duplicates.originals[order], duplicates.originals[order])
    )
    # Row by row (a a b b) or file after file (a b a b): the ones kept must be in their own order.
    if repetitions > 1 and (duplicates.rows[ranks == 1] == duplicates.originals[ranks == 1] + 1).all():
        return np.asarray(ranks % repetitions != 0)
    return np.asarray(ranks >= counts[duplicates.originals] // repetitions)


def _copies_out_of_order(table: pa.Table, duplicates: Duplicates) -> Flags:
    times = times_of(table)
    runs = np.cumsum(np.diff(times, prepend=times[0]) != 0)
    apart: Flags = runs[duplicates.rows] != runs[duplicates.originals]
    if not apart.any():
        return apart
    rows = np.delete(np.arange(len(table)), duplicates.rows)
    before, after = successive(conversations_of(table), rows)
    tied = times[before] == times[after]
    ties_stand_together = np.sum(runs[before[tied]] == runs[after[tied]]) >= _NEARLY_ALL * tied.sum()
    return apart & (ties_stand_together and direction(times[after] - times[before]) != 0)


def successive(conversations: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Pairs of rows that follow one another in a conversation, given the rows in order."""
    rows = rows[np.argsort(conversations[rows], kind="stable")]
    same = np.diff(conversations[rows]) == 0
    return rows[:-1][same], rows[1:][same]


def direction(gaps: Floats) -> int:
    """1 if conversations run oldest first, -1 if newest first, and 0 if in no order."""
    forward, backward = np.count_nonzero(gaps > 0), np.count_nonzero(gaps < 0)
    if max(forward, backward) < _NEARLY_ALL * (forward + backward):
        return 0
    return 1 if forward >= backward else -1


def _distinct_instants(table: pa.Table, duplicates: Duplicates) -> int:
    """Counts duplicates once per conversation and time, since a paste of many lines is one coincidence."""
    conversations, times = conversations_of(table)[duplicates.rows], times_of(table)[duplicates.rows]
    return len(np.unique(first_equal([conversations, times])))


def _expected_by_chance(table: pa.Table, duplicates: Duplicates, resolution: float) -> tuple[float, float]:
    """How many real duplicates the file's distinct rows lead us to expect, and the most to believe."""
    times, senders = times_of(table), numbers_of(table, "sender")
    rows = np.delete(np.arange(len(table)), duplicates.rows)
    before, after = successive(conversations_of(table), rows[np.argsort(times[rows], kind="stable")])
    gaps, one_sender = times[after] - times[before], senders[before] == senders[after]
    untied = alike = one_sender & (gaps > 0)
    for marks in (numbers_of(table, name) for name in ("words", "sentiment", "agent_id")):
        alike = alike & (marks[before] == marks[after])
    close = one_sender & (gaps <= resolution)
    expected = float(close.sum() * (alike.sum() + 0.5) / (untied.sum() + 1))
    bursts = min(int(np.count_nonzero(close | (gaps == 0))), 4 + _BURSTS_SHARE * len(rows))
    return expected, _TIMES_THE_EXPECTED * expected + bursts + _STRAY_SHARE * len(rows)
