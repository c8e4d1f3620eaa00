"""Estimation against the truth of a simulation, the paper's own EM step, and a general optimiser."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.estimation import misses, premature_by_round, rates_of, traffic
from ebbtide.models import BUILT_IN, Model
from ebbtide.models.array_layout import SENDER, SENTIMENT, TIME, WORDS
from ebbtide.models.errors import EbbtideError
from ebbtide.models.likelihood.total import Parameters, log_likelihood, parameters_of, sides_of
from ebbtide.models.model import DIRECTIONS, PerDirection
from ebbtide.models.simulation import simulate_conversations
from ebbtide.offline.fitting import FORMS, Solver, UnstableFitError, fit_model
from ebbtide.offline.fitting.observation import watched_until
from ebbtide.offline.history import spread_ties
from tests.models.examples import UNEVEN

BHP, SYSBHP = BUILT_IN["paper-bhp"], BUILT_IN["paper-sysbhp"]
every_form = pytest.mark.parametrize("form", FORMS)


@cache
def sample(form, count=300):
    return traffic(BUILT_IN[f"paper-{form}"], count, 1, close_at=0.9)


def assert_recovers(fit, truth):
    assert fit.converged
    for name, value in rates_of(truth).items():
        assert abs(fit.estimates[name] - value) < 4 * fit.standard_errors[name] < 0.2 * value, name


def warnings_of(fit):
    return " | ".join(fit.warnings)


@every_form
def test_recovers_the_truth_from_closed_conversations(form):
    """Enough of them that the search goes through samples, and skips its last pass."""
    truth, conversations = BUILT_IN[f"paper-{form}"], sample(form, 25_000)
    fit = fit_model(conversations, form)
    assert_recovers(fit, truth)
    assert fit.warnings == []
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, conversations), abs=1e-4)
    for direction in DIRECTIONS if truth.marks else ():
        name = f"word_share.{direction}"
        assert (
            abs(fit.estimates[name] - getattr(truth.marks.word_share, direction))
            < 4 * fit.standard_errors[name]
        )


@every_form
@pytest.mark.slow
def test_intervals_cover_95_times_in_100(form):
    scores, _ = misses(BUILT_IN[f"paper-{form}"], 300, 80 if form == "uhp" else 20)
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.045)
    assert scores.std() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_closing_and_retraining_six_times_keeps_the_promise():
    assert list(premature_by_round("bhp", 20_000)) == pytest.approx([0.1] * 7, abs=0.01)


def test_taking_closes_for_natural_ends_breaks_it():
    rates = list(premature_by_round("bhp", 2500, natural_ends=True))
    assert rates[1] > 0.12
    assert rates[-1] > 0.15


def test_conversations_cut_off_by_the_end_of_the_archive():
    openings = np.linspace(0, 7200, 8000, endpoint=False)
    whole = simulate_conversations(BHP, len(openings), 1, openings=openings)
    seen = watched_until(whole, np.full(len(whole), 7200.0))
    assert len(seen.rows) < 0.6 * len(whole.rows)
    assert_recovers(fit_model(seen, "bhp"), BHP)


def test_conversations_that_the_agent_opens():
    mirror = Model(form="bhp", alpha=PerDirection.of(BHP.alphas[::-1]), beta=PerDirection.of(BHP.betas[::-1]))
    conversations = simulate_conversations(mirror, 4000, 1)
    conversations.rows[:, SENDER] = 1 - conversations.rows[:, SENDER]
    assert_recovers(fit_model(conversations, "bhp"), BHP)


@every_form
@pytest.mark.slow
def test_the_plain_algorithm_reaches_the_same_optimum_in_more_steps(form):
    plain, accelerated = (
        fit_model(sample(form), form, Solver(method, 1e-3)) for method in ("plain", "accelerated")
    )
    assert plain.converged
    assert plain.log_likelihood == pytest.approx(accelerated.log_likelihood, abs=2e-3)
    assert rates_of(plain.model) == pytest.approx(rates_of(accelerated.model), rel=1e-2)
    assert plain.iterations > 2 * accelerated.iterations


@pytest.mark.parametrize("form", FORMS[1:])
def test_a_general_optimiser_finds_nothing_higher(form):
    conversations = sample(form)
    fit, truth = fit_model(conversations, form), BUILT_IN[f"paper-{form}"]

    def loss(x):
        update = {"alpha": PerDirection.of(np.exp(x[:4] + x[4:8])), "beta": PerDirection.of(np.exp(x[4:8]))}
        if truth.marks:
            update["marks"] = fit.model.marks.model_copy(update={"word_share": PerDirection.of(x[8:])})
        return -log_likelihood(truth.model_copy(update=update), conversations) / 100

    shares = [0.2] * 4 if truth.marks else []
    start, bounds = [*np.log([*truth.ratios, *truth.betas]), *shares], [(-9, 9)] * 8 + [(0, 1)] * len(shares)
    best = -100 * minimize(loss, start, method="L-BFGS-B", bounds=bounds).fun
    assert fit.log_likelihood - 0.01 < best < fit.log_likelihood + 1e-5


def test_a_plain_step_is_the_em_step_over_pairs_of_messages():
    """For the agent's side at K = 3: each reply is shared among earlier messages, by sentiment and words."""
    conversations, k = simulate_conversations(SYSBHP, 40, 2, concurrency=3), 3
    start = np.array([[0.5, 0.2, 30.0], [0.3, 0.1, 200.0]])
    responses, marks_sent, delays = np.zeros((2, 2)), np.zeros((2, 2)), np.zeros(2)
    for rows in map(conversations.rows_of, range(len(conversations))):
        senders, hours = rows[:, SENDER].astype(int), rows[:, TIME] / 3600 / k
        marks = np.column_stack((1 - rows[:, SENTIMENT] / 2, rows[:, WORDS] / np.array([13.14, 23])[senders]))
        np.add.at(marks_sent, senders, marks)
        for reply in np.flatnonzero(senders):
            own, ages = start[senders[:reply]], hours[reply] - hours[:reply]
            chances = own[:, :2] * marks[:reply] * (own[:, 2] * np.exp(-own[:, 2] * ages))[:, None]
            np.add.at(responses, senders[:reply], chances / chances.sum())
            np.add.at(delays, senders[:reply], chances.sum(axis=1) / chances.sum() * ages)
    side = sides_of(conversations, "sysbhp", SYSBHP.marks)[1]
    ratios = start[:, :2].sum(axis=1)
    before = Parameters(np.arange(2), ratios, start[:, 2], start[:, 1] / ratios)
    stepped = Solver("plain", max_iterations=1).climb(side, np.arange(len(side)), before).parameters
    by_mark = responses / marks_sent
    np.testing.assert_allclose(stepped.ratios, by_mark.sum(axis=1))
    np.testing.assert_allclose(stepped.word_shares, by_mark[:, 1] / by_mark.sum(axis=1))
    np.testing.assert_allclose(stepped.betas, responses.sum(axis=1) / delays)


