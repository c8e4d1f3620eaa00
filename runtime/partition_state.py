"""One journal partition applied to an engine. It does no I/O."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import msgpack

from ..engine.engine import Engine
from ..engine.events import KIND_OF
from ..engine.outputs import EncodedOutput, Output
from ..engine.settings import EngineSettings
from ..engine.state.cache import UnpackedLimit
from ..models.errors import EbbtideError
from .fetched import NO_EPOCH
from .health import Health
from .journal import BacklogMark, Entry, ForeignRecord, Origin, read_entry
from .seen import EventPosition, SeenEvents

POSITION_KEY = b'["position"]'
POSITION_FORMAT = 2

_log = logging.getLogger(__name__)


@dataclass
class Position:
    progress: list[float]
    """For each journal partition's share of the inputs, the time up to which it has been read."""
    journal_id: str = ""
    offset: int = 0
    """Of the next journal record."""
    epoch: int = NO_EPOCH
    """The leader epoch of the journal record before that."""
    timestamp: int = -1
    """And its timestamp."""
    seen: SeenEvents = field(default_factory=SeenEvents)
    watermark: float = -math.inf
    backlog: list[float] = field(default_factory=list)
    """Until the first progress, for each share, a guess at the event time up to which it has been read."""

    def dump(self) -> bytes:
        seen = [origin._asdict() | position._asdict() for origin, position in self.seen.items()]
        packed: bytes = msgpack.packb((POSITION_FORMAT, vars(self) | {"seen": seen}))
        return packed

    @classmethod
    def load(cls, stored: bytes) -> Self:
        version, fields = msgpack.unpackb(stored)
        if version == 1:
            progress, journal_id, offset, highest, watermark = fields
            seen = SeenEvents({Origin(*origin): EventPosition(last) for origin, last in highest})
            return cls(progress, journal_id, offset, seen=seen, watermark=watermark)
        if version != POSITION_FORMAT:
            raise EbbtideError(f"the stored position has format {version}; this release reads 1 and 2")
        seen = SeenEvents(
            (
                Origin._make(map(it.get, Origin._fields)),
                EventPosition._make(map(it.get, EventPosition._fields)),
            )
            for it in fields["seen"]
        )
        return cls(**fields | {"seen": seen})


class Checkpoint(NamedTuple):
    """What must be written together or not at all."""

    outputs: list[EncodedOutput]
    changes: list[tuple[bytes, bytes | None]]
    tally: Counter[str]
    """Events by kind, and how many were late, duplicates or reopenings."""


def _keep_encoded(outputs: list[EncodedOutput], output: Output) -> None:
    """A backlog can make an output for every conversation at once, and bytes take far less room."""
    outputs.append(output.encode())


class PartitionState:
    def __init__(
        self,
        settings: EngineSettings,
        partitions: int,
        state: Mapping[bytes, bytes],
        limit: UnpackedLimit | None = None,
    ) -> None:
        """Carry on from `state`, which is empty at first."""
        stored = state.get(POSITION_KEY)
        self.position = Position.load(stored) if stored else Position([-math.inf] * partitions)
        if len(self.position.progress) != partitions:
            raise EbbtideError(
                f"the state was written for {len(self.position.progress)} journal partitions, not "
                f"{partitions}, so pools would be split; start again under a new prefix"
            )
        entries = (entry for entry in state.items() if entry[0] != POSITION_KEY)
        self._outputs: list[EncodedOutput] = []
        self.engine = Engine.restore(
            settings, entries, self.position.watermark, partial(_keep_encoded, self._outputs), limit
        )
        self._tally: Counter[str] = Counter()

    @property
    def progress(self) -> float:
        return min(self.position.progress)

    @property
    def unsent_outputs(self) -> int:
        return len(self._outputs)

    def applying(self, records: Iterable[tuple[int, bytes | None]]) -> Iterator[None]:
        """Apply records, in small steps. Take no checkpoint until the last is done."""
        for offset, value in records:
            try:
                entry = read_entry(value)
            except ForeignRecord as error:
                _log.error("skipped journal offset %d: %s", offset, error)
            else:
                yield from self._apply(entry)
            self.position.offset = offset + 1

    def preparing_checkpoint(self) -> Iterator[None]:
        """The slow part of `take_checkpoint`, in small steps. Apply nothing between the two."""
        yield from self.engine.scoring()
        yield from self.engine.saving()

    def take_checkpoint(self, even_if_idle: bool = False) -> Checkpoint | None:
        """All that happened since the last one. Progress marks that fired nothing are not worth a write."""
        self.engine.score()
        outputs, changes = self._outputs.copy(), self.engine.take_changes()
        self._outputs.clear()
        if not (outputs or changes or self._tally or even_if_idle):
            return None
        self.position.watermark = self.engine.watermark
        tally, self._tally = self._tally + self.engine.take_tally(), Counter()
        return Checkpoint(outputs, [*changes, (POSITION_KEY, self.position.dump())], tally)

    def release(self) -> None:
        """Give back its part of a shared limit, which would otherwise keep its conversations alive."""
        for pool in self.engine.pools.values():
            for conversation in pool.conversations.values():
                pool.conversations.cache.remove(conversation)

    def _apply(self, entry: Entry) -> Iterator[None]:
        if entry.settings is not None:
            self.engine.configure(EngineSettings.from_stored(entry.settings))
        read_at = entry.read_at or math.inf
        for refused in entry.refusals:
            self.engine.note_refusal(refused, read_at)
        for it in filter(self.position.seen.admit, entry.events):
            self.engine.apply(it.event, read_at)
            self._tally[KIND_OF[type(it.event)]] += 1
        yield
        for truncation in entry.truncations:
            self.position.seen.rewind(truncation)
        for digest in entry.erasures:
            self.engine.erase(digest)
        if entry.outage:
            self.engine.note_outage(entry.outage)
        if entry.backlog and self.progress == -math.inf:
            yield from self._letting_go(entry.backlog)
        if entry.progress:
            progress = self.position.progress.copy()
            for share in entry.progress.partitions:
                progress[share] = max(progress[share], entry.progress.at)
            if min(progress) > self.progress:
                yield from self.engine.advancing(min(progress))
            self.position.progress = progress

    def _letting_go(self, mark: BacklogMark) -> Iterator[None]:
        """Only on a first start, while every pool is awake whether or not the partition was recovered."""
        position = self.position
        position.backlog = position.backlog or [-math.inf] * len(position.progress)
        for share in mark.partitions:
            position.backlog[share] = mark.read_up_to
        read_up_to = min(map(max, position.backlog, position.progress))
        yield from self.engine.letting_go(read_up_to - self.engine.settings.lateness_seconds, mark.at)


def why_not_ready(health: Health, states: Mapping[int, PartitionState], delay_seconds: float) -> list[str]:
    """Progress is expected to trail the clock by `delay_seconds`."""
    pools = (pool for state in states.values() for pool in state.engine.pools.values())
    clocks = dict.fromkeys(filter(None, (pool.clocks.error for pool in pools)))
    progress = {number: state.progress + delay_seconds for number, state in states.items()}
    return [*health.why_not_ready(progress), *clocks]
