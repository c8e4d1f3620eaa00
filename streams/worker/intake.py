"""Moves a worker's share of the input topics to the journal, and says how far it has read.

1. Fetch, and check that the topics are still the same ones and have lost nothing.
2. Write each journal partition's records one after the other, so that the journal never has a gap.
3. Commit the input offsets only after that. A failure in between repeats records, and the engine skips them.

A progress mark is the wall clock, read before asking for the inputs' end offsets, and written once those
offsets have been passed. So it holds in whatever order, and however long ago, the records were dated. With a
connector, the time up to which that has read the platform takes the clock's place.
"""

import asyncio
import logging
import math
import time
from contextlib import AsyncExitStack, suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from ...runtime.fetched import Bookmark
from ...runtime.intake import Fetched, IntakeBatch, dead_letter
from ...runtime.journal import BacklogMark, Entry, Origin, Progress, write_entries
from ...runtime.supervisor import in_turns
from ..kafka.clients import producer, reader
from ..kafka.delivery import BATCH_BYTES, Records, send
from ..kafka.groups import commit_bookmarks, committed_bookmarks
from ..kafka.metadata import TopicInfo, describe_topics
from ..kafka.reading import json_object
from ..kafka.tail import Loss, Tail
from ..kafka.topics import CONNECTOR_PROGRESS
from .backlog import Backlog
from .supervisor import STEP_SECONDS, RestartNeeded, WorkerSupervisor

_MARK_SECONDS = 0.25
_CYCLE_SECONDS = 0.05
"""The shortest cycle. Each costs a few requests, so it pays to let records gather."""
_COMMIT_SECONDS = 1.0
_BATCH_RECORDS = 5000

_log = logging.getLogger(__name__)


class _PendingMark(NamedTuple):
    """A progress mark, to be written once these end offsets have been passed."""

    at: float
    progress: float
    ends: dict[TopicPartition, int]