@pytest.mark.parametrize("form", ["sysbhp", "clockbhp"])
@pytest.mark.parametrize("party", [0, 1])
@pytest.mark.parametrize("model", [SYSBHP, UNEVEN], ids=["one", "several"])
def test_gradient_and_information_are_the_derivatives(form, party, model):
    side = sides_of(sample(form), form, SYSBHP.marks)[party]
    at, everything = parameters_of(model)[party], np.arange(len(side))
    at = at._replace(betas=1.3 * at.betas, word_shares=at.word_shares + 0.2)
    point, steps = Solver().run_pass(side, everything, at), np.eye(len(at.values)) * 1e-3

    def value(move):
        return Solver().run_pass(side, everything, point.moved(move)).log_likelihood

    slopes = [(value(a) - value(-a)) / 2e-3 for a in steps]
    bends = [[value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps] for b in steps]
    np.testing.assert_allclose(point.gradient.ravel(), slopes, atol=1e-3)
    np.testing.assert_allclose(point.information, -np.array(bends) / 4e-6, atol=1e-2)


def test_ratios_of_zero_are_found_and_named():
    truth = BHP.with_fields(alpha={"cc": 0, "ca": 30, "ac": 4.2, "aa": 0})  # the agent's row is above 1
    fit = fit_model(simulate_conversations(truth, 3000, 3), "bhp")
    assert fit.converged
    assert fit.model.ratios == pytest.approx(truth.ratios, abs=0.03)


