"""When a new model replaces the live one, and what becomes of the live one's closure rule."""

from dataclasses import replace
from functools import partial

import pytest

from ebbtide.engine.closure.rule import rule_of
from ebbtide.models.model import BUILT_IN, Model
from ebbtide.offline import retraining
from ebbtide.offline.fitting import Solver, fit_history
from ebbtide.offline.history import history_of
from ebbtide.offline.retraining import NoChallenger, contest
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.tuning import backtest, tune
from tests.models.examples import THREE_TERMS

pytestmark = pytest.mark.slow

SLOW = BUILT_IN["paper-bhp"]
FAST = Model(
    form="bhp",
    **{part: {key: 4 * rate for key, rate in SLOW.to_dict()[part].items()} for part in ("alpha", "beta")},
)


def past(model, seed, conversations=600):
    return history_of(simulate_centre(model, conversations, seed))


@pytest.fixture(scope="module")
def tuned():
    model = tune(past(SLOW, 1), 0.1, form="bhp").model
    return model.with_fields(closure=model.closure | {"holdout": 0.02, "when_reply_owed": "close"})


@pytest.mark.parametrize("seed", range(5))
def test_the_true_model_is_not_replaced(seed):
    assert contest(past(SLOW, seed), SLOW).objection


def test_a_stale_model_is_replaced_and_a_stated_rule_kept():
    result = contest(past(FAST, 2), SLOW.with_fields(closure={"confidence": 0.95}))
    assert result.objection is None
    assert (result.earlier, result.later, result.challenger.fit["conversations"]) == (450, 150, 450)
    assert result.challenger.closure == {"confidence": 0.95}


def test_a_tuned_rule_is_measured_again_not_copied(tuned):
    result = contest(past(FAST, 3), tuned)
    assert result.objection is None
    rule = rule_of(result.challenger)
    assert (rule.risk, rule.holdout, rule.when_reply_owed) == (0.1, 0.02, "close")
    assert result.challenger.calibration != tuned.calibration
    fresh = past(FAST, 4, 2000)
    new, old = (backtest(fresh, model, curves=False).outcome for model in (result.challenger, tuned))
    assert new.risk == pytest.approx(0.1, abs=0.05)
    assert new.mean_wait_seconds < old.mean_wait_seconds / 2


@pytest.mark.parametrize(("timeout", "objection"), [(1, "too early"), (50_000, "waits longer")])
def test_a_better_fit_with_a_worse_rule_is_refused(tuned, monkeypatch, timeout, objection):
    def badly(*arguments, **options):
        tuning = tune(*arguments, **options)
        return replace(tuning, model=tuning.model.with_fields(closure={"timeout_seconds": timeout}))

    monkeypatch.setattr(retraining, "tune", badly)
    result = contest(past(FAST, 3), tuned)
    assert result.gain.mean > 0
    assert objection in result.objection


def test_the_challenger_has_the_terms_that_the_live_model_was_asked_for():
    history = past(THREE_TERMS["bhp"], 1)
    fitted_on_simpler = fit_history(past(SLOW, 1), "bhp", terms=3).model
    assert fitted_on_simpler.terms == 1
    assert [contest(history, live).challenger.terms for live in (SLOW, fitted_on_simpler)] == [1, 3]
    assert contest(history, SLOW, terms=2).challenger.terms == 2


def test_an_added_risk_is_tuned_again_only_while_the_log_can_show_it():
    def cut(seed, **closing):
        return history_of(simulate_centre(SLOW, 800, seed, **closing))

    live = tune(cut(1, close_after_seconds=3600), 0.1, 3600, "bhp", terms=1).model
    challenger = contest(cut(2, close_after_seconds=3600), live).challenger
    assert (challenger.risk_basis, challenger.present_timeout_seconds) == ("added", 3600)
    with pytest.raises(NoChallenger, match="tuned for added risk, and the archive shows total risk"):
        contest(past(SLOW, 3), live)
    with pytest.raises(NoChallenger, match="hide the customers who come back"):
        contest(cut(4, close_at_confidence=0.7), live)


def test_an_unfinished_fit_and_a_short_history_give_no_challenger(monkeypatch):
    with pytest.raises(NoChallenger, match="too few"):
        contest(past(FAST, 5, 100), SLOW)
    hasty = Solver(method="plain", max_iterations=1)
    monkeypatch.setattr(retraining, "fit_history", partial(fit_history, solver=hasty))
    with pytest.raises(NoChallenger, match="did not converge"):
        contest(past(FAST, 5), SLOW)
