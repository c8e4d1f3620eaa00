"""Residual counts against numerical integration, and their validity when conversations are closed early."""

import json
import math

import numpy as np
import pytest
from scipy.stats import kstest, poisson

from benchmarks.drift import rescaled, traffic
from ebbtide.models import BUILT_IN
from ebbtide.models.forecast import decays_per_second
from ebbtide.models.intensity import NO_TAIL, compensator_points, masses_at
from ebbtide.models.residuals.counts import (
    TALLY,
    add_conversation,
    age_edges,
    by_age,
    by_dial_fraction,
    tally_of,
)
from ebbtide.models.residuals.summary import misfit_of, poisson_band, tables_of
from tests.models.examples import THREE_TERMS

MODELS = [*BUILT_IN.values(), THREE_TERMS["sysbhp"]]
every_form = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
ROWS = np.array(
    [[0, 0, 20, -0.5], [40, 1, 9, np.nan], [40, 0, np.nan, 0.3], [400, 1, 50, 0], [2500, 0, 3, 1]]
)
PATH = np.array([[0.0, 2], [40, 3], [100, 1], [900, 6], [2600, 2]])


def tally_for(model, rows, path, until):
    tally = np.zeros(1, TALLY)[0]
    add_conversation(model.packed(), age_edges(model), rows, path, until, tally)
    return tally


@every_form
def test_expected_counts_are_the_integral_of_the_rate(model):
    step, edges, packed = 0.25, age_edges(model), model.packed()
    expected = np.zeros((2, len(edges) - 1))
    decays = [decays_per_second(model, level) for level in PATH[:, 1]]
    for time in np.arange(step / 2, 3000, step):
        past = ROWS[ROWS[:, 0] < time]
        rates = np.array(masses_at(packed, past, NO_TAIL, PATH, time)) * decays[(PATH[:, 0] < time).sum() - 1]
        expected[:, np.searchsorted(edges, time - past[-1, 0]) - 1] += step * rates.reshape(-1, 2, 2).sum(
            axis=(0, 2)
        )
    tally = tally_for(model, ROWS, PATH, 3000.0)
    observed = np.zeros_like(expected)
    for gap, sender in zip(np.diff(ROWS[:, 0]), ROWS[1:, 1].astype(int), strict=True):
        observed[sender, max(np.searchsorted(edges, gap) - 1, 0)] += 1
    assert by_age(tally).expected == pytest.approx(expected, rel=1e-4)
    assert by_age(tally).observed.tolist() == observed.tolist()
    assert by_dial_fraction(tally).expected.sum() == pytest.approx(expected.sum(), rel=1e-4)


@pytest.mark.parametrize("model", [BUILT_IN["paper-uhp"], THREE_TERMS["uhp"]], ids=["one", "three"])
def test_the_dial_bins_of_uhp_are_those_of_its_compensator_points(model):
    fractions = compensator_points(model.packed(), ROWS, NO_TAIL)[1:] % 1
    dial = by_dial_fraction(tally_for(model, ROWS, PATH, math.inf))
    assert dial.observed.tolist() == np.histogram(fractions, 10, (0, 1))[0].tolist()
    assert dial.expected == pytest.approx(np.full(10, len(ROWS) * model.ratios.sum() / 2 / 10))


def test_messages_after_the_end_of_watching_do_not_count():
    model = BUILT_IN["paper-bhp"]
    cut, shorter = tally_for(model, ROWS, PATH, 1000.0), tally_for(model, ROWS[:4], PATH, 1000.0)
    assert np.array_equal(by_age(cut), by_age(shorter))


@every_form
@pytest.mark.parametrize("confidence", [0.6, 0.9, None])
@pytest.mark.slow
def test_the_true_model_passes_however_conversations_are_closed(model, confidence):
    tally = tally_of(model, traffic(model, np.zeros(8000), seed=3, confidence=confidence))
    tables, misfit = tables_of(tally, age_edges(model)), misfit_of(tally)
    assert min(tables["gaps"]["p_value"], tables["dial"]["p_value"]) > 0.001
    assert (np.abs(misfit.watched) < 3.5 * misfit.error).all()


def test_the_dial_fractions_alone_would_reject_the_true_model_once_it_closes_conversations():
    model = BUILT_IN["paper-uhp"]
    closed, packed = traffic(model, np.zeros(20_000), seed=3), model.packed()
    points = [compensator_points(packed, closed.rows_of(i), NO_TAIL)[1:] for i in range(len(closed))]
    assert kstest(np.concatenate(points) % 1, "uniform").pvalue < 1e-6
    assert tables_of(tally_of(model, closed), age_edges(model))["dial"]["p_value"] > 0.01


@every_form
@pytest.mark.parametrize("factor", [0.75, 1.25])
def test_rates_that_are_a_quarter_off_are_rejected_in_the_right_direction(model, factor):
    tally = tally_of(model, traffic(rescaled(model, factor), np.zeros(3000), seed=4))
    misfit = misfit_of(tally)
    assert tables_of(tally, age_edges(model))["gaps"]["p_value"] < 1e-6
    assert misfit.watched[0] * np.sign(factor - 1) > 6 * misfit.error[0]


def test_standard_errors_match_the_spread_between_samples():
    model = BUILT_IN["paper-sysbhp"]
    misfits = np.array(
        [misfit_of(tally_of(model, traffic(model, np.zeros(400), seed))) for seed in range(80)]
    )
    assert (misfits[:, 0] / misfits[:, 2]).std(axis=0) == pytest.approx(1, abs=0.25)


def test_the_band_is_the_poisson_one():
    means = np.array([0.001, 0.3, 4.2, 77.0, 12_345.6])
    assert np.array_equal(poisson_band(means), poisson.interval(0.99, means))


@pytest.mark.parametrize("alpha", [0.0, 1e-9, 5e11])
def test_extreme_models_and_gaps_give_valid_json(alpha):
    model = BUILT_IN["paper-uhp"].with_fields(alpha=alpha, beta=max(2 * alpha, 1e-6))
    rows = ROWS * [1e7, 1, 1, 1]
    tally = tally_for(model, rows, PATH, math.inf)
    assert np.isfinite(misfit_of(tally)).all()
    tables = json.loads(json.dumps(tables_of(tally, age_edges(model)), allow_nan=False))
    assert sum(cell["observed"] for cell in tables["dial"]["bins"]) == len(rows) - 1
