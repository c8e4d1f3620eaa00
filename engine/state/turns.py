"""What each recent message does to the question of who owes whom, in 18 bytes and without its text."""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from zlib import crc32

from ..events import Message
from ..inputs.cues import Cue

MAX_TURNS = 64
NAMELESS = 0
ASKS_FOR_MORE = (Cue.QUESTION | Cue.REQUEST | Cue.PROBLEM).value

_WAIT = Cue.WAIT.value
_RECORD = struct.Struct("<dB?II")
_MOST_BYTES = MAX_TURNS * _RECORD.size

TurnRecord = tuple[float, int, bool, int, int]
"""The time, the `Turn`, whether a bot wrote it, and the digests of its author and its id."""

Doubt = tuple[float, int, float | None]
"""When a question may have been missed. Then, of a refused record, the digest of its id and its own time."""


class Turn(IntEnum):
    """In the order that they take effect at one instant. The values are stored."""

    ANSWER = 0
    ASIDE = 1
    """An agent's message with `answers: false`."""
    PROMISE = 2
    """It has the `wait` cue: "let me check"."""
    REACTION = 3
    """A customer's message with `needs_reply: false`."""
    REMARK = 4
    """A customer's text that asks for nothing."""
    QUESTION = 5


# A member takes far longer to look up on its enum than under a plain name.
ANSWER, ASIDE, PROMISE, REACTION, REMARK, QUESTION = map(int, Turn)


def turn_of(message: Message) -> int:
    cues = message.cues
    if message.sender == "customer":
        if message.needs_reply is False:
            return REACTION
        return QUESTION if message.needs_reply or cues is None or cues & ASKS_FOR_MORE else REMARK
    if message.answers is False:
        return ASIDE
    is_stated = message.answers and message.sender == "agent"  # a bot's messages all have it
    return PROMISE if cues and cues & _WAIT and not is_stated else ANSWER


def digest(name: str | None) -> int:
    return crc32(name.encode()) if name else NAMELESS


def packed(records: Iterable[TurnRecord]) -> bytes:
    """The latest `MAX_TURNS`, in one order however they came: the latest first, as they are mostly read."""
    return b"".join(_RECORD.pack(*it) for it in sorted(records, reverse=True)[:MAX_TURNS])


def with_turn(turns: bytes, record: TurnRecord, is_latest: bool) -> bytes:
    if is_latest:
        return (_RECORD.pack(*record) + turns)[:_MOST_BYTES]
    return packed([*latest_first(turns), record])


def latest_first(turns: bytes) -> Iterator[TurnRecord]:
    return _RECORD.iter_unpack(turns)


def earliest_first(turns: bytes) -> Iterator[TurnRecord]:
    return reversed([*latest_first(turns)])
