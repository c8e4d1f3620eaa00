"""The centre simulation, against a plain rewrite and against queueing theory."""

import math
from dataclasses import replace

import numpy as np
import pytest

from ebbtide.engine.closure.rule import Rule
from ebbtide.engine.routing.ranking import RoutingPolicy
from ebbtide.engine.routing.settings import RoutingSettings
from ebbtide.models import BUILT_IN, EbbtideError, Model
from ebbtide.models.batch import Conversations, constant_paths
from ebbtide.offline.what_if import Closing, Grid, Staffing, parse_closing, run_grid, simulated_workload
from ebbtide.offline.what_if.estimates import change, is_clear, measure, totals_of
from ebbtide.offline.what_if.simulation import Run, simulate
from ebbtide.offline.what_if.source import Source
from ebbtide.offline.what_if.workload import scripted
from tests.chats import tuned
from tests.models.examples import THREE_TERMS
from tests.offline.what_if.centre_reference import PlainCentre

BHP = BUILT_IN["paper-bhp"]
AT_ONCE = parse_closing("timeout:0")


def one_reply_each(arrivals, handling):
    """Conversations of a question and its answer."""
    count = len(arrivals)
    rows = np.full((2 * count, 4), np.nan)
    rows[::2, 0], rows[1::2, 0], rows[:, 1] = arrivals, arrivals + handling, np.tile([0, 1], count)
    conversations = Conversations(
        np.arange(count + 1) * 2, rows, np.full(count, np.inf), *constant_paths(count)
    )
    return scripted(conversations, 1e9)


def poisson(random, count, rate):
    return np.cumsum(random.exponential(1 / rate, count))


def measured(name, *arguments):
    return measure(name, totals_of(simulate(*arguments)))


def assert_agrees(estimate, exact):
    margin = estimate.high - estimate.value
    assert abs(estimate.value - exact) < 1.5 * margin
    assert margin < 0.08 * exact


QUIET = {"quiet_after_seconds": 120, "quiet_weight": 0.25}


@pytest.mark.parametrize(
    ("policy", "form", "closure", "horizon", "limits"),
    [
        (RoutingPolicy.LIGHTEST_LOAD, "bhp", "timeout:1200", "5min", {}),
        (RoutingPolicy.LONGEST_IDLE, "uhp", "recorded", "5min", {}),
        (RoutingPolicy.ACTIVITY, "bhp", "zeta:0.8", "5min", {}),
        (RoutingPolicy.ACTIVITY, "bhp", "timeout:2400", "5min", QUIET),
        (RoutingPolicy.LL_HP, "bhp", "guarded:2400", "5min", QUIET | {"max_open_factor": 1.5}),
        (RoutingPolicy.LL_HP, "uhp", "timeout:900", "30s", {"pick_gap_seconds": 200}),
        (RoutingPolicy.LL_HP, "sysbhp", "zeta:0.8", "5min", {"ignoring_after_seconds": 30}),
        (RoutingPolicy.LL_HP, "clockbhp", "pressure:0.97:0.85", "inf", {}),
        (RoutingPolicy.WORKLOAD, "sysbhp", "pressure:0.97:0.85", "30s", {}),
        (RoutingPolicy.WORKLOAD, "bhp", "recorded", "inf", {}),
        (RoutingPolicy.LIGHTEST_LOAD, "bhp", "nudges:1:60", "inf", {}),
        (RoutingPolicy.LL_HP, "three terms", "pressure:0.9:0.7", "5min", {}),
        (RoutingPolicy.LL_HP, "tuned", "learned", "5min", {}),
    ],
)
@pytest.mark.slow
def test_every_wait_matches_a_plain_rewrite(policy, form, closure, horizon, limits):
    workload = with_closes(simulated_workload(BUILT_IN["paper-sysbhp"], 22, 0.2, seed=3))
    model = tuned() if form == "tuned" else BUILT_IN.get(f"paper-{form}", THREE_TERMS["sysbhp"])
    closing, limits = parse_closing(closure), RoutingSettings(**limits).limits()
    case = workload, Staffing(4, 3), closing, model, policy, horizon, 7, limits
    outcome, chats = simulate(*case), PlainCentre(*case).run()

    assert 0.05 < np.mean(outcome.outer_wait > 0) < 0.95
    assert outcome.outer_wait == pytest.approx([chat.outer_wait for chat in chats], abs=1e-4)
    assert outcome.inner_wait == pytest.approx([sum(chat.inner_waits) for chat in chats], abs=1e-4)
    assert outcome.turns.tolist() == [len(chat.inner_waits) for chat in chats]
    assert outcome.closed.tolist() == [chat.premature is not None for chat in chats]
    assert outcome.premature.tolist() == [bool(chat.premature) for chat in chats]
    assert outcome.overfilled.tolist() == [chat.overfilled for chat in chats]
    assert outcome.overfilled.any() == (limits.quiet_weight < 1)


