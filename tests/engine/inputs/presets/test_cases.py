"""Each vendor's case gives its right events from `check`, from `replay` and from a worker."""

import copy
import json

import pytest

from ebbtide.cli.main import main
from ebbtide.engine.inputs.presets import PRESETS
from ebbtide.engine.inputs.times import parse_time
from ebbtide.runtime.journal import read_entry
from tests.engine.inputs.presets.reading import CASES, FOLDER, Preset, line, records_of, right_lines
from tests.support import changed, wait_for

each_case = pytest.mark.parametrize("case", CASES)


def checked(capsys, case, *flags):
    assert main(["check", str(FOLDER / case), "--json", *flags]) == 0
    return [json.loads(text) for text in capsys.readouterr().out.splitlines()]


@each_case
def test_check(case, capsys):
    events = checked(capsys, case, "--preset", CASES[case][0])
    assert [line(it | {"timestamp": parse_time(it["timestamp"])}) for it in events] == right_lines(case)


@each_case
def test_replay_gives_what_it_gives_for_those_events(case, capsys, tmp_path):
    preset = ["--preset", CASES[case][0]]
    ours = tmp_path / "ours.jsonl"
    ours.write_text("".join(json.dumps(event) + "\n" for event in checked(capsys, case, *preset)))
    outputs = []
    for name, source in (("vendor", [str(FOLDER / case), *preset]), ("ours", [str(ours)])):
        assert (
            main(["replay", *source, "--timeout", "10m", "--all-scores", "--out", str(tmp_path / name)]) == 0
        )
        outputs.append({file.name: file.read_text() for file in (tmp_path / name).iterdir()})
    assert outputs[0] == outputs[1]
    assert any(outputs[0].values())


def test_one_worker_reads_them_all(settings, topics, start_worker):
    sources = []
    for case, (preset, _) in CASES.items():
        topics.send(case, records_of(case), partition=0)
        sources.append({"topic": settings.topic(case), "preset": preset, "defaults": {"pool": case}})
    worker = start_worker(changed(settings, sources=sources, rule={"timeout_seconds": 600}))
    total = sum(len(right_lines(case)) for case in CASES)
    wait_for(lambda: worker.metric("ebbtide_events_total") >= total, "every event to count")

    events = [it.event for record in topics.raw("journal") for it in read_entry(record.value()).events]
    for case in CASES:
        assert [line(event._asdict()) for event in events if event.pool == case] == right_lines(case)
    assert topics.read("dead-letters") == []

    def on_the_batch(signals):
        return sorted(
            (it["conversation_id"], it["kind"]) for it in signals if it["pool"].startswith("sunshine")
        )

    signals = on_the_batch(topics.collect("closures", lambda found: len(on_the_batch(found)) >= 2))
    assert {("s1", "reply_owed"), ("s2", "reply_owed")} <= set(signals)
    assert ("s1", "close") not in signals


def without_one_field(value):
    """Copies of a record, each with one field at any depth left out or made null."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        for replacement in (None, *without_one_field(value[key])):
            damaged = copy.copy(value)
            damaged[key] = replacement
            yield damaged
        if isinstance(value, dict):
            yield {name: item for name, item in value.items() if name != key}


@pytest.mark.parametrize("case", [case for case in CASES if "updates" not in case and "export" not in case])
def test_no_missing_field_turns_a_customer_into_an_agent(case):
    preset, record = Preset(CASES[case][0]), json.loads(records_of(case)[0])
    assert set(preset.roles(record)) == {"customer"}
    events = [event for damaged in without_one_field(record) for event in preset.decode(damaged).events]
    assert {event.sender for event in events} == {"customer"}


@pytest.mark.parametrize("name", PRESETS)
def test_a_printed_preset_reads_as_the_built_in_one_does(name, capsys, tmp_path):
    main(["presets"])
    assert any(row.startswith(name) for row in capsys.readouterr().out.splitlines())
    main(["presets", name])
    (tmp_path / "mine.jq").write_text(capsys.readouterr().out)
    (tmp_path / "ebbtide.toml").write_text('[[sources]]\njq_file = "mine.jq"\n')
    case = next(case for case in CASES if CASES[case][0] == name)
    edited = checked(capsys, case, "--config", str(tmp_path / "ebbtide.toml"))
    assert edited == checked(capsys, case, "--preset", name)


def test_an_unknown_preset_lists_the_known_ones(capsys):
    assert main(["presets", "zendesk"]) == 2
    assert "sunshine" in capsys.readouterr().err
