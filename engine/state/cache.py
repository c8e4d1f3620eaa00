"""Keeps only so many conversations as objects. The rest are the bytes that the table holds anyway.

A packed conversation is still the same object to everything that refers to it. Reading or setting one of
its larger fields unpacks it. Packing happens only in `trim` and `save`, so call those between two steps of
work, when no caller holds on to a conversation's transcript.
"""

import math
from collections import OrderedDict
from collections.abc import Container
from typing import Any

import msgpack

from .codec import dump_conversation, load_conversation
from .conversation import LISTED_FIELDS, Conversation, PackedEntry, ScoreEntry

MOST_UNPACKED = 120_000
"""They take about 400 MB."""

_PACKED_FIELDS = (
    "transcript",
    "changes",
    "lifecycle",
    "signal",
    "first_close",
    "rule_met_at",
    "opened_at",
    "queue_at",
    "reported",
    "held_until",
    "wait_restarted_at",
    "adjustment",
    "was_premature",
    "was_observed",
)
_pack = msgpack.Packer().pack


class UnpackedLimit:
    """The unpacked conversations of all the pools that share one allowance of memory, the oldest first."""

    def __init__(self, most: float = MOST_UNPACKED) -> None:
        self.most = most
        self.conversations: OrderedDict[Conversation, ConversationCache] = OrderedDict()


class ConversationCache:
    def __init__(self, changed: Container[str], limit: UnpackedLimit | None) -> None:
        """`changed` has the ids of a pool's conversations whose `stored` value is out of date."""
        self._changed = changed
        self._most, self._unpacked = (limit.most, limit.conversations) if limit else (math.inf, OrderedDict())

    def add(self, conversation: Conversation) -> None:
        self._unpacked[conversation] = self

    def remove(self, conversation: Conversation) -> None:
        self._unpacked.pop(conversation, None)

    def trim(self) -> None:
        while len(self._unpacked) > self._most:
            conversation, cache = self._unpacked.popitem(last=False)
            cache._refresh(conversation)
            cache._pack(conversation)

    def save(self, conversation: Conversation) -> bytes:
        """Its value for the table. A retired conversation is unlikely to be needed again, so it is packed."""
        if conversation.packed_in is None:
            self._refresh(conversation)
            if conversation.retired_at is not None:
                self.remove(conversation)
                self._pack(conversation)
        return conversation.stored

    def _refresh(self, conversation: Conversation) -> None:
        if conversation.id in self._changed:
            conversation.stored = dump_conversation(conversation)

    def _pack(self, conversation: Conversation) -> None:
        if isinstance(entry := conversation.score_entry, ScoreEntry):
            rest = _pack((entry.as_of, entry.mass_at, entry.mass, *entry.fields.values()))
            conversation.score_entry = PackedEntry(entry.policy, entry.load_version, rest)
        packed = _PackedArmed if conversation.is_armed else _Packed
        for name in _PACKED_FIELDS:
            delattr(conversation, name)
        conversation.deadlines, conversation.packed_in, conversation.__class__ = None, self, packed


def unpacked_entry(entry: PackedEntry) -> ScoreEntry:
    as_of, mass_at, mass, *values = msgpack.unpackb(entry.rest)
    fields = dict(zip(LISTED_FIELDS, values, strict=True))
    return ScoreEntry(entry.policy, entry.load_version, as_of, mass_at, mass, fields)


class _Packed(Conversation):
    """A class of its own, so that unpacked conversations pay nothing for the chance of being packed."""

    __slots__ = ()
    is_armed = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._unpack(), name)

    def __setattr__(self, name: str, value: Any) -> None:
        object.__setattr__(self._unpack() if name in _PACKED_FIELDS else self, name, value)

    def _unpack(self) -> Conversation:
        loaded, conversation = load_conversation(self.id, self.stored), self
        conversation.__class__ = Conversation  # type: ignore[assignment]
        for name in _PACKED_FIELDS:
            setattr(conversation, name, getattr(loaded, name))
        conversation.packed_in.add(conversation)
        conversation.packed_in = None
        return conversation


class _PackedArmed(_Packed):
    __slots__ = ()
    is_armed = True
