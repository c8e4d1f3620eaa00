"""A conversation's state over time, pieced together from the scores that listed it."""

import math
from array import array
from collections import OrderedDict
from typing import NamedTuple

MOST_TRACES = 20_000
MOST_PIECES = 60
MOST_HANDS = 128

_SAME_BATCH_SECONDS = 2.0
_LONGEST_REWIND = 30.0  # in lifetimes; a mass that has all but vanished cannot be traced back


class Piece(NamedTuple):
    """Each term's mass at `start`, and its decay per second from then on."""

    start: float
    masses: tuple[float, ...]
    decays: tuple[float, ...]

    def masses_at(self, time: float) -> tuple[float, ...]:
        age = time - self.start
        pairs = zip(self.masses, self.decays, strict=True)
        return tuple(mass * math.exp(min(-decay * age, _LONGEST_REWIND)) for mass, decay in pairs)

    def p_done(self, time: float) -> float:
        return math.exp(-sum(self.masses_at(max(time, self.start))))


class Trace:
    """Packed as arrays, since there is one for each of many conversations."""

    __slots__ = ("_hands", "_message_times", "_newest", "_pieces")

    def __init__(self) -> None:
        self._pieces: list[array[float]] = []
        self._message_times = array("d")
        """For each piece, the last message before it."""
        self._newest: tuple[float, tuple[float, ...]] | None = None
        self._hands: dict[int, float] = {}

    def extend(self, piece: Piece, last_message_at: float) -> None:
        """Only a message, or a change of load or model, begins a new piece."""
        last_start = self._pieces[-1][0] if self._pieces else -math.inf
        if piece.start < last_start or self._newest == (last_message_at, piece.decays):
            return
        if last_start < last_message_at:
            piece = _from_the_message(piece, last_message_at)
        self._newest = last_message_at, piece.decays
        self._pieces.append(array("d", (piece.start, *piece.masses, *piece.decays)))
        self._message_times.append(last_message_at)
        del self._pieces[:-MOST_PIECES], self._message_times[:-MOST_PIECES]

    def add_hand(self, index: int, fraction: float) -> None:
        if 0 < index <= MOST_HANDS:  # the first message is always at twelve
            self._hands[index] = fraction

    def hands(self) -> list[float]:
        return list(self._hands.values())

    def pieces(self) -> list[Piece]:
        return list(map(_unpacked, self._pieces))

    def message_times(self) -> list[float]:
        return sorted(set(self._message_times))


def _unpacked(packed: "array[float]") -> Piece:
    start, *values = packed
    terms = len(values) // 2
    return Piece(start, tuple(values[:terms]), tuple(values[terms:]))


def _from_the_message(piece: Piece, at: float) -> Piece:
    """A score is dated by its agent's last event, which may be a moment after this conversation's."""
    if 0 < piece.start - at <= _SAME_BATCH_SECONDS:
        return Piece(at, piece.masses_at(at), piece.decays)
    return piece


class Traces:
    """Those that were touched last are kept, so a closed conversation can still be looked at."""

    def __init__(self) -> None:
        self._traces: OrderedDict[tuple[str, str], Trace] = OrderedDict()

    def get(self, pool: str, conversation_id: str) -> Trace | None:
        return self._traces.get((pool, conversation_id))

    def touch(self, pool: str, conversation_id: str) -> Trace:
        key = pool, conversation_id
        if (trace := self._traces.get(key)) is not None:
            self._traces.move_to_end(key)
            return trace
        if len(self._traces) >= MOST_TRACES:
            self._traces.popitem(last=False)
        trace = self._traces[key] = Trace()
        return trace
