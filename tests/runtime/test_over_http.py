"""One suite for both backends: from a posted event to a signal, and the commands that work beside."""

import json
import re
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from ebbtide.engine.events import KIND_OF
from ebbtide.engine.inputs.decoding import record_of
from ebbtide.engine.inputs.times import parse_time
from ebbtide.models import BUILT_IN
from ebbtide.offline.files import read_log
from ebbtide.offline.log import events_of
from ebbtide.offline.traffic import simulate_centre
from ebbtide.streams import Settings
from tests.runtime.deployments import OneProcess, OnKafka, answered, message, move
from tests.support import changed, fresh_settings, wait_for, write_config

SOURCES = [
    {"preset": "chatwoot"},
    {
        "kind": "assignments",
        "where": {"type": "solved"},
        "fields": {"conversation_id": "ticket", "timestamp": "time"},
        "defaults": {"action": "closed"},
    },
]
SETTINGS = {
    "rule": {"timeout_seconds": 600},
    "overrides": [
        {"queue": "trial", "rule": {"shadow": True}},
        {"pool": "busy", "rule": {"confidence": 0.9}},
    ],
    "lateness_seconds": 0,
    "restart_grace_seconds": 0,
    "silence_expected_messages": 0,
    "session_timeout_seconds": 3,
    "partitions": 2,
    "sources": SOURCES,
}