class Intake:
    """Runs until stopped or Kafka fails. The owner of journal partition q mod N reads input partition q."""

    def __init__(
        self, supervisor: WorkerSupervisor, owned: list[int], reached: dict[Origin, Bookmark]
    ) -> None:
        """`reached` outlives a restart. An outage may cost the group its last offsets, or all of them."""
        self._supervisor = supervisor
        self._reached = reached
        self._settings = supervisor.settings
        self._owned = owned
        self._sources = supervisor.settings.inputs()
        self._topics: dict[str, TopicInfo] = {}
        self._origins: dict[TopicPartition, Origin] = {}
        self._confirmed: dict[TopicPartition, Bookmark] = {}
        self._pending_mark: _PendingMark | None = None
        self._marked_at = 0.0
        self._platform_read_until = -math.inf if supervisor.settings.connector.platform else math.inf
        self._backlog = Backlog()

    async def run(self, stop: asyncio.Event) -> None:
        settings, group = self._settings, self._settings.topic("intake")
        async with AsyncExitStack() as stack:
            async with asyncio.timeout(STEP_SECONDS):
                self._consumer = await stack.enter_async_context(
                    reader(settings, group_id=group, auto_offset_reset="none")
                )
                # Its ends include open transactions, whose records may yet count.
                self._uncommitted = await stack.enter_async_context(
                    reader(settings, isolation_level="read_uncommitted")
                )
                batch_bytes = min(BATCH_BYTES, self._supervisor.layout.dead_letter_bytes)
                self._producer = await stack.enter_async_context(
                    producer(settings, max_batch_size=batch_bytes)
                )
                if settings.connector.platform:
                    self._connector = await stack.enter_async_context(reader(settings))
                    self._connector.assign([TopicPartition(settings.topic(CONNECTOR_PROGRESS), 0)])
                await self._find_partitions()
                await self._seek(group)
                opening = Entry(settings.engine_fields(), [], None)
                await self._write(IntakeBatch(), self._tail.take_losses(), opening)
            stack.callback(self._supervisor.metrics.input_lag.clear)
            stack.callback(asyncio.create_task(self._keep_committing()).cancel)
            while not stop.is_set():
                started = time.monotonic()
                await self._step()
                self._supervisor.health.note_success("intake")
                await asyncio.sleep(started + _CYCLE_SECONDS - time.monotonic())
            await self._commit()

    async def _find_partitions(self) -> None:
        self._topics = await describe_topics(self._uncommitted, self._sources)
        if missing := sorted(self._sources.keys() - self._topics.keys()):
            raise RestartNeeded(f"the input topic {missing[0]} is gone; no signal is sent until it is back")
        self._origins = {
            TopicPartition(topic, number): Origin(topic, info.id, number)
            for topic, info in self._topics.items()
            for number in range(info.partitions)
            if number % self._supervisor.partitions in self._owned
        }

    async def _seek(self, group: str) -> None:
        committed = await committed_bookmarks(self._settings, group, list(self._origins), self._topics)
        self._tail = Tail(self._consumer, self._topics)
        furthest = {it: self._reached.get(origin, committed.get(it)) for it, origin in self._origins.items()}
        await self._tail.start(furthest, self._uncommitted)
        self._tail.go_back(committed)  # the same outage may have cut the journal

    async def _step(self) -> None:
        batch, started = IntakeBatch(), time.monotonic()
        fetched = await self._fetch()
        is_full = sum(map(len, fetched.values())) == _BATCH_RECORDS
        idle_seconds = 0.0 if is_full else max(time.monotonic() - started, _CYCLE_SECONDS)
        if fetched:
            await self._decode(fetched, batch)
        async with asyncio.timeout(STEP_SECONDS):
            losses = await self._check_inputs()
        positions = {partition: it.offset for partition, it in self._tail.bookmarks.items()}
        progress = self._progress(positions)
        backlog = self._follow_backlog(positions, batch, idle_seconds)
        async with asyncio.timeout(STEP_SECONDS):
            await self._write(batch, losses, Entry(None, [], progress, backlog=backlog))

    async def _check_inputs(self) -> list[Loss]:
        """Look for changed topics and lost records, and begin the next progress mark if it is due."""
        now = time.time()
        mark_is_due = self._pending_mark is None and abs(now - self._marked_at) >= _MARK_SECONDS
        must_check = mark_is_due or self._pending_mark or self._tail.bookmarks != self._confirmed
        has_new_leader = must_check and await self._tail.check_topics()
        if (losses := self._tail.take_losses()) or has_new_leader:
            self._pending_mark = None  # its end offsets may be gone
        if mark_is_due:
            progress = min(now, await self._connectors_progress())
            ends = await self._uncommitted.end_offsets(list(self._origins)) if self._origins else {}
            self._pending_mark, self._marked_at = _PendingMark(now, progress, ends), now
        return losses

    async def _connectors_progress(self) -> float:
        if self._settings.connector.platform:
            for records in (await self._connector.getmany()).values():
                self._platform_read_until = (json_object(records[-1]) or {}).get("at", -math.inf)
        return self._platform_read_until

    def _seconds_to_wait(self) -> float:
        due_in = 0.05 if self._pending_mark else self._marked_at + _MARK_SECONDS - time.time()
        return min(max(due_in, 0), _MARK_SECONDS) + 0.001

    async def _fetch(self) -> Fetched:
        if not self._origins:
            await asyncio.sleep(_MARK_SECONDS)
            return {}
        async with asyncio.timeout(STEP_SECONDS):
            wait_ms = int(1000 * self._seconds_to_wait())
            batches = await self._tail.fetch(wait_ms, _BATCH_RECORDS, self._backlog.waiting())
            fetched = {self._origins[partition]: records for partition, records in batches.items()}
            await self._supervisor.decoder.fetch_schemas(fetched)
        return fetched

    async def _decode(self, fetched: Fetched, batch: IntakeBatch) -> None:
        supervisor = self._supervisor
        steps = supervisor.decoder.decoding(fetched, batch, time.time(), supervisor.partitions)
        # A jq program may take seconds over one record, and must not hold up the event loop.
        run = asyncio.to_thread if supervisor.decoder.runs_programs else supervisor.intake_agent.run
        await in_turns(steps, run, partial(supervisor.health.note_activity, "intake"))

    def _progress(self, positions: dict[TopicPartition, int]) -> Progress | None:
        mark = self._pending_mark
        if mark is None or any(positions[partition] < end for partition, end in mark.ends.items()):
            return None
        self._pending_mark = None
        return Progress(self._owned, mark.progress) if mark.progress > -math.inf else None

    def _follow_backlog(
        self, positions: dict[TopicPartition, int], batch: IntakeBatch, idle_seconds: float
    ) -> BacklogMark | None:
        mark, before = self._pending_mark, self._backlog.read_up_to
        unread = (
            {partition: end - positions[partition] for partition, end in mark.ends.items()} if mark else {}
        )
        self._backlog.note_fetch(unread, chain(*batch.events.values()), idle_seconds)
        if mark is None or (read_up_to := self._backlog.read_up_to) in (before, -math.inf):
            return None
        return BacklogMark(self._owned, read_up_to, mark.at)

    async def _write(self, batch: IntakeBatch, losses: list[Loss], ending: Entry) -> None:
        """Events go to their pools' partitions of the journal, and what `ending` holds to every partition."""
        self._supervisor.report_losses(losses)
        cuts = [it.as_truncation(self._origins[it.partition]) for it in losses if it.cause == "truncation"]
        ending = ending._replace(truncations=cuts)
        journal: Records = {}
        for number in range(self._supervisor.partitions) if any(ending) else {*batch.events, *batch.refusals}:
            events, refusals = batch.events.get(number, []), batch.refusals.get(number, ())
            entry = ending._replace(events=events, refusals=refusals, read_at=batch.read_at)
            journal[self._settings.topic("journal"), number] = [(None, it) for it in write_entries(entry)]
        await asyncio.gather(self._write_dead_letters(batch), self._write_journal(journal))
        self._confirmed = self._tail.bookmarks.copy()
        self._reached.update((self._origins[it], bookmark) for it, bookmark in self._confirmed.items())
        self._supervisor.metrics.count_intake(batch)
        if losses:
            await self._commit()  # so that a restart does not find them again

    async def _write_journal(self, records: Records) -> None:
        await send(self._producer, records)

    async def _write_dead_letters(self, batch: IntakeBatch) -> None:
        topic, limit = self._settings.topic("dead-letters"), self._supervisor.layout.dead_letter_bytes
        sent = [
            await self._producer.send(topic, dead_letter(*letter, limit)) for letter in batch.dead_letters
        ]
        await asyncio.gather(*sent)
        for record, cause in batch.dead_letters[:1]:
            place = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
            _log.warning("refused records", extra={"count": len(sent), "first": place | {"cause": cause}})

    async def _keep_committing(self) -> None:
        while True:
            await asyncio.sleep(_COMMIT_SECONDS)
            await self._commit()
            for partition, bookmark in self._confirmed.items():
                lag = max((self._consumer.highwater(partition) or 0) - bookmark.offset, 0)
                self._supervisor.metrics.input_lag.labels(*partition).set(lag)

    async def _commit(self) -> None:
        """A commit that fails costs only a longer read after a restart."""
        with suppress(KafkaError, TimeoutError):
            async with asyncio.timeout(2 * _COMMIT_SECONDS):
                await commit_bookmarks(self._consumer, self._confirmed, self._topics)
