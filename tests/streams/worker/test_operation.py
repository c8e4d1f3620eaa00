"""What an operator sees of a worker process: its port, its log, and how it starts and ends."""

import base64
import json
import socket
import time

import pytest

from ebbtide.cli.demo.local_kafka import free_port
from ebbtide.engine.inputs.times import parse_time
from ebbtide.runtime import health
from ebbtide.streams.settings import Settings
from tests.support import PATIENCE_SECONDS, Topics, Worker, changed, fresh_settings, wait_for

SECRET = "my card is 4111-1111"
OUR_TOPICS = ("journal", "state", "status", "closures", "scores", "residuals")


def message(chat, ago=36_000, **fields):
    return {
        "conversation_id": chat,
        "timestamp": time.time() - ago,
        "sender": "agent",
        "text": SECRET,
    } | fields


REFUSED = {
    "sender": message("x", sender=SECRET),
    "timestamp": message("x", timestamp=SECRET),
    "clock skew": message("x", ago=-365 * 86_400),
    "UTF-8": b'{"text": "\xff %s"}' % SECRET.encode(),
    "NaN": json.dumps(message("x", words=float("nan"))).encode(),
    "nesting": json.dumps(message("x", deep="HERE")).replace('"HERE"', "[" * 40 + "]" * 40).encode(),
    "256 characters": message(SECRET * 20),
    "record size": message("x", text=SECRET * 45_000),
    "not valid JSON": b"",
}


@pytest.fixture(scope="module")
def shift(kafka, tmp_path_factory):
    """A worker that has met good, late, repeated and bad records."""
    settings = fresh_settings(kafka, partitions=2, log_level="debug", model="paper-bhp", lateness_seconds=0.5)
    worker = Worker(settings, tmp_path_factory.mktemp("operation") / "worker")
    try:
        with Topics(settings) as topics:
            worker.wait_until_ready()
            again = message("old", id="1", agent_id="A")
            records = [*REFUSED.values(), again, again, None, message("new", ago=-200, agent_id="A")]
            topics.send("messages", records, partition=1, key=b"k")
            topics.collect("closures", 1)
            wait_for(lambda: worker.metric("ebbtide_events_total") == 3, "the last record")
            yield worker, topics
    finally:
        worker.kill()
        print(worker.log()[-5000:])


def test_metrics_count_what_happened(shift):
    worker, _ = shift
    wait_for(lambda: worker.metric("ebbtide_signals_total"), "the signal to be counted")
    for name, labels, value in [
        ("events_total", {"kind": "messages"}, 3),
        ("signals_total", {"kind": "close"}, 1),
        ("signals_total", {}, 1),
        ("late_events_total", {}, 1),
        ("duplicate_events_total", {}, 1),
        ("dead_letters_total", {}, len(REFUSED)),
        ("skipped_records_total", {"reason": "tombstone"}, 1),
        ("open_conversations", {"pool": "default"}, 2),
        ("model_info", {"pool": "default", "model": "paper-bhp", "rule": "zeta"}, 1),
    ]:
        assert worker.metric(f"ebbtide_{name}", **labels) == value, name


def test_progress_follows_the_clock_while_the_inputs_are_idle(shift):
    worker, _ = shift
    now = time.time()
    for partition in "01":
        wait_for(lambda: worker.metric("ebbtide_progress_timestamp_seconds", partition=partition) > now)  # noqa: B023
    wait_for(lambda: "ebbtide_input_lag_records{" in worker.get("/metrics")[1], "the lag to be known")
    wait_for(lambda: worker.metric("ebbtide_input_lag_records") == 0, "the lag to be 0")
    assert [worker.get(path)[0] for path in ("/live", "/ready", "/table/")] == [200, 200, 404]


def test_a_dead_letter_has_the_cause_the_position_and_the_bytes(shift):
    _, topics = shift
    letters, originals = topics.read("dead-letters"), topics.raw("messages")
    assert len(letters) == len(REFUSED)
    for cause, letter, original in zip(REFUSED, letters, originals, strict=False):
        assert cause in letter["cause"]
        assert (letter["topic"], letter["partition"]) == (original.topic(), 1)
        assert letter["offset"] == original.offset()
        assert base64.b64decode(letter["value_base64"]) == original.value()


def test_text_is_in_no_log_page_cause_or_topic_but_the_dead_letters(shift):
    worker, topics = shift
    stored = b"".join(it.value() or b"" for name in OUR_TOPICS for it in topics.raw(name)).decode("latin-1")
    causes = "".join(letter["cause"] for letter in topics.read("dead-letters"))
    assert "4111-" not in stored + causes + worker.log() + worker.get("/metrics")[1]
    lines = [json.loads(line) for line in worker.log().splitlines()]
    assert all(parse_time(line["at"]) and line["level"] for line in lines)
    assert {"assigned", "recovered", "refused records"} <= {line["message"] for line in lines}


def test_without_an_input_topic_it_is_live_but_not_ready_and_then_it_stops_cleanly(
    settings, topics, start_worker
):
    worker = start_worker(changed(settings, partitions=1))
    name = settings.topic("presence")
    topics.admin.delete_topics([name])[name].result()
    wait_for(lambda: f"{name} is gone" in worker.get("/ready")[1], "readiness to name the topic")
    assert (worker.get("/ready")[0], worker.get("/live")[0]) == (503, 200)
    topics.create("presence", 1)
    worker.wait_until_ready()

    earlier = len(worker.log().splitlines())
    assert worker.stop() == 0
    ending = [json.loads(line) for line in worker.log().splitlines()[earlier:]]
    assert ending[-1]["message"] == "stopped"
    assert [line for line in ending if line["level"] == "error"] == []
    group = settings.topic("worker")
    assert topics.admin.describe_consumer_groups([group])[group].result().members == []


def test_a_missing_broker_ends_the_worker_with_one_line(start_worker):
    with socket.socket() as nobody_listens:
        nobody_listens.bind(("127.0.0.1", free_port()))
        address = "{}:{}".format(*nobody_listens.getsockname())
        worker = start_worker(Settings(bootstrap=address), wait=False)
        assert worker.process.wait(PATIENCE_SECONDS) == 2
    assert f"no Kafka broker answers at {address}" in worker.log().splitlines()[-1]
    assert "Traceback" not in worker.log()


def test_a_part_that_gets_nothing_done_is_first_not_ready_and_then_not_live(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(
        health, "time", type("Clock", (), {"time": lambda: now[0], "monotonic": lambda: now[0]})
    )
    state = health.Health()
    assert state.why_not_ready({}) == ["waiting for partitions"]
    state.expect(["intake"])
    assert state.why_not_ready({}) == ["intake: starting"]
    state.note_success("intake")
    assert state.why_not_ready({0: 0.0}) == []
    now[0] += health.READY_SECONDS + 1
    assert state.why_not_ready({0: 0.0}) == ["intake: stalled", "engine-0: behind its inputs"]
    assert state.why_not_live() == []
    now[0] += health.LIVE_SECONDS
    assert state.why_not_live() == ["intake: stuck"]
    state.note_failure("intake", "no broker")
    assert (state.why_not_live(), state.why_not_ready({})) == ([], ["intake: no broker"])
