"""Routing on both backends: the cases from the field, and picks that outlive their process."""

import asyncio
import json
import signal
import threading
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from ebbtide.cli.demo.local_kafka import free_port
from ebbtide.engine.inputs.times import parse_time
from ebbtide.local.database import Database
from ebbtide.models.errors import EbbtideError
from ebbtide.streams import Settings
from ebbtide.streams.kafka.topics import ensure_picks_topic
from tests.routing_records import score, status
from tests.runtime.deployments import OneProcess, OnKafka, answered, message, move, online
from tests.support import ROOT, changed, fresh_settings, wait_for

pytestmark = pytest.mark.slow

SETTINGS = {
    "pick_gap_seconds": 60,
    "overrides": [{"queue": "email", "weight": 0.25}, {"pool": "ranked", "queue": "urgent", "priority": 1}],
    "rule": {"timeout_seconds": 3600},
    "lateness_seconds": 0,
    "silence_expected_messages": 0,
    "session_timeout_seconds": 2,
    "partitions": 1,
}
LONG_PICKS = "--pick-seconds", "600"


@pytest.fixture(scope="module", params=["sqlite", pytest.param("kafka", marks=pytest.mark.kafka)])
def ebbtide(request, tmp_path_factory):
    is_kafka = request.param == "kafka"
    settings = changed(
        fresh_settings(request.getfixturevalue("kafka")) if is_kafka else Settings(), **SETTINGS
    )
    with (OnKafka if is_kafka else OneProcess)(settings, tmp_path_factory.mktemp(request.param)) as it:
        yield it.start(*LONG_PICKS)


def ask(ebbtide, path, pool, **body):
    _, answer = ebbtide.request(path, {"pool": pool, **body})
    return answer.get("error") or (answer["conversation_id"], answer["agent_id"], answer["state"])


def play(ebbtide, pool, records):
    """Returns once the router has heard of them, which a customer who comes after them shows."""
    ebbtide.post([it | {"pool": pool} for it in records])
    ebbtide.conversation(
        next(it for it in reversed(records) if "conversation_id" in it)["conversation_id"], f"?pool={pool}"
    )
    after = uuid.uuid4().hex
    ebbtide.post([online("probe", pool=after), message("probe", "customer", pool=after)])
    wait_for(lambda: ebbtide.request("/next", {"pool": after, "agent_id": "probe"})[0] == 200, "the queue")


def case(name):
    """Its events, with the last one dated now."""
    lines = (ROOT / "tests/service/cases" / f"{name}.jsonl").read_text().splitlines()
    records = [json.loads(line) for line in lines]
    shift = time.time() - parse_time(records[-1]["timestamp"])
    return [it | {"timestamp": parse_time(it["timestamp"]) + shift} for it in records]


@pytest.mark.parametrize(
    ("name", "queue", "agents"),
    [
        ("ignoring-agent", None, ["omar"] * 2),
        ("pick-gap", None, ["ida", "omar"]),
        ("queue-weight", "chat", ["ida"]),
    ],
)
def test_the_cases_that_ask_for_an_agent(ebbtide, name, queue, agents):
    play(ebbtide, name, case(name))
    assert [
        ask(ebbtide, "/route", name, conversation_id=n, queue=queue)[1] for n in range(len(agents))
    ] == agents


@pytest.mark.parametrize(("pool", "first"), [("plain", "c2"), ("ranked", "c4")])
def test_the_case_that_asks_for_a_chat(ebbtide, pool, first):
    play(ebbtide, pool, case("next-waiting"))
    assert [ask(ebbtide, "/next", pool, agent_id="ida") for _ in range(2)] == [
        (first, "ida", "picked"),
        "no_room",
    ]


def test_a_waiting_chat_has_its_weight_though_its_queue_is_left_out(ebbtide):
    play(
        ebbtide,
        "light",
        [online("A", capacity=1), *(message(f"e{n}", "customer", queue="email") for n in range(5))],
    )
    answers = [ask(ebbtide, "/route", "light", conversation_id=f"e{n}") for n in range(5)]
    assert [it == "no_room" for it in answers] == [False] * 4 + [True]


