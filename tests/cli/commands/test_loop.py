"""Archive, fit, publish and retrain, against a real broker."""

import json
import os
import time

import pyarrow.dataset
import pytest
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import GroupCoordinatorNotAvailableError
from confluent_kafka import TopicPartition

from ebbtide.cli import copying
from ebbtide.cli.commands import retrain
from ebbtide.cli.main import main
from ebbtide.engine.events import Message
from ebbtide.models.model import BUILT_IN, Model, load_model, save_model
from ebbtide.offline.archive.writer import writing
from ebbtide.offline.files import read_log
from ebbtide.offline.log import events_of
from ebbtide.offline.traffic import simulate_centre
from ebbtide.runtime.journal import Entry, Journalled, Origin, write_entries
from tests.support import changed, wait_for, write_config

START = 1_700_000_000


@pytest.fixture
def ebbtide(settings, capsys):
    def run(*words, code=0):
        where = ["--bootstrap", settings.bootstrap, "--prefix", settings.prefix]
        returned = main([*map(str, words), *where])
        output = "".join(capsys.readouterr())
        assert returned == code, output
        return output

    return run


def message(number, **fields):
    return {"conversation_id": f"c{number}", "timestamp": START + number, "sender": "customer"} | fields


def stored(folder, kind="messages"):
    """As any other tool would read it."""
    return pyarrow.dataset.dataset(folder / kind, partitioning="hive").to_table()


def conversations_in(folder):
    return sorted(int(name[1:]) for name in stored(folder)["conversation_id"].to_pylist())


def send_log(topics, log, **fields):
    for name, table in (("messages", log.messages), ("assignments", log.assignments)):
        topics.send(name, [row | fields for row in table.to_pylist()])


def scaled(name, factor, **fields):
    """The paper's BHP, running `factor` times as fast."""
    paper = BUILT_IN["paper-bhp"].to_dict()
    rates = {part: {key: factor * rate for key, rate in paper[part].items()} for part in ("alpha", "beta")}
    return Model(name=name, form="bhp", **rates, **fields)


def saved(model, folder):
    save_model(model, path := folder / f"{model.label}.json")
    return path


def test_without_a_worker_the_inputs_are_archived_through_the_mapping(ebbtide, settings, topics, tmp_path):
    fields = {"conversation_id": "chat.id", "timestamp": "at", "text": "body", "id": "key"}
    source = {"kind": "messages", "topic": settings.topic("theirs"), "fields": fields}
    config = write_config(
        changed(settings, sources=[source | {"defaults": {"sender": "agent"}}]), tmp_path / "c"
    )
    theirs = [
        {"chat": {"id": f"c{n}"}, "at": START + 86_400 * n, "body": "my secret", "key": n} for n in range(4)
    ]
    topics.send("theirs", [*theirs[:3], theirs[0], b"not json", None])
    folder = tmp_path / "archive"
    output = ebbtide("archive", "--out", folder, "--config", config)
    assert "3 messages" in output
    assert "left out 1 invalid records" in output

    topics.send("theirs", theirs[2:])
    assert "1 messages" in ebbtide("archive", "--out", folder, "--config", config)
    assert "up to date" in ebbtide("archive", "--out", folder, "--config", config)
    table = stored(folder)
    assert conversations_in(folder) == [0, 1, 2, 3]
    assert set(table["words"].to_pylist()) == {2}
    assert sorted(table["date"].to_pylist()) == [f"2023-11-{day}" for day in (14, 15, 16, 17)]
    assert "secret" not in str(table.to_pylist()) + (folder / "_manifest.json").read_text()


def test_what_the_journal_repeats_is_stored_once_and_equal_messages_twice(ebbtide, topics, tmp_path):
    def batch(*offsets):
        origin, event = Origin("in", "id", 0), Message("c1", START, "customer")
        return write_entries(Entry(None, [Journalled(origin, offset, event) for offset in offsets], None))

    topics.send("journal", [*batch(0, 1), b"foreign", *batch(0, 1, 2)], partition=0)
    assert "3 messages" in ebbtide("archive", "--out", tmp_path)
    topics.send("journal", batch(2, 3), partition=0)
    assert "1 messages" in ebbtide("archive", "--out", tmp_path)
    assert len(read_log(tmp_path).messages) == 4


def test_a_run_that_dies_between_commits_is_finished_by_the_next(ebbtide, topics, tmp_path, monkeypatch):
    for partition in range(4):
        topics.send("messages", map(message, range(partition, 40, 4)), partition=partition)
    monkeypatch.setattr(copying, "EVENTS_PER_COMMIT", 1)
    replace, calls = os.replace, iter(range(4))
    with monkeypatch.context() as patch:
        patch.setattr(
            os, "replace", lambda *paths: replace(*paths) if next(calls, None) is not None else 1 / 0
        )
        with pytest.raises(ZeroDivisionError):
            ebbtide("archive", "--out", tmp_path)
    partial = read_log(tmp_path)
    assert len(partial.messages) == 20
    assert "has not finished" in partial.notes[0]
    ebbtide("archive", "--out", tmp_path)
    assert conversations_in(tmp_path) == list(range(40))
    assert not read_log(tmp_path).notes


