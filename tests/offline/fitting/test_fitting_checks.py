"""The bootstrap, validation, and the SES and SED baselines."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.estimation import rates_of, traffic
from ebbtide.models import BUILT_IN
from ebbtide.models.array_layout import SENDER, TIME
from ebbtide.models.errors import EbbtideError
from ebbtide.models.likelihood.total import log_likelihood
from ebbtide.models.simulation import simulate_conversations
from ebbtide.offline.fitting import (
    Baseline,
    bootstrap_errors,
    cross_validate,
    fit_baseline,
    fit_model,
    validate_on_later,
)
from ebbtide.offline.fitting.observation import timeouts, watched_until
from ebbtide.offline.fitting.validation import per_message

BHP = BUILT_IN["paper-bhp"]
SES = Baseline("ses", (0.05,), 1.0, 0.1, 0.6)
SED = Baseline("sed", tuple(np.linspace(0.02, 0.08, 14)), 2.5, 0.2, 0.6)


@pytest.fixture(scope="module")
def shuffled():
    """Conversation i begins in hour 599 - i."""
    return simulate_conversations(BHP, 600, 1, openings=3600.0 * np.arange(600)[::-1].copy())


@pytest.mark.parametrize("form", ["uhp", "sysbhp"])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_information_when_the_model_is_true(form):
    conversations = traffic(BUILT_IN[f"paper-{form}"], 4000, 1)
    fit = fit_model(conversations, form)
    errors = bootstrap_errors(fit, conversations, 80)
    for name in rates_of(fit.model):
        assert errors[name] == pytest.approx(fit.standard_errors[name], rel=0.3), name


def test_the_bootstrap_is_wider_when_conversations_differ_in_pace():
    conversations = simulate_conversations(BUILT_IN["paper-uhp"], 1000, 1)
    paces = np.random.default_rng(1).lognormal(0, 1, len(conversations))
    conversations.rows[:, TIME] *= np.repeat(paces, conversations.lengths)
    fit = fit_model(conversations, "uhp")
    errors = bootstrap_errors(fit, conversations, 30, seed=2)
    assert errors["beta"] > 2 * fit.standard_errors["beta"]
    assert errors == bootstrap_errors(fit, conversations, 30, seed=2)


def test_the_split_is_by_time_and_not_by_place(shuffled):
    fold = validate_on_later(shuffled, "bhp", 0.25)
    later, earlier = shuffled.take(np.arange(150)), shuffled.take(np.arange(150, 600))
    assert fold.fit.estimates == fit_model(earlier, "bhp").estimates
    assert fold.log_likelihoods["bhp"] == pytest.approx(log_likelihood(fold.fit.model, later))


def test_folds_hold_out_each_message_once_and_favour_the_true_form(shuffled):
    folds = cross_validate(shuffled, "bhp", 3)
    assert [fold.messages for fold in folds] == list(shuffled.lengths.reshape(3, -1).sum(axis=1)[::-1])
    scores = per_message(cross_validate(shuffled, "uhp", 3)) | per_message(folds)
    assert scores["bhp"] > scores["uhp"] > scores["sed"] > scores["ses"]


def test_an_empty_side_is_refused(shuffled):
    with pytest.raises(EbbtideError, match="leaves none of the 600"):
        validate_on_later(shuffled, "bhp", 0.0001)
    with pytest.raises(EbbtideError, match="no more than the 3 conversations"):
        cross_validate(shuffled.take(np.arange(3)), "bhp", 4)


@pytest.mark.parametrize("truth", [SES, SED], ids=["ses", "sed"])
@pytest.mark.parametrize("timeout", [np.inf, 600])
def test_a_baseline_recovers_its_truth_even_if_cut_off(truth, timeout):
    whole = truth.simulate(20_000, 1)
    fitted = fit_baseline(watched_until(whole, timeouts(whole, timeout)), truth.form)
    assert fitted.mean_gap_hours == pytest.approx(truth.mean_gap_hours, rel=0.08)
    assert (fitted.size, fitted.probability) == pytest.approx((truth.size, truth.probability), rel=0.08)
    assert fitted.mean_length == pytest.approx(whole.lengths.mean(), rel=0.02)


@pytest.mark.parametrize("baseline", [SES, SED], ids=["ses", "sed"])
@pytest.mark.parametrize("silence", [np.inf, 120])
def test_a_baseline_likelihood_against_scipy(baseline, silence):
    conversations = baseline.simulate(30, 1)
    conversations = replace(conversations, observed_until=conversations.last_times + silence)
    count, expected = stats.nbinom(baseline.size, baseline.probability), 0.0
    for rows in map(conversations.rows_of, range(30)):
        means, gaps = np.take(baseline.mean_gap_hours, np.arange(len(rows)), mode="clip"), len(rows) - 1
        expected += stats.expon.logpdf(np.diff(rows[:, TIME]) / 3600, scale=means[:-1]).sum()
        expected += stats.bernoulli.logpmf(rows[1:, SENDER], baseline.agent_share).sum()
        expected += np.log(count.pmf(gaps) + count.sf(gaps) * np.exp(-silence / 3600 / means[-1]))
    assert baseline.log_likelihood(conversations) == pytest.approx(expected, rel=1e-9)
