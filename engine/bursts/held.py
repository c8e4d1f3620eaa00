"""Holds many messages in arrays. As objects they would fall out of the processor's cache."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from ...models.array_layout import AGENT, CUSTOMER
from ...models.jit import Floats
from ..events import Columns, Message, events_of
from ..state.transcript import id_digest
from .turns import OTHER_PARTY, MessageArrays, SortedMessages, Turns

_PARTIES = {"customer": CUSTOMER, "agent": AGENT} | dict.fromkeys(("bot", "note", "system"), OTHER_PARTY)

Key = tuple[str, str]
"""A pool and a conversation."""


class HeldMessages:
    def __init__(self) -> None:
        self.count = 0
        self.conversations: dict[Key, int] = defaultdict(itertools.count().__next__)
        self._labels: dict[str | None, int] = defaultdict(itertools.count(1).__next__, {None: 0})
        self._arrays: list[MessageArrays] = []
        self._packed: list[bytes] = []
        """The messages whole, for those that turn out to need the full rule."""

    def add(self, columns: Columns) -> None:
        names, times, senders, ids, words, sentiment, authors, needs, queues, pools, customers, _, cues = (
            columns
        )
        arrays = MessageArrays(
            conversation=np.array([self.conversations[it] for it in zip(pools, names, strict=True)]),
            time=_floats(times),
            party=np.array([_PARTIES[it] for it in senders], np.int8),
            words=_floats(words),
            sentiment=_floats(sentiment),
            needs_reply=_floats(needs),
            cues=np.fmax(_floats(cues), -1).astype(np.int64),
            author=self._numbered(authors),
            queue=self._numbered(queues),
            customer=self._numbered(customers),
            has_id=np.array([it is not None for it in ids]),
            id_digest=np.frombuffer(b"".join([id_digest(it or "") for it in ids]), np.uint64),
        )
        self._arrays.append(arrays)
        self._packed.append(msgspec.msgpack.encode(columns))
        self.count += len(names)

    def turns(self, thanks_may_close: bool) -> Iterator[tuple[Key, Turns]]:
        """Each conversation whose messages may all be plain."""
        order = np.argsort(np.concatenate([it.conversation for it in self._arrays]), kind="stable")
        each = MessageArrays(*(np.concatenate(pieces)[order] for pieces in zip(*self._arrays, strict=True)))
        keys, labels = list(self.conversations), list(self._labels)
        return ((keys[number], it) for number, it in SortedMessages(each).turns(labels, thanks_may_close))

    def messages(self, conversations: Sequence[Key]) -> Iterator[tuple[int, list[Message]]]:
        """Those of some conversations, in the lots that they were added in, with the `count` after each."""
        is_wanted, count = np.zeros(len(self.conversations), bool), 0
        is_wanted[[self.conversations[it] for it in conversations]] = True
        for arrays, packed in zip(self._arrays, self._packed, strict=True):
            wanted = is_wanted[arrays.conversation]
            messages = events_of(Message, msgspec.msgpack.decode(packed)) if wanted.any() else []
            count += len(wanted)
            yield count, list(itertools.compress(messages, wanted))

    def _numbered(self, labels: Sequence[str | None]) -> Any:
        if _is_blank(labels):
            return np.zeros(len(labels), np.int32)
        return np.array([self._labels[it] for it in labels], np.int32)


def _floats(column: Sequence[float | None]) -> Floats:
    return np.full(len(column), math.nan) if _is_blank(column) else np.array(column, float)


def _is_blank(column: Sequence[object]) -> bool:
    return column[0] is None and column.count(None) == len(column)
