"""Worker processes on the real clock, against `replay`."""

import asyncio
import math
import time
from collections import defaultdict

import pytest

from ebbtide.cli.main import main
from ebbtide.engine.events import Assignment, Presence
from ebbtide.engine.inputs.decoding import validate
from ebbtide.engine.inputs.times import parse_time
from ebbtide.models import BUILT_IN
from ebbtide.models.model import parse_model
from ebbtide.offline.files import read_log
from ebbtide.offline.log import events_of, log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.traffic.centre import START
from ebbtide.offline.traffic.files import write_traffic
from ebbtide.runtime.journal import read_entry
from ebbtide.streams.tools.feed import publish
from tests.support import SHARED, changed, wait_for


def replayed(log, settings, topic="closures"):
    return [output.record for output in replay(log, settings) if output.topic == topic]


def by_conversation(records):
    grouped = defaultdict(list)
    for record in records:
        grouped[record["conversation_id"]].append(record)
    return grouped


def wait_until_applied(topics, moment):
    def is_past(statuses):
        return any(it["progress"] and parse_time(it["progress"]) > moment for it in statuses)

    topics.collect("status", is_past)


def last_points(residuals):
    points = (record for record in residuals if record["kind"] == "points")
    return {(it["conversation_id"], p["index"]): p["compensator"] for it in points for p in it["points"]}


@pytest.fixture
def history(tmp_path):
    """Real conversations, or simulated ones where the public data sets are not beside the checkout."""
    if (real := SHARED / "data" / "stripe_irc.csv.gz").exists():
        return real
    write_traffic(simulate_centre(BUILT_IN["paper-bhp"], 200, 1), tmp_path / "traffic", "jsonl")
    return tmp_path / "traffic" / "messages.jsonl"


def test_a_fed_history_gives_closures_scores_and_residuals(history, settings, topics, start_worker):
    settings = changed(settings, model="paper-bhp")
    assert main(["feed", str(history), "--bootstrap", settings.bootstrap, "--prefix", settings.prefix]) == 0
    start_worker(settings)
    log = read_log(history)

    # A backlog is read to its end first, so only the silence after the last message is signalled.
    expected = {
        chat: [it | {"backfill": True} for it in signals[-2:]]
        for chat, signals in by_conversation(replayed(log, settings)).items()
    }
    assert len(expected) >= 200
    assert by_conversation(topics.collect("closures", 2 * len(expected))) == expected
    residuals = topics.collect("residuals", lambda records: any(it["kind"] == "fit" for it in records))
    offline = replayed(log, settings, "residuals")
    assert last_points(residuals) == pytest.approx(last_points(offline))
    assert len(last_points(residuals)) == len(log.messages) - len(expected)
    assert {it["conversation_id"] for it in residuals if it["kind"] == "dial"} == expected.keys()
    loads = {score["agent_id"]: score["concurrency"] for score in topics.read("scores")}
    assert loads == {score["agent_id"]: 0 for score in replayed(log, settings, "scores")} != {}
    assert topics.read("dead-letters") == []


def sped_up(model, factor):
    content = model.to_dict() | {"name": "fast"}
    for name in ("alpha", "beta"):
        content[name] = {direction: factor * rate for direction, rate in content[name].items()}
    return parse_model(content)


def arrivals(topics, lateness):
    """Each event, and the time up to which deadlines had fired when it reached the engine."""
    watermark = -math.inf
    for entry in (read_entry(record.value()) for record in topics.raw("journal")):
        yield from ((journalled.event, watermark) for journalled in entry.events)
        if entry.progress:
            watermark = entry.progress.at - lateness


def settled(signal):
    """A revocation does not wait out the lateness, so its `p_done` may miss an assignment under way."""
    return signal | {"p_done": None} if signal["kind"] == "revoked" else signal


def test_live_signals_are_those_of_a_replay_unless_an_event_overtook_the_deadline(
    settings, topics, start_worker
):
    speed, model = 1500, BUILT_IN["paper-sysbhp"]
    fast = {"model": sped_up(model, speed), "lateness_seconds": 0.3, "rule": {"confidence": 0.6}}
    settings = changed(settings, partitions=1, silence_expected_messages=0, **fast)
    traffic = simulate_centre(model, 150, 2, agents=30, arrivals_per_hour=100, close_at_confidence=0.999)
    start_worker(settings)
    events = (event for event in events_of(traffic) if not isinstance(event, Presence))
    asyncio.run(publish(settings, events, now_is=START - speed, speed=speed))
    wait_until_applied(topics, time.time() + 1)

    sent = [validate(kind, record) for kind in ("assignments", "messages") for record in topics.read(kind)]
    expected = by_conversation(replayed(log_of(sent), settings))
    live, excused = by_conversation(topics.read("closures")), set()
    agent_of = {it.conversation_id: it.agent_id for it in sent if isinstance(it, Assignment) and it.agent_id}
    for event, watermark in arrivals(topics, settings.lateness_seconds):
        chat = event.conversation_id
        if event.timestamp < watermark:  # the test itself was held up; an assignment also moves others' K
            moves_load = isinstance(event, Assignment)
            excused |= {chat, *(it for it in agent_of if moves_load and agent_of[it] == agent_of.get(chat))}
        deadlines = (parse_time(it["at"]) for it in expected[chat] if it["kind"] != "revoked")
        if any(watermark <= deadline < event.timestamp for deadline in deadlines):
            excused.add(chat)
    compared = sorted(expected.keys() - excused)
    assert len(compared) >= 15
    for chat in compared:
        assert list(map(settled, live[chat])) == list(map(settled, expected[chat]))


def test_stops_on_a_backlog_lose_repeat_and_contradict_nothing(settings, topics, start_worker):
    """Each conversation goes on after a long silence, at the far end of the backlog. No message has an id."""
    chats, start = range(20_000), int(time.time()) - 20 * 3600

    def turn(sender, after):
        return (
            {"conversation_id": it, "timestamp": start + after + it / 8, "sender": sender} for it in chats
        )

    topics.create("messages", 1)
    topics.send("messages", turn("customer", 0))
    # An open transaction makes sure that the first stop comes in the middle, however fast the worker is.
    barrier = topics.open_transaction("messages", next(turn("agent", 1)))
    topics.send("messages", turn("agent", 7200))

    settings = changed(settings, model="paper-bhp", partitions=1, session_timeout_seconds=4)
    worker = start_worker(settings, wait=False)
    wait_for(lambda: worker.get("/metrics")[0] and worker.metric("ebbtide_events_total"), "a checkpoint")
    assert worker.get("/ready")[0] == 503
    assert worker.stop() == 0
    assert topics.read("closures") == []
    barrier.abort_transaction()
    worker = start_worker(settings, wait=False)
    wait_for(lambda: worker.get("/metrics")[0] and worker.metric("ebbtide_events_total"), "a checkpoint")
    worker.kill()
    start_worker(settings)
    wait_until_applied(topics, time.time())

    pair = [validate("messages", next(turn(*it))) for it in (("customer", 0), ("agent", 7200))]
    (wait,) = (it["idle_seconds"] for it in replayed(log_of(pair), settings) if it["kind"] == "close")
    signals = topics.read("closures")
    assert sorted(int(it["conversation_id"]) for it in signals) == list(chats)
    assert {(it["kind"], it["backfill"]) for it in signals} == {("close", True)}
    assert max(abs(it["idle_seconds"] - wait) for it in signals) < 1e-3
    points = [point["index"] for it in topics.read("residuals") for point in it.get("points", ())]
    assert points == [1] * len(chats)