@pytest.fixture(scope="module", params=["sqlite", pytest.param("kafka", marks=pytest.mark.kafka)])
def ebbtide(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "kafka":
        deployment = OnKafka(fresh_settings(request.getfixturevalue("kafka"), **SETTINGS), folder)
    else:
        deployment = OneProcess(Settings(**SETTINGS), folder)
    with deployment:
        yield deployment.start()


def test_a_finished_chat_closes_a_waiting_one_gets_a_reminder_and_both_can_be_looked_up(ebbtide):
    waits = message("waits/é?", "customer", 700, text="Where is my parcel?")
    answer = ebbtide.post([move("done", "assigned", 800, agent_id="ida"), *answered("done", 700), waits])
    assert answer == {"accepted": 4, "ignored": 0, "refused": []}
    state = ebbtide.conversation("done", signal="close", agent_id="ida", phase="open", messages=2)
    assert parse_time(state["closes_at"]) == pytest.approx(parse_time(state["last_message_at"]) + 600)
    ebbtide.conversation(quote("waits/é?", safe=""), signal="reply_owed", reply_owed=True)
    assert (ebbtide.kinds("done"), ebbtide.kinds("waits/é?")) == (["close"], ["reply_owed"])

    ebbtide.post(move("done", "closed"))
    assert ebbtide.conversation("done", phase="closed", closes_at=None)["finished_at"]
    assert ebbtide.request("/conversations/done?pool=other")[0] == 404
    assert ebbtide.request("/conversations/nobody")[1]["error"] == "unknown_conversation"


def test_a_deadline_that_depends_on_load_is_the_one_under_the_agents_load(ebbtide):
    holders = {"alone": "A"} | {f"among-{number}": "B" for number in range(5)}
    at, records = time.time(), []
    for name, agent in holders.items():
        records += [move(name, "assigned", 9, agent_id=agent), message(name, "agent", timestamp=at)]
    ebbtide.post([it | {"pool": "busy"} for it in records])

    def closes_at(name):
        return wait_for(lambda: ebbtide.conversation(name, "?pool=busy", messages=1)["closes_at"])

    wait_for(lambda: closes_at("among-4") > closes_at("alone"), "a later deadline")


def test_each_refused_record_is_named_and_kept_and_the_rest_count(ebbtide, capsys):
    records = [message("kept", "customer"), message("bad", "martian"), 7, {"event": "contact_created"}]
    answer = ebbtide.post("\n".join(map(json.dumps, records)).encode())
    assert (answer["accepted"], [it["index"] for it in answer["refused"]]) == (1, [1, 2])
    assert "sender" in answer["refused"][0]["cause"]
    ebbtide.conversation("kept", messages=1)
    status, body = ebbtide.request("/events", message("bad", "customer", -9999))
    assert (status, body["error"], "clock" in body["message"]) == (400, "refused", True)
    assert ebbtide.request("/events", b"{not json")[0] == 400

    assert ebbtide.command("dead-letters") == 0
    assert "Dead letters: 3" in capsys.readouterr().out


def test_a_dead_letter_is_resent_once_under_mended_settings(ebbtide, capsys, monkeypatch):
    assert ebbtide.request("/events", message("mended", "visitor", words=-1))[0] == 400
    source = {"kind": "messages", "values": {"sender": {"visitor": "customer"}, "words": {"-1": 0}}}
    mended = write_config(changed(ebbtide.settings, sources=[source]), ebbtide.folder / "mended.toml")
    monkeypatch.setattr(ebbtide, "config", mended)
    for _ in range(2):
        assert ebbtide.command("dead-letters", "resend", "--all", "--cause", "words") == 0
    assert capsys.readouterr().out.splitlines() == ["Resent 1 of 1", "Resent 0 of 0"]
    ebbtide.conversation("mended", messages=1, reply_owed=True)


def test_records_are_read_by_a_preset_or_a_mapping(ebbtide):
    webhook = {
        "event": "message_created",
        "id": 1,
        "content": "Hello",
        "created_at": time.time() - 5,
        "message_type": "incoming",
        "conversation": {"id": 77},
    }
    solved = {"type": "solved", "ticket": 77, "time": time.time()}
    assert ebbtide.post([webhook, solved, {"event": "contact_created"}])["ignored"] == 1
    ebbtide.conversation("77", messages=1, phase="closed")
    assert ebbtide.post(solved, f"?topic={ebbtide.settings.topic('messages')}")["accepted"] == 0
    assert ebbtide.request("/events?topic=none", solved)[0] == 400


def test_a_cursor_gives_each_signal_once_in_pages_and_each_conversations_in_order(ebbtide):
    start = ebbtide.get("/signals")["next"]
    names = [f"page-{number}" for number in range(700)]
    ebbtide.post([it for name in names for it in answered(name, 700, pool="pages")])
    wait_for(lambda: len(ebbtide.signals(start)) >= 700, "the closes")
    ebbtide.post([message(name, "customer", pool="pages") for name in names])
    wait_for(lambda: len(ebbtide.signals(start)) >= 1400, "the revocations")
    assert len(ebbtide.get(f"/signals?after={start}")["signals"]) == 1000
    by_name = {}
    for signal in ebbtide.signals(start):
        by_name.setdefault(signal["conversation_id"], []).append(signal["kind"])
    assert by_name == {name: ["close", "revoked"] for name in names}


def last_cursor(ebbtide):
    page = ebbtide.get("/signals")
    while page["signals"]:
        page = ebbtide.get(f"/signals?after={page['next']}")
    return page["next"]


def test_a_reader_that_waits_is_woken_by_a_signal_and_a_wrong_cursor_is_refused(ebbtide):
    cursor = last_cursor(ebbtide)
    assert ebbtide.get(f"/signals?after={cursor}&wait=0.2")["signals"] == []
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(ebbtide.get, f"/signals?after={cursor}&wait=60")
        ebbtide.post(answered("awaited", 599.5))
        assert [it["conversation_id"] for it in waiting.result()["signals"]] == ["awaited"]
    for query in ("after=nonsense", "wait=-1", "wait=nan", f"after={cursor}&shadow=true"):
        assert ebbtide.request(f"/signals?{query}")[0] == 400


def test_withheld_signals_are_read_apart(ebbtide):
    ebbtide.post(answered("withheld", 700, queue="trial"))
    (signal,) = wait_for(lambda: ebbtide.signals(query="&shadow=true"), "a withheld signal")
    assert (signal["conversation_id"], signal["kind"], ebbtide.kinds("withheld")) == ("withheld", "close", [])


def test_routing_the_dashboard_and_the_probes_answer(ebbtide):
    online = {"agent_id": "omar", "timestamp": time.time(), "status": "online", "pool": "desk"}
    ebbtide.post(online | {"kind": "presence"})
    asked = {"conversation_id": "new", "pool": "desk"}
    wait_for(lambda: ebbtide.request("/route", asked)[1].get("agent_id") == "omar", "the score")
    wait_for(lambda: not ebbtide.request("/route", asked)[1]["stale"], "a status")
    assert "omar" in json.dumps(ebbtide.get("/dashboard/state?pool=desk"))
    assert 'ebbtide_posted_records_total{outcome="accepted"}' in ebbtide.get("/metrics")
    assert ebbtide.get("/live")["ok"]
    assert {"/events", "/signals", "/conversations/{id}"} <= ebbtide.get("/openapi.json")["paths"].keys()


def test_a_model_is_published_listed_and_rolled_back(ebbtide, capsys):
    ebbtide.post(answered("modelled", pool="models"))
    assert ebbtide.command("publish", "paper-uhp", "--pool", "models") == 0
    ebbtide.conversation("modelled", "?pool=models", model="paper-uhp")
    ebbtide.post({"kind": "models", "pool": "models", "model": "paper-bhp"})
    ebbtide.conversation("modelled", "?pool=models", model="paper-bhp")
    for label in ("paper-uhp", "paper-sysbhp"):
        assert ebbtide.command("publish", "--rollback", "--pool", "models") == 0
        ebbtide.conversation("modelled", "?pool=models", model=label)
    capsys.readouterr()
    assert ebbtide.command("publish", "--list") == 0
    assert len(capsys.readouterr().out.splitlines()) == 5


def test_what_was_acknowledged_counts_once_through_kill_9_and_is_archived_once_without_text(
    ebbtide, tmp_path
):
    cursor, sent = last_cursor(ebbtide), Counter()
    for turn in range(3):
        names = [f"durable-{number}" for number in range(turn, 20)]
        ebbtide.post(
            [message(name, "agent", 700 - turn, pool="durable", text="Top secret") for name in names]
        )
        sent.update(names)
        if turn == 1:
            ebbtide.kill()
            ebbtide.start()
        assert ebbtide.command("archive", "--out", tmp_path / "archive") == 0
    for name, count in sent.items():
        ebbtide.conversation(name, "?pool=durable", messages=count, signal="close")
    signals = ebbtide.signals(cursor)
    assert len({it["id"] for it in signals}) == len(signals) >= 20
    archived = Counter(read_log(tmp_path / "archive").messages["conversation_id"].to_pylist())
    assert {name: archived[name] for name in sent} == sent
    assert not any(b"Top secret" in it.read_bytes() for it in ebbtide.folder.rglob("*") if it.is_file())


def test_a_refused_record_keeps_its_chat_open_and_a_wrong_optional_field_is_named(ebbtide):
    answer = ebbtide.post([message("doubted", "agent", 700, sentiment=9), message("doubted", "martian")])
    assert [(it["index"], it["field"]) for it in answer["ignored_fields"]] == [(0, "sentiment")]
    ebbtide.conversation("doubted", messages=1, reply_owed=True)
    assert "close" not in ebbtide.kinds("doubted")[-1:]


def test_an_erased_customer_leaves_the_state_and_the_archives(ebbtide, tmp_path):
    def archived(name):
        messages = read_log(tmp_path / name).messages.to_pylist()
        return sorted(
            (it["conversation_id"], it["customer_id"]) for it in messages if it["pool"] == "erasing"
        )

    records = [move(name, "assigned", 5, agent_id="ida") for name in ("theirs", "other")]
    records += [message("theirs", "customer", 4, customer_id="+4711"), message("theirs", "agent", 3)]
    records += [message("other", "customer", 2, customer_id="+47110"), message("x", "?", customer_id="+4711")]
    records += [message("theirs", "?", text="hush"), message("keep", "?", customer_id="9", text="+4711")]
    ebbtide.post([it | {"pool": "erasing"} for it in records])
    ebbtide.conversation("theirs", "?pool=erasing", messages=2)
    for name in ("named", "unnamed"):
        assert ebbtide.command("archive", "--out", tmp_path / name) == 0
    assert ebbtide.command("erase", "--customer", "+4711", "--archive", tmp_path / "named") == 0
    assert archived("named") == [("other", "+47110")]
    if "--data-dir" in ebbtide.where:
        stored = b"".join(it.read_bytes() for it in ebbtide.folder.glob("data/ebbtide*"))
        assert b"hush" not in stored
        assert not re.search(rb'(?<!text.":.")\+4711(?!0)', stored)
        assert b"keep" in stored
    wait_for(lambda: ebbtide.request("/conversations/theirs?pool=erasing")[0] == 404, "the erasure")
    ebbtide.conversation("other", "?pool=erasing", messages=1)
    asked = {"conversation_id": "theirs", "pool": "erasing"}
    wait_for(lambda: ebbtide.request("/route", asked)[1]["state"] != "assigned", "the agent's load to fall")
    ebbtide.post(message("later", "customer", customer_id="+4711", pool="erasing"))
    ebbtide.conversation("later", "?pool=erasing")
    assert ebbtide.command("archive", "--out", tmp_path / "unnamed") == 0
    assert archived("unnamed") == [("later", "+4711"), ("other", "+47110")]


def test_retraining_publishes_a_model_that_fits_better(ebbtide, tmp_path, capsys):
    truth = BUILT_IN["paper-bhp"]
    truth = truth.with_fields(
        alpha=type(truth.alpha).of(5 * truth.alphas), beta=type(truth.beta).of(5 * truth.betas)
    )
    events = events_of(simulate_centre(truth, 400, 1))
    ebbtide.post([record_of(it) | {"kind": KIND_OF[type(it)], "pool": "learning"} for it in events])
    ebbtide.post(answered("taught", pool="learning"))
    flags = (
        "--archive",
        tmp_path / "archive",
        "--pool",
        "learning",
        "--form",
        "bhp",
        "--until",
        time.time() - 60,
    )
    assert ebbtide.command("retrain", *flags) == 0
    label = capsys.readouterr().out.split("Published ")[1].split()[0]
    ebbtide.conversation("taught", "?pool=learning", model=label)
