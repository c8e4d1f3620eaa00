"""Tells when a column called `id` is not the messages' own, and drops what several files share."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....models.jit import Ints
from ...log import retries, times_of
from ..chunks import Flags, mask
from ..repeats import conversations_of, first_equal, numbers_of, successive
from ..rows import FILE, LINE, ROW

NOT_THE_MESSAGES_ID = (
    "id is the same on different messages of a conversation, so it is not the message's, and was ignored; "
    "--column agent_id=id reads it as the author's, and --column id=id as the message's"
)
_FEWEST_PAIRS = 2
_SAME_MESSAGE_SECONDS = 60


def id_is_not_the_messages(table: pa.Table) -> bool:
    """A sender's next message mostly has the same id, as it would an author's. Retries and edits are few."""
    times, words = times_of(table), numbers_of(table, "words")
    senders = numbers_of(table, "sender")
    rows = np.flatnonzero(table["id"].is_valid().to_numpy())
    before, after = successive(conversations_of(table) * (senders.max() + 1) + senders, rows)
    same_id = mask(pc.equal(table["id"].take(before), table["id"].take(after)).combine_chunks())
    same_words = words[before] == words[after]
    copy = same_id & same_words & ((times[before] == times[after]) | np.isfinite(words[before]))
    shared = np.count_nonzero(same_id & ~copy)
    return bool(shared >= _FEWEST_PAIRS and shared > np.count_nonzero(~same_id))


def without_ids(table: pa.Table, rows: Flags | None = None) -> pa.Table:
    ids = pa.nulls(len(table), pa.string()) if rows is None else pc.if_else(rows, None, table["id"])
    return table.set_column(table.column_names.index("id"), "id", ids)


def without_overlap(table: pa.Table, *, keep_identical: bool) -> pa.Table:
    """`table` holds several files' rows in time order. A row that an earlier file has is dropped."""
    copies = np.zeros(len(table), dtype=bool)
    if "id" in table.column_names and (repeated := retries(table)).any():
        codes = table["id"].combine_chunks().dictionary_encode().indices.fill_null(-1).to_numpy()
        times = times_of(table)
        apart = times - times[first_equal([conversations_of(table), codes])] > _SAME_MESSAGE_SECONDS
        # Files that each number their rows from 1 give one id to different messages.
        table, copies = without_ids(table, repeated & apart), repeated & ~apart
    if not keep_identical:
        copies[_identical_to_another_files(table)] = True
    return table.filter(~copies) if copies.any() else table


def _identical_to_another_files(table: pa.Table) -> Ints:
    """Compared in the columns that all files fill. A file's nth such row matches only another's nth."""
    times, files = times_of(table), table[FILE].to_numpy()
    rows = np.flatnonzero(np.isin(times, times[1:][(np.diff(times) == 0) & (np.diff(files) != 0)]))
    if not len(rows):
        return rows
    tied, files = table.take(rows), files[rows]
    names = [it for it in table.column_names if it not in ("id", "queues", FILE, LINE, ROW)]
    shared = [it for it in names if set(files[tied[it].is_valid().to_numpy()]) == set(files)]
    groups = first_equal([numbers_of(tied, name) for name in shared])
    firsts = first_equal([groups, _ranks(first_equal([groups, files]))])
    no_id = tied["id"].is_null().to_numpy() if "id" in table.column_names else np.ones(len(rows), dtype=bool)
    copies: Ints = rows[(files[firsts] != files) & (no_id | no_id[firsts])]
    return copies


def _ranks(groups: Ints) -> Ints:
    order = np.argsort(groups, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks
