"""Fits with several exponentials: recovery, the choice of how many, and the promise that they keep."""

from functools import cache

import numpy as np
import pytest

from benchmarks.estimation import premature_share, rates_of, traffic
from ebbtide.models import BUILT_IN, EbbtideError
from ebbtide.models.likelihood.total import log_likelihood
from ebbtide.models.simulation import simulate_conversations
from ebbtide.offline.fitting import FORMS, Solver, bootstrap_errors, fit_model
from ebbtide.offline.fitting.observation import timeouts, watched_until
from ebbtide.offline.fitting.summary import describe_fit
from tests.models.examples import THREE_TERMS, UNEVEN

BHP = BUILT_IN["paper-bhp"]


@cache
def three_terms(form, count=5000):
    return traffic(THREE_TERMS[form], count, 1, close_at=0.99)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_three_terms_are_recovered_from_closed_conversations_quickest_first(form):
    truth, conversations = THREE_TERMS[form], three_terms(form)
    fit = fit_model(conversations, form, terms=3)
    assert (fit.converged, fit.warnings, fit.model.format) == (True, [], 2)
    assert fit.estimates | rates_of(fit.model) == pytest.approx(fit.estimates)
    for name, value in rates_of(truth).items():
        assert abs(fit.estimates[name] - value) < 4 * fit.standard_errors[name] < value, name
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, conversations), abs=1e-4)


@pytest.mark.slow
def test_each_direction_keeps_only_the_terms_that_it_has():
    assert fit_model(traffic(UNEVEN, 6000, 2), "sysbhp", terms=4).model.term_counts[:2] == [1, 2]
    assert fit_model(three_terms("bhp"), "bhp", terms=5).model.term_counts == [3, 3, 3, 3]


def test_spare_terms_are_dropped_and_leave_the_one_term_fit():
    conversations = traffic(BHP, 3000, 1)
    one, three = (fit_model(conversations, "bhp", terms=terms) for terms in (1, 3))
    assert three.model.format == 1
    assert three.estimates == pytest.approx(one.estimates, rel=1e-3)
    assert "with 1 term, as more would add nothing" in describe_fit(three)


@pytest.mark.parametrize(("form", "seed"), [("uhp", 1), ("bhp", 2), ("bhp", 3), ("clockbhp", 4)])
def test_auto_picks_one_term_for_one_term_data(form, seed):
    conversations = traffic(BUILT_IN[f"paper-{form}"], 1000, seed, close_at=0.9)
    assert fit_model(conversations, form, terms="auto").model.terms == 1


def test_auto_picks_three_terms_for_three_term_data():
    fit = fit_model(three_terms("bhp"), "bhp", terms="auto")
    assert fit.model.terms == 3
    assert repr(fit).startswith("<Fit bhp, 3 terms: log-likelihood ")


@pytest.mark.slow
def test_the_zeta_rule_of_a_fitted_model_closes_one_in_ten_too_early():
    fitted = fit_model(three_terms("bhp"), "bhp", terms=3).model
    assert premature_share(fitted, traffic(THREE_TERMS["bhp"], 50_000, 2)) == pytest.approx(0.1, abs=0.005)


def test_the_bootstrap_agrees_with_the_information():
    conversations = three_terms("uhp", 1000)
    fit = fit_model(conversations, "uhp", terms=3)
    assert bootstrap_errors(fit, conversations, 60) == pytest.approx(fit.standard_errors, rel=0.35)


def test_plain_em_climbs_to_the_same_peak():
    conversations = three_terms("uhp", 150)
    plain, accelerated = (
        fit_model(conversations, "uhp", Solver(it, 1e-3), terms=3) for it in ("plain", "accelerated")
    )
    assert plain.log_likelihood == pytest.approx(accelerated.log_likelihood, abs=5e-3)


def test_a_term_too_slow_to_have_been_watched_is_left_out_with_a_warning():
    """In the 30 seconds watched, a 10-minute response looks like one that never fades."""
    whole = simulate_conversations(BHP.with_fields(form="uhp", alpha=[600, 4], beta=[2000, 6]), 20_000, 5)
    parts = (whole.take(np.arange(first, len(whole), 5)) for first in range(5))
    fits = [fit_model(watched_until(it, np.full(len(it), 30.0)), "uhp", terms=2) for it in parts]
    fell_back = [fit for fit in fits if any("never end" in text for text in fit.warnings)]
    assert fell_back
    assert all(fit.model.terms == 1 for fit in fell_back)


@pytest.mark.parametrize("terms", [4, "auto"])
def test_tiny_and_cut_data_still_gives_a_model(terms):
    whole = simulate_conversations(THREE_TERMS["bhp"], 60, 5)
    for count in (3, 8, 60):
        few = whole.take(np.arange(count))
        for seen in (few, watched_until(few, timeouts(few, 1800))):
            assert (
                fit_model(seen, "bhp", terms=terms).log_likelihood
                >= fit_model(seen, "bhp").log_likelihood - 3
            )


@pytest.mark.parametrize("terms", [0, 7, 2.0, True, "three", None])
def test_a_bad_number_of_terms_is_refused(terms):
    with pytest.raises(EbbtideError, match="must be 1 to 6, or auto"):
        fit_model(three_terms("uhp", 150), "uhp", terms=terms)
