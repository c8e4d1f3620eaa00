"""Follows partitions, and notices when Kafka has dropped records under the reader.

Retention removes a log's start. An unclean leader election or a power cut removes its end, and new records
then take the same offsets. The log may already have grown past the reader's position, so the end offset
proves nothing. Instead the leader is asked where the leader epoch of the last record read now ends. A lone
broker under ZooKeeper restarts without a new epoch, so a reader that starts also fetches that record again.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError

from ...runtime.fetched import NO_EPOCH, Bookmark, FetchedRecord, LossCause
from ...runtime.journal import Origin, Truncation
from .metadata import TopicInfo, describe_topics, end_of_epoch, find_leader
from .reading import offset_spans, read_spans


class Loss(NamedTuple):
    """Retention removed these offsets before they were read, or a truncation did so afterwards."""

    partition: TopicPartition
    cause: LossCause
    offsets: range
    reused_epoch: int = NO_EPOCH
    """The truncated records' leader epoch, if the records that replace them have the same one."""

    def as_truncation(self, origin: Origin) -> Truncation:
        return Truncation(origin, self.offsets.start, self.reused_epoch)

    def __str__(self) -> str:
        records = (
            f"{len(self.offsets):,} records of {self.partition.topic} partition {self.partition.partition}"
        )
        if self.cause == "retention":
            return f"retention removed {records} before they were read"
        return f"the log was truncated: Kafka lost {records}, from offset {self.offsets.start}"


class TopicChanged(KafkaError):  # type: ignore[misc]
    """A topic was deleted, made again or given more partitions."""


async def find_overwrites(
    consumer: AIOKafkaConsumer, bookmarks: Mapping[TopicPartition, Bookmark | None]
) -> dict[TopicPartition, int]:
    """Partitions in which another record has taken the last one's offset, and where the new records begin.

    That is taken to be at the first record with a later timestamp. This replaces the consumer's assignment.
    """
    known = {partition: it for partition, it in bookmarks.items() if it and it.last_timestamp >= 0}
    spans = {
        partition: range(last, last + 1)
        for partition, held in (await offset_spans(consumer, list(known))).items()
        if (last := known[partition].last_offset) in held
    }
    later_than = {
        partition: known[partition].last_timestamp + 1
        async for partition, (record,) in read_spans(consumer, spans)
        if record.timestamp != known[partition].last_timestamp
    }
    firsts = await consumer.offsets_for_times(later_than) if later_than else {}
    return {
        partition: min(first.offset, spans[partition].start) if first else spans[partition].start
        for partition, first in firsts.items()
    }


async def check_end(
    consumer: AIOKafkaConsumer, partition: TopicPartition, bookmark: Bookmark, end: int | None = None
) -> tuple[Bookmark, Loss | None]:
    """Move a bookmark back to where the log was truncated. Where epochs cannot tell, that is at `end`."""
    cut = await end_of_epoch(consumer, partition, bookmark.last_epoch)
    if cut is None or cut >= bookmark.offset:
        cut = end
    if cut is None or cut >= bookmark.offset:
        return bookmark, None
    lost = range(cut, bookmark.offset if bookmark.last_offset < 0 else bookmark.last_offset + 1)
    moved = Bookmark(cut, min(cut - 1, bookmark.last_offset), bookmark.last_epoch)
    leader = await find_leader(consumer, partition)
    reused_epoch = NO_EPOCH if leader.epoch > bookmark.last_epoch else bookmark.last_epoch
    return moved, Loss(partition, "truncation", lost, reused_epoch) if lost else None


def check_start(partition: TopicPartition, bookmark: Bookmark, first: int) -> tuple[Bookmark, Loss | None]:
    """Move a bookmark forward to the log's first offset."""
    if bookmark.offset >= first:
        return bookmark, None
    return Bookmark(first), Loss(partition, "retention", range(bookmark.offset, first))