def test_a_party_that_never_writes_is_not_identified():
    conversations = simulate_conversations(
        BHP.with_fields(alpha={"cc": 2, "ca": 0, "ac": 0, "aa": 0}), 500, 1
    )
    fit = fit_model(conversations, "bhp")
    assert fit.converged
    assert "alpha.ac is on the boundary at 0, so beta.ac is not identified" in warnings_of(fit)
    assert "alpha.aa and beta.aa are not identified" in warnings_of(fit)
    assert [name for name in rates_of(BHP) if fit.standard_errors[name]] == ["alpha.cc", "beta.cc"]
    assert np.isfinite(log_likelihood(fit.model, sample("bhp")))


def test_without_marks_there_is_no_word_share():
    conversations = replace(sample("sysbhp"), rows=sample("sysbhp").rows * [1, 1, np.nan, np.nan])
    fit = fit_model(conversations, "sysbhp")
    assert fit.converged
    assert fit.model.marks.word_share == PerDirection.of([0] * 4)
    assert not [name for name in fit.estimates if "word" in name]


def test_the_means_of_the_marks_are_those_of_the_data():
    own = SYSBHP.marks.model_copy(update={"mean_words": (40, 5), "mean_sentiment": (-0.4, 0.3)})
    truth = SYSBHP.model_copy(update={"marks": own})
    fit = fit_model(traffic(truth, 4000, 1), "sysbhp")
    assert_recovers(fit, truth)
    assert fit.model.marks.mean_words == pytest.approx(own.mean_words, rel=0.03)
    assert fit.model.marks.mean_sentiment == pytest.approx(own.mean_sentiment, abs=0.01)


def test_ties_are_reported_until_they_are_spread():
    conversations = simulate_conversations(BHP, 4000, 1)
    conversations.rows[:, TIME] = np.round(conversations.rows[:, TIME], -1)
    assert "spread the ties first" in warnings_of(fit_model(conversations, "bhp"))
    fit = fit_model(spread_ties(conversations, 10), "bhp")
    assert fit.warnings == []
    assert_recovers(fit, BHP)


def test_a_fit_that_is_stopped_early_says_so():
    fit = fit_model(sample("bhp"), "bhp", Solver("plain", max_iterations=2))
    assert not fit.converged
    assert "not converged: after 2 iterations" in warnings_of(fit)
    assert fit.model.to_dict()["fit"]["converged"] is False


@every_form
def test_an_unstable_fit_gives_no_model(form):
    """Closed on the last message, no conversation is ever seen to fall silent."""
    with pytest.raises(UnstableFitError, match=r"spectral radius 1\.\d+.*--natural-ends"):
        fit_model(watched_until(sample(form), sample(form).last_times), form)


@every_form
def test_tiny_data_gives_a_model_or_a_reason(form):
    whole = simulate_conversations(BHP, 36, 5)
    for first in range(0, len(whole), 3):
        few = whole.take(np.arange(first, first + 1 + first % 2))
        if few.lengths.max() == 1:
            with pytest.raises(EbbtideError, match="nothing to fit"):
                fit_model(few, form)
        else:
            fit = fit_model(few, form)
            assert fit.log_likelihood >= log_likelihood(BUILT_IN["paper-uhp"], few)


@pytest.mark.parametrize(
    "options",
    [{"method": "newton"}, {"tolerance": 0}, {"tolerance": np.nan}, {"max_iterations": 0}, {"threads": -1}],
)
def test_a_solver_refuses_nonsense(options):
    with pytest.raises(EbbtideError, match="must be"):
        Solver(**options)
