"""The Python functions: from any kind of table, with the commands' flags, and as a notebook shows them."""

import gc
import json
import subprocess
import sys
from datetime import timedelta

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ebbtide
from ebbtide.cli.main import main
from ebbtide.models import load_model
from ebbtide.streams import load_settings
from tests.chats import chats, tuned
from tests.support import ROOT

pytestmark = pytest.mark.slow

FIELDS = ("conversation_id", "timestamp", "sender", "words")


@pytest.fixture(scope="module")
def frame():
    return pd.DataFrame(chats(600, seed=3))[list(FIELDS)]


@pytest.fixture(scope="module")
def path(frame, tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "messages.csv"
    frame.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def results(frame):
    log = ebbtide.read(frame)
    return {
        "fit": ebbtide.fit(log, name="<b>"),
        "tune": ebbtide.tune(log, risk="10%", timeout=timedelta(minutes=2), terms=1),
        "backtest": ebbtide.backtest(log, model=tuned().with_fields(name="<b>")),
        "replay": ebbtide.replay(log, model=tuned().with_fields(name="<b>")),
        "report": ebbtide.report(log, until=frame.timestamp[400], terms=1, title="<b>"),
    }


def test_importing_the_package_loads_nothing_else():
    code = "import sys, ebbtide; print([m for m in sys.modules if m.startswith(('ebbtide.', 'numpy'))])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_every_kind_of_table_gives_what_the_file_gives(frame, path):
    theirs = frame.rename(columns={"conversation_id": "ticket"}).replace({"customer": "visitor"})
    mapping = {"column": {"conversation_id": "ticket"}, "label": {"visitor": "customer"}}
    expected = ebbtide.backtest(str(path), timeout="2m", no_curves=True)
    assert 0.05 < expected.risk < 0.5
    for table in (theirs, pl.from_pandas(theirs), pa.Table.from_pandas(theirs)):
        assert ebbtide.backtest(table, timeout=120, no_curves=True, **mapping).table == expected.table


@pytest.mark.parametrize("name", ["fit", "tune", "backtest", "replay", "report"])
def test_a_result_is_short_has_tables_and_draws_itself(results, name):
    result = results[name]
    assert len(repr(result)) < 120
    assert "\n" not in repr(result)
    assert result.table == next(iter(result.tables.values()))
    assert all(len(table.to_pandas()) for table in result.tables.values())
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    assert "data:image/" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_tune_gives_the_commands_model_and_text(results, path, tmp_path, capsys):
    flags = ["--risk", "0.1", "--timeout", "2m", "--terms", "1", "--out", str(tmp_path / "command.json")]
    assert main(["tune", str(path), *flags]) == 0
    assert str(results["tune"]) in capsys.readouterr().out
    results["tune"].model.save(str(tmp_path / "python.json"))
    assert load_model(tmp_path / "python.json") == load_model(tmp_path / "command.json")


def test_replay_gives_the_commands_records(path, tmp_path):
    assert main(["replay", str(path), "--confidence", "0.8", "--out", str(tmp_path)]) == 0
    written = list(map(json.loads, (tmp_path / "closures.jsonl").read_text().splitlines()))
    result = ebbtide.replay(path, confidence=0.8)
    assert list(result.records()) == written
    assert result.closures["id"].to_pylist() == [record["id"] for record in written]
    folder = result.folder
    del result
    gc.collect()
    assert not folder.exists()


def test_a_result_stands_for_its_model_and_keywords_override_the_settings(results, frame):
    tuning, settings = results["tune"], load_settings(rule={"timeout_seconds": 50, "shadow": True})
    assert ebbtide.backtest(frame, model=tuning, no_curves=True).risk == tuning.details.replayed.risk
    assert ebbtide.backtest(
        frame, config=settings, timeout=70, no_curves=True
    ).mean_wait_seconds == pytest.approx(70)


def test_an_unknown_rate_is_null_and_never_zero(frame):
    breaks = frame.groupby("conversation_id").timestamp.diff().gt(120).groupby(frame.conversation_id).cumsum()
    cut = frame.assign(conversation_id=frame.conversation_id + "/" + breaks.astype(str))
    result = ebbtide.backtest(cut, timeout=100, present_timeout=120, no_curves=True)
    assert result.risk_basis == "added"
    assert {row["role"]: row["risk"] for row in result.table.to_pylist()} == {
        "tested": result.risk,
        "present": None,
    }


@pytest.mark.parametrize(
    ("function", "keywords", "error", "cause"),
    [
        ("tune", {"asignments": "a.csv"}, TypeError, "Did you mean 'assignments'"),
        ("read", {"risk": 0.1}, TypeError, "unexpected keyword argument 'risk'"),
        ("tune", {"risk": 10}, ebbtide.EbbtideError, "the risk must be"),
        ("tune", {"timeout": "soon"}, ebbtide.EbbtideError, "like 15m"),
        ("tune", {"terms": 0}, ebbtide.EbbtideError, "number of terms"),
        ("fit", {"out": "absent.csv"}, ebbtide.EbbtideError, "overwrite an input"),
        ("backtest", {"confidence": 2}, ebbtide.EbbtideError, "confidence"),
        ("replay", {"model": "nothing.json"}, ebbtide.EbbtideError, "neither a file nor built in"),
        ("report", {"agents": 0}, ebbtide.EbbtideError, "number of agents"),
    ],
)
def test_bad_keywords_are_refused_before_anything_is_read(function, keywords, error, cause):
    with pytest.raises(error, match=cause):
        getattr(ebbtide, function)("absent.csv", **keywords)


def test_the_manuals_example_runs(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("messages.csv", index=False)
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    exec(manual.split("```python\n")[1].split("```")[0], {})
    assert load_model("model.json").closure["risk"] == 0.1
