"""One suite over every form and several terms, against naive sums, a root finder and an ODE solver."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from ebbtide.models import BUILT_IN, forecast
from ebbtide.models.intensity import (
    ALONE,
    NO_TAIL,
    compensator_points,
    fold_row,
    hitting_time,
    insert_row,
    masses_at,
)
from ebbtide.models.masses import age, excite, no_masses, reread
from tests.models import examples, naive

SEEDS = range(8)
ZETA = -math.log(0.9)
_MARKS = {
    "word_share": {"cc": 0.3, "ca": 0.6, "ac": 1.0, "aa": 0.0},
    "mean_words": (7, 31),
    "mean_sentiment": (-0.3, 0.4),
    "sentiment_slope": 0.8,
}
MODELS = [*examples.MODELS, BUILT_IN["paper-clockbhp"].with_fields(name="other-marks", marks=_MARKS)]

pytestmark = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
NO_ROWS = np.empty((0, 4))


def conversation(seed, highest=9):
    """Messages with ties and missing marks, and a K that changes during and after them."""
    random = np.random.default_rng(seed)
    count = random.integers(1, 30)
    times = np.sort(random.integers(0, 60, count)) * 20.0
    marks = np.column_stack((random.integers(0, 60, count), random.uniform(-1, 1, count)))
    marks[random.random(marks.shape) < 0.2] = np.nan
    path = np.column_stack((np.sort(random.uniform(0, 5000, 12)), random.integers(1, highest + 1, 12)))
    return np.column_stack((times, random.integers(0, 2, count), marks)), path


def close_to(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=1e-200)


def test_masses_and_rates_are_the_naive_sums(model):
    for seed in SEEDS:
        rows, path = conversation(seed)
        for time in (rows[-1, 0], 1300.0, max(path[-3, 0], 1200), 9000.0):
            masses = masses_at(model.packed(), rows, NO_TAIL, path, time)
            rates, decays = naive.rates_and_decays(model, rows, path, time)
            assert np.array(masses) == close_to(rates / decays)
            assert forecast.hourly_rates(model, masses, naive.level(path, time)) == close_to(rates)


def test_the_next_message_law_is_the_integral_of_the_rate(model):
    rows, path = conversation(1)[0], ALONE * 3
    masses = masses_at(model.packed(), rows, NO_TAIL, path, 1300.0)
    for seconds in (0, 45, 900):
        area, _ = quad(lambda t: naive.rates_and_decays(model, rows, path, t)[0].sum(), 1300, 1300 + seconds)
        assert forecast.p_silent_for(model, masses, seconds, 3) == close_to(math.exp(-area / 3600))
    assert forecast.p_silent_for(model, masses, math.inf, 3) == close_to(forecast.p_done(masses))


def test_expected_messages_solve_the_equations_of_the_mean(model):
    rows, path = conversation(2)[0], ALONE * 4
    rates, decays = naive.rates_and_decays(model, rows, path, 1300.0)
    jumps = decays * [np.divide(*naive.parameters(model, slot)) for slot in naive.slots(model)]

    def slope(_, state):
        writing = state[:-2].reshape(-1, 2, 2).sum(axis=(0, 2))
        return [*(jumps * np.tile(writing, 2 * model.terms) - decays * state[:-2]), *writing]

    for horizon, hours in ((30, 30 / 3600), (300, 300 / 3600), (math.inf, 30_000)):
        solved = solve_ivp(slope, (0, hours), [*rates, 0, 0], "LSODA", rtol=1e-12, atol=1e-13).y[-2:, -1]
        assert forecast.expected_messages(model, tuple(rates / decays), horizon, 4) == close_to(solved)


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.999999])
def test_the_hitting_time_at_a_fixed_concurrency_is_the_root(model, confidence):
    rows, path, zeta = conversation(3)[0], ALONE * 5, -math.log(confidence)
    root = brentq(lambda t: naive.masses(model, rows, path, t).sum() - zeta, rows[-1, 0], 1e7, xtol=1e-10)
    assert hitting_time(model.packed(), rows, NO_TAIL, path, zeta, rows[-1, 0]) == close_to(
        (root, confidence)
    )


@pytest.mark.slow
def test_the_hitting_time_is_the_first_crossing_under_a_changing_concurrency(model):
    for seed in SEEDS:
        rows, path = conversation(seed)
        at, p_done = hitting_time(model.packed(), rows, NO_TAIL, path, ZETA, rows[-1, 0])
        assert p_done == close_to(math.exp(-naive.masses(model, rows, path, at).sum()))
        assert p_done >= 0.9 - 1e-12
        for time in (*path[:, 0] - 1e-3, *path[:, 0], at - 1e-3):
            if rows[-1, 0] <= time < at:
                assert naive.masses(model, rows, path, time).sum() > ZETA


def test_only_sysbhp_jumps_when_the_concurrency_drops(model):
    rows, path = np.array([[0.0, 0, np.nan, np.nan]]), np.array([[0.0, 30], [1800, 1]])
    before, after = (sum(masses_at(model.packed(), rows, NO_TAIL, path, t)) for t in (1800 - 1e-9, 1800.0))
    if model.form == "sysbhp":
        at, p_done = hitting_time(model.packed(), rows, NO_TAIL, path, (before + after) / 2, 0.0)
        assert (at, p_done) == close_to((1800, math.exp(-after)))
        assert after < before / 2
    else:
        assert after == close_to(before)


def folded(model, rows, path):
    tail = NO_TAIL
    for row in rows:
        tail = fold_row(model.packed(), tail, row, path)
    return tail


def test_a_tail_folded_in_any_order_stands_for_its_messages(model):
    for seed in SEEDS:
        rows, path = conversation(seed, highest=64)
        old = (len(rows) + 1) // 2
        tail = folded(model, np.random.default_rng(seed).permutation(rows[:old]), path)
        assert len(tail) == len(folded(model, rows[:1], path))
        masses = masses_at(model.packed(), rows[old:], tail, path, 1500.0)
        assert np.array(masses) == close_to(naive.masses(model, rows, path, 1500.0))
        points = compensator_points(model.packed(), rows[old:], tail)
        assert points == pytest.approx(naive.compensator(model, rows[:, 0])[old:], abs=1e-10)


def test_a_tail_has_the_layout_that_workers_have_stored(model):
    """Time, count, and per term: the dial's sum, cc, ca, and then ac and aa at each of 73 concurrencies."""
    row, path = np.array([7.0, 0, np.nan, np.nan]), ALONE
    tail = fold_row(model.packed(), NO_TAIL, row, path)
    blocks, ratios = tail[2:].reshape(model.terms, 149), model.ratios.reshape(-1, 4)
    assert [*tail[:2], blocks[:, 0].sum()] == close_to([7, 1, 1])
    assert blocks[:, 1:] == close_to(np.repeat(ratios * [1, 0, 1, 0], [1, 1, 73, 73], axis=1))


