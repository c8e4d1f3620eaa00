"""`ebbtide fit`, from files to a model that `replay` runs."""

import json

import numpy as np
import pytest

from benchmarks.estimation import rates_of
from ebbtide.cli.main import main
from ebbtide.models import BUILT_IN, load_model
from ebbtide.models.simulation import simulate_conversations
from ebbtide.offline.fitting import FORMS


def ebbtide(*words):
    return main(list(map(str, words)))


def simulated(folder, form, count, *flags):
    """The arguments that name its messages and its assignments."""
    assert (
        ebbtide("simulate", "--model", f"paper-{form}", "--conversations", count, "--out", folder, *flags)
        == 0
    )
    return folder / "messages.jsonl", "--assignments", folder / "assignments.jsonl"


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def written(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def assert_recovers(model, form, names=None):
    found, errors = rates_of(model), model.fit["standard_errors"]
    for name, value in rates_of(BUILT_IN[f"paper-{form}"]).items():
        if names is None or name in names:
            assert abs(found[name] - value) < 4 * errors[name] < 0.4 * value, name


@pytest.fixture
def fit(tmp_path):
    def run(*words, status=0):
        assert ebbtide("fit", *words, "--out", tmp_path / "model.json") == status
        return load_model(tmp_path / "model.json")

    return run


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("small"), "bhp", 200)


@pytest.mark.parametrize("form", FORMS)
def test_simulated_traffic_gives_back_its_model(fit, tmp_path, form, capsys):
    inputs = simulated(tmp_path, form, 1500)
    model = fit(*inputs, "--form", form)
    assert_recovers(model, form)
    printed = capsys.readouterr()
    assert "in 1,500 conversations: converged" in printed.out
    assert printed.err == ""

    model = fit(inputs[0], "--form", form)
    if model.uses_concurrency:  # messages do not say how long a silent conversation stayed open
        assert "the concurrency is a guess" in capsys.readouterr().err
        assert_recovers(model, form, ["alpha.cc", "beta.cc", "alpha.ca", "beta.ca"])
    else:
        assert_recovers(model, form)


def test_the_platforms_timeout_stands_in_for_its_closes(fit, tmp_path):
    inputs = simulated(tmp_path, "sysbhp", 1500, "--close-after", 900)
    logged = fit(*inputs)
    assert_recovers(logged, "sysbhp")
    written(inputs[2], [row for row in records(inputs[2]) if row["action"] != "closed"])
    assert rates_of(fit(*inputs, "--close-after", "15m")) == pytest.approx(rates_of(logged), rel=0.02)
    assert fit(inputs[0]).beta.cc > 1.5 * logged.beta.cc  # untold, the fit takes each cut for an end


def test_customers_who_write_after_a_close_do_not_bias_the_fit(fit, tmp_path, capsys):
    """The platform closes after each silence of ten minutes, and the next message reopens."""
    whole = simulate_conversations(BUILT_IN["paper-bhp"], 2000, 1, openings=1.7e9 + np.arange(2000))
    messages, closes = [], []
    for index in range(len(whole)):
        times, senders = whole.rows_of(index)[:, :2].T.tolist()
        for at, sender, following in zip(times, senders, [*times[1:], np.inf], strict=True):
            messages.append(
                {"conversation_id": index, "timestamp": at, "sender": "agent" if sender else "customer"}
            )
            if following > at + 600:
                closes.append({"conversation_id": index, "timestamp": at + 600, "action": "closed"})
    inputs = written(tmp_path / "m.jsonl", messages), "--assignments", written(tmp_path / "a.jsonl", closes)
    assert_recovers(fit(*inputs, "--form", "bhp"), "bhp", ["alpha.ac", "beta.ac", "alpha.ca", "beta.ca"])
    assert "messages that followed a close" in capsys.readouterr().err
    everything = fit(*inputs, "--form", "bhp", "--natural-ends")
    assert_recovers(everything, "bhp")
    goodbyes = len(messages) - everything.fit["messages"]  # an agent's last words just after a close
    assert 0 <= goodbyes < 0.003 * len(messages)


def test_the_default_form_is_one_that_the_log_supports(fit, small, capsys):
    assert fit(*small).form == "bhp"
    assert "do not slow down in proportion" in capsys.readouterr().err
    assert fit(small[0]).form == "bhp"
    assert "does not show how many conversations each agent held" in capsys.readouterr().err


