"""Sums up the messages of each conversation in a burst."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ...models.array_layout import AGENT, CUSTOMER
from ...models.jit import Floats, Ints
from ..state.transcript import ASKS_FOR_MORE, THANKS

OTHER_PARTY = 2
"""Beside `CUSTOMER` and `AGENT`: a bot, a note or the system."""
_STEP_CONVERSATIONS = 256
_NO_PLACE = -1

_Flags = NDArray[np.bool_]


class Turns(msgspec.Struct, gc=False):
    """The messages of one conversation, each later than the one before. A time is -inf if there is none."""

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


class MessageArrays(NamedTuple):
    """A value for each message. One that is not stated is NaN, and for `cues` -1."""

    conversation: Ints
    time: Floats
    party: NDArray[np.int8]
    words: Floats
    sentiment: Floats
    needs_reply: Floats
    cues: Ints
    author: NDArray[np.int32]
    """This and the next two are the numbers of labels. 0 stands for none."""
    queue: NDArray[np.int32]
    customer: NDArray[np.int32]
    has_id: _Flags
    id_digest: NDArray[np.uint64]

    @property
    def rows(self) -> Floats:
        """As a transcript holds them."""
        return np.column_stack((self.time, self.party, self.words, self.sentiment)).astype(float, copy=False)

    def where(self, wanted: _Flags) -> "MessageArrays":
        columns: list[Any] = [column[wanted] for column in self]
        return MessageArrays(*columns)


class SortedMessages:
    """By conversation, and within each in the order that they came. A place is an index into them."""

    def __init__(self, each: MessageArrays) -> None:
        self._each = each
        self._is_first = np.diff(each.conversation, prepend=-1) > 0
        self._starts = np.flatnonzero(self._is_first)
        self._by_customer, self._by_agent = each.party == CUSTOMER, each.party == AGENT
        self._last_agent, self._last_queue = self._last(self._by_agent), self._last(each.queue > 0)
        self._author = _at(each.author, self._last_agent, 0)
        self._queue = _at(each.queue, self._last_queue, 0)
        self._customer = _at(each.customer, self._last(each.customer > 0), 0)

    def turns(self, labels: list[str | None], thanks_may_close: bool) -> Iterator[tuple[int, Turns]]:
        """By number, each conversation whose messages may all be plain: one author, queue and customer."""
        each, sums = self._each, self._sums(labels)
        columns = [sums[name] for name in Turns.__struct_fields__[:-2]]
        rows = each.rows
        row_bytes, id_bytes = rows.tobytes(), each.id_digest[each.has_id].tobytes()
        bounds = np.append(self._starts, len(rows))
        id_bounds = np.append(0, each.has_id.cumsum())[bounds] * each.id_digest.itemsize
        row_bounds = bounds * rows.strides[0]
        plain = np.flatnonzero(np.logical_and.reduceat(self._is_plain(thanks_may_close), self._starts))
        for first in range(0, len(plain), _STEP_CONVERSATIONS):
            some = plain[first : first + _STEP_CONVERSATIONS]
            pieces = _pieces(row_bytes, row_bounds, some), _pieces(id_bytes, id_bounds, some)
            turns = map(Turns, *(column[some].tolist() for column in columns), *pieces)
            yield from zip(some.tolist(), turns, strict=True)

    def _is_plain(self, thanks_may_close: bool) -> _Flags:
        """For each message, as far as that can be told without its conversation's state."""
        each, number = self._each, self._each.conversation
        is_thanks = thanks_may_close & (each.cues > 0) & (each.cues & THANKS > 0)
        plain_customer = self._by_customer & (each.needs_reply != 0) & ~is_thanks
        plain_agent = self._by_agent & (each.author == self._author[number])
        is_plain: _Flags = (
            (plain_customer | plain_agent)
            & (self._is_first | (np.diff(each.time, prepend=0) > 0))
            & ((each.queue == 0) | (each.queue == self._queue[number]))
            & ((each.customer == 0) | (each.customer == self._customer[number]))
        )
        return is_plain

    def _sums(self, labels: list[str | None]) -> dict[str, NDArray[Any]]:
        """The fields of `Turns`, but for its bytes."""
        each, starts, label = self._each, self._starts, np.array(labels, object)
        last_customer, last_agent = self._last(self._by_customer), self._last_agent
        may_ask = (each.needs_reply == 1) | (each.cues < 0) | (each.cues & ASKS_FOR_MORE > 0)
        unanswered = np.where(last_customer > last_agent, np.maximum(last_agent + 1, starts), _NO_PLACE)
        return {
            "count": np.diff(starts, append=len(each.time)),
            "first_at": each.time[starts],
            "customer_is_first": self._by_customer[starts],
            "customer_at": _at(each.time, last_customer),
            "customer_cues": each.cues[last_customer],
            "asked_at": _at(each.time, self._last(self._by_customer & may_ask)),
            "unanswered_since": _at(each.time, unanswered),
            "agent_at": _at(each.time, last_agent),
            "agent_cues": each.cues[last_agent],
            "author": label[self._author],
            "queue": label[self._queue],
            "queue_at": _at(each.time, self._last_queue),
            "customer_id": label[self._customer],
        }

    def _last(self, is_such: _Flags) -> Ints:
        """The place of each conversation's last such message."""
        return np.maximum.reduceat(np.where(is_such, np.arange(len(is_such)), _NO_PLACE), self._starts)


def _at(values: NDArray[Any], places: Ints, missing: float = -math.inf) -> NDArray[Any]:
    return np.where(places == _NO_PLACE, missing, values[places])


def _pieces(whole: bytes, bounds: Ints, numbers: Ints) -> list[bytes]:
    spans = zip(bounds[numbers].tolist(), bounds[numbers + 1].tolist(), strict=True)
    return [whole[start:end] for start, end in spans]
