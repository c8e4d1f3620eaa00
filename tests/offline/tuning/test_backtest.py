"""Backtests against sums by hand, against the truth behind censored data, and against the live engine."""

import json
import re
from datetime import datetime

import numpy as np
import pytest

import ebbtide
from ebbtide.engine.closure.deadlines import ClosurePolicy
from ebbtide.engine.closure.rule import Rule, rule_of
from ebbtide.engine.events import Message
from ebbtide.engine.settings import EngineSettings
from ebbtide.engine.state.transcript import MAX_ROWS
from ebbtide.models import BUILT_IN
from ebbtide.offline.history import history_of
from ebbtide.offline.log import events_of, log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.tuning import backtest, with_natural_ends
from ebbtide.offline.tuning.signals import first_closes as backtested_closes
from ebbtide.offline.tuning.silences import silences_of
from ebbtide.offline.tuning.text import as_json, describe_backtest
from tests.chats import chats, cut_off, first_closes, history, premature, tuned
from tests.desk import DAY, START, Desk, agent, customer

PAPER = BUILT_IN["paper-bhp"]


def timeout(seconds, **more):
    return Rule(name="timeout", timeout_seconds=seconds, **more)


def test_a_timeout_by_hand():
    events = [
        *(customer(0, "quick"), agent(1, "quick")),
        *(customer(0, "returns"), agent(2, "returns"), customer(30, "returns"), agent(90, "returns")),
        *(customer(0, "just in time"), agent(5, "just in time")),
        customer(0, "unanswered"),
    ]
    past = with_natural_ends(history(events))
    plain = backtest(past, PAPER, timeout(300, when_reply_owed="close"), curves=False).outcome
    assert (plain.closes, plain.premature, plain.risk, plain.reply_owed, plain.reminded) == (
        4,
        1,
        0.25,
        0.25,
        0,
    )
    assert (plain.risk_low, plain.risk_high) == pytest.approx((0.0456, 0.6994), abs=1e-4)
    assert plain.mean_wait_seconds == plain.wait_quantiles[0.9] == 300
    assert (plain.idle_slot_hours, plain.slot_hours) == pytest.approx((20 / 60, 28 / 60))
    guarded = backtest(past, PAPER, timeout(300), curves=False).outcome
    assert (guarded.conversations, guarded.closes, guarded.premature, guarded.reminded) == (4, 3, 1, 0.5)
    assert (guarded.risk, guarded.reply_owed) == (pytest.approx(1 / 3), 0)


def test_a_reminder_closes_nothing_and_the_close_after_it_is_judged():
    late_answer = [customer(0), agent(20), customer(40), agent(41)]
    outcome = backtest(with_natural_ends(history(late_answer)), PAPER, timeout(300), curves=False).outcome
    assert (outcome.closes, outcome.risk, outcome.reminded, outcome.slot_hours) == (
        1,
        1,
        1,
        pytest.approx(25 / 60),
    )


def test_a_log_in_which_nothing_would_close_has_no_risk_to_show():
    result = backtest(
        history([customer(0, "a"), customer(9, "a"), customer(0, "b")]), PAPER, timeout(300), 600
    )
    assert (result.outcome.closes, result.outcome.is_risk_known) == (0, False)
    assert not re.search(r"\b(nan|inf)\b", describe_backtest(result, "it", ["month", "queue"]))
    assert json.loads(json.dumps(as_json(result, ["month"]), allow_nan=False))["outcome"]["risk"] is None


def assert_live_equals_backtest(log, model, rule):
    desk = Desk(model=model, rule=rule, silence_expected_messages=0).play(*events_of(log)).until(30 * DAY)
    sent, past = first_closes(desk.records("closures")), history_of(log)
    silences, policy = silences_of(past), ClosurePolicy(model, rule_of(model).overridden_by(rule))
    (rows,), (waits,) = backtested_closes(silences, policy, np.array([policy.threshold]))
    times = silences.conversations.rows[rows, 0] + waits
    before_the_close = np.flatnonzero(
        (rows >= 0) & (~past.closed | (times < past.conversations.observed_until))
    )
    assert len(sent) == len(before_the_close) > 25
    for index in before_the_close:
        signal = sent[past.ids[index]]
        assert datetime.fromisoformat(signal["at"]).timestamp() == pytest.approx(times[index], abs=1e-4)
        assert signal["idle_seconds"] == pytest.approx(waits[index], abs=1e-4)
        assert signal["reply_owed"] == silences.reply_owed[rows[index]]


@pytest.mark.parametrize("tick", [0.001, 60])
@pytest.mark.parametrize(
    "rule",
    [
        Rule(name="learned", adaptive=False),
        Rule(name="zeta", adaptive=False),
        timeout(120),
        Rule(nudges=1, nudge_gap_seconds=60),
    ],
    ids=lambda rule: "nudges" if rule.nudges == 1 else rule.name,
)
def test_live_equals_backtest(rule, tick):
    endless = [
        Message("endless", START + 2 * turn, ("customer", "agent")[turn % 2], words=9 + turn % 7)
        for turn in range(2 * MAX_ROWS + 10)
    ]
    assert_live_equals_backtest(log_of(chats(80, seed=7, tick=tick) + endless), tuned(), rule)


