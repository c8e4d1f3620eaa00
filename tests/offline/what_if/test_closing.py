"""How the simulated centre closes and counts, beside the backtest."""

from dataclasses import replace

import numpy as np
import pytest

from ebbtide.engine.closure.rule import Rule
from ebbtide.engine.events import Assignment, Message
from ebbtide.engine.inputs.cues import Cue
from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN, EbbtideError
from ebbtide.models.batch import constant_paths
from ebbtide.offline.files import read_log
from ebbtide.offline.history import history_of
from ebbtide.offline.log import log_of
from ebbtide.offline.tuning import backtest, with_natural_ends
from ebbtide.offline.what_if import Staffing, parse_closing, workload_of
from ebbtide.offline.what_if.closing import TUNED, rivals_of
from ebbtide.offline.what_if.simulation import simulate
from tests.chats import chats, tuned
from tests.desk import START

BHP = BUILT_IN["paper-bhp"]
ONE_SEAT = Staffing(1, 1)


def with_timeout(seconds, **rule):
    return BHP.with_fields(closure={"name": "timeout", "timeout_seconds": seconds, **rule})


def workload(*events, **settings):
    return workload_of(history_of(log_of(events), settings=EngineSettings(**settings)), 1)


def said(name, *turns, **fields):
    senders = {"c": "customer", "a": "agent"}
    return [Message(name, START + float(it[1:]), senders[it[0]], **fields) for it in turns]


def assert_counts_as_the_backtest(log, model, when_reply_owed, tolerance):
    log = with_natural_ends(
        history_of(log, settings=EngineSettings(rule=Rule(when_reply_owed=when_reply_owed)))
    )
    steps = dict(zip(("step_starts", "steps"), constant_paths(len(log)), strict=True))
    log = replace(log, conversations=replace(log.conversations, **steps))  # no reply waited on a busy agent
    run = simulate(workload_of(log), Staffing(300, 4), TUNED, model)
    outcome = backtest(log, model, TUNED.policy_under(model, log.settings.rule).rule, curves=False).outcome
    assert not run.outer_wait.any()
    assert outcome.risk > 0.03
    assert run.closed.sum() == pytest.approx(outcome.closes, rel=tolerance)
    assert run.premature.sum() / run.closed.sum() == pytest.approx(outcome.risk, abs=tolerance)


@pytest.mark.parametrize("when_reply_owed", ["signal", "close"])
@pytest.mark.parametrize("rule", ["timeout", "zeta", pytest.param("learned", marks=pytest.mark.slow)])
def test_an_amply_staffed_centre_counts_as_the_backtest_does(rule, when_reply_owed):
    models = {
        "timeout": lambda: with_timeout(100),
        "zeta": lambda: BHP.with_fields(closure={"confidence": 0.3}),
    }
    model = models.get(rule, tuned)()
    assert_counts_as_the_backtest(log_of(chats(600, seed=5)), model, when_reply_owed, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("when_reply_owed", ["signal", "close"])
@pytest.mark.parametrize(("name", "seconds"), [("star_woz", 60), ("stripe_irc", 600), ("ubuntu_irc", 150)])
def test_so_does_one_on_real_conversations(real_data, name, seconds, when_reply_owed):
    log = read_log(real_data / f"{name}.csv.gz")
    assert_counts_as_the_backtest(log, with_timeout(seconds), when_reply_owed, 0.02)


def test_a_plain_timeout_closes_on_a_waiting_customer_and_a_guarded_one_keeps_the_seat():
    it = workload(*said("slow", "c0", "a500"), *said("next", "c10", "a11"))
    plain, guarded = (
        simulate(it, ONE_SEAT, parse_closing(f"{kind}:60"), BHP) for kind in ("timeout", "guarded")
    )
    assert (plain.outer_wait[1], plain.premature.tolist()) == (50, [1, 0])
    assert (guarded.outer_wait[1], guarded.premature.tolist()) == (550, [0, 0])
    assert simulate(it, ONE_SEAT, TUNED, with_timeout(60)).outer_wait[1] == 550


def test_a_promise_keeps_the_seat_too():
    promise = said("slow", "a1", cues=Cue.WAIT.value)
    it = workload(*said("slow", "c0", "a500"), *promise, *said("next", "c10", "a11"))
    assert simulate(it, ONE_SEAT, parse_closing("guarded:60"), BHP).outer_wait[1] == 550


def test_a_reply_that_never_comes_is_no_close_and_holds_the_seat_as_long_as_today():
    events, rule = [*said("lost", "c0"), *said("next", "c1", "a2")], parse_closing("guarded:60")
    timed = simulate(workload(*events), ONE_SEAT, rule.backed_by(600), BHP)
    by_hand = simulate(workload(*events, Assignment("lost", START + 900, "closed")), ONE_SEAT, rule, BHP)
    assert (timed.outer_wait[1], by_hand.outer_wait[1]) == (599, 899)
    assert timed.closed.tolist() == by_hand.closed.tolist() == [0, 1]


def test_each_conversation_closes_by_its_own_queues_rule():
    own = {"queues": [{"queue": "email"}], "model": with_timeout(1000).to_dict()}
    model = with_timeout(100).with_fields(by_queue=[own])
    turns = "c0", "a1", "c500", "a501"
    it = workload(*said("1", *turns, queue="chat"), *said("2", *turns, queue="email"))
    assert simulate(it, Staffing(2, 1), TUNED, model).premature.tolist() == [1, 0]


def test_a_guarded_timeout_stands_beside_today_and_the_tuned_rule():
    def rivals(model, **rule):
        return list(map(str, rivals_of(parse_closing("timeout:900"), [model], Rule(**rule))))

    assert rivals(BHP) == ["guarded:900"]
    assert rivals(with_timeout(60)) == ["guarded:900", "tuned"]
    assert rivals(with_timeout(60), when_reply_owed="close") == ["tuned"]


def outer_waits(capacity, *overrides, **settings):
    queues = "mail", "mail", "chat", "chat"
    events = [it for n, queue in enumerate(queues) for it in said(str(n), f"c{n}", queue=queue)]
    it = workload(*events, overrides=list(overrides), **settings)
    return np.round(
        simulate(it, Staffing(1, capacity), parse_closing("timeout:100"), BHP).outer_wait
    ).tolist()


def test_a_queues_priority_weight_and_limit_apply():
    assert outer_waits(1) == [0, 99, 198, 297]
    assert outer_waits(1, {"queue": "chat", "priority": 1}) == [0, 299, 98, 197]
    assert outer_waits(1, {"queue": "chat", "priority": 1}, overdue_after_seconds=150) == [0, 199, 98, 297]
    assert outer_waits(2, {"queue": "mail", "weight": 0.5}) == [0, 0, 0, 98]
    assert outer_waits(3, {"queue": "mail", "max_per_agent": 1}) == [0, 99, 0, 0]
    with pytest.raises(EbbtideError, match="'mail' has a max_per_agent of 0"):
        outer_waits(3, {"queue": "mail", "max_per_agent": 0})