class Tail:
    """Its consumer must have `auto_offset_reset="none"`, or aiokafka would jump over a loss by itself."""

    def __init__(self, consumer: AIOKafkaConsumer, topics: dict[str, TopicInfo]) -> None:
        self.bookmarks: dict[TopicPartition, Bookmark] = {}
        self._consumer = consumer
        self._topics = topics
        self._losses: list[Loss] = []

    async def start(
        self, bookmarks: Mapping[TopicPartition, Bookmark | None], groupless: AIOKafkaConsumer | None = None
    ) -> None:
        """A partition without a bookmark is read from its oldest record.

        aiokafka fails when a consumer in a group is assigned twice, so such a one needs a `groupless` helper.
        """
        if bookmarks:
            overwrites = await find_overwrites(groupless or self._consumer, bookmarks)
            self._consumer.assign(list(bookmarks))
            for partition, first in (await self._consumer.beginning_offsets(list(bookmarks))).items():
                await self._seek(
                    partition, bookmarks[partition] or Bookmark(first), first, overwrites.get(partition)
                )

    def go_back(self, bookmarks: Mapping[TopicPartition, Bookmark]) -> None:
        """Read again from those of these bookmarks that have been passed."""
        for partition, bookmark in bookmarks.items():
            if bookmark.offset < self.bookmarks[partition].offset:
                self.bookmarks[partition] = bookmark
                self._consumer.seek(partition, bookmark.offset)

    async def fetch(
        self, timeout_ms: int, max_records: int, leaving: Collection[TopicPartition] = ()
    ) -> dict[TopicPartition, list[FetchedRecord]]:
        """What the consumer holds of the partitions in `leaving` stays there. A pause would discard it."""
        wanted = self.bookmarks.keys() - leaving if leaving else ()
        try:
            batches = await self._consumer.getmany(*wanted, timeout_ms=timeout_ms, max_records=max_records)
        except OffsetOutOfRangeError as error:
            await self._describe()
            for partition, end in (await self._consumer.end_offsets(list(error.args[0]))).items():
                await self._revalidate(partition, end)
            return {}
        fetched = {}
        for partition, records in batches.items():
            if await self._follows_on(partition, records[0]):
                fetched[partition], self.bookmarks[partition] = records, Bookmark.after(records[-1])
        for partition, bookmark in self.bookmarks.items():
            if (offset := await self._consumer.position(partition)) != bookmark.offset:
                self.bookmarks[partition] = bookmark._replace(offset=offset)
        return fetched

    async def check_topics(self) -> bool:
        """Raise if a topic has changed. True if a partition has a new leader, whose log may be shorter."""
        before, self._topics = self._topics, await self._describe()
        moved = list(self._with_new_leaders(before))
        for partition in moved:
            await self._revalidate(partition)
        return bool(moved)

    def take_losses(self) -> list[Loss]:
        losses, self._losses = self._losses, []
        return losses

    async def _describe(self) -> dict[str, TopicInfo]:
        if (topics := await describe_topics(self._consumer, self._topics)) != self._topics:
            changed = next(name for name, info in self._topics.items() if topics.get(name) != info)
            raise TopicChanged(f"{changed} was deleted, made again or given more partitions")
        return topics

    def _with_new_leaders(self, before: dict[str, TopicInfo]) -> Iterable[TopicPartition]:
        for topic, number in self.bookmarks:
            if before[topic].leaders[number] != self._topics[topic].leaders[number]:
                yield TopicPartition(topic, number)

    async def _follows_on(self, partition: TopicPartition, record: FetchedRecord) -> bool:
        """If not, the consumer has been moved back, and the records will be fetched again."""
        bookmark = self.bookmarks[partition]
        if bookmark.last_epoch in (NO_EPOCH, record.leader_epoch):
            return True
        await self._describe()
        cut = await end_of_epoch(self._consumer, partition, bookmark.last_epoch)
        if cut is None or cut >= bookmark.offset:
            return True
        await self._revalidate(partition)
        return False

    async def _revalidate(self, partition: TopicPartition, end: int | None = None) -> None:
        first = (await self._consumer.beginning_offsets([partition]))[partition]
        await self._seek(partition, self.bookmarks[partition], first, end)

    async def _seek(
        self, partition: TopicPartition, at: Bookmark, first: int, end: int | None = None
    ) -> None:
        at, truncation = await check_end(self._consumer, partition, at, end)
        self.bookmarks[partition], removal = check_start(partition, at, first)
        self._consumer.seek(partition, self.bookmarks[partition].offset)
        self._losses += [loss for loss in (truncation, removal) if loss]
