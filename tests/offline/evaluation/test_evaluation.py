"""Goodness of fit: the distances, the dials, and the whole assessment."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from ebbtide.cli.main import main
from ebbtide.models import BUILT_IN, EbbtideError
from ebbtide.models.batch import Conversations, constant_paths
from ebbtide.models.simulation import simulate_conversations
from ebbtide.offline.evaluation import evaluate
from ebbtide.offline.evaluation.dials import Dial, dials_of
from ebbtide.offline.evaluation.distances import (
    chance_of,
    common_timeout,
    distance,
    sample_of,
    simulated_sample,
)
from ebbtide.offline.evaluation.plots import draw_dial
from ebbtide.offline.evaluation.tables import as_json, as_text
from ebbtide.offline.history import history_of
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.traffic.files import write_traffic

BHP, UHP = BUILT_IN["paper-bhp"], BUILT_IN["paper-uhp"]


@pytest.fixture(scope="module")
def closed_early():
    return history_of(simulate_centre(BHP, 6000, seed=1, close_at_confidence=0.9))


def test_distances_of_a_case_worked_by_hand():
    found = distance(np.array([1.0, 2, 3, 4]), np.array([2.0, 6]))
    assert (found.ks, found.w1_seconds) == pytest.approx((0.5, 0.25 + 0 + 0.25 + 2 * 0.5))
    assert np.interp(5, found.seconds, found.difference) == 0.5
    assert distance(np.array([]), np.array([1.0])) is None


def test_a_sample_stops_at_the_timeout_and_at_the_end_of_the_data():
    rows = np.zeros((8, 4))
    rows[:, 0] = [0, 5, 30, 31, 2, 90, 95, 101]
    made = Conversations(np.array([0, 4, 5, 8]), rows, np.full(3, np.inf), *constant_paths(3))
    assert [x.tolist() for x in sample_of(made)] == [[31, 0, 11], [5, 25, 1, 5, 6]]
    assert [x.tolist() for x in sample_of(made, timeout=10, end=100)] == [[5, 0, 5], [5, 5]]


def test_simulated_times_share_the_clock_of_the_data(closed_early):
    gaps = simulated_sample(BHP, replace(closed_early, resolution_seconds=60.0), math.inf, 500, seed=1).gaps
    assert (gaps % 60 == 0).all()
    assert (gaps == 0).mean() > 0.2


def test_closes_straight_after_the_last_message_count_as_natural_ends(closed_early):
    it = closed_early.conversations
    by_agents = replace(closed_early, conversations=replace(it, observed_until=it.last_times + 2))
    assert common_timeout(by_agents) == math.inf > common_timeout(closed_early) > 60


def test_the_chance_level_is_what_the_true_model_reaches():
    short = UHP.with_fields(alpha=6.0, beta=8.0)
    made = simulate_conversations(short, 200_000, seed=0)
    parts = [made.take(indices) for indices in np.arange(len(made)).reshape(400, 500)]
    samples = list(map(sample_of, parts))
    reached = [
        [distance(*sides).ks for sides in zip(one, other, strict=True)]
        for one, other in zip(samples[::2], samples[1::2], strict=True)
    ]
    chance = np.mean([chance_of(it, math.inf, 500, seed=0) for it in parts[:8]], axis=0)
    assert chance == pytest.approx(np.quantile(reached, 0.95, axis=0), rel=0.25)
    assert chance_of(made.take(np.arange(5)), math.inf, 500, seed=0) == (None, None)


def test_the_true_form_wins_on_conversations_that_were_closed_early(closed_early):
    found = evaluate(closed_early, forms=["uhp", "bhp"], given=BHP, simulations=10_000)
    ses, sed, uhp, bhp, given = found.assessments
    assert (found.fitted_on, found.judged_on) == (4500, 1500)
    assert (
        min(bhp.log_likelihood, given.log_likelihood)
        > uhp.log_likelihood
        > sed.log_likelihood
        > ses.log_likelihood
    )
    for true in (bhp, given):
        assert true.durations.ks < 1.63 / math.sqrt(1500)
        assert true.gaps.ks < found.chance.gaps < ses.gaps.ks
    assert given.residuals["gaps"]["p_value"] > 0.01
    assert uhp.residuals["gaps"]["p_value"] < 1e-6
    assert "dials assume natural ends" in as_text(found)


def test_hands_stay_in_the_band_for_a_true_uhp_and_leave_it_for_a_wrong_one():
    made = simulate_conversations(UHP, 60_000, seed=2)
    dials = dials_of(UHP, made, None, seed=0)
    assert [dial.hands.shape[0] for dial in dials] == [4, 9, 14, 19, 24, 29]
    assert dials[0].conversations == (made.lengths == 5).sum()
    assert sum(dial.hands_outside for dial in dials) <= 4
    (wrong,) = dials_of(UHP.with_fields(alpha=1, beta=2), made, [5], seed=0)
    assert wrong.hands_outside >= 3


def test_hands_are_drawn_clockwise_from_twelve():
    axes = Figure().add_subplot()
    draw_dial(axes, Dial(np.tile(np.linspace(0.01, 0.99, 50), (4, 1))))
    tips = np.array([line.get_xydata()[-1] for line in axes.lines[1::2]])
    assert tips / 1.3 == pytest.approx(np.array([[0, 1], [1, 0], [0, -1], [-1, 0]]), abs=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"held_out": 1.5}, "between 0 and 1"),
        ({"held_out": 1e-9}, "leaves none"),
        ({"simulations": 10**9}, "simulate 1 to"),
        ({"dial_lengths": [1]}, "2 to 60 messages"),
        ({"seed": -1}, "negative"),
    ],
)
def test_bad_options_are_refused(closed_early, options, cause):
    with pytest.raises(EbbtideError, match=cause):
        evaluate(closed_early, **options)


def test_a_given_model_that_rules_the_data_out_is_still_reported(closed_early):
    mute = UHP.with_fields(alpha=0.0)
    found = evaluate(closed_early.take(np.arange(200)), forms=[], given=mute, simulations=100)
    given = json.loads(json.dumps(as_json(found), allow_nan=False))["models"]["given"]
    assert given["log_likelihood_per_message"] is given["gaps"] is None
    assert "Your model" in as_text(found)


@pytest.mark.slow
def test_the_command_judges_every_model_and_writes_the_plots(tmp_path, capsys):
    write_traffic(simulate_centre(BUILT_IN["paper-sysbhp"], 600, seed=1), tmp_path, "jsonl")
    inputs = [str(tmp_path / "messages.jsonl"), "--assignments", str(tmp_path / "assignments.jsonl")]
    assert main(["evaluate", *inputs, "--simulations", "2000", "--out", str(tmp_path / "out")]) == 0
    written = json.loads((tmp_path / "out" / "evaluation.json").read_text())
    assert list(written["models"]) == ["ses", "sed", "uhp", "bhp", "sysbhp", "clockbhp"]
    assert written["best"] in ("sysbhp", "clockbhp")
    assert f"{written['models']['bhp']['gaps']['ks']:.3f}" in capsys.readouterr().out
    for name in ("cdf-differences", "dials", "residuals"):
        assert (tmp_path / "out" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