def test_a_broker_that_has_no_coordinator_yet_is_waited_for(ebbtide, topics, tmp_path, monkeypatch):
    topics.create("journal")
    topics.send("messages", [message(0)])
    find, refusals = AIOKafkaAdminClient.find_coordinator, [GroupCoordinatorNotAvailableError()] * 2

    async def reluctant(*arguments):
        if refusals:
            raise refusals.pop()
        return await find(*arguments)

    monkeypatch.setattr(AIOKafkaAdminClient, "find_coordinator", reluctant)
    assert "1 messages" in ebbtide("archive", "--out", tmp_path)
    assert not refusals


def test_records_that_retention_took_are_reported(ebbtide, settings, topics, tmp_path):
    topics.send("messages", map(message, range(3)), partition=0)
    ebbtide("archive", "--out", tmp_path)
    topics.send("messages", map(message, range(3, 10)), partition=0)
    for deletion in topics.admin.delete_records([TopicPartition(settings.topic("messages"), 0, 8)]).values():
        deletion.result()
    assert "retention removed 5 records" in ebbtide("archive", "--out", tmp_path, code=4)
    assert conversations_in(tmp_path) == [0, 1, 2, 8, 9]
    assert "retention removed 5 records" in read_log(tmp_path).notes[0]
    ebbtide("archive", "--out", tmp_path)


def test_a_topic_made_again_is_read_from_its_start(ebbtide, settings, topics, tmp_path):
    topics.send("messages", map(message, range(3)), partition=0)
    ebbtide("archive", "--out", tmp_path)
    topics.admin.delete_topics([settings.topic("messages")])[settings.topic("messages")].result()
    wait_for(lambda: not topics.partitions("messages"))
    with type(topics)(settings) as fresh:
        fresh.send("messages", map(message, range(3, 5)), partition=0)
    assert "deleted and made again" in ebbtide("archive", "--out", tmp_path, code=4)
    assert conversations_in(tmp_path) == list(range(5))


def test_a_second_run_and_a_wrong_prefix_are_refused(ebbtide, tmp_path):
    with writing(tmp_path):
        assert "another run is writing" in ebbtide("archive", "--out", tmp_path, code=2)
    assert "check --prefix" in ebbtide("archive", "--out", tmp_path, code=2)