@pytest.mark.parametrize("before", [BUILT_IN["paper-sysbhp"], examples.UNEVEN, examples.THREE_TERMS["uhp"]])
def test_a_tail_keeps_its_mass_under_a_model_of_another_size(model, before):
    rows, path = conversation(4)[0], ALONE
    tail, then = folded(before, rows[:-1], path), rows[-2, 0]
    old, new = (masses_at(it.packed(), NO_ROWS, tail, path, then) for it in (before, model))
    assert new.reshape(-1, 4).sum(axis=0) == close_to(old.reshape(-1, 4).sum(axis=0))
    at_that_time = rows[-2:-1]
    points = [compensator_points(it.packed(), at_that_time, tail) for it in (before, model)]
    assert points[1] == close_to(points[0])
    grown = fold_row(model.packed(), tail, rows[-1], path)
    assert len(grown) == len(folded(model, rows[:1], path))
    assert masses_at(model.packed(), NO_ROWS, grown, path, 1500.0) == close_to(
        masses_at(model.packed(), rows[-1:], tail, path, 1500.0)
    )


def test_stepping_through_a_conversation_gives_the_naive_sums(model):
    (rows, path), packed = conversation(5), model.packed()
    masses, now, sent = no_masses(packed), 0.0, 0
    for time, is_message in sorted([(t, True) for t in rows[:, 0]] + [(t, False) for t in path[:, 0]]):
        age(packed, masses, float(naive.level(path, now)) if model.uses_concurrency else 1.0, time - now)
        now = time
        if is_message:
            excite(packed, masses, int(rows[sent, 1]), *rows[sent, 2:])
            sent += 1
        else:
            reread(packed, masses, rows[:sent], naive.level(path, now), now)
        assert masses == pytest.approx(naive.masses(model, rows[:sent], path, now), rel=1e-9, abs=1e-18)


@pytest.mark.parametrize("concurrency", [65, 100, 1000, 50_000])
def test_above_64_the_tail_errs_slightly_towards_waiting(model, concurrency):
    rows, path = conversation(4)[0], ALONE * concurrency
    exact = naive.masses(model, rows, path, 1300.0).sum()
    estimate = sum(masses_at(model.packed(), NO_ROWS, folded(model, rows, path), path, 1300.0))
    assert exact * (1 - 1e-9) <= estimate < exact * 1.005


def test_the_order_of_arrival_does_not_change_the_rows(model):
    for seed in SEEDS:
        rows, path = conversation(seed)
        results = []
        for arrivals in (rows, np.random.default_rng(seed).permutation(rows)):
            kept = NO_ROWS
            for time, sender, words, sentiment in arrivals:
                kept, place = insert_row(kept, time, int(sender), words, sentiment)
                assert kept[place, 0] == time
            results.append(kept)
        np.testing.assert_array_equal(*results)
        masses = masses_at(model.packed(), results[1], NO_TAIL, path, 1300.0)
        assert np.array(masses) == close_to(naive.masses(model, rows, path, 1300.0))
