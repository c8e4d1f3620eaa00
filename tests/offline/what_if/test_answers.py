"""The agents that a rule saves, and the advice on routing."""

import math

import numpy as np
import pytest

from ebbtide.engine.routing.settings import RoutingSettings
from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN
from ebbtide.offline.what_if import Staffing, parse_closing, simulated_workload
from ebbtide.offline.what_if.advice import routing_advice
from ebbtide.offline.what_if.saving import saving_of
from ebbtide.offline.what_if.setup import Setup
from ebbtide.offline.what_if.today import Today
from tests.offline.what_if.test_centre import one_reply_each, poisson

BHP = BUILT_IN["paper-bhp"]
LIGHTEST = RoutingSettings(policy="lightest-load")


def today_of(workload, agents, capacity, timeout, routing=LIGHTEST):
    setup = Setup(workload, capacity, parse_closing(f"timeout:{timeout}"), [])
    return Today(setup, Staffing(agents, capacity), BHP, routing)


def calls(count, seed=0):
    """One every ten seconds, which takes 200 to answer."""
    random = np.random.default_rng(seed)
    return one_reply_each(poisson(random, count, 0.1), random.exponential(200, count))


def erlang_wait(agents, seconds_held):
    """Erlang C at that rate, times Allen and Cunneen's factor for a holding time that varies less."""
    load = seconds_held / 10
    queued = load**agents / math.factorial(agents) / (1 - load / agents)
    chance = queued / (queued + sum(load**k / math.factorial(k) for k in range(agents)))
    return chance * seconds_held / (agents - load) * (1 + (200 / seconds_held) ** 2) / 2


def test_the_saving_is_what_queueing_theory_gives():
    """A guarded timeout of 1 s ends each chat 199 s sooner than one of 200 s."""
    setup = Setup(calls(30_000), 1, parse_closing("guarded:200"), [])
    today = Today(setup, Staffing(44, 1), BHP, LIGHTEST)
    needed = next(it for it in range(21, 44) if erlang_wait(it, 201) <= erlang_wait(44, 400) + 1)
    saving = saving_of(today, parse_closing("guarded:1"))
    assert abs(saving.agents_needed - needed) <= 1
    assert 0 < saving.low <= saving.saved == 44 - saving.agents_needed <= saving.high <= saving.low + 4
    assert f"saves about {saving.saved} agents" in saving.sentence


def test_spare_agents_are_not_saved_by_the_rule():
    saving = saving_of(today_of(calls(2000), 200, 4, 1000), parse_closing("guarded:1000"))
    assert (saving.saved, saving.agents_needed) == (0, 200)
    assert "saves no agents" in saving.sentence


def test_a_slower_rule_takes_more_agents():
    saving = saving_of(today_of(calls(4000), 30, 1, 30), parse_closing("guarded:200"))
    assert saving.high < 0
    assert f"needs about {-saving.saved} more" in saving.sentence


@pytest.mark.parametrize(
    ("count", "agents", "timeout", "cause"),
    [
        (150, 30, 30, "150 conversations"),
        (2000, 10, 30, "never empties"),
        (2000, 900, 9000, "too short a time"),
    ],
)
def test_a_simulation_that_is_not_of_this_centre_gives_no_number_and_no_advice(count, agents, timeout, cause):
    today = today_of(calls(count), agents, 1, timeout)
    saving, advice = saving_of(today, parse_closing("guarded:1")), routing_advice(today)
    assert (saving.saved, saving.low, advice.settings) == (None, None, {})
    assert cause in saving.sentence
    assert cause in advice.sentence


def test_quiet_chats_count_for_less_where_a_long_timeout_fills_the_seats():
    def advise():
        return routing_advice(
            today_of(simulated_workload(BHP, 60, 2, seed=1), 28, 3, 1800, RoutingSettings())
        )

    advice = advise()
    assert advice.is_change_advised
    assert EngineSettings(**advice.settings).limits() == advice.trials[1].routing.limits()
    assert advice.settings["quiet_weight"] < 1
    assert advice.trials[1].over_capacity > 0 == advice.trials[0].over_capacity
    assert advice.trials[1].added.high < -5
    assert advise().sentence == advice.sentence


def test_a_large_share_of_a_short_wait_changes_nothing():
    today = today_of(simulated_workload(BHP, 60, 2, seed=1), 85, 3, 1800)
    advice = routing_advice(today)
    assert advice.trials[1].added.high < 0
    assert -advice.trials[1].added.value > today.run().waits.mean() / 2
    assert not advice.is_change_advised
    assert advice.sentence.startswith("Keep routing by fewest open chats (lightest-load).")
