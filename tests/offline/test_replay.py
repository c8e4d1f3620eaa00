"""Replay is the live engine, fed each event on time."""

import json

import pytest

from ebbtide.cli.main import main
from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN
from ebbtide.offline.log import events_of, log_of
from ebbtide.offline.replay import replay, write_replay
from ebbtide.offline.traffic import simulate_centre
from tests.desk import Desk, agent, assigned, customer

RULES = [{}, {"warn_confidence": 0.5}, {"timeout_seconds": 600}, {"nudges": 1, "nudge_gap_seconds": 200}]


def replayed(events, topic, **settings):
    outputs = replay(log_of(events), EngineSettings(**settings))
    return [record for name, _, record in outputs if name == topic]


def points_in(residuals):
    records = (record for record in residuals if record["kind"] == "points")
    return sorted((it["conversation_id"], *point.values()) for it in records for point in it["points"])


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize(("model", "rule"), list(zip(BUILT_IN, RULES, strict=True)))
@pytest.mark.slow
def test_it_gives_the_signals_points_and_dials_of_the_live_engine(model, rule):
    events = list(events_of(simulate_centre(BUILT_IN[model], 80, 5, close_after_seconds=1800)))
    settings = {"model": model, "rule": rule, "backfill_after_seconds": 1e8}
    desk = Desk(silence_expected_messages=0, **settings).play(*events).until(1e6)
    residuals = replayed(events, "residuals", **settings)
    assert len(desk.records("closures")) > 50
    assert replayed(events, "closures", **settings) == desk.records("closures")
    assert points_in(residuals) == points_in(desk.records("residuals"))
    assert [it for it in residuals if it["kind"] == "dial"] == desk.records("residuals", kind="dial")


def test_a_long_conversation_gives_every_point_once():
    events = [customer(number / 10) for number in range(500)]
    assert [point[1] for point in points_in(replayed(events, "residuals"))] == list(range(1, 500))


def test_load_is_released_at_the_signal_only_when_there_are_no_assignments():
    talk = [customer(0), agent(1, agent_id="A")]

    def released_at(events):
        return next(it["at"] for it in replayed(events, "scores") if it["concurrency"] == 0)

    close, expired = replayed(talk, "closures")
    assert (close["kind"], expired["kind"]) == ("close", "expired")
    assert released_at(talk) == close["at"]
    assert released_at([assigned(0), *talk]) == expired["at"]


def test_the_command_writes_three_files_and_keeps_a_refused_row(tmp_path, capsys):
    source, out = tmp_path / "messages.csv", tmp_path / "out"
    source.write_text(
        "conversation_id,timestamp,sender,agent_id\n"
        "1,2024-01-01T10:00:00Z,customer,\n1,soon,customer,\n1,2024-01-01T10:01:00Z,agent,ana\n"
    )
    assert main(["replay", str(source), "--timeout", "60", "--out", str(out)]) == 0
    assert lines(out / "closures.jsonl")[0]["at"] == "2024-01-01T10:02:00.000000Z"
    assert lines(out / "scores.jsonl")[0]["agent_id"] == "ana"
    assert {record["kind"] for record in lines(out / "residuals.jsonl")} == {"points", "dial", "fit"}
    assert "timestamp" in lines(out / "dead-letters.jsonl")[0]["cause"]
    assert "1 refused" in capsys.readouterr().err


def test_every_real_conversation_gets_a_signal(real_data, tmp_path):
    assert main(["replay", str(real_data / "stripe_irc.csv.gz"), "--out", str(tmp_path)]) == 0
    signalled = {
        it["conversation_id"] for it in lines(tmp_path / "closures.jsonl") if it["kind"] != "expired"
    }
    assert len(signalled) == 247


@pytest.mark.parametrize("topic", ["closures", "scores", "residuals"])
def test_one_output_alone_has_the_same_bytes(topic, tmp_path):
    log = simulate_centre(BUILT_IN["paper-sysbhp"], 150, 5, close_after_seconds=7200)
    settings = EngineSettings(rule={"adaptive": True, "risk": 0.3}, retain_finished_count=5)
    write_replay(log, settings, tmp_path / "all")
    write_replay(log, settings, tmp_path / "one", only=[topic])
    (written,) = (tmp_path / "one").iterdir()
    assert written.read_bytes() == (tmp_path / "all" / f"{topic}.jsonl").read_bytes() != b""


def test_it_says_when_it_releases_sooner_than_a_worker_would(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("conversation_id,timestamp,sender\n1,2024-01-01T10:00:00Z,agent\n")
    command = ["replay", str(tmp_path / "log.csv"), "--out", str(tmp_path / "out")]
    main(command)
    assert "--release on_signal" in capsys.readouterr().err
    main([*command, "--release", "on_closed"])
    assert capsys.readouterr().err == ""
