"""Against values computed elsewhere, when they lie beside the checkout."""

import json
import math

import numpy as np
import pytest

from ebbtide.models import BUILT_IN, forecast
from ebbtide.models.intensity import ALONE, NO_TAIL, compensator_points, hitting_time, masses_at
from tests.support import SHARED


@pytest.fixture(scope="module")
def reference():
    if not (SHARED / "reference.json").is_file():
        pytest.skip("the reference values are not beside the checkout")
    return json.loads((SHARED / "reference.json").read_text())


@pytest.fixture(scope="module")
def rows(reference):
    """The reference gives normalised marks; these are the words and sentiments that have them."""
    messages = [(message, "ca".index(message["sender"])) for message in reference["messages"]]
    return np.array(
        [
            (m["seconds"], sender, m["word_mark"] * (13.14, 23.0)[sender], 2 * (1 - m["sentiment_mark"]))
            for m, sender in messages
        ]
    )


def same(value):
    return pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("name", "concurrency"), [("paper-uhp", 1), ("paper-bhp", 1), ("paper-sysbhp", 1), ("paper-sysbhp", 5)]
)
def test_state_forecasts_and_hitting_times(reference, rows, name, concurrency):
    expected = reference[name][f"at_660s_concurrency_{concurrency}"]
    for model in map(BUILT_IN.get, {name, name.replace("sys", "clock")}):  # they agree at a fixed K
        path = ALONE * concurrency
        masses = masses_at(model.packed(), rows, NO_TAIL, path, 660.0)
        assert list(forecast.hourly_rates(model, masses, concurrency)) == same(expected["rates"])
        assert forecast.p_done(masses) == same(expected["p_done"])
        assert {
            horizon: forecast.expected_messages(model, masses, seconds, concurrency).sum()
            for horizon, seconds in forecast.HORIZONS.items()
        } == same(expected["expected_messages"])
        for confidence, seconds in expected["hitting_time_seconds"].items():
            zeta = -math.log(float(confidence))
            assert hitting_time(model.packed(), rows, NO_TAIL, path, zeta, 660.0)[0] == same(seconds)
        assert forecast.mean_conversation_length(model) == same(
            reference[name]["mean_messages_per_conversation"]
        )


def test_compensator_points(reference, rows):
    points = compensator_points(BUILT_IN["paper-uhp"].packed(), rows, NO_TAIL)
    assert list(points) == same([0, *reference["uhp_compensator_points"]])