def with_closes(workload):
    it, count = workload.conversations, len(workload)
    until = it.last_times + np.random.default_rng(0).exponential(1200, count)
    history = workload.source.history
    history = replace(history, conversations=replace(it, observed_until=until), closed=np.ones(count, bool))
    return replace(workload, source=Source(history))


def test_one_seat_each_is_erlang_c():
    random, agents, load, handling = np.random.default_rng(1), 5, 3.5, 60.0
    workload = one_reply_each(
        poisson(random, 400_000, load / handling), random.exponential(handling, 400_000)
    )
    queued = load**agents / math.factorial(agents) / (1 - load / agents)
    p_wait = queued / (queued + sum(load**k / math.factorial(k) for k in range(agents)))
    mean_wait = p_wait * handling / (agents - load)
    totals = totals_of(simulate(workload, Staffing(agents, 1), AT_ONCE, BHP))

    assert_agrees(measure("p_outer_wait", totals), p_wait)
    assert_agrees(measure("outer_wait", totals), mean_wait)
    assert_agrees(measure("outer_sd", totals), mean_wait * math.sqrt(2 / p_wait - 1))
    assert measure("inner_wait", totals).value == 0


def test_one_agent_with_many_seats_is_pollaczek_khinchine():
    random, rate = np.random.default_rng(2), 0.6 / 60
    workload = one_reply_each(poisson(random, 100_000, rate), random.uniform(0, 120, 100_000))
    exact = rate * (120**2 / 3) / (2 * (1 - 0.6))
    assert_agrees(measured("inner_wait", workload, Staffing(1, 200), AT_ONCE, BHP), exact)


def test_an_idle_conversation_keeps_its_seat_as_in_m_d_1():
    workload = one_reply_each(poisson(np.random.default_rng(3), 100_000, 0.005), 40.0)
    estimate = measured("outer_wait", workload, Staffing(1, 1), parse_closing("timeout:60"), BHP)
    assert_agrees(estimate, 0.5 * 100 / (2 * (1 - 0.5)))


def test_the_zeta_rule_keeps_its_promise_where_no_reply_is_owed():
    rates = {"cc": 0.0, "ca": 0.0, "ac": 0.0, "aa": 0.0}
    model = Model(form="bhp", alpha=rates | {"cc": 7.0}, beta=dict.fromkeys(rates, 10.0))
    workload = simulated_workload(model, 600, 2, seed=1)
    closing = Closing("zeta:0.8", Rule(confidence=0.8, when_reply_owed="close"))
    assert_agrees(measured("premature", workload, Staffing(200, 5), closing, model), 0.2)


def test_closing_early_sheds_no_work():
    workload = simulated_workload(BHP, 60, 0.5, seed=1)
    early, late = (
        simulate(workload, Staffing(30, 4), parse_closing(rule), BHP)
        for rule in ("timeout:5", "timeout:99999")
    )
    assert early.premature.mean() > 0.5 > late.premature.sum()
    assert early.turns.tolist() == late.turns.tolist()


