"""The measured response, and the verdict that opens an evaluation."""

import numpy as np
import pytest

from benchmarks.estimation import traffic
from ebbtide.models import BUILT_IN
from ebbtide.offline.evaluation import evaluate
from ebbtide.offline.evaluation.responses import responses_of
from ebbtide.offline.evaluation.tables import as_text
from ebbtide.offline.history import history_of
from ebbtide.offline.traffic import simulate_centre
from tests.models.examples import THREE_TERMS


@pytest.mark.parametrize("form", ["bhp", "sysbhp", "clockbhp"])
def test_the_measured_response_is_the_true_one_whatever_the_model_says(form):
    conversations = traffic(THREE_TERMS[form], 2000, 1, close_at=0.95)
    right, wrong = (responses_of(it, conversations) for it in (THREE_TERMS[form], BUILT_IN[f"paper-{form}"]))
    assert [it.direction for it in right] == ["cc", "ca", "ac", "aa"]
    for true, other in zip(right, wrong, strict=True):
        np.testing.assert_array_equal(true.measured, other.measured)
        assert np.nanmax(np.abs(np.cumsum(true.measured - true.fitted))) < 0.05
        assert np.nanmax(np.abs(np.cumsum(other.measured - other.fitted))) > 0.09


def test_conversations_of_one_message_have_no_response():
    lone = traffic(BUILT_IN["paper-bhp"], 50, 1)
    assert responses_of(BUILT_IN["paper-bhp"], lone.take(np.flatnonzero(lone.lengths == 1))) == []


def test_the_verdict_tells_a_model_that_fits_from_one_that_does_not():
    history = history_of(simulate_centre(THREE_TERMS["bhp"], 2000, seed=1))
    one, three = (
        " ".join(
            as_text(evaluate(history, forms=["bhp"], terms=it, simulations=5000)).split("\n\n")[0].split()
        )
        for it in (1, 3)
    )
    assert "BHP scores highest on the later conversations. It does not fit them" in one
    assert "--terms auto" in one
    assert "None of 6 tests rejects it. That does not prove a fit" in three
