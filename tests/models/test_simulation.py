"""Simulation against the closed forms. Bounds are four standard errors, and seeds are fixed."""

import math

import numpy as np
import pytest
from scipy import stats

from ebbtide.models import BUILT_IN, Model, forecast
from ebbtide.models.dial import shuffled_hands
from ebbtide.models.intensity import NO_TAIL, compensator_points, hitting_time, masses_at
from ebbtide.models.simulation import simulate_conversations

UHP = BUILT_IN["paper-uhp"]
ZETA = -math.log(0.9)
every_form = pytest.mark.parametrize("model", BUILT_IN.values(), ids=BUILT_IN)


def assert_mean(sample, expected):
    assert abs(np.mean(sample) - expected) < 4 * stats.sem(np.asarray(sample, float))


def per_conversation(conversations, values):
    return np.add.reduceat(values.astype(float), conversations.starts[:-1])


@every_form
def test_counts_per_party_and_horizon(model):
    made = simulate_conversations(model, 40_000, 1, concurrency=3)
    assert_mean(made.lengths, forecast.mean_conversation_length(model))
    times, senders = made.rows[:, 0], made.rows[:, 1]
    opening = (model.ratios[0], 0.0, model.ratios[2], 0.0)
    for horizon in (*forecast.HORIZONS.values(), 3600):
        for sender, expected in enumerate(forecast.expected_messages(model, opening, horizon, 3)):
            assert_mean(
                per_conversation(made, (times > 0) & (times <= horizon) & (senders == sender)), expected
            )


@every_form
def test_the_wait_for_the_second_message(model):
    made = simulate_conversations(model, 10_000, 2, concurrency=2)
    waits = np.where(made.lengths > 1, made.rows[:, 0].take(made.starts[:-1] + 1, mode="clip"), math.inf)
    packed, path = model.packed(), made.path_of(0)
    openings = [masses_at(packed, made.rows_of(i)[:1], NO_TAIL, path, 0.0) for i in range(len(made))]
    assert_mean(np.isinf(waits) - np.array(list(map(forecast.p_done, openings))), 0)
    silent = np.array([forecast.p_silent_for(model, masses, 200, 2) for masses in openings])
    assert_mean((waits > 200) - silent, 0)


def changing_concurrency(count, seed):
    """Steps of one up or down, about every four minutes for three hours."""
    random, steps = np.random.default_rng(seed), 45
    times = np.cumsum(random.exponential(240, (count, steps)), axis=1)
    levels = 1 + np.abs(3 + np.cumsum(random.choice([-1, 1], (count, steps)), axis=1))
    return np.arange(count + 1) * steps, np.column_stack((times.ravel(), levels.ravel()))


def closed_too_early(packed, rows, path):
    """Whether a message came after the mass had fallen to ζ."""
    for seen in range(len(rows) - 1, 0, -1):
        next_at = rows[seen, 0]
        if sum(masses_at(packed, rows[:seen], NO_TAIL, path, next_at)) <= ZETA:
            assert hitting_time(packed, rows[:seen], NO_TAIL, path, ZETA, rows[seen - 1, 0])[0] <= next_at
            return True
    return False


@pytest.mark.parametrize("name", ["paper-bhp", "paper-clockbhp"])
@pytest.mark.slow
def test_the_plain_rule_at_nine_tenths_closes_a_tenth_too_early(name):
    model, count = BUILT_IN[name], 50_000
    made = simulate_conversations(model, count, 3, concurrency=changing_concurrency(count, 3))
    packed = model.packed()
    assert_mean([closed_too_early(packed, made.rows_of(i), made.path_of(i)) for i in range(count)], 0.1)


@every_form
def test_a_conversation_that_is_cut_off_ends_at_its_first_hitting_time(model):
    made = simulate_conversations(
        model, 200, 4, concurrency=changing_concurrency(200, 4), close_at_confidence=0.9
    )
    for i in range(len(made)):
        rows, path = made.rows_of(i), made.path_of(i)
        at, _ = hitting_time(model.packed(), rows, NO_TAIL, path, ZETA, rows[-1, 0])
        assert made.observed_until[i] == pytest.approx(at, rel=1e-9)
        assert not closed_too_early(model.packed(), rows, path)


def hands_of(model, made):
    packed = model.packed()
    points = (compensator_points(packed, made.rows_of(i), NO_TAIL)[1:].tolist() for i in range(len(made)))
    return np.concatenate([shuffled_hands(each, seed) for seed, each in enumerate(points)])


def test_dial_hands_are_independent_and_uniform_only_under_the_true_model():
    made = simulate_conversations(UHP, 3000, 5)
    hands = hands_of(UHP, made)
    assert stats.kstest(hands, "uniform").pvalue > 0.001
    assert stats.pearsonr(hands[:-1], hands[1:]).pvalue > 0.001
    assert stats.kstest(hands_of(Model(form="uhp", alpha=3.9, beta=4.2), made), "uniform").pvalue < 1e-6


@pytest.mark.parametrize(("alphas", "betas"), [([5.0], [8.0]), ([12.0, 1.0], [30.0, 3.0])])
def test_the_autocorrelation_of_the_univariate_rate(alphas, betas):
    model = Model(form="uhp", alpha=alphas, beta=betas)
    made = simulate_conversations(model, 200_000, 6)
    ages = (time - made.rows[:, 0] for time in (900, 600))
    late, early = (
        per_conversation(made, (age >= 0) * (np.exp(-np.outer(abs(age), betas) / 3600) @ alphas))
        for age in ages
    )
    assert forecast.uhp_autocorrelation(model, 900, 300) == pytest.approx(
        np.corrcoef(late, early)[0, 1], abs=0.01
    )
    assert forecast.uhp_autocorrelation(model, 900, 0) == pytest.approx(1)


def test_taking_conversations_keeps_their_rows_and_paths():
    made = simulate_conversations(UHP, 20, 7, concurrency=changing_concurrency(20, 7))
    taken = made.take(np.array([9, 0, 9]))
    for new, old in enumerate([9, 0, 9]):
        np.testing.assert_array_equal(taken.rows_of(new), made.rows_of(old))
        np.testing.assert_array_equal(taken.path_of(new), made.path_of(old))
