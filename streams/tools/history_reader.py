"""Reads past events out of Kafka, each once, from wherever the last reading stopped.

The journal is read first: it holds what the engine saw. Then come the input topics, from the offsets that
intake has committed, which covers a worker that is behind or has never run. The two overlap, and the
journal repeats itself after a crash, so repeats are skipped as the engine skips them.
"""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Callable, Sequence

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from ...engine.events import Event
from ...engine.inputs.times import iso
from ...models.errors import EbbtideError
from ...runtime.fetched import Bookmark, FetchedRecord
from ...runtime.intake import IntakeBatch
from ...runtime.journal import Journalled, Origin
from ...runtime.tools.history import Cursor, ReadFrom
from ..kafka.clients import reader
from ..kafka.groups import committed_bookmarks
from ..kafka.metadata import TopicInfo, describe_topics, partitions_of
from ..kafka.reading import STALL_SECONDS, offset_spans, read_spans
from ..kafka.tail import check_end, check_start, find_overwrites
from ..settings import Settings
from ..worker.decoder import TopicDecoder


class HistoryReader:
    """`since` passes over records that Kafka dates before that time."""

    def __init__(
        self, settings: Settings, cursor: Cursor, read_from: ReadFrom = "both", since: float = -math.inf
    ) -> None:
        self._settings, self._read_from, self._since = settings, read_from, since
        self._journal = settings.topic("journal")
        self._inputs = [
            name for name, sources in settings.inputs().items() if any(it.kind != "models" for it in sources)
        ]
        self._decoder = TopicDecoder(settings)
        self.cursor = cursor
        self.losses: list[str] = []
        self.notes: list[str] = []
        self._refused = 0
        self._first_refusal = ""

    async def batches(self, on_progress: Callable[[int, int], object]) -> AsyncGenerator[list[Event], None]:
        try:
            async with reader(self._settings, auto_offset_reset="none") as consumer:
                async with asyncio.timeout(STALL_SECONDS):
                    spans = await self._spans(consumer)
                done, total = 0, sum(map(len, spans.values()))
                for origin, span in spans.items():
                    async for _, records in read_spans(consumer, {_place(origin): span}):
                        events = await self._unseen(origin, records)
                        self.cursor.bookmarks[origin] = Bookmark.after(records[-1])
                        on_progress(done + records[-1].offset + 1 - span.start, total)
                        yield events
                    if span:
                        self.cursor.bookmarks[origin] = self.cursor.bookmarks[origin]._replace(
                            offset=span.stop
                        )
                    done += len(span)
        except (KafkaError, TimeoutError) as error:
            cause = str(error) or f"no answer in {STALL_SECONDS:g} s"
            raise EbbtideError(f"reading from {self._settings.bootstrap} failed: {cause}") from None
        if self._refused:
            self.notes.append(f"left out {self._refused:,} invalid records, such as {self._first_refusal}")

    async def _spans(self, consumer: AIOKafkaConsumer) -> dict[Origin, range]:
        """The offsets to read, the journal's first. The cursor moves to their starts."""
        topics = await self._topics(consumer)
        places = {origin: _place(origin) for origin in self._origins(topics)}
        # Asked before the journal's ends, so that whatever lies below these offsets is within them.
        journalled = await self._journalled(topics)
        held = await offset_spans(consumer, list(places.values()))
        wanted = await self._first_wanted(consumer, {place: span.stop for place, span in held.items()})
        spans = {}
        for origin, place in places.items():
            if known := [it for it in (self.cursor.bookmarks.get(origin), journalled.get(place)) if it]:
                start = await self._resume(consumer, origin, known, held[place])
            else:
                start = Bookmark(held[place].start)
                if start.offset and wanted[place] <= start.offset:
                    self._note_old_records_are_gone(origin.topic)
            start = self.cursor.bookmarks[origin] = max(start, Bookmark(wanted[place]))
            spans[origin] = range(start.offset, held[place].stop)
        return spans

    async def _topics(self, consumer: AIOKafkaConsumer) -> dict[str, TopicInfo]:
        journal = [self._journal]
        names = {"journal": journal, "inputs": self._inputs, "both": journal + self._inputs}[self._read_from]
        found = await describe_topics(consumer, names)
        mapped = [source.topic for source in self._settings.sources if source.topic in names]
        if absent := [topic for topic in mapped if topic not in found]:
            raise EbbtideError(f"the source topic {absent[0]} does not exist")
        if not found:
            raise EbbtideError(
                f"{self._settings.bootstrap} has no topic {' or '.join(names[:2])}; check --prefix"
            )
        return {name: found[name] for name in names if name in found}

    def _origins(self, topics: dict[str, TopicInfo]) -> list[Origin]:
        positions = self.cursor.bookmarks
        gone = [
            origin
            for origin in positions
            if origin.topic in topics and topics[origin.topic].id != origin.topic_id
        ]
        for name in dict.fromkeys(origin.topic for origin in gone):
            self.losses.append(
                f"{name} was deleted and made again; whatever it held that was not yet copied is gone"
            )
        self.cursor.bookmarks = {origin: offset for origin, offset in positions.items() if origin not in gone}
        return [
            Origin(name, info.id, number)
            for name, info in topics.items()
            for number in range(info.partitions)
        ]

    async def _journalled(self, topics: dict[str, TopicInfo]) -> dict[TopicPartition, Bookmark]:
        """How far intake has copied the inputs to the journal."""
        if self._journal not in topics:
            return {}
        inputs = [place for place in partitions_of(topics) if place.topic != self._journal]
        return await committed_bookmarks(self._settings, self._settings.topic("intake"), inputs, topics)

    async def _first_wanted(
        self, consumer: AIOKafkaConsumer, ends: dict[TopicPartition, int]
    ) -> dict[TopicPartition, int]:
        if self._since <= 0:
            return dict.fromkeys(ends, 0)
        found = await consumer.offsets_for_times(dict.fromkeys(ends, int(1000 * self._since)))
        return {place: found[place].offset if found[place] else end for place, end in ends.items()}

    async def _resume(
        self, consumer: AIOKafkaConsumer, origin: Origin, known: list[Bookmark], held: range
    ) -> Bookmark:
        """The furthest of the bookmarks, once each has been moved back over any truncation."""
        place, checked = _place(origin), []
        for bookmark in known:
            overwrites = await find_overwrites(consumer, {place: bookmark})
            checked.append(await check_end(consumer, place, bookmark, overwrites.get(place, held.stop)))
        if truncation := next((loss for _, loss in checked if loss), None):
            self.cursor.rewind(truncation.as_truncation(origin))
        start, removal = check_start(place, max(it for it, _ in checked), held.start)
        found = iso(time.time())[:16]
        self.losses += [f"{loss} (found {found}Z)" for loss in (truncation, removal) if loss]
        return start

    def _note_old_records_are_gone(self, topic: str) -> None:
        further = "; --read-from inputs may reach further back" if topic == self._journal else ""
        if (note := f"retention has removed the oldest records of {topic}{further}") not in self.notes:
            self.notes.append(note)

    async def _unseen(self, origin: Origin, records: Sequence[FetchedRecord]) -> list[Event]:
        if origin.topic == self._journal:
            return self.cursor.unseen(self.cursor.events_in_journal(records))
        return self.cursor.unseen(await self._of_input(origin, records))

    async def _of_input(self, origin: Origin, records: Sequence[FetchedRecord]) -> list[Journalled]:
        await self._decoder.fetch_schemas(fetched := {origin: records})
        list(self._decoder.decoding(fetched, batch := IntakeBatch(), time.time()))
        if batch.dead_letters and not self._refused:
            record, cause = batch.dead_letters[0]
            self._first_refusal = (
                f"{origin.topic} partition {origin.partition} offset {record.offset}: {cause}"
            )
        self._refused += len(batch.dead_letters)
        return batch.events[0]


def _place(origin: Origin) -> TopicPartition:
    return TopicPartition(origin.topic, origin.partition)