def test_the_topics_and_their_archive_give_one_fit(ebbtide, topics, tmp_path, capsys):
    log = simulate_centre(BUILT_IN["paper-bhp"], 200, seed=1)
    send_log(topics, log)
    ebbtide("archive", "--out", tmp_path / "archive")
    archived = read_log(tmp_path / "archive")
    assert sorted(events_of(archived), key=repr) == sorted(
        (e for e in events_of(log) if len(e) != 6), key=repr
    )

    middle = log.messages["timestamp"][len(log.messages) // 2].as_py()
    fit = ["--form", "bhp", "--since", str(middle), "--out"]
    ebbtide("fit", *fit, tmp_path / "topics.json")
    assert main(["fit", str(tmp_path / "archive"), *fit, str(tmp_path / "archive.json")]) == 0
    model = load_model(tmp_path / "topics.json")
    assert model == load_model(tmp_path / "archive.json")
    assert 50 < model.fit["conversations"] < 150


def test_rollbacks_walk_back_one_pool_and_queue(ebbtide, topics, tmp_path):
    assert "Nothing has been published" in ebbtide("publish", "--list")
    for model in ("paper-uhp", "paper-bhp", "paper-sysbhp"):
        ebbtide("publish", model)
    assert "already live" in ebbtide("publish", "paper-sysbhp")
    ebbtide("publish", "paper-clockbhp", "--queue", "billing")
    topics.send("models", [{"form": "nonsense"}])

    assert "from paper-sysbhp to paper-bhp" in ebbtide("publish", "--rollback")
    assert "from paper-bhp to paper-uhp" in ebbtide("publish", "--rollback")
    ebbtide("publish", saved(scaled("ruled", 1, closure={"confidence": 0.95}), tmp_path))
    assert "carried a closure rule" in ebbtide("publish", "paper-bhp")
    for expected in ("to ruled", "to paper-uhp", "to the workers' own model"):
        assert expected in ebbtide("publish", "--rollback")
    assert "nothing to roll back" in ebbtide("publish", "--rollback", code=2)
    assert topics.read("models")[-1] == {"pool": "default", "queue": None, "model": None, "rollback": True}
    live = [line.split()[2:5] for line in ebbtide("publish", "--list").splitlines() if line.endswith("live")]
    assert live == [["billing", "publish", "paper-clockbhp"], ["-", "rollback", "the"]]


def test_a_model_that_a_worker_would_refuse_is_not_sent(ebbtide, topics, tmp_path):
    topics.create("models", 1)
    assert "confidence" in ebbtide(
        "publish", saved(scaled("bad", 1, closure={"confidence": 2}), tmp_path), code=2
    )
    (tmp_path / "unstable.json").write_text(json.dumps({"format": 1, "form": "uhp", "alpha": 9, "beta": 8}))
    assert "unstable" in ebbtide("publish", tmp_path / "unstable.json", code=2)
    assert topics.read("models") == []


def test_retraining_publishes_only_a_better_model(ebbtide, topics, tmp_path, monkeypatch):
    run = ["retrain", "--archive", tmp_path / "archive", "--form", "bhp"]
    topics.send("messages", [message(0, pool="eu")])
    assert "too few" in ebbtide(*run, code=3)

    send_log(topics, simulate_centre(scaled("true", 5), 400, seed=2), pool="eu")
    assert "Would publish" in ebbtide(*run, "--dry-run", "--out", tmp_path / "new.json")
    assert not topics.partitions("models")
    assert "for pool eu, in place of paper-sysbhp" in ebbtide(*run)
    assert topics.read("models")[0]["model"] == load_model(tmp_path / "new.json").to_dict()
    assert "the new model is no better" in ebbtide(*run)
    assert len(topics.read("models")) == 1

    ebbtide("publish", "paper-uhp", "--pool", "eu")
    contest = retrain.contest

    def overtaken(*arguments, **options):
        topics.send("models", [{"pool": "eu", "model": "paper-bhp"}])
        return contest(*arguments, **options)

    monkeypatch.setattr(retrain, "contest", overtaken)
    assert "published during this run" in ebbtide(*run, code=2)
    topics.send("messages", [message(1, pool="us")])
    assert "--pool: eu, us" in ebbtide(*run, "--out", tmp_path / "new.json", code=2)
    monkeypatch.undo()
    output = ebbtide(*run, code=3)
    assert "for pool eu, in place of paper-bhp" in output
    assert "Nothing published for pool us" in output


def newest_score(topics, until):
    def conversations(scores):
        return {
            it["conversation_id"]: it
            for it in max(scores, key=lambda score: score["version"])["conversations"]
        }

    return conversations(topics.collect("scores", lambda scores: scores and until(conversations(scores))))


def test_a_running_worker_follows_the_loop(ebbtide, settings, topics, start_worker, tmp_path):
    folder, slow = tmp_path / "archive", saved(scaled("slow", 0.01), tmp_path)
    past = simulate_centre(scaled("true", 5), 200, seed=3, pool="past")
    topics.send("messages", [message(0)])
    ebbtide("archive", "--out", folder)
    worker = start_worker(
        changed(settings, model=str(slow), lateness_seconds=0.2, silence_expected_messages=0)
    )

    def chat(name, queue):
        at = time.time()
        common = {"conversation_id": name, "queue": queue, "agent_id": "a1"}
        return [
            common | {"timestamp": at - 1, "sender": "customer"},
            common | {"timestamp": at, "sender": "agent"},
        ]

    def models_are(**expected):
        return newest_score(
            topics, lambda open_now: {k: it["model"] for k, it in open_now.items()} == expected
        )

    topics.send("messages", [*chat("sale", "sales"), *chat("claim", "claims")])
    before = models_are(sale="slow", claim="slow")
    ebbtide("publish", saved(scaled("slower", 0.005), tmp_path))
    switched = models_are(sale="slower", claim="slower")
    assert switched["sale"]["last_message_at"] == before["sale"]["last_message_at"]
    assert switched["sale"]["closes_at"] > before["sale"]["closes_at"]
    ebbtide("publish", "--rollback")
    assert models_are(sale="slow", claim="slow")["sale"]["closes_at"] == before["sale"]["closes_at"]

    # A fast queue beside a slow one: its own model, threshold and diagnostics.
    ebbtide(
        "publish", saved(scaled("fast", 5000, closure={"confidence": 0.95}), tmp_path), "--queue", "sales"
    )
    signals = topics.collect("closures", lambda found: any(it["kind"] == "close" for it in found))
    (signal,) = [it for it in signals if it["conversation_id"] != "c0"]
    assert (signal["conversation_id"], signal["model"]) == ("sale", "fast")
    assert signal["p_done"] >= 0.95 - 1e-9
    closes = [
        {"conversation_id": name, "timestamp": time.time(), "action": "closed"} for name in ("sale", "claim")
    ]
    topics.send("assignments", closes)

    def diagnosed(records):
        return {(it["queue"], it["model"]) for it in records if it["kind"] == "fit"}

    topics.collect("residuals", lambda records: {("sales", "fast"), ("claims", "slow")} <= diagnosed(records))

    # The journal names the worker's own model, and overlaps what was archived before the worker ran.
    send_log(topics, past)
    assert "for pool past, in place of slow" in ebbtide("retrain", "--archive", folder, "--pool", "past")
    label = Model(**topics.read("models")[-1]["model"]).label
    topics.send("messages", [record | {"pool": "past"} for record in chat("new", None)])
    topics.collect(
        "scores", lambda scores: any(it["model"] == label for s in scores for it in s["conversations"])
    )
    assert worker.stop() == 0
    topics.send("messages", [message(1)])
    ebbtide("archive", "--out", folder)
    assert len(stored(folder)) == len(past.messages) + 8
    assert len(stored(folder, "assignments")) == len(past.assignments) + 2
