"""`what-if`, `plan` and the quick comparison, from logs and from given figures."""

import csv
import json
import tomllib

import numpy as np
import pytest

from ebbtide.cli.main import main
from ebbtide.engine.closure.rule import Rule, rule_of
from ebbtide.engine.events import Assignment, Message
from ebbtide.engine.routing.ranking import RoutingPolicy
from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN, EbbtideError
from ebbtide.models.simulation import simulate_conversations
from ebbtide.offline.files import read_log
from ebbtide.offline.history import history_of
from ebbtide.offline.log import log_of
from ebbtide.offline.planning.rates import estimate_rates
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.traffic.files import write_traffic
from ebbtide.offline.tuning import backtest
from ebbtide.offline.what_if import Grid, Staffing, quick_comparison, run_grid
from ebbtide.offline.what_if.setup import set_up, staffings_for
from tests.chats import chats, tuned
from tests.support import ROOT

BHP = BUILT_IN["paper-bhp"]
START = 1_700_000_000.0


@pytest.fixture(scope="module")
def centre():
    return simulate_centre(
        BHP, 2000, seed=1, agents=15, capacity=5, arrivals_per_hour=60, close_at_confidence=0.9
    )


@pytest.fixture(scope="module")
def files(centre, tmp_path_factory):
    folder = tmp_path_factory.mktemp("centre")
    write_traffic(centre, folder, "parquet")
    return [str(folder / "messages.parquet"), "--assignments", str(folder / "assignments.parquet")]


def lone_chats(count):
    """A day apart, with no agent ids and no closes."""
    drawn = simulate_conversations(BHP, count, seed=1, openings=START + 86_400 * np.arange(count))
    messages = [
        Message(str(index), time, ("customer", "agent")[int(sender)])
        for index in range(count)
        for time, sender in drawn.rows_of(index)[:, :2].tolist()
    ]
    return history_of(log_of(messages))


