"""`ebbtide serve`, the follower and the example, on a real broker."""

import asyncio
import json
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import confluent_kafka
import pytest

from ebbtide.cli.demo.local_kafka import free_port
from ebbtide.cli.main import main
from ebbtide.streams import routing_follower
from ebbtide.streams.routing import RoutingClient
from ebbtide.streams.routing_follower import follow
from tests.routing_records import score, status
from tests.support import DIRECT, EBBTIDE, PATIENCE_SECONDS, ROOT, Topics, wait_for


@contextmanager
def serving(settings):
    """Yields a function that posts to /route."""
    kafka = "--bootstrap", settings.bootstrap, "--prefix", settings.prefix
    command = [*EBBTIDE, "serve", *kafka, "--port", "0", "--pick-seconds", "600", "--stale-seconds", "600"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:

        def route(conversation, **fields):
            body = json.dumps({"conversation_id": conversation, **fields}).encode()
            try:
                with DIRECT.open(url, body) as response:
                    return json.load(response)
            except urllib.error.HTTPError as error:
                return json.load(error) | {"status": error.code}

        try:
            url = process.stdout.readline().split()[-1] + "/route"
            yield route
        finally:
            process.terminate()
        assert process.wait(PATIENCE_SECONDS) == 0


async def until(condition):
    async with asyncio.timeout(PATIENCE_SECONDS):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.05)


def test_serve_reads_the_whole_backlog_first_and_falls_back_without_a_worker(settings, topics):
    topics.send("scores", [b"not json", b"[]", None, {"agent_id": "broken"}])
    topics.send("scores", (score("A", version=version) for version in range(5000)), partition=0)
    topics.send("scores", [score("A", version=5000, status="offline"), score("B", 3)], partition=0)
    with serving(settings) as route:
        first = route("c1")
        assert (first["agent_id"], first["stale"], route("c2")["status"]) == ("B", True, 409)
        assert not topics.partitions("status")
        topics.send("status", [status(time.time())])
        wait_for(lambda: not route("c1")["stale"], "a status topic made later to be read")


def presence(pool, agent, state="online", **fields):
    return {"pool": pool, "agent_id": agent, "timestamp": time.time(), "status": state, **fields}


def assigned(pool, ago=1, **counts):
    event = {"pool": pool, "timestamp": time.time() - ago, "action": "assigned"}
    chats = [(agent, f"{agent}{n}") for agent, count in counts.items() for n in range(count)]
    return [event | {"agent_id": agent, "conversation_id": chat} for agent, chat in chats]


def at_once(route, count, **fields):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(partial(route, **fields), range(count)))


def send_small_centres(topics):
    """Each is a pool. In the last two, the agents are known from assignments alone."""
    agents = [presence("default", agent, capacity=4) for agent in "ABC"]
    agents += [presence("uneven", "A", capacity=2), presence("uneven", "B", capacity=6)]
    agents += [presence("left", "A", timestamp=time.time() - 1), presence("left", "A", "offline")]
    agents += [presence("left", "B", capacity=1)]
    agents += [presence("empty", agent) for agent in "ABC"]
    held = assigned("uneven", A=2, B=3) + assigned("empty", B=2, C=1) + assigned("unannounced", A=9, B=7)
    held += assigned("tied", 3000, A=1) + assigned("tied", 2000, B=1)
    spoken = {"pool": "tied", "sender": "customer"}
    ages = {"A0": 1, "B0": 1900}
    messages = [spoken | {"conversation_id": chat, "timestamp": time.time() - ages[chat]} for chat in ages]
    topics.send("presence", agents)
    topics.send("assignments", held)
    topics.send("messages", messages)

    def all_scored(scores):
        latest = {(each["pool"], each["agent_id"]): each for each in scores}
        chats = [chat for each in latest.values() for chat in each["conversations"]]
        return (
            (len(latest), len(chats)) == (14, len(held))
            and latest["left", "A"]["status"] == "offline"
            and (latest["uneven", "A"]["capacity"], latest["uneven", "B"]["capacity"]) == (2, 6)
            and sum(chat["last_message_at"] is not None for chat in chats) == len(messages)
        )

    topics.collect("scores", all_scored)


def test_serve_routes_concurrent_requests_on_a_workers_scores(settings, topics, start_worker):
    start_worker(settings)
    send_small_centres(topics)
    with serving(settings) as route:

        def spread(count, pool):
            return Counter(
                answer.get("agent_id") or answer["status"] for answer in at_once(route, count, pool=pool)
            )

        wait_for(lambda: not route("A0", pool="tied")["stale"], "the worker's status")
        assert spread(1, "tied") == {"B": 1}, "A has waited longer for a chat, but is the busier"
        assert spread(4, "uneven") == {"B": 3, 409: 1}
        assert spread(3, "left") == {"B": 1, 409: 2}
        assert spread(1, "empty") == {"A": 1}
        assert spread(5, "unannounced") == {"A": 1, "B": 3, 409: 1}
        assert spread(13, "default") == {"A": 4, "B": 4, "C": 4, 409: 1}

        seated = [answer for answer in at_once(route, 13) if "agent_id" in answer]
        topics.send(
            "assignments", [pick | {"action": "assigned", "timestamp": time.time()} for pick in seated]
        )
        names = [pick["conversation_id"] for pick in seated]
        wait_for(lambda: all(route(name)["state"] == "assigned" for name in names), "the confirmations")
        topics.send("assignments", [seated[0] | {"action": "closed", "timestamp": time.time()}])
        assert wait_for(lambda: route("next").get("agent_id"), "the freed seat") == seated[0]["agent_id"]
        assert route("one too many")["status"] == 409