def test_picks_outlive_a_kill_and_those_that_ended_do_not(ebbtide):
    def route(name):
        return ask(ebbtide, "/route", "kill", conversation_id=name)

    play(ebbtide, "kill", [*(online(it, capacity=2) for it in "AB"), message("asked", "customer")])
    picks = {name: route(name)[1] for name in ("kept", "released", "closed")}
    (idler,) = [it for it, held in Counter(picks.values()).items() if held == 1]
    assert ask(ebbtide, "/next", "kill", agent_id=idler)[0] == "asked"
    ebbtide.post(move("closed", "assigned", agent_id=picks["closed"], pool="kill"))
    wait_for(lambda: route("closed")[2] == "assigned", "the confirmation")
    time.sleep(2.5)  # the end of a pick is stored within a second or two
    ebbtide.post(move("closed", "closed", pool="kill"))
    ebbtide.conversation("closed", "?pool=kill", phase="closed")
    assert ebbtide.request("/release", {"conversation_id": "released", "pool": "kill"})[1] == {
        "released": True
    }

    ebbtide.restart_service(*LONG_PICKS)
    assert route("kept") == ("kept", picks["kept"], "repeated")
    assert route("asked") == ("asked", idler, "repeated")
    assert sorted(route(n)[1] for n in range(2)) == sorted([picks["released"], picks["closed"]])
    assert route("one too many") == "no_room"


def test_an_erased_customer_leaves_the_line(ebbtide):
    play(ebbtide, "erase", [online("A"), message("gone", "customer", 1, customer_id="4711")])
    assert ebbtide.command("erase", "--customer", "4711") == 0
    wait_for(lambda: ebbtide.request("/conversations/gone?pool=erase")[0] == 404, "the erasure")
    play(ebbtide, "erase", [message("stays", "customer")])
    assert ask(ebbtide, "/next", "erase", agent_id="A")[0] == "stays"


def test_activity_fills_the_seats_of_quiet_chats_up_to_the_hard_limit(ebbtide):
    """It comes last, since it leaves the service with other flags."""
    ebbtide.restart_service("--policy", "activity", "--quiet-after", "5m", "--quiet-weight", "0")
    records = []
    for agent, silences in {"quiet": (400, 400, 400), "busy": (100,)}.items():
        records.append(online(agent, 900, capacity=2))
        for number, ago in enumerate(silences):
            records += [
                move(name := f"{agent}{number}", "assigned", 500, agent_id=agent),
                *answered(name, ago),
            ]
    play(ebbtide, "activity", records)
    picks = [ebbtide.request("/route", {"conversation_id": n, "pool": "activity"})[1] for n in range(3)]
    assert [(it.get("agent_id"), it.get("policy")) for it in picks] == [
        ("quiet", "activity"),
        ("busy", "activity"),
        (None, None),
    ]


def test_stored_picks_are_deleted_once_they_expire_by_the_present_setting(tmp_path):
    def stored():
        with closing(Database(ebbtide.data)) as database:
            return database.table("picks")

    with OneProcess(Settings(), tmp_path) as ebbtide:
        play(ebbtide.start(*LONG_PICKS), "old", [message("c1", "customer")])
        assert len(stored()) == 1
        ebbtide.restart_service("--pick-seconds", "1")
        wait_for(lambda: not stored(), "the deletion", 30)


def test_a_pick_does_not_expire_while_nothing_can_confirm_it(tmp_path):
    with OneProcess(Settings(), tmp_path) as ebbtide:
        play(
            ebbtide.start("--pick-seconds", "3"), "down", [online("A", capacity=1), message("c1", "customer")]
        )
        assert ask(ebbtide, "/route", "down", conversation_id="c1") == ("c1", "A", "picked")
        ebbtide.kill()
        time.sleep(3)
        assert ask(ebbtide.start(), "/route", "down", conversation_id="c2") == "no_room"


