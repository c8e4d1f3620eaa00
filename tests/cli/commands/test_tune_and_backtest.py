"""`ebbtide tune`, `ebbtide backtest` and the rule's flags, as an analyst types them."""

import json

import pytest

from ebbtide.cli.main import main
from ebbtide.models.model import save_model
from tests.chats import chats, first_closes, premature, tuned


def write(path, messages):
    rows = (f"{it.conversation_id},{it.timestamp},{it.sender},{it.words}\n" for it in messages)
    path.write_text("conversation_id,timestamp,sender,words\n" + "".join(rows))


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "chats.csv", chats(150, seed=20, prefix="new"))
    return tmp_path


def run(command):
    return main(command.split())


@pytest.mark.slow
def test_tune_writes_a_model_whose_rule_replay_follows(folder, capsys):
    write(folder / "past.csv", chats(500, seed=21))
    assert run("tune past.csv --risk 10% --timeout 15m --out m.json --name chat --details more") == 0
    printed = capsys.readouterr().out
    assert "beyond chance" in printed
    assert all(
        f"\n{row}" in printed for row in ("today: timeout", "simple: guarded timeout", "chosen: learned")
    )
    assert "Today's timeout waits 15 min" in printed
    assert json.loads((folder / "more/tuning.json").read_text())["present"]["wait_quantiles"]["0.9"] == 900
    assert run("replay chats.csv --model m.json --out out") == 0
    assert {(it["rule"], it["model"]) for it in lines(folder / "out/closures.jsonl")} == {("learned", "chat")}


def test_backtest_reports_what_replay_sends(folder, capsys):
    save_model(tuned(), folder / "m.json")
    assert run("backtest chats.csv --model m.json --natural-ends --present-timeout 10m --out b") == 0
    printed, figures = capsys.readouterr().out, json.loads((folder / "b/backtest.json").read_text())
    assert (folder / "b/wait-against-risk.png").read_bytes().startswith(b"\x89PNG")
    assert [it["rule"] for it in figures["frontiers"]] == ["timeout", "nudges", "zeta", "learned"]
    assert f"{figures['outcome']['risk']:.1%}" in printed
    for flag, name in (("--no-adaptive", "outcome"), ("--adaptive", "steered")):
        assert run(f"replay chats.csv --model m.json {flag} --out out") == 0
        sent = lines(folder / "out/closures.jsonl")
        waits = [it["idle_seconds"] for it in first_closes(sent).values()]
        assert figures[name]["premature"] == premature(sent).sum()
        assert figures[name]["mean_wait_seconds"] == pytest.approx(sum(waits) / len(waits))


def test_a_holdout_flag_splits_the_signals(folder):
    assert run("replay chats.csv --rule-timeout 5m --when-reply-owed close --holdout 20% --out out") == 0
    shadowed = first_closes(lines(folder / "out/shadow-closures.jsonl"))
    assert 15 < len(shadowed) < 45
    assert {it["idle_seconds"] for it in shadowed.values()} == {300}


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("tune chats.csv --risk 10 --out m.json", "the risk must be a share"),
        ("tune chats.csv --risk nan --out m.json", "the risk must be a share"),
        ("tune chats.csv --out chats.csv", "would overwrite an input"),
        ("tune chats.csv --out .", "is a folder"),
        ("tune chats.csv --out m.json --timeout 0", "must be above 0"),
        ("backtest chats.csv --out chats.csv", "is a file"),
        ("backtest chats.csv --rule learned", "holds no learned rule"),
    ],
)
def test_a_mistake_is_named(command, cause, capsys, folder):
    assert run(command) == 2
    assert cause in capsys.readouterr().err
    assert not (folder / "m.json").exists()