def test_the_client_sees_only_committed_scores(settings, topics):
    topics.create("scores")
    producer = confluent_kafka.Producer(topics.config | {"transactional.id": settings.prefix})
    producer.init_transactions(PATIENCE_SECONDS)
    for agent, end in (("kept", producer.commit_transaction), ("aborted", producer.abort_transaction)):
        producer.begin_transaction()
        producer.produce(settings.topic("scores"), json.dumps(score(agent)), partition=0)
        producer.flush(PATIENCE_SECONDS)
        end(PATIENCE_SECONDS)
    assert len(topics.collect("scores", 1)) == 1

    async def seen():
        async with RoutingClient.connect(settings) as client:
            return client.agent_count(), client.route("c").agent_id

    assert asyncio.run(seen()) == (1, "kept")


def test_other_topics_start_from_a_recent_point_and_nothing_comes_twice(settings, topics, monkeypatch):
    monkeypatch.setattr(routing_follower, "RECENT_RECORDS", 3)
    topics.send("closures", ({"n": n} for n in range(10)), partition=0)
    heard = []

    async def listen():
        async with follow(settings, lambda _, record: heard.append(record["n"]), ["closures", "scores"]):
            assert heard == [7, 8, 9]
            await asyncio.to_thread(topics.send, "scores", [{"n": 10}])
            await until(lambda: 10 in heard)
            await asyncio.to_thread(topics.send, "closures", [{"n": 11}], partition=0)
            await until(lambda: 11 in heard)

    asyncio.run(listen())
    assert heard == [7, 8, 9, 10, 11]


def test_a_topic_that_is_made_anew_is_read_from_its_start(settings, topics):
    topics.send("scores", [{"n": "old"}], partition=0)
    heard = []

    async def listen():
        async with follow(settings, lambda _, record: heard.append(record["n"])):
            name = settings.topic("scores")
            topics.admin.delete_topics([name])[name].result()
            wait_for(lambda: not topics.partitions("scores"), "the deletion")
            with Topics(settings) as fresh:
                fresh.send("scores", [{"n": "first"}, {"n": "second"}], partition=0)
            await until(lambda: {"first", "second"} <= set(heard))

    asyncio.run(listen())
    assert heard[0] == "old"


def test_a_failed_follower_ends_the_block(settings, topics):
    async def listen():
        async with follow(settings, lambda _, record: record["missing"]):
            await asyncio.to_thread(topics.send, "scores", [{}])
            await asyncio.sleep(PATIENCE_SECONDS)

    with pytest.raises(KeyError, match="missing"):
        asyncio.run(listen())


def test_the_example_routes_and_closes_every_conversation(settings, topics, start_worker):
    start_worker(settings, "--timeout", "1", "--lateness", "0.5")
    example = [sys.executable, ROOT / "examples" / "route_and_close.py"]
    command = [*example, "--bootstrap", settings.bootstrap, "--prefix", settings.prefix]
    output = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE_SECONDS)
    assert output.returncode == 0, output.stderr

    load, most, closed = Counter(), 0, []
    for event in sorted(topics.read("assignments"), key=lambda event: event["timestamp"]):
        load[event["agent_id"]] += 1 if event["action"] == "assigned" else -1
        closed += [event["conversation_id"]] * (event["action"] == "closed")
        most = max(most, *load.values())
    signalled = [signal["conversation_id"] for signal in topics.read("closures") if signal["kind"] == "close"]
    assert (most, len(load), len(closed)) == (2, 2, 6)
    assert sorted(closed) == sorted(signalled)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "no Kafka broker answers at 127.0.0.1:"),
        (["--host", "0.0.0.0"], "needs a token"),
        (["--port", "70000"], "--port must be"),
        (["--pick-seconds", "nan"], "pick_seconds"),
        (["--close-floor", "0.95"], "close_floor"),
    ],
)
def test_serve_names_what_stops_it(flags, cause, capsys, monkeypatch):
    monkeypatch.setattr("ebbtide.cli.commands.serve.log_as_json", lambda _: None)  # it would outlast the test
    monkeypatch.delenv("EBBTIDE_TOKEN", raising=False)
    assert main(["serve", "--bootstrap", f"127.0.0.1:{free_port()}", *flags]) == 2
    assert cause in capsys.readouterr().err