@pytest.mark.parametrize(
    ("partitions", "policy", "cause"), [(2, "delete", "must have one"), (1, "compact", "loses picks")]
)
def test_a_topic_that_would_lose_picks_is_refused(settings, topics, partitions, policy, cause):
    topics.create("picks", partitions, {"cleanup.policy": policy})
    with pytest.raises(EbbtideError, match=cause):
        asyncio.run(ensure_picks_topic(settings))


def test_a_lone_owner_that_wakes_reads_the_scores_before_it_picks(settings, topics, tmp_path):
    topics.send("scores", [score("A", at=time.time(), capacity=1)], partition=0)
    with OnKafka(settings, tmp_path) as ebbtide, ThreadPoolExecutor(1) as threads:
        ebbtide.launch("serve", "--port", ebbtide.port, "--pick-seconds", 2)
        assert ebbtide.wait_until_ready().request("/owner")[0] == 200
        assert ask(ebbtide, "/route", None, conversation_id="c1") == ("c1", "A", "picked")
        ebbtide.processes[0].send_signal(signal.SIGSTOP)
        asking = threads.submit(ask, ebbtide, "/route", None, conversation_id="c2")
        time.sleep(4)
        topics.send("scores", [score("A", ["c1"], at=time.time(), capacity=1, version=2)], partition=0)
        ebbtide.processes[0].send_signal(signal.SIGCONT)
        assert asking.result() == "no_room"


def test_two_serves_give_no_seat_twice_through_kills_and_a_freeze(settings, topics, tmp_path):
    answers, stop = [], threading.Event()
    topics.send("scores", [score(it, at=time.time(), capacity=1000) for it in "ABCD"])
    topics.send("status", [status(time.time())])
    ports, serves = [free_port(), free_port()], {}

    def launch(port):
        ebbtide.launch("serve", "--port", port, *LONG_PICKS)
        serves[port] = ebbtide.processes[-1]

    def route(name, port):
        code, answer = ebbtide.request("/route", {"conversation_id": name}, port=port)
        return answer if code == 200 else None

    def keep_asking(port):
        while not stop.wait(0.03):
            # The same names go to both processes, so two owners would differ over them.
            if answer := route(len(answers), port):
                answers.append(answer)

    def says(port, reason):
        return reason in str(ebbtide.request("/owner", port=port))

    def hand_over(fault):
        """Returns the port of the one that was the owner."""
        standby = wait_for(lambda: next((it for it in ports if says(it, "stands by")), None), "a standby")
        (owner,) = set(ports) - {standby}
        assert ebbtide.request("/route", {"conversation_id": "x"}, port=standby)[1]["error"] == "standby"
        assert [ebbtide.request(it, port=standby)[0] for it in ("/dashboard/state", "/ready")] == [200, 200]
        before = len(answers)
        wait_for(lambda: len(answers) > before + 10, "picks")
        serves[owner].send_signal(fault)
        wait_for(lambda: says(standby, "'ok': True"), "the takeover", 15)
        before = len(answers)
        wait_for(lambda: len(answers) > before + 10, "the new owner's picks")
        return owner

    with (
        OnKafka(changed(settings, session_timeout_seconds=2), tmp_path) as ebbtide,
        ThreadPoolExecutor(4) as threads,
    ):
        try:
            for port in ports:
                launch(port)
            asking = [threads.submit(keep_asking, port) for port in ports * 2]
            launch(hand_over(signal.SIGKILL))
            serves[hand_over(signal.SIGSTOP)].send_signal(signal.SIGCONT)
            (survivor,) = set(ports) - {hand_over(signal.SIGKILL)}
        finally:
            stop.set()
            for process in serves.values():
                process.send_signal(signal.SIGCONT)
        assert [it.result() for it in asking] == [None] * 4

        given = {(it["conversation_id"], it["agent_id"]) for it in answers}
        assert len(given) == len(dict(given)) > 50, "a conversation was promised to two agents"
        seats_given = [(it["agent_id"], it["concurrency"]) for it in answers if it["state"] == "picked"]
        assert len(set(seats_given)) == len(seats_given), "an agent's seat was given twice"
        again = threads.map(lambda name: route(name, survivor), dict(given))
        assert {(it["conversation_id"], it["agent_id"]) for it in again if it["state"] == "repeated"} == given