def test_a_form_that_fits_worse_than_bhp_says_so(fit, small):
    assert any(text.startswith("bhp fits better") for text in fit(*small, "--form", "sysbhp").fit["warnings"])


def test_checks_are_printed_and_kept(fit, small, capsys):
    checks = "--holdout", "25%", "--folds", 2, "--bootstrap-samples", 5, "--baselines"
    model = fit(*small, "--form", "bhp", "--name", "june", *checks)
    printed = capsys.readouterr().out
    for phrase in (
        "On the last 25%",
        "Over 2 folds",
        "5 resamples",
        "ses: log-lik",
        "sed: log-lik",
        "Wrote june",
    ):
        assert phrase in printed
    for name in ("holdout", "cross_validation"):
        assert model.fit[name]["per_message"]["bhp"] > model.fit[name]["per_message"]["sed"]
    assert (
        model.fit["log_likelihood"] > model.fit["sed"]["log_likelihood"] >= model.fit["ses"]["log_likelihood"]
    )
    assert model.fit["bootstrap"]["standard_errors"]["beta.ac"] > 0


def test_a_check_that_cannot_be_made_does_not_cost_the_model(fit, small, capsys):
    assert fit(*small, "--form", "uhp", "--holdout", 0.0001).fit["converged"]
    assert "warning: no holdout: a held-out share of 0.0001 leaves none" in capsys.readouterr().err


def test_a_fit_that_has_not_converged_has_its_own_status(fit, small, capsys):
    assert not fit(*small, "--method", "plain", "--max-iterations", 1, status=3).fit["converged"]
    assert "NOT CONVERGED" in capsys.readouterr().out


def test_an_unstable_fit_writes_nothing_and_its_advice_works(fit, small, tmp_path, capsys):
    last = {row["conversation_id"]: row for row in records(small[0])}
    closes = written(tmp_path / "closes.jsonl", ({**row, "action": "closed"} for row in last.values()))
    inputs = small[0], "--assignments", closes, "--form", "bhp"
    assert ebbtide("fit", *inputs, "--out", tmp_path / "model.json") == 2
    assert "--natural-ends" in capsys.readouterr().err
    assert not (tmp_path / "model.json").exists()
    assert fit(*inputs, "--natural-ends").fit["spectral_radius"] == pytest.approx(0.92, abs=0.05)


def test_single_messages_are_nothing_to_fit(tmp_path, capsys):
    rows = ({"conversation_id": n, "timestamp": 1_700_000_000 + n, "sender": "customer"} for n in range(5))
    assert ebbtide("fit", written(tmp_path / "few.jsonl", rows), "--out", tmp_path / "model.json") == 2
    assert "none of the 5 conversations has a second" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flag",
    ["--holdout=1", "--holdout=nan", "--folds=1", "--bootstrap-samples=0", "--seed=-1", "--close-after=0"],
)
def test_a_bad_flag_is_refused_before_the_log_is_read(tmp_path, capsys, flag):
    assert ebbtide("fit", tmp_path / "absent.csv", flag, "--out", tmp_path / "model.json") == 2
    assert f"{flag.partition('=')[0]} must be" in capsys.readouterr().err


def test_an_input_is_never_overwritten(small, capsys):
    assert ebbtide("fit", *small, "--out", small[0]) == 2
    assert "would overwrite an input" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["stripe_irc", "star_woz", "ubuntu_irc", "thunderbird_forum"])
@pytest.mark.slow
def test_real_conversations_fit_in_every_form(fit, real_data, small, tmp_path, name):
    models = {}
    for form in FORMS:
        models[form] = fit(real_data / f"{name}.csv.gz", "--form", form)
        assert np.isfinite(models[form].fit["log_likelihood"])
    assert models["bhp"].fit["log_likelihood"] > models["uhp"].fit["log_likelihood"]
    if name == "star_woz":  # its turns alternate
        assert models["bhp"].ratios[[0, 3]].max() < 0.001
    assert ebbtide("replay", small[0], "--model", tmp_path / "model.json", "--out", tmp_path) == 0
    assert records(tmp_path / "closures.jsonl")[0]["model"] == models[form].label
