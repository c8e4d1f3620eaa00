"""What the customer, agents and bots that answer have written, without text and in bounded space."""

import hashlib
import math
import struct
from math import nan
from operator import itemgetter
from typing import Self

import msgspec
import numpy as np

from ...models.array_layout import AGENT, CUSTOMER, SENDER, TIME
from ...models.intensity import NO_TAIL, compensator_points, fold_row, insert_row
from ...models.jit import Floats
from ...models.tail import tail_time
from ..events import Message
from .turns import REACTION, Doubt, digest, turn_of, with_turn

MAX_ROWS = 128
"""Messages held one by one. Older ones are summed into the tail."""
MAX_REMEMBERED_IDS = 1024
MAX_FOLDED_POINTS = 1024
MAX_AUTHORS = 16
MAX_FAILURES = 32
NAMELESS_BOT = ""

_DIGEST_BYTES = 8
_POINT_BYTES = 8
_ID_HASHER = hashlib.blake2b(digest_size=_DIGEST_BYTES)  # a copy is quicker than a new one
_FLOAT, _ROW = np.dtype(np.float64), struct.Struct("4d")
_ROW_BYTES = _ROW.size
_ID_BYTES = MAX_REMEMBERED_IDS * _DIGEST_BYTES


class Transcript(msgspec.Struct, eq=False, gc=False, omit_defaults=True, rename={"row_bytes": "rows"}):
    """Its fields are stored under their names. Never resize `row_bytes`: a view of it may be in use."""

    row_bytes: bytearray
    tail: Floats
    count: int = 0
    """Messages in all, those in the tail too."""
    first_at: float = math.inf
    began_at: float = math.inf
    """Its first message that was more than a reaction, such as a rating."""
    last_at: float = -math.inf
    customer_at: float = -math.inf
    agent_at: float = -math.inf
    id_digests: bytes = b""
    folded_points: bytes = b""
    customer_cues: int = -1
    agent_cues: int = -1
    """The cues in each party's latest message, or -1 if it came without text."""
    turns: bytes = b""
    failures: list[tuple[float, int]] = msgspec.field(default_factory=list)
    """When each reply was found to be undelivered, and the digest of its id."""
    doubts: list[Doubt] = msgspec.field(default_factory=list)
    authors: dict[str | None, float] = msgspec.field(default_factory=dict)
    """When each agent last wrote. None stands for messages that named no agent."""

    @classmethod
    def empty(cls) -> Self:
        return cls(bytearray(), NO_TAIL)

    @property
    def rows(self) -> Floats:
        """The messages that are held one by one. An array would cost more to keep and to add to."""
        return np.ndarray((self.row_count, 4), _FLOAT, self.row_bytes)

    @property
    def row_count(self) -> int:
        return len(self.row_bytes) // _ROW_BYTES

    @property
    def folded(self) -> int:
        return self.count - self.row_count

    @property
    def held_since(self) -> float:
        """The earliest time that the state still refers to."""
        return min(tail_time(self.tail), self.time_of(self.folded)) if len(self.tail) else self.first_at

    def remember(self, message_id: str) -> bool:
        """False for an id that was seen before: an upstream retry."""
        (hasher := _ID_HASHER.copy()).update(message_id.encode())
        mark = hasher.digest()
        if self.id_digests.find(mark) >= 0:  # `in` would first try it as a number
            return False
        self.id_digests = (self.id_digests + mark)[-_ID_BYTES:]
        return True

    def add(self, message: Message) -> int:
        """Put a message in its place, and return its index in the conversation."""
        _, time, sender, message_id, words, sentiment, author, _, _, _, _, _, cues = message
        cues, by_bot = -1 if cues is None else cues, sender == "bot"
        record = time, (turn := turn_of(message)), by_bot, digest(author), digest(message_id)
        self.turns = with_turn(self.turns, record, time > self.last_at)
        if time < self.began_at and turn != REACTION:
            self.began_at = time
        if sender == "customer":
            party = CUSTOMER
            if time > self.customer_at or (time == self.customer_at and cues > self.customer_cues):
                self.customer_at, self.customer_cues = time, cues
        else:
            party = AGENT
            self._note_agent(time, NAMELESS_BOT if author is None and by_bot else author, cues)
        if time < self.first_at:
            self.first_at = time
        marks = nan if words is None else float(words), nan if sentiment is None else float(sentiment)
        self.count += 1
        if time > self.last_at:  # the usual case, which costs less than a call to compiled code
            self.row_bytes, self.last_at = self.row_bytes + _ROW.pack(time, party, *marks), time
            return self.count - 1
        rows, place = insert_row(self.rows, time, party, *marks)
        self.row_bytes = bytearray(rows.data)
        return self.folded + place

    def note_doubt(self, doubt: Doubt) -> None:
        if doubt not in self.doubts:
            self.doubts = sorted([*self.doubts, doubt], key=itemgetter(0))[-MAX_FAILURES:]

    def note_read(self, event_id: str | None, time: float) -> None:
        """An event with a refused record's id, or its time if it had none, is that record mended."""
        mark = digest(event_id)
        self.doubts = [it for it in self.doubts if (it[1] != mark if it[1] else it[2] != time)]

    def note_failure(self, time: float, message_id: str | None) -> bool:
        """A reply was not delivered, and may itself be still to come. False if that was known."""
        if is_new := (failure := (time, digest(message_id))) not in self.failures:
            self.failures = sorted([*self.failures, failure])[-MAX_FAILURES:]
        return is_new

    def _note_agent(self, time: float, author: str | None, cues: int) -> None:
        if time > self.agent_at or (time == self.agent_at and cues > self.agent_cues):
            self.agent_at, self.agent_cues = time, cues
        authors = self.authors
        if author not in authors or time > authors[author]:
            authors[author] = time
            if len(authors) > MAX_AUTHORS:
                del authors[min(authors, key=authors.__getitem__)]

    def fold_oldest(self, packed: Floats, path: Floats, keeps_point: bool = True) -> None:
        rows = self.rows
        if keeps_point and len(self.folded_points) < MAX_FOLDED_POINTS * _POINT_BYTES:
            self.folded_points += compensator_points(packed, rows[:1], self.tail).tobytes()
        self.tail = fold_row(packed, self.tail, rows[0], path)
        self.row_bytes = self.row_bytes[_ROW_BYTES:]

    def time_of(self, index: int) -> float:
        time: float = _ROW.unpack_from(self.row_bytes, (index - self.count) * _ROW_BYTES)[TIME]
        return time

    def count_before(self, time: float) -> int:
        if time > self.last_at:
            return self.count
        return self.folded + int(np.searchsorted(self.rows[:, TIME], time))

    def after(self, time: float) -> list[tuple[float, bool]]:
        """The later messages that are held one by one: when, and whether from the customer."""
        later = []
        for start in range(len(self.row_bytes) - _ROW_BYTES, -1, -_ROW_BYTES):
            row = _ROW.unpack_from(self.row_bytes, start)
            if row[TIME] <= time:
                break
            later.append((row[TIME], row[SENDER] == CUSTOMER))
        return later[::-1]

    def points(self, packed: Floats) -> list[float]:
        """The compensator at each message that is held one by one."""
        points: list[float] = compensator_points(packed, self.rows, self.tail).tolist()
        return points

    def dial_points(self, packed: Floats) -> tuple[list[float], bool]:
        """The compensator at each message after the first, and whether the list was cut short."""
        kept: list[float] = np.frombuffer(self.folded_points).tolist()
        truncated = len(kept) < self.folded
        return (kept if truncated else kept + self.points(packed))[1:], truncated
