"""When a partition checkpoints."""

import asyncio
import math

import pytest

from ebbtide.engine.settings import EngineSettings
from ebbtide.runtime import partition_runner
from ebbtide.runtime.journal import Entry, Journalled, Origin, write_entries
from ebbtide.runtime.pace import CheckpointPace
from ebbtide.runtime.partition_state import PartitionState
from ebbtide.streams import install
from ebbtide.streams.worker.process import make_app
from tests.desk import assigned, customer
from tests.streams.hosting import collect, eventually, running
from tests.support import changed


def first_due(pace, lag_seconds):
    return next(tick / 1000 for tick in range(40_000) if pace.is_due(tick / 1000, lag_seconds))


@pytest.mark.parametrize(
    ("busy", "took", "read_bytes", "lag", "due"),
    [
        (0.04, 0.06, 10_000, 0.3, 0.1),
        (0.04, 0.06, 10_000, 60, 0.4),
        (0.04, 0.06, 400_000, 0.3, 0.4),
        (4, 4.2, 400_000, 60, 30),
        (0.001, 2, 10_000, 0.3, 2.5),
    ],
    ids=["keeping up", "behind", "in a burst", "far behind", "slow broker"],
)
def test_checkpoints_are_stretched_only_under_a_backlog(busy, took, read_bytes, lag, due):
    pace = CheckpointPace(0.1)
    pace.note_checkpoint(0, busy, took)
    pace.note_read(due, read_bytes)
    assert first_due(pace, lag) == pytest.approx(due, abs=0.002)


@pytest.mark.parametrize(("read_bytes", "due"), [(10_000, 0.1), (400_000, 10)])
def test_a_burst_that_follows_a_cheap_checkpoint_waits_by_what_it_has_changed(read_bytes, due):
    pace = CheckpointPace(0.1)
    pace.note_checkpoint(0, 0.001, 0.01)
    pace.note_read(due, read_bytes)
    assert [pace.is_due(due + offset, 0.3, 20_000) for offset in (-0.01, 0.01)] == [False, True]


def test_a_burst_ends_after_a_lull_and_its_wait_counts_from_its_beginning():
    pace = CheckpointPace(0.1)
    pace.note_checkpoint(0, 0.001, 0.01)
    pace.note_idle(50)
    pace.note_read(51, 400_000)
    pace.note_read(51.1, 100)
    assert [pace.is_due(now, 0.3, 20_000) for now in (51.2, 51.4)] == [False, True]


def test_a_first_start_does_not_wait_once_many_outputs_have_piled_up():
    pace = CheckpointPace(0.1)
    pace.note_checkpoint(0, 3, 3)
    assert [pace.is_due(5, math.inf, 100_000, outputs) for outputs in (20_000, 40_000)] == [False, True]


def test_a_checkpoint_is_prepared_a_score_or_a_conversation_at_a_time_and_is_the_same():
    events = [it for n in range(20) for it in (assigned(0, f"a{n}", f"c{n}"), customer(1, f"c{n}"))]
    journalled = [Journalled(Origin("events", "id", 0), *it) for it in enumerate(events)]
    at_once, in_steps = (PartitionState(EngineSettings(), 1, {}) for _ in range(2))
    for state in (at_once, in_steps):
        list(state.applying(enumerate(write_entries(Entry(None, journalled, None)))))
    assert len(list(in_steps.preparing_checkpoint())) >= 40
    assert in_steps.take_checkpoint() == at_once.take_checkpoint()


def test_between_rare_checkpoints_the_status_shows_life_and_no_new_progress(settings, topics, monkeypatch):
    monkeypatch.setattr(partition_runner, "_STATUS_SECONDS", 0.1)
    monkeypatch.setattr(partition_runner, "_HEARTBEAT_SECONDS", 0.1)
    settings = changed(settings, partitions=1)

    async def run():
        app = make_app(settings)
        plugin = install(app, settings)
        async with running(app):
            await eventually(lambda: not plugin.why_not_ready(), "the worker")
            await collect(topics, "status", 3)
            monkeypatch.setattr(CheckpointPace, "is_due", lambda *_: False)
            return await collect(topics, "status", len(topics.read("status")) + 6)

    last = asyncio.run(run())[-4:]
    assert (len({it["at"] for it in last}), len({it["progress"] for it in last})) == (4, 1)
