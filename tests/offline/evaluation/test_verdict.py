"""The verdict claims no more than its tests show."""

import numpy as np
import pytest

from ebbtide.models import BUILT_IN
from ebbtide.offline.evaluation.assessment import GIVEN, Assessment, Evaluation
from ebbtide.offline.evaluation.distances import Chance, Distance
from ebbtide.offline.evaluation.verdict import verdict_of


def assessed(name="bhp", likelihood=1.0, *, durations=0.01, gaps=0.01, age=0.5, dial=0.5, customers=100):
    senders = {
        sender: {"low": 80, "observed": count, "high": 120}
        for sender, count in (("customer", customers), ("agent", 100))
    }
    residuals = {"senders": senders, "gaps": {"p_value": age}, "dial": {"p_value": dial}}
    distances = (Distance(ks, 1.0, np.ones(1), np.ones(1)) for ks in (durations, gaps))
    return Assessment(name, BUILT_IN["paper-bhp"], likelihood, 1000, *distances, residuals)


def verdict(*assessments, conversations=1000, chance=(0.03, 0.02)):
    return " ".join(verdict_of(Evaluation(3000, conversations, list(assessments), Chance(*chance), [], [])))


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"age": 0.001}, "age of gap"),
        ({"dial": 0.001}, "dial fraction"),
        ({"customers": 130}, "customers' messages"),
        ({"gaps": 0.03}, "length of gaps"),
    ],
)
def test_one_failing_test_is_not_hidden_by_those_that_pass(fault, named):
    said = verdict(assessed(**fault))
    assert "Its fit is in doubt: it fails 1 of 6 tests" in said
    assert named in said


def test_a_noisy_distance_does_not_hide_a_sharp_one():
    assert "length of gaps" in verdict(assessed(durations=0.23, gaps=0.04), chance=(0.2, 0.02))


def test_a_small_distance_is_no_close_fit_when_the_tests_reject():
    said = verdict(assessed(durations=0.091, gaps=0.042, age=0, dial=0))
    assert "It does not fit them: it fails 4 of 6 tests" in said
    assert "off by up to 9.1 points" in said


def test_passing_proves_no_fit_and_says_what_could_hide():
    said = verdict(assessed())
    assert "does not prove a fit" in said
    assert "off by 4.0 points" in said
    assert "`ebbtide tune` measures it" in said


def test_a_small_sample_settles_neither_the_fit_nor_the_order():
    said = verdict(assessed(), assessed(GIVEN, 0.9), conversations=40)
    assert "too few conversations to say that it fits" in said
    assert "that order may be chance" in said
    assert "fit it again" not in said


def test_a_narrow_lead_is_no_win():
    assert "about level with UHP" in verdict(assessed(), assessed("uhp", 0.995))
    assert "fit it again" in verdict(assessed(), assessed(GIVEN, 0.9))
