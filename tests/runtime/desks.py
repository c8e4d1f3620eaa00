"""The desk of the scenarios on each backend: the whole runtime, under a clock that tests move."""

import asyncio
import json
import math
import time
from collections import Counter
from contextlib import AsyncExitStack, ExitStack, closing

from ebbtide.engine.events import KIND_OF
from ebbtide.local import backend, database, partition, writing
from ebbtide.runtime import partition_runner
from ebbtide.runtime.backend import Inputs
from ebbtide.runtime.partition_state import POSITION_KEY, Position
from ebbtide.streams import install
from ebbtide.streams.worker import intake
from ebbtide.streams.worker.process import make_app
from tests.desk import Desk, seconds
from tests.streams.hosting import eventually, metric, running
from tests.support import Topics

_OUTPUTS = ("closures", "shadow-closures", "scores", "residuals")


class Clock:
    """Stands in for the `time` module."""

    monotonic = staticmethod(time.monotonic)

    def __init__(self):
        self.now = seconds(-1)

    def time(self):
        return self.now


class _BackendDesk(Desk):
    """Each step returns once a checkpoint holds it. Between steps the event loop stands still."""

    def __init__(self, settings, monkeypatch):
        # Or progress that fires nothing is stored only rarely.
        monkeypatch.setattr(partition_runner, "_STATUS_SECONDS", settings.checkpoint_seconds)
        self.settings, self.clock, self.outputs = settings, Clock(), []
        self._resources, self._running = ExitStack(), AsyncExitStack()
        self.call = self._resources.enter_context(asyncio.Runner()).run
        self._resources.callback(self.stop)

    def close(self):
        self._resources.close()

    def stop(self):
        self.call(self._running.aclose())
        return self

    def restart(self):
        self.stop().call(self._start())
        self.call(eventually(lambda: self.metric("ebbtide_checkpoint_seconds_count"), "the first checkpoint"))
        return self._checkpoint()

    def arrive(self, *events):
        for event in events:
            self.flood([event])
        return self

    def play(self, *events):
        for event in events:
            self._advance(event.timestamp).arrive(event)
        return self

    def until(self, at):
        return self._advance(seconds(at))

    def metric(self, name, **labels):
        return metric(self.backend, name, **labels)

    def _advance(self, to):
        self.clock.now = max(self.clock.now, to)
        return self._checkpoint()


class LocalDesk(_BackendDesk):
    def __init__(self, settings, monkeypatch, folder):
        super().__init__(settings, monkeypatch)
        for module in (backend, database, partition, writing):
            monkeypatch.setattr(module, "time", self.clock)
        monkeypatch.setattr(partition, "_FROZEN_SECONDS", math.inf)
        self._folder, self._has_run = folder, False

    def flood(self, events):
        self.call(self.backend.append(Inputs(list(events))))
        return self._checkpoint()

    @property
    def engine(self):
        return self.backend._supervisor.states[0].engine

    @property
    def table(self):
        with closing(database.Database(self._folder)) as opened:
            return opened.table("state")

    async def _start(self):
        def consume(topic, record):
            if (is_open or not self._has_run) and topic != "status":
                names = (
                    record.get(name)
                    for name in ("pool", "agent_id" if topic == "scores" else "conversation_id")
                )
                self.outputs.append((topic, tuple(filter(None, names)), record))

        is_open, stop = False, asyncio.Event()
        self.backend = self._running.enter_context(backend.opening(self._folder, self.settings, consume))
        is_open = self._has_run = True
        self._task = asyncio.create_task(self.backend.run(stop))
        self._running.push_async_callback(asyncio.wait, [self._task])
        self._running.callback(stop.set)

    def _checkpoint(self):
        def has_caught_up():
            assert not self._task.done(), self._task.result()
            it = self.backend._partition
            return it.committed_until == self.clock.now and it._committed_offset == end

        with closing(database.Database(self._folder)) as opened:
            end = opened.span("journal").stop
        self.call(eventually(has_caught_up, "a checkpoint"))
        return self


class KafkaDesk(_BackendDesk):
    def __init__(self, settings, monkeypatch):
        super().__init__(settings, monkeypatch)
        monkeypatch.setattr(intake, "time", self.clock)
        monkeypatch.setattr(intake, "_MARK_SECONDS", 0.05)
        self.topics = self._resources.enter_context(Topics(settings))
        self._sent, self._read = Counter(), Counter()

    def flood(self, events):
        """All at once, so in no order between topics."""
        events = list(events)
        for event_type, kind in KIND_OF.items():
            if records := [event._asdict() for event in events if type(event) is event_type]:
                self.topics.send(kind, records)
                self._sent[self.settings.topic(kind)] += len(records)
        return self._checkpoint()

    @property
    def engine(self):
        return self.backend._states[0].engine

    @property
    def table(self):
        """As the changelog has it."""
        latest = {record.key(): record.value() for record in self.topics.raw("state")}
        return {key: value for key, value in latest.items() if value is not None}

    async def _start(self):
        self._app, self._read_at_start = make_app(self.settings), self._read.copy()
        self.backend = install(self._app, self.settings)
        await self._running.enter_async_context(running(self._app))

    def _has_caught_up(self):
        assert not self._app.crash_reason
        stored = self._app.tables[self.settings.topic("state")].partition(0).get(POSITION_KEY)
        if stored is None:
            return False
        position = Position.load(stored)
        taken = Counter({origin.topic: last.offset + 1 for origin, last in position.seen.items()})
        return position.progress == [self.clock.now] and taken == self._sent

    def _checkpoint(self):
        self.call(eventually(self._has_caught_up, "a checkpoint"))
        for name in _OUTPUTS:
            written = self._read_at_start[name] + int(self.metric("ebbtide_outputs_total", topic=name))
            if written > self._read[name]:
                self.topics.collect(name, written)
                for record in self.topics.raw(name)[self._read[name] :]:
                    self.outputs.append((name, tuple(json.loads(record.key())), json.loads(record.value())))
                    self._read[name] += 1
        return self
