"""Kafka drops records: a power cut takes the ends of logs, and retention their starts."""

import asyncio
import json
import os
import signal
import time
from collections import Counter
from contextlib import ExitStack

import confluent_kafka
import pytest
from aiokafka import TopicPartition

from ebbtide.cli.main import main
from ebbtide.offline.files import read_log
from ebbtide.runtime.fetched import Bookmark
from ebbtide.streams.kafka.clients import reader
from ebbtide.streams.kafka.metadata import describe_topics
from ebbtide.streams.kafka.tail import Tail
from tests.chaos.kafka import delete_group
from tests.support import Topics, Worker, changed, fresh_settings, wait_for, write_config

LONG_AGO = time.time() - 36_000
KEPT, LOST, LATER = range(5), range(100, 120), range(200, 225)


def messages(chats):
    return [{"conversation_id": chat, "timestamp": LONG_AGO, "sender": "agent"} for chat in chats]


def closes(topics, chats):
    """How often each chat was closed, once all of these have been."""
    signals = topics.collect("closures", lambda it: {int(one["conversation_id"]) for one in it} >= set(chats))
    return Counter(int(it["conversation_id"]) for it in signals)


def logged_losses(worker):
    lines = [json.loads(line) for line in worker.log().splitlines()]
    return [it for it in lines if it["message"].startswith("records were lost") and it["level"] == "error"]


def archive(settings, folder):
    config = write_config(settings, folder / "ebbtide.toml")
    return main(["archive", "--out", str(folder / "archive"), "--config", str(config)])


class PowerCut:
    """Remembers how long some logs are, and later cuts them back to that while the broker is down."""

    def __init__(self, node):
        self.node, self.sizes = node, {}

    def flush(self, topic):
        (segment,) = (self.node.folder / "data" / f"{topic}-0").glob("*.log")
        self.sizes[segment] = segment.stat().st_size

    def strike(self, meanwhile=lambda: None):
        self.node.kill()
        meanwhile()
        for segment, size in self.sizes.items():
            os.truncate(segment, size)
        self.node.start()


@pytest.fixture(scope="module")
def aftermath(java_cluster, tmp_path_factory):
    """Two deployments lose the ends of their input and their journal. One's worker runs through it.

    That one also loses its group's offsets. The other's is down until both of its logs have grown
    past the offsets that it had reached.
    """
    cluster, folder = java_cluster(), tmp_path_factory.mktemp("losses")
    cut = PowerCut(cluster.nodes[0])
    with ExitStack() as stack:

        def start(settings, name):
            worker = Worker(settings, folder / name)
            stack.callback(lambda: print(name, worker.log()[-4000:]))
            stack.callback(worker.kill)
            return worker

        both = {name: fresh_settings(cluster.bootstrap, partitions=1) for name in ("running", "down")}
        workers = {name: start(settings, name) for name, settings in both.items()}
        for settings in both.values():
            with Topics(settings) as topics:
                topics.send("messages", messages(KEPT))
                closes(topics, KEPT)
                cut.flush(settings.topic("messages"))
                cut.flush(settings.topic("journal"))
                topics.send("messages", messages(LOST))
                closes(topics, LOST)
        for name, settings in both.items():
            assert archive(settings, folder / name) == 0
        wait_for(lambda: workers["running"].metric("ebbtide_input_lag_records") == 0, "a commit")
        assert workers["down"].stop() == 0
        with Topics(both["down"]) as topics:
            journal_length = len(topics.raw("journal"))

        def pause_once_intake_has_failed():
            wait_for(lambda: workers["running"].metric("ebbtide_restarts_total", part="intake"), "a restart")
            workers["running"].process.send_signal(signal.SIGSTOP)

        cut.strike(pause_once_intake_has_failed)
        topics = {name: stack.enter_context(Topics(settings)) for name, settings in both.items()}
        delete_group(topics["running"], "intake")
        workers["running"].process.send_signal(signal.SIGCONT)
        topics["down"].send("journal", [b'{"format": 1}'] * journal_length)
        for it in topics.values():
            it.send("messages", messages(LATER))
        workers["down"] = start(both["down"], "up-again")
        yield {name: (workers[name], topics[name], folder / name) for name in both}


@pytest.mark.parametrize("name", ["running", "down"])
def test_after_a_truncation_all_that_is_sent_counts_once_and_the_loss_is_reported(aftermath, name):
    worker, topics, _ = aftermath[name]
    assert closes(topics, LATER) == Counter([*KEPT, *LOST, *LATER])
    lost = {topic: topics.settings.topic(topic) for topic in ("messages", "journal")}
    assert worker.metric("ebbtide_lost_records_total", topic=lost["messages"], cause="truncation") == len(
        LOST
    )
    assert worker.metric("ebbtide_lost_records_total", topic=lost["journal"], cause="truncation") > 0
    assert {(it["topic"], it["cause"]) for it in logged_losses(worker)} == {
        (topic, "truncation") for topic in lost.values()
    }
    worker.wait_until_ready()


