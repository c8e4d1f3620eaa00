"""Faust channels that bring committed outputs to a host app's own agents, at least once.

Records are read back from their topic, and a group's offset moves once every agent has acknowledged them.
"""

import asyncio
import time
import weakref
from collections import deque
from typing import Any, NamedTuple, cast

import faust
from aiokafka import TopicPartition
from faust.types import EventT, Message

from ...runtime.fetched import Bookmark, FetchedRecord
from ..kafka.clients import reader
from ..kafka.groups import commit_bookmarks, committed_bookmarks
from ..kafka.metadata import describe_topics, partitions_of
from ..kafka.reading import json_object, offset_spans
from ..kafka.tail import Tail
from ..settings import Settings
from .supervisor import STEP_SECONDS, WorkerSupervisor

_BATCH_RECORDS = 500
_POLL_SECONDS = 0.1
_REFRESH_SECONDS = 5.0
"""How often topics are checked, and offsets are committed even if unchanged, lest they expire."""


class _Delivery(NamedTuple):
    partition: TopicPartition
    bookmark: Bookmark
    copies: list[tuple["weakref.ref[OutputChannel]", Message]]

    @property
    def is_handled(self) -> bool:
        return all(message.acked or subscriber() is None for subscriber, message in self.copies)


class OutputChannel(faust.Channel[dict[str, Any]]):
    """Each agent iterates over a clone. Faust's own queue is left empty, since a rebalance clears it."""

    feed: "OutputFeed"
    inbox: "asyncio.Queue[EventT[Any]]"

    def clone(self, *, is_iterator: bool | None = None, **options: Any) -> "OutputChannel":
        clone = cast(OutputChannel, super().clone(is_iterator=is_iterator, **options))
        clone.feed, clone.inbox = self.feed, asyncio.Queue()
        if clone.is_iterator:
            self.feed.subscribers.add(clone)
        return clone

    async def __anext__(self) -> EventT[dict[str, Any]]:
        self.feed.note_acknowledgements()
        event = await self.inbox.get()
        # Faust skips an event that comes during a rebalance, or that is dated before the last one.
        while not self.app.flow_control.is_active():
            await self.app.flow_control.acquire()
        event.message.generation_id = self.app.consumer_generation_id
        return event


class OutputFeed:
    """Fills one channel. The owner of journal partition q mod N reads the topic's partition q."""

    def __init__(self, app: faust.App, settings: Settings, name: str, *, with_history: bool) -> None:
        self._is_wanted = False
        self.subscribers: weakref.WeakSet[OutputChannel] = weakref.WeakSet()
        self._channel = OutputChannel(app)
        self._channel.feed = self
        self._app, self._settings = app, settings
        self._topic, self._group = settings.topic(name), settings.topic(f"{name}-channel")
        self._has_a_start = with_history
        self._unacknowledged: deque[_Delivery] = deque()
        self._handled: dict[TopicPartition, Bookmark] = {}

    def subscribe(self) -> OutputChannel:
        self._is_wanted = True
        return self._channel

    async def skip_history(self) -> None:
        """Start a new group at the topic's end. Call it before this process can write to the topic."""
        if self._has_a_start or not self._is_wanted:
            return
        async with asyncio.timeout(STEP_SECONDS), reader(self._settings, group_id=self._group) as consumer:
            topics = await describe_topics(consumer, [self._topic])
            # Asked before the offsets: if there are none then, no other instance had begun to write.
            spans = await offset_spans(consumer, partitions := partitions_of(topics))
            if not await committed_bookmarks(self._settings, self._group, partitions, topics):
                consumer.assign(partitions)
                await commit_bookmarks(consumer, {it: Bookmark(spans[it].stop) for it in partitions}, topics)
        self._has_a_start = True

    async def run(self, supervisor: WorkerSupervisor, owned: list[int], stop: asyncio.Event) -> None:
        if not self.subscribers:
            await asyncio.sleep(5 * _POLL_SECONDS)
            return  # the supervisor calls again
        await self.skip_history()
        async with reader(self._settings, group_id=self._group, auto_offset_reset="none") as consumer:
            async with asyncio.timeout(STEP_SECONDS):
                topics = await describe_topics(consumer, [self._topic])
                ours = [it for it in partitions_of(topics) if it.partition % supervisor.partitions in owned]
                committed = await committed_bookmarks(self._settings, self._group, ours, topics)
                tail = Tail(consumer, topics)
                async with reader(self._settings) as groupless:
                    await tail.start({partition: committed.get(partition) for partition in ours}, groupless)
            self._handled, refresh_at = tail.bookmarks.copy(), 0.0
            try:
                while not stop.is_set():
                    async with asyncio.timeout(STEP_SECONDS):
                        await self._read(tail)
                        if is_due := time.monotonic() > refresh_at:
                            refresh_at = time.monotonic() + _REFRESH_SECONDS
                            await tail.check_topics()
                        supervisor.report_losses(tail.take_losses())
                        if is_due or committed != self._handled:
                            await commit_bookmarks(consumer, committed := self._handled.copy(), topics)
                await commit_bookmarks(consumer, self._handled, topics)
            finally:
                self._withdraw()

    def note_acknowledgements(self) -> None:
        """Faust also acknowledges the event of an agent that it cancels, so those times do not count."""
        if not (self._app.should_stop or self._app.crashed or self._app.rebalancing):
            while self._unacknowledged and self._unacknowledged[0].is_handled:
                partition, bookmark, _ = self._unacknowledged.popleft()
                self._handled[partition] = bookmark

    async def _read(self, tail: Tail) -> None:
        backlogs = [subscriber.inbox.qsize() for subscriber in self.subscribers]
        if tail.bookmarks and max(backlogs, default=_BATCH_RECORDS) < _BATCH_RECORDS:
            for partition, records in (await tail.fetch(int(1000 * _POLL_SECONDS), _BATCH_RECORDS)).items():
                for record in records:
                    self._deliver(partition, record)
        else:
            await asyncio.sleep(_POLL_SECONDS)
        self.note_acknowledgements()
        if not self._unacknowledged:
            self._handled = tail.bookmarks.copy()

    def _deliver(self, partition: TopicPartition, record: FetchedRecord) -> None:
        copies = []
        for subscriber in self.subscribers:
            if (content := json_object(record)) is not None:
                # Under another name, so that acknowledging it cannot move the host's own offsets.
                place = f"{record.topic}:committed", record.partition, record.offset
                message = Message(*place, record.timestamp / 1000, 0, None, record.key, record.value, None)
                message.incref()
                subscriber.inbox.put_nowait(self._app.create_event(record.key, content, None, message))
                copies.append((weakref.ref(subscriber), message))
        self._unacknowledged.append(_Delivery(partition, Bookmark.after(record), copies))

    def _withdraw(self) -> None:
        """The partitions' next reader delivers these again."""
        self._unacknowledged.clear()
        for subscriber in self.subscribers:
            while not subscriber.inbox.empty():
                subscriber.inbox.get_nowait()