def test_what_if_on_a_log_writes_the_whole_grid(files, tmp_path, capsys):
    grid = "--agents 8 16 --closure recorded zeta:0.8 --model bhp --policy ll-hp --horizon 30s inf"
    assert main(["what-if", *files, *grid.split(), "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert "The first 1,500 conversations fit the model" in printed.err
    assert "With 16 agents on up to 5 chats each:" in printed.out
    assert printed.out.count(" unknown ") == 3, "the log's own closes must not be given a rate of 0%"

    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["policy"] for row in rows] == ["ll-hp", "ll-hp"] * 4
    assert [bool(row["premature"]) for row in rows[::2]] == [False, True] * 2
    assert float(rows[0]["outer_wait"]) > float(rows[4]["outer_wait"])
    assert all(
        (tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("changes.png", "levels.png")
    )


def test_simulated_traffic_depends_on_the_seed_alone(capsys):
    outputs = []
    for seed in "112":
        assert main(["what-if", "--rate", "60", "--days", "0.5", "--seed", seed]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1] != outputs[2]


def test_a_models_name_stays_text_in_the_table_and_the_plots(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(BHP.to_dict() | {"name": r"=1+$\bad$"}))
    flags = ["--days", "0.1", "--agents", "100", "--policy", "ll-hp", "--out", str(tmp_path)]
    assert main(["what-if", "--model", str(tmp_path / "m.json"), *flags]) == 0
    assert r",'=1+$\bad$," in (tmp_path / "results.csv").read_text()


def test_the_automatic_staffing_is_the_fewest_that_cope(centre):
    setup = set_up(history_of(centre))
    (enough,), _ = staffings_for(setup)
    assert (enough.capacity, str(setup.closing), len(setup.workload)) == (5, "recorded", 2000)
    grid = Grid(
        [enough, Staffing(enough.agents - 1, 5)],
        [setup.closing],
        [BHP],
        policies=[],
        baseline=RoutingPolicy.LIGHTEST_LOAD,
    )
    queued, one_fewer = (row.measures["p_outer_wait"].value for row in run_grid(setup.workload, grid))
    assert queued <= 0.2 < one_fewer


def test_chats_that_never_overlap_are_brought_together_and_the_notes_say_so():
    setup = set_up(lone_chats(100))
    assert 12 < staffings_for(setup)[0][0].agents < 30
    for assumption in ("not your own timeout", "arrive at random", "counts as handling time"):
        assert assumption in " ".join(setup.notes)


@pytest.fixture(scope="module")
def talk(tmp_path_factory):
    """Two minutes apart, with a goodbye that the learned rule can spot. Returns a file and a tuned model."""
    folder = tmp_path_factory.mktemp("talk")
    lines = (json.dumps(message._asdict()) for message in chats(1200, seed=2))
    (folder / "log.jsonl").write_text("\n".join(lines))
    tuned().save(folder / "model.json")
    return str(folder / "log.jsonl"), str(folder / "model.json")


def results(folder):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return {row["closure"]: row for row in csv.DictReader(file) if row["policy"] == "ll-hp"}


@pytest.mark.slow
@pytest.mark.parametrize("when_reply_owed", ["signal", "close"])
def test_what_if_gives_the_reports_answers_and_the_backtests_risks(talk, when_reply_owed, tmp_path, capsys):
    flags = (
        f"--present-timeout 3m --agents 3 --capacity 2 --when-reply-owed {when_reply_owed} --out {tmp_path}"
    )
    assert main(["what-if", talk[0], "--model", talk[1], *flags.split()]) == 0
    printed, rows = " ".join(capsys.readouterr().out.split()), results(tmp_path)

    log = history_of(read_log(talk[0]), settings=EngineSettings(rule=Rule(when_reply_owed=when_reply_owed)))
    report = quick_comparison(log, tuned(), 180, agents=3, capacity=2)
    assert report.saving.saved is not None
    assert printed.startswith(f"{report.saving.sentence} {report.routing.sentence}")
    assert tomllib.loads((tmp_path / "routing.toml").read_text()) == report.routing.settings

    judged = backtest(log, tuned(), rule_of(tuned()).overridden_by(log.settings.rule), 180, curves=False)
    assert list(rows) == ["timeout:180", *["guarded"] * (when_reply_owed == "signal"), "tuned"]
    assert float(rows["tuned"]["premature"]) == pytest.approx(judged.outcome.risk, rel=1e-5)
    assert float(rows["timeout:180"]["premature"]) == pytest.approx(judged.present.risk, rel=1e-5)


def test_the_timeout_that_cut_a_log_has_an_unknown_rate(capsys, tmp_path):
    write_traffic(simulate_centre(BHP, 400, seed=1, close_after_seconds=1800), tmp_path, "parquet")
    flags = (
        f"--model paper-bhp --timeout 30m --closure timeout:900 --agents 30 --policy ll-hp --out {tmp_path}"
    )
    assert main(["what-if", str(tmp_path / "messages.parquet"), *flags.split()]) == 0
    assert [bool(row["premature"]) for row in results(tmp_path).values()] == [False, True]
    assert "only what it adds" in " ".join(capsys.readouterr().out.split())


def test_closes_by_hand_are_today_and_a_slower_rule_neither_saves_nor_costs():
    messages = chats(600, seed=3)
    ends, random = {it.conversation_id: it.timestamp for it in messages}, np.random.default_rng(0)
    closes = [Assignment(name, at + random.uniform(5, 200), "closed") for name, at in ends.items()]
    model = BHP.with_fields(closure={"name": "timeout", "timeout_seconds": 1500})
    saving = quick_comparison(
        history_of(log_of([*messages, *closes])), model, 3600, agents=4, capacity=1
    ).saving
    assert (saving.saved, saving.low, saving.high) == (0, 0, 0)


def test_the_agents_of_an_imagined_centre_are_not_counted_as_saved():
    comparison = quick_comparison(lone_chats(300), BHP.with_fields(closure={"confidence": 0.8}), 3600)
    assert (comparison.saving.agents_today, comparison.routing.settings) == (None, {})
    assert "cannot tell" in comparison.saving.sentence


@pytest.mark.slow
def test_every_rule_that_tune_can_choose_is_tuned_and_simulated(talk, tmp_path):
    rules = ["timeout", "nudges:1:60", "zeta", "learned", "tuned"]
    flags = ["--agents", "400", "--policy", "lightest-load", "--risk", "20%", "--out", str(tmp_path)]
    assert main(["what-if", talk[0], "--closure", *rules, *flags]) == 0
    premature = {closure: float(row["premature"]) for closure, row in results(tmp_path).items()}
    assert list(premature) == rules
    assert all(0.02 < premature[rule] < 0.25 for rule in ("timeout", "zeta", "learned", "tuned"))


def test_too_few_conversations_are_refused():
    with pytest.raises(EbbtideError, match="at least 20 conversations, and has 5"):
        set_up(lone_chats(5))


def test_a_log_too_short_to_split_is_told_to_bring_a_model(tmp_path, capsys):
    write_traffic(simulate_centre(BHP, 40, seed=1), tmp_path, "parquet")
    command = ["what-if", str(tmp_path / "messages.parquet"), "--agents", "2", "--policy", "ll-hp"]
    assert main([*command, "--model", "bhp"]) == 2
    assert "would leave 10 of this log's 40" in capsys.readouterr().err
    assert main([*command, "--model", "paper-bhp"]) == 0


def test_rates_are_closes_over_time_at_each_level():
    events = []
    for hour in range(25):  # two chats share 10 minutes; the second then stays 30 more alone
        for name, minutes in ((f"short{hour}", 10), (f"long{hour}", 40)):
            at = START + 3600 * hour
            events += [Message(name, at, "customer"), Assignment(name, at, "assigned", "A")]
            events.append(Assignment(name, at + 60 * minutes, "closed"))
    rates = estimate_rates(history_of(log_of(events)), BHP)

    assert (rates.levels.tolist(), rates.closes.tolist()) == ([1, 2], [25, 25])
    assert rates.throughput == pytest.approx([2, 6])
    assert rates.busy_agents == pytest.approx(40 / 60)
    mass = BHP.ratios[[0, 2]] @ np.exp(-np.outer(BHP.betas[[0, 2]], [40 / 60, 10 / 60]))
    assert rates.success == pytest.approx(np.exp(-mass), rel=1e-6)


def test_plan_finds_lightest_load_optimal_where_every_close_is_equally_safe(files, capsys):
    assert main(["plan", *files, "--model", "paper-bhp"]) == 0
    assert "Lightest load is optimal: 90.00%" in capsys.readouterr().out


def test_plan_from_given_rates(capsys):
    given = "plan --rate 25 --agents 10 --c0 1 --c1 4.5 --target 0.9 --success .99 .8 .79 .78 .77"
    assert main([*given.split(), "--riskier", *["0.5"] * 5, "--safer-share", "1"]) == 0
    printed = capsys.readouterr().out
    assert "Lightest load is not optimal: 79.40% of closes succeed, against 82.20%" in printed
    assert "6 to keep up, at level 5; 17 for 90.00% success; 25 for 99.00% success" in printed
    assert "LL+HP is not optimal" in printed


def test_the_manuals_plan_is_what_the_command_prints(capsys):
    manual = (ROOT / "docs" / "what-if.md").read_text(encoding="utf-8")
    command, printed = manual.split("```console\n$ ebbtide ")[1].split("```")[0].split("\n", 1)
    assert main(command.split()) == 0
    assert f"\n\n{printed}\n" in capsys.readouterr().out


def test_plan_stays_within_a_capacity(files, capsys):
    given = "plan --rate 25 --c0 1 --success .99 .8 .79 .78 .77 --capacity 2"
    assert main(given.split()) == 0
    assert "13 to keep up, at level 2" in capsys.readouterr().out
    assert main(["plan", *files, "--model", "paper-bhp", "--capacity", "3"]) == 0
    levels = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line[:2].strip().isdigit()]
    assert levels[-1] == "3"


def test_plan_prints_enough_digits_to_tell_plans_apart(capsys):
    given = "plan --rate 25 --agents 10 --c0 1 --success .99999 .99991 .9999 .99989"
    assert main(given.split()) == 0
    assert "99.99040% of closes succeed, against 99.99100%" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("plan", "give MESSAGES, or --rate"),
        ("plan --rate nan --c0 1 --success .9", "must be positive"),
        ("plan --rate 9 --c0 -1 --success .9", "service rate must be positive"),
        ("plan --rate 9 --c0 1 --success 90", "between 0 and 1"),
        ("plan --rate 9 --service-rates 1 2 --success .9", "2 service rates and 1 success"),
        ("plan --rate 9 --c0 1 --success .9 --agents 3", "need 9 agents"),
        ("plan --rate 9 --c0 1 --success .9 --riskier .95", "safer type"),
        ("plan --rate 9 --c0 1 --success .9 --capacity 0", "--capacity must be"),
        ("what-if --days 0.1 --agents 0", "agents must be from 1"),
        ("what-if --days 0.1 --capacity 9999", "capacity must be from 1"),
        ("what-if --days 0.1 --closure recorded", "needs `closed` events"),
        ("what-if --days 0.1 --closure learned", "needs a model from `ebbtide tune`"),
        ("what-if --days 0.1 --timeout 0", "above 0"),
        ("what-if --days 1e9", "2,000,000 conversations"),
    ],
)
def test_bad_input_is_refused_with_its_cause(command, cause, capsys):
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err