@pytest.mark.parametrize("name", ["sysbhp", "clockbhp"])
def test_live_equals_backtest_while_the_load_moves(name):
    model = BUILT_IN["paper-sysbhp"].with_fields(form=name)
    assert_live_equals_backtest(simulate_centre(model, 80, seed=1), model, Rule())


@pytest.mark.parametrize("name", ["learned", "zeta", "timeout", "nudges"])
def test_p_done_is_each_rules_calibrated_estimate(name):
    nudges = next(int(it[-1]) for it in tuned().calibration["curves"] if it.startswith("nudges"))
    rule = {"name": name, "risk": 0.2, "adaptive": False} | ({"nudges": nudges} if name == "nudges" else {})
    settings = EngineSettings(model=tuned(), rule=rule)
    records = [
        record for topic, _, record in replay(log_of(chats(700, seed=8)), settings) if topic == "closures"
    ]
    stated = np.array([1 - it["p_done"] for it in first_closes(records).values()])
    assert stated.mean() == pytest.approx(premature(records).mean(), abs=0.05)
    if name == "learned":  # and it tells safe signals from risky ones
        risky = stated > stated.mean()
        assert premature(records)[risky].mean() > 4 * premature(records)[~risky].mean()


def test_the_zeta_rule_keeps_its_promise_where_the_model_is_true():
    past = with_natural_ends(history_of(simulate_centre(PAPER, 4000, seed=2)))
    outcome = backtest(past, PAPER, Rule(when_reply_owed="close"), curves=False).outcome
    assert outcome.risk_low < 0.1 < outcome.risk_high < 0.125


def test_conversations_that_were_cut_off_are_not_counted_as_successes():
    events = chats(3000, seed=9)
    truth = backtest(with_natural_ends(history(events)), PAPER, timeout(180), curves=False).outcome
    limits = np.random.default_rng(0).uniform(60, 700, 3000)
    result = backtest(history(cut_off(events, limits)), PAPER, timeout(180), curves=False)
    assert result.outcome.premature / result.outcome.closes < 0.8 * truth.risk
    assert result.outcome.risk == pytest.approx(truth.risk, abs=0.015)
    assert "They are censored" in " ".join(result.support.notes)


def test_a_wait_beyond_the_platforms_closes_is_called_an_extrapolation():
    past = history(cut_off(chats(1000, seed=9), np.random.default_rng(0).uniform(40, 170, 1000)))
    result = backtest(past, PAPER, timeout(180), curves=False)
    assert (result.basis.returns, result.outcome.premature) == ("estimated", 0)
    assert result.outcome.risk_low < 0.01 < 0.05 < result.outcome.risk < result.outcome.risk_high
    assert "leave a holdout share" in " ".join(result.support.notes)


def test_drift_is_pointed_out():
    steady = chats(600, seed=15)
    slower = [it._replace(timestamp=it.timestamp + 1e6) for it in chats(600, seed=16, pace=2, prefix="later")]
    for events, drifts in ((steady, False), (steady + slower, True)):
        drift = backtest(history(events), PAPER, timeout(240), curves=False).support.drift
        assert ("moves by more than chance" in str(drift)) == drifts


def test_every_rule_gets_a_curve_even_from_an_untuned_model():
    result = backtest(history(chats(400, seed=10)), PAPER, present_timeout_seconds=600)
    curves = {it.rule: it for it in result.frontiers}
    assert list(curves) == ["timeout", "nudges", "zeta", "learned"]
    for curve in curves.values():
        assert (np.diff(curve.risks) < 0).all()
        assert (np.diff(curve.mean_waits) >= 0).all()
    assert curves["learned"].wait_at(0.1) < 0.7 * curves["timeout"].wait_at(0.1)
    assert result.present.mean_wait_seconds == pytest.approx(600)


def test_until_hides_no_return_and_months_add_up():
    month = 30 * 86_400
    events = [
        it._replace(timestamp=it.timestamp + int(it.conversation_id[1:]) * month / 150)
        for it in chats(450, seed=11, pace=9000)
    ]
    events.append(Message("watch", START + 40 * month, "customer"))
    given = {"rule_timeout": "10d", "no_curves": True}
    whole = ebbtide.backtest(log_of(events), by="month", **given)
    months = {row["month"]: row for row in whole.tables["by_month"].to_pylist()}
    december = ebbtide.backtest(log_of(events), since="2023-12-01", until="2024-01-01", **given).outcome
    assert (december.closes, december.risk) == (
        months["2023-12"]["closes"],
        pytest.approx(months["2023-12"]["risk"]),
    )
    assert december.risk > 0.05
    assert sum(row["closes"] for row in months.values()) == whole.outcome.closes
