"""The SQLite file over a long life."""

import asyncio
import shutil
import time
from contextlib import closing
from pathlib import Path

import pytest

from ebbtide.cli.main import main
from ebbtide.local import erasing, partition, writing
from ebbtide.local.backend import opening
from ebbtide.local.database import FILE_NAME, Database
from ebbtide.runtime.backend import Inputs, Overloaded, Place
from ebbtide.streams import Settings
from tests.desk import DAY, action, agent, assigned, customer, seconds
from tests.runtime.desks import LocalDesk


def chats(first, count, at):
    for name in map(str, range(first, first + count)):
        yield from (assigned(at, "A", name), customer(at, name), agent(at + 1, name))


@pytest.fixture
def new_desk(tmp_path, monkeypatch):
    def make(**changes):
        settings = Settings(
            lateness_seconds=0, checkpoint_seconds=0.01, silence_expected_messages=0, **changes
        )
        desks.append(LocalDesk(settings, monkeypatch, tmp_path))
        return desks[-1].restart()

    desks = []
    monkeypatch.setattr(partition, "_TIDY_SECONDS", 0)
    yield make
    for desk in desks:
        desk.close()


def test_the_file_stops_growing_and_readers_who_fell_behind_are_told(new_desk, tmp_path, capsys):
    desk, sizes = new_desk(rule={"timeout_seconds": 60}, retain_finished_count=50), []
    archive = ["archive", "--data-dir", str(tmp_path), "--out", str(tmp_path / "archive")]
    for week in range(12):
        at, first = 8 * DAY * week, 100 * week
        desk.until(at).flood(chats(first, 100, at)).until(at + 5)
        desk.flood(action("closed", at + 5, str(it)) for it in range(first, first + 100)).until(at + 6)
        if not week:
            assert main(archive) == 0
        with closing(Database(tmp_path)) as database:
            sizes.append(database._value("PRAGMA page_count") - database._value("PRAGMA freelist_count"))
    assert max(sizes[6:]) < 1.15 * max(sizes[:6])
    page = desk.call(desk.backend.read_signals("closures", None, 1000))
    behind = desk.call(desk.backend.read_signals("closures", Place(page.next.topic_id, [100]), 1000))
    assert (len(page.records), page.missed, behind.records, behind.missed) == (100, False, page.records, True)
    assert main(archive) == 4
    assert "dropped before they were read" in capsys.readouterr().err


def test_a_log_is_cut_to_its_size_but_the_journal_keeps_what_is_not_applied(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_JOURNAL_BYTES", 25)
    with closing(Database(tmp_path, may_create=True)) as database, database.transaction():
        database.append("journal", [b"ten bytes."] * 10)
        for applied, kept in ((3, range(3, 10)), (10, range(8, 10))):
            writing.drop_old_records(database, 3600, applied)
            assert database.span("journal") == kept


def test_events_are_turned_away_while_the_engine_is_far_behind(tmp_path):
    async def flood(backend):
        for _ in range(100):
            await backend.append(Inputs([customer(0, "c" * 250)] * 2000))

    with opening(tmp_path, Settings(), print) as backend, pytest.raises(Overloaded):
        asyncio.run(flood(backend))


def test_time_that_it_was_down_is_not_silence(new_desk):
    desk = new_desk(rule={"timeout_seconds": 600}, restart_grace_seconds=60)
    desk.play(agent(0.5, "soon"), agent(5)).until(10)
    desk.stop().clock.now = seconds(1000)
    assert desk.restart().until(1000.9).records("closures") == []
    assert (desk.until(1001.1).kinds("soon"), desk.kinds()) == (["close"], [])
    assert (desk.until(1004.9).kinds(), desk.until(1005.1).kinds()) == ([], ["close"])


def test_a_process_that_was_frozen_counts_as_down(monkeypatch):
    downtime, now = partition.Downtime(60), time.time()
    assert downtime.take() is None
    monkeypatch.setattr(time, "time", lambda: now + 100)
    assert downtime.take() == pytest.approx((now, now + 100, 60), abs=50, rel=0)
    assert downtime.take() is None


def test_a_file_of_format_1_opens_whole(new_desk, tmp_path):
    shutil.copy(Path(__file__).with_name("stored") / "format-1.sqlite", tmp_path / FILE_NAME)
    desk = new_desk(rule={"timeout_seconds": 600}, restart_grace_seconds=0).until(60)
    assert [(it["conversation_id"], it["kind"]) for it in desk.records("closures")] == [
        ("over", "close"),
        ("waits", "reply_owed"),
        ("only in the journal", "close"),
    ]
    assert desk.score()["concurrency"] == 1


def test_a_customer_is_erased_while_it_is_stopped_and_their_load_goes_at_the_next_start(
    new_desk, tmp_path, monkeypatch
):
    monkeypatch.setattr(erasing, "_WAIT_SECONDS", 0)
    desk = new_desk().play(assigned(0), customer(1, customer_id="secret-4711")).stop()
    assert main(["erase", "--customer", "secret-4711", "--data-dir", str(tmp_path)]) == 0
    assert not any(b"secret-4711" in it.read_bytes() for it in tmp_path.iterdir())
    assert (desk.restart().score()["concurrency"], len(desk.engine.pools["default"].conversations)) == (0, 0)
