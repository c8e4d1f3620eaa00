"""A first start on long topics reads them in step, and lets finished conversations go on the way."""

import json
import math
import time

from aiokafka import TopicPartition

from ebbtide.engine.settings import EngineSettings
from ebbtide.runtime.journal import BacklogMark, Entry, Journalled, Origin, read_entry, write_entries
from ebbtide.runtime.partition_state import PartitionState
from ebbtide.streams.worker.backlog import Backlog
from tests.desk import action, assigned, seconds
from tests.support import changed

MESSAGES, MOVES = TopicPartition("messages", 0), TopicPartition("assignments", 0)


def fetched(partition, minute):
    return [Journalled(Origin(partition.topic, "id", partition.partition), 0, assigned(minute))]


def with_assignments_ahead():
    backlog = Backlog()
    backlog.note_fetch({MESSAGES: 50_000, MOVES: 9000}, fetched(MESSAGES, 10) + fetched(MOVES, 60), 0)
    return backlog


def test_a_partition_that_runs_ahead_waits_until_the_others_have_caught_up_or_ended():
    backlog = with_assignments_ahead()
    assert (backlog.waiting(), backlog.read_up_to) == ({MOVES}, seconds(10))
    backlog.note_fetch({MESSAGES: 40_000, MOVES: 9000}, fetched(MESSAGES, 70), 0)
    assert (backlog.waiting(), backlog.read_up_to) == ({MESSAGES}, seconds(60))
    backlog.note_fetch({MESSAGES: 40_000, MOVES: 0}, fetched(MOVES, 61), 0)
    assert (backlog.waiting(), backlog.read_up_to) == (set(), seconds(70))


def test_a_partition_that_gives_nothing_holds_no_other_back():
    backlog = with_assignments_ahead()
    backlog.note_fetch({MESSAGES: 50_000, MOVES: 9000}, [], 3)
    assert (backlog.waiting(), backlog.read_up_to) == (set(), seconds(10))


def test_live_traffic_never_waits():
    backlog = Backlog()
    backlog.note_fetch({MESSAGES: 50, MOVES: 9}, fetched(MESSAGES, 10) + fetched(MOVES, 60), 0)
    assert (backlog.waiting(), backlog.read_up_to) == (set(), -math.inf)


def test_conversations_go_only_once_every_workers_share_is_read_past_them_even_across_a_restart():
    events = [it for n in range(20) for it in (assigned(n, "A", str(n)), action("closed", n + 0.5, str(n)))]
    journalled = [Journalled(Origin("assignments", "id", 0), *it) for it in enumerate(events)]
    stored, held = {}, []
    for share, some in enumerate((journalled, [])):
        mark = BacklogMark([share], seconds(15 + 15 * share), seconds(100))
        (record,) = write_entries(Entry(None, some, None, backlog=mark))
        assert json.loads(record)["format"] == 1
        state = PartitionState(EngineSettings(retain_finished_count=0), 2, stored)
        list(state.applying([(share, record)]))
        stored |= state.take_checkpoint().changes
        held.append(len(state.engine.pools["default"].conversations))
    assert held == [20, 5]


def test_a_worker_reads_long_topics_in_step_and_still_closes_the_one_left_open(
    settings, topics, start_worker
):
    count, began = 60_000, time.time() - 70_000

    def records(offset, **fields):
        return ({"conversation_id": str(n), "timestamp": began + n + offset} | fields for n in range(count))

    for name in ("messages", "assignments"):
        topics.create(name, 1)
    topics.send("assignments", list(records(1, action="closed"))[1:])
    topics.send("messages", records(0, sender="agent"))
    settings = changed(settings, partitions=1, retain_finished_count=10, silence_expected_messages=0)
    start_worker(settings)
    assert [(it["conversation_id"], it["kind"]) for it in topics.collect("closures", 1)] == [("0", "close")]
    read, widest = {"messages": 0, "assignments": 0}, 0
    for entry in (read_entry(record.value()) for record in topics.raw("journal")):
        for it in entry.events:
            read[it.origin.topic.removeprefix(settings.prefix)] += 1
        widest = max(widest, abs(read["messages"] - read["assignments"]))
    assert widest <= 10_000
    assert any(b"dropped" in record.key() for record in topics.raw("state"))