def test_handling_is_the_agents_own_time_up_to_a_cap():
    rows = np.full((6, 4), np.nan)
    rows[:, :2] = [(0, 0), (90, 1), (120, 1), (200, 0), (1400, 1), (1410, 1)]
    steps = np.array([[0.0, 3], [60, 1], [200, 2]])
    workload = scripted(
        Conversations(np.array([0, 6]), rows, np.array([np.inf]), np.array([0, 3]), steps), 300
    )

    assert workload.handling.tolist() == [0, 60 / 3 + 30, 30, 0, 300, 5]
    assert workload.pauses.tolist() == [0, 0, 0, 80, 600, 0]
    assert simulate(workload, Staffing(1, 1), AT_ONCE, BHP).turns.tolist() == [3]


def test_new_arrivals_keep_each_conversations_script():
    workload = simulated_workload(BHP, 10, 0.2, seed=1)
    denser = workload.at_rate(360, 10 * len(workload), seed=1)
    assert denser.handling.sum() == pytest.approx(10 * workload.handling.sum())
    assert not denser.handling[denser.conversations.rows[:, 1] == 0].any()
    assert np.diff(denser.arrivals).mean() == pytest.approx(10, rel=0.15)


def outcome_with(outer):
    ones = np.ones(len(outer))
    return totals_of(Run(outer, *[ones] * 6))


def test_intervals_cover_a_known_mean_and_a_known_change():
    random, covered = np.random.default_rng(5), np.zeros(2)
    for _ in range(400):
        episodes = random.exponential(12.5, 200) * (random.random(200) < 0.8)
        waits = np.repeat(episodes, 5)  # correlated in runs of five
        baseline, other = outcome_with(waits), outcome_with(waits * random.uniform(0.6, 1.2, len(waits)))
        mean, relative = measure("outer_wait", baseline), change("outer_wait", other, baseline)
        covered += mean.low < 10 < mean.high, relative.low < -0.1 < relative.high
    assert covered / 400 == pytest.approx([0.95, 0.95], abs=0.035)


def test_one_episode_of_waiting_supports_no_claim():
    waits = np.zeros(1000)
    waits[480:510] = 100
    halved = change("outer_wait", outcome_with(waits / 2), outcome_with(waits))
    assert halved.value == -0.5
    assert not is_clear(halved)


def test_a_queue_that_never_empties_gets_no_interval():
    growing = np.arange(1000.0)
    assert math.isnan(measure("outer_wait", outcome_with(growing)).high)
    assert not is_clear(change("outer_wait", outcome_with(0.99 * growing), outcome_with(growing)))


def test_a_grid_runs_each_distinct_case_once_against_its_own_baseline():
    models = [BHP, BUILT_IN["paper-uhp"]]
    closings = [parse_closing("timeout:900"), parse_closing("zeta:0.9")]
    grid = Grid(
        [Staffing(12, 4)],
        closings,
        models,
        ["30s", "inf"],
        [RoutingPolicy.LL_HP, RoutingPolicy.LIGHTEST_LOAD],
        RoutingPolicy.LIGHTEST_LOAD,
    )
    rows = run_grid(simulated_workload(BHP, 40, 0.5, seed=2), grid)

    assert [bool(row.changes) for row in rows] == [0, 1, 1, 1, 1, 0, 1, 1, 0, 1, 1]
    waits = [row.measures["inner_wait"].value for row in rows]
    assert rows[9].changes["inner_wait"].value == pytest.approx(waits[9] / waits[8] - 1)
    assert waits[3] == waits[4], "under UHP the horizon cannot change a ranking"


@pytest.mark.parametrize(
    "text",
    ["nudges:0:5", "zeta:1", "zeta:x", "timeout:-1", "timeout:nan", "guarded:0", "pressure:.5:.9", "a"],
)
def test_a_bad_closure_rule_is_refused(text):
    with pytest.raises(EbbtideError, match="timeout:SECONDS"):
        parse_closing(text)