@pytest.mark.parametrize("name", ["running", "down"])
def test_the_archive_reports_a_truncation_and_takes_all_that_follows_once(aftermath, name, capsys):
    _, topics, folder = aftermath[name]
    closes(topics, LATER)
    assert archive(topics.settings, folder) == 4
    assert "the log was truncated" in capsys.readouterr().err
    assert archive(topics.settings, folder) == 0
    archived = read_log(folder / "archive").messages["conversation_id"].to_pylist()
    assert sorted(map(int, archived)) == [*KEPT, *LOST, *LATER]


@pytest.mark.slow_broker
def test_reading_a_truncated_input_again_from_its_start_counts_nothing_twice(aftermath, start_worker):
    worker, topics, _ = aftermath["down"]
    closes(topics, LATER)
    assert worker.stop() == 0
    group = topics.settings.topic("intake")
    topics.admin.delete_consumer_groups([group])[group].result()
    topics.send("messages", messages([999]))
    successor = start_worker(topics.settings)
    closes(topics, [999])
    assert wait_for(lambda: successor.metric("ebbtide_events_total"), "the count") == 1


@pytest.mark.slow_broker
def test_a_reader_that_finds_a_log_regrown_goes_back_to_where_it_was_cut(java_cluster):
    cluster = java_cluster()
    settings, cut = fresh_settings(cluster.bootstrap), PowerCut(cluster.nodes[0])
    regrown = {"past": LATER, "level": LATER[: len(LOST)], "short": LATER[:3], "untouched": LATER}
    places = {name: TopicPartition(settings.topic(name), 0) for name in regrown}

    def send(name, chats):
        with Topics(settings) as topics:
            topics.create(name, 1)
            topics.send(name, [b"%d" % chat for chat in chats])

    async def read_until(tail, read, wanted):
        async with asyncio.timeout(60):
            while any(len(read[place.topic]) < wanted[name] for name, place in places.items()):
                for place, records in (await tail.fetch(200, 100)).items():
                    read[place.topic] += [int(it.value) for it in records]
                if len(read[places["past"].topic]) == wanted["past"]:  # so that a fetch finds that one
                    await tail.check_topics()

    async def run():
        read = {place.topic: [] for place in places.values()}
        async with reader(settings, auto_offset_reset="none") as consumer:
            tail = Tail(consumer, await describe_topics(consumer, read))
            await tail.start(dict.fromkeys(places.values()))
            await read_until(tail, read, dict.fromkeys(places, len(KEPT) + len(LOST)))
            consumer.pause(*places.values())
            cut.strike()
            for name, chats in regrown.items():
                send(name, chats)
            consumer.resume(*places.values())
            await read_until(
                tail, read, {name: len(KEPT) + len(LOST) + len(it) for name, it in regrown.items()}
            )
        return read, tail.take_losses()

    for name in regrown:
        send(name, KEPT)
        if name != "untouched":
            cut.flush(settings.topic(name))
        send(name, LOST)
    read, losses = asyncio.run(run())
    assert read == {settings.topic(name): [*KEPT, *LOST, *chats] for name, chats in regrown.items()}
    assert sorted((it.partition, it.cause, it.offsets) for it in losses) == [
        (places[name], "truncation", range(5, 25)) for name in ("level", "past", "short")
    ]


def test_records_deleted_unread_under_a_running_worker_are_logged_and_counted(settings, topics, start_worker):
    worker = start_worker(changed(settings, partitions=1, session_timeout_seconds=60))
    name = settings.topic("messages")
    worker.process.send_signal(signal.SIGSTOP)
    time.sleep(1)  # the fetch that was under way must be answered before there is anything to fetch
    topics.send("messages", messages(range(1000, 1200)))
    (deletion,) = topics.admin.delete_records([confluent_kafka.TopicPartition(name, 0, 200)]).values()
    deletion.result()
    topics.send("messages", messages(LATER))
    worker.process.send_signal(signal.SIGCONT)
    assert closes(topics, LATER) == Counter(LATER)
    assert worker.metric("ebbtide_lost_records_total", topic=name, cause="retention") == 200
    assert [(it["topic"], it["count"]) for it in logged_losses(worker)] == [(name, 200)]


def test_a_log_that_was_overwritten_under_the_same_epoch_is_told_by_its_timestamps(settings, topics):
    """The bookmark is what a reader would hold had offset 7 been dated 5000, before a truncation."""
    place = TopicPartition(settings.topic("some"), 0)
    topics.create("some", 1)
    for timestamp in (1000, 9000):
        topics.send("some", [b"x"] * 5, timestamp=int(1000 * LONG_AGO) + timestamp)

    async def start_after(timestamp):
        async with reader(settings, auto_offset_reset="none") as consumer:
            tail = Tail(consumer, await describe_topics(consumer, [place.topic]))
            await tail.start({place: Bookmark(8, 7, 0, int(1000 * LONG_AGO) + timestamp)})
            records = (await tail.fetch(60_000, 100))[place]
            return records[0].offset, [(it.offsets, it.reused_epoch) for it in tail.take_losses()]

    assert asyncio.run(start_after(9000)) == (8, [])
    assert asyncio.run(start_after(5000)) == (5, [(range(5, 8), 0)])
