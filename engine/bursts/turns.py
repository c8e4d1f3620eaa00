"""Holds many messages in arrays, and sums up those of each conversation."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ...models.array_layout import AGENT, CUSTOMER
from ...models.jit import Floats, Ints
from ..events import Columns, Message, events_of
from ..state.transcript import ASKS_FOR_MORE, THANKS, id_digest

_STEP = 256
_OTHER = 2
_PARTIES = {"customer": CUSTOMER, "agent": AGENT, "bot": _OTHER, "note": _OTHER, "system": _OTHER}


class Turns(msgspec.Struct, gc=False):
    """The messages of one conversation, each later than the one before. A time is -inf if there is none."""

    conversation_id: str
    count: int
    first_at: float
    customer_is_first: bool
    customer_at: float
    customer_cues: int
    asked_at: float
    unanswered_since: float
    """The first of the customer's messages that no agent's message follows."""
    agent_at: float
    agent_cues: int
    author: str | None
    queue: str | None
    queue_at: float
    customer_id: str | None
    row_bytes: bytes
    id_digests: bytes


class _Arrays(NamedTuple):
    """A value for each message, NaN if it has none. Strings are numbered."""

    time: Floats
    party: Floats
    words: Floats
    sentiment: Floats
    conversation: Floats
    cues: Floats
    needs_reply: Floats
    author: Floats
    queue: Floats
    customer: Floats
    has_id: Floats


class HeldMessages:
    """As objects they would take five times the memory, and fall out of the processor's cache."""

    def __init__(self) -> None:
        self.count = 0
        self.conversations: dict[str, int] = defaultdict(itertools.count().__next__)
        self._labels: dict[str | None, int] = defaultdict(itertools.count(1).__next__, {None: 0})
        self._arrays: list[Floats] = []
        self._digests: list[bytes] = []
        self._packed: list[bytes] = []

    def add(self, columns: Columns) -> None:
        names, times, senders, ids, words, sentiment, authors, needs, queues, _, customers, _, cues = columns
        arrays = np.full((len(_Arrays._fields), len(names)), math.nan)
        parties, numbers = [_PARTIES[it] for it in senders], [self.conversations[it] for it in names]
        labels = (
            [self._labels[it] for it in own] if any(own) else [] for own in (authors, queues, customers)
        )
        has_id = [it is not None for it in ids] if None in ids else [True]
        for row, column in enumerate(
            (times, parties, words, sentiment, numbers, cues, needs, *labels, has_id)
        ):
            if column and (column[0] is not None or column.count(None) < len(column)):
                arrays[row] = column
        self._arrays.append(arrays)
        self._digests.append(b"".join([id_digest(it or "") for it in ids]))
        self._packed.append(msgspec.msgpack.encode(columns))
        self.count += len(names)

    def turns(self, thanks_may_close: bool) -> Iterator[Turns]:
        """For each conversation whose messages may all be plain, with one author, queue and customer."""
        pieces = _Arrays(*zip(*self._arrays, strict=True))
        order = np.argsort(np.concatenate(pieces.conversation), kind="stable")
        each = _Arrays(*(np.concatenate(it)[order] for it in pieces))
        digests = np.frombuffer(b"".join(self._digests), np.uint64)[order]
        return _summed_up(each, digests, list(self.conversations), list(self._labels), thanks_may_close)

    def messages(self, conversations: Sequence[str]) -> Iterator[tuple[int, list[Message]]]:
        """Those of some conversations, as they were added, each lot with the `count` that it brought."""
        is_wanted, count = np.zeros(len(self.conversations), bool), 0
        is_wanted[[self.conversations[it] for it in conversations]] = True
        for arrays, packed in zip(self._arrays, self._packed, strict=True):
            wanted = is_wanted[_Arrays(*arrays).conversation.astype(int)]
            messages = events_of(Message, msgspec.msgpack.decode(packed)) if wanted.any() else []
            count += len(wanted)
            yield count, list(itertools.compress(messages, wanted))


def _summed_up(
    each: _Arrays, digests: Any, names: list[str], labels: list[str | None], thanks_may_close: bool
) -> Iterator[Turns]:
    """`each` is sorted by conversation."""
    starts = np.flatnonzero(is_first := np.diff(each.conversation, prepend=-1) > 0)
    ends, numbers = np.append(starts[1:], len(is_first)), each.conversation.astype(int)
    cues, author, queue, customer = (
        np.nan_to_num(it, nan=none).astype(int)
        for it, none in ((each.cues, -1), (each.author, 0), (each.queue, 0), (each.customer, 0))
    )

    def last(where: Any) -> Ints:
        return np.maximum.reduceat(np.where(where, np.arange(len(where)), -1), starts)

    def at(values: Any, places: Ints, none: float) -> Any:
        return np.where(places < 0, none, values[places])

    by_customer, by_agent = each.party == CUSTOMER, each.party == AGENT
    is_thanks = thanks_may_close & (cues > 0) & (cues & THANKS > 0)
    asks = by_customer & ((each.needs_reply == 1) | (cues & ASKS_FOR_MORE > 0))  # -1 has every bit
    last_customer, last_agent, last_queue = last(by_customer), last(by_agent), last(queue > 0)
    own_author, own_queue = at(author, last_agent, 0), at(queue, last_queue, 0)
    own_customer = at(customer, last(customer > 0), 0)
    is_plain = (
        (is_first | (np.diff(each.time, prepend=0) > 0))
        & np.where(
            by_customer, (each.needs_reply != 0) & ~is_thanks, by_agent & (author == own_author[numbers])
        )
        & ((queue == 0) | (queue == own_queue[numbers]))
        & ((customer == 0) | (customer == own_customer[numbers]))
    )
    unanswered = np.where(last_customer > last_agent, np.maximum(last_agent + 1, starts), -1)
    has_id = each.has_id > 0
    ids_before = np.append(0, has_id.cumsum()) * digests.itemsize
    rows, id_bytes = np.column_stack(each[:4]), digests[has_id].tobytes()
    label = np.array(labels, dtype=object)
    columns = (
        np.array(names, dtype=object),
        ends - starts,
        each.time[starts],
        by_customer[starts],
        at(each.time, last_customer, -math.inf),
        cues[last_customer],
        at(each.time, last(asks), -math.inf),
        at(each.time, unanswered, -math.inf),
        at(each.time, last_agent, -math.inf),
        cues[last_agent],
        label[own_author],
        label[own_queue],
        at(each.time, last_queue, -math.inf),
        label[own_customer],
        starts * rows.strides[0],
        ends * rows.strides[0],
        ids_before[starts],
        ids_before[ends],
    )
    row_bytes, kept = rows.tobytes(), np.flatnonzero(np.logical_and.reduceat(is_plain, starts))
    for first in range(0, len(kept), _STEP):
        *fields, row_start, row_end, id_start, id_end = (
            it[kept[first : first + _STEP]].tolist() for it in columns
        )
        own_rows = map(row_bytes.__getitem__, map(slice, row_start, row_end))
        yield from map(Turns, *fields, own_rows, map(id_bytes.__getitem__, map(slice, id_start, id_end)))
