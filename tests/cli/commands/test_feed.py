import asyncio
import json
import time

import pytest

from ebbtide.cli.demo.local_kafka import free_port
from ebbtide.cli.main import main
from ebbtide.engine.events import Message
from ebbtide.engine.inputs.decoding import validate
from ebbtide.engine.inputs.times import parse_time
from ebbtide.models import BUILT_IN, EbbtideError
from ebbtide.offline.log import events_of
from ebbtide.offline.traffic import simulate_centre
from ebbtide.runtime.intake import InputDecoder
from ebbtide.streams.kafka import delivery
from ebbtide.streams.kafka.reading import read_topics
from ebbtide.streams.settings import Settings
from ebbtide.streams.tools.feed import publish
from tests.support import changed

LOG = """conversation_id,timestamp,sender,text
c,2024-01-01T00:01:00Z,agent,second of them
c,2024-01-01T00:00:00Z,customer,first one
c,2024-01-01T00:03:00Z,customer,last
"""


@pytest.fixture
def feed(settings, tmp_path):
    def run(*flags, log=LOG):
        (tmp_path / "log.csv").write_text(log)
        place = ["--bootstrap", settings.bootstrap, "--prefix", settings.prefix]
        return main(["feed", str(tmp_path / "log.csv"), *place, *flags])

    return run


def times(topics):
    return [parse_time(record["timestamp"]) for record in topics.read("messages")]


def test_events_go_in_time_order_as_they_are_but_without_text(feed, topics):
    assert feed() == 0
    assert times(topics) == [1704067200, 1704067260, 1704067380]
    assert [(record["words"], "text" in record) for record in topics.read("messages")] == [
        (2, False),
        (3, False),
        (1, False),
    ]


def test_shifted_the_last_event_is_now(feed, topics):
    before = time.time()
    assert feed("--shift-to-now") == 0
    after, (first, second, last) = time.time(), times(topics)
    assert before <= last <= after
    assert (second - first, last - first) == pytest.approx((60, 180), abs=1e-5)


def test_live_no_event_is_sent_before_it_is_due(feed, topics):
    before = time.time()
    assert feed("--live", "--speed=120") == 0
    first, second, last = times(topics)
    assert before <= first
    assert (second - first, last - first) == pytest.approx((0.5, 1.5), abs=1e-5)
    for record, due in zip(topics.raw("messages"), (first, second, last), strict=True):
        assert record.timestamp()[1] / 1000 > due - 0.01


def test_a_bad_row_stops_it_before_anything_is_sent(feed, topics, capsys):
    assert feed(log=LOG + "c,soon,agent,hello\n") == 2
    assert "row 5" in capsys.readouterr().err
    assert not topics.partitions("messages")


@pytest.mark.parametrize("flags", [["--speed=2"], ["--live", "--speed=0"], ["--live", "--speed=nan"]])
def test_a_speed_must_make_sense(feed, flags, capsys):
    assert feed(*flags) == 2
    assert "--speed" in capsys.readouterr().err


def test_simulate_publishes_every_event(settings, topics):
    place = ["--bootstrap", settings.bootstrap, "--prefix", settings.prefix]
    assert main(["simulate", "--conversations=500", *place]) == 0
    sent = [
        validate(kind, it) for kind in ("messages", "assignments", "presence") for it in topics.read(kind)
    ]
    made = events_of(simulate_centre(BUILT_IN["paper-sysbhp"], 500, 0))
    assert sorted(map(json.dumps, sent)) == sorted(map(json.dumps, made))


def test_simulate_into_files_ignores_a_broker_in_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("EBBTIDE_BOOTSTRAP", f"127.0.0.1:{free_port()}")
    assert main(["simulate", "--conversations=5", f"--out={tmp_path}"]) == 0


def test_a_record_that_the_broker_refuses_is_an_error(settings, topics):
    topics.create("messages", config={"max.message.bytes": "100"})
    with pytest.raises(EbbtideError, match=r"confirmed the first 0 records.*MessageSizeTooLarge"):
        asyncio.run(publish(settings, [Message("c" * 200, 0, "customer")]))


def test_what_is_fed_to_a_mapped_topic_is_read_without_the_mapping(settings):
    mapped = changed(settings, sources=[{"kind": "messages", "fields": {"timestamp": "ts"}}])
    asyncio.run(publish(mapped, [message := Message("c", 5.0, "customer")]))
    (record,) = asyncio.run(read_topics(mapped, [topic := mapped.topic("messages")]))[topic]
    assert InputDecoder(mapped).decode(topic, record.value, time.time()).events == [message]


def test_a_broker_that_dies_midway_is_an_error_and_not_a_hang(java_cluster, monkeypatch):
    cluster = java_cluster()

    def events():
        yield Message("c", 0, "customer")
        yield Message("c", 1, "agent")
        cluster.nodes[0].kill()
        monkeypatch.setattr(delivery, "CONFIRM_SECONDS", 0.5)

    with pytest.raises(EbbtideError, match=r"confirmed the first [01] records"):
        asyncio.run(publish(Settings(bootstrap=cluster.bootstrap), events(), now_is=0))
