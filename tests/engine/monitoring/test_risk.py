"""Staying honest when live: the realised rate, shadow mode, the holdout and the adaptive threshold."""

import math
from datetime import datetime

import pytest
from scipy.stats import binomtest

from ebbtide.engine.closure.deadlines import ClosurePolicy
from ebbtide.engine.closure.rule import Rule, rule_of
from ebbtide.engine.events import Assignment
from ebbtide.engine.monitoring.risk import RiskTracker, wilson_interval
from ebbtide.engine.settings import EngineSettings
from ebbtide.offline.log import log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.tuning import backtest
from tests.chats import chats, first_closes, history, premature, tuned
from tests.desk import DAY, Desk

PLAIN = {"when_reply_owed": "close"}


def replayed(events, **rule):
    """Records by topic."""
    found = {"closures": [], "shadow-closures": [], "residuals": [], "scores": []}
    for topic, _, record in replay(log_of(events), EngineSettings(model=tuned(), rule=rule)):
        found[topic].append(record)
    return found


def risks(residuals):
    return {(it["pool"], it["queue"]): it["risk"] for it in residuals if it["kind"] == "fit"}


def live(**rule):
    return Desk(model=tuned(), rule=rule, silence_expected_messages=0, backfill_after_seconds=1e8)


@pytest.mark.parametrize(("events", "trials"), [(0, 10), (7, 60), (500, 5000), (3, 3)])
def test_the_interval_is_wilsons(events, trials):
    expected = binomtest(events, trials).proportion_ci(method="wilson")
    assert wilson_interval(events, trials) == pytest.approx(tuple(expected), abs=1e-6)


def test_the_realised_rate_is_published_for_each_pool_and_queue():
    parts = {("north", "sales"): 1, ("north", "billing"): 4, ("south", "sales"): 1}
    events = [
        message
        for seed, ((pool, queue), pace) in enumerate(parts.items())
        for message in chats(80, seed, pace=pace, prefix=pool + queue, pool=pool, queue=queue)
    ]
    desk = live(adaptive=False, **PLAIN).play(*sorted(events, key=lambda it: it.timestamp)).until(DAY)
    published = risks(desk.records("residuals"))
    assert set(published) == set(parts)
    for (pool, queue), risk in published.items():
        counted = premature(desk.records("closures", pool=pool, queue=queue))
        assert (risk["signals"], risk["premature"], risk["target"]) == (80, counted.sum(), 0.1)
        assert risk["interval"][0] < risk["realised"] == counted.mean() < risk["interval"][1]
    assert published["north", "billing"]["interval"][0] > 0.25 > published["north", "sales"]["realised"]


def test_shadow_mode_sends_the_same_signals_where_nobody_acts_on_them():
    events = chats(100, seed=2)
    shadowed, sent = replayed(events, shadow=True, **PLAIN), replayed(events, **PLAIN)
    assert shadowed["closures"] == sent["shadow-closures"] == []
    assert shadowed["shadow-closures"] == sent["closures"] != []
    assert risks(shadowed["residuals"])["default", None]["basis"] == "shadow"


def obeyed(events, signals):
    """The log of a platform that closes at each signal, so that what would have followed never comes."""
    ends = {}
    for name, signal in first_closes(signals).items():
        ends[name] = datetime.fromisoformat(signal["at"]).timestamp() + 0.0005
    kept = [it for it in events if it.timestamp < ends.get(it.conversation_id, math.inf)]
    return kept + [Assignment(name, at, "closed") for name, at in ends.items()]


def test_a_holdout_shows_the_risk_that_closes_hide():
    events, rule = chats(600, seed=3, pace=2), {"adaptive": False, **PLAIN}
    untouched = replayed(events, holdout=0.3, **rule)
    held = {it["conversation_id"] for it in untouched["shadow-closures"]}
    assert len(held) == pytest.approx(180, abs=35)
    assert {it["kind"] for it in untouched["closures"] if it["conversation_id"] in held} == {"expired"}
    acted_on = [it for it in untouched["closures"] if it["kind"] == "close"]
    risk = risks(replayed(obeyed(events, acted_on), holdout=0.3, **rule)["residuals"])["default", None]
    assert (risk["basis"], risk["signals"], risk["all_signals"]) == ("holdout", len(held), 600)
    assert risk["realised"] == premature(untouched["shadow-closures"]).mean() > 0.2
    assert not risk["lower_bound"]


def test_closes_that_hide_every_return_never_shorten_the_wait():
    events = chats(400, seed=4)
    fixed = replayed(events, adaptive=False, **PLAIN)["closures"]
    steered = replayed(obeyed(events, fixed), **PLAIN)
    assert first_closes(steered["closures"]) == first_closes(fixed)
    risk = risks(steered["residuals"])["default", None]
    assert (risk["realised"], risk["lower_bound"], risk["asked"]) == (0, True, pytest.approx(0.1))
    assert risk["interval"][1] > 0.1


@pytest.mark.parametrize(
    ("name", "pace", "owed"),
    [
        ("learned", 1.7, "close"),
        ("learned", 1.7, "signal"),
        ("timeout", 1.7, "close"),
        ("zeta", 0.7, "close"),
    ],
)
def test_the_adaptive_threshold_steers_back_to_the_target(name, pace, owed):
    events = chats(1500, seed=5, pace=pace)
    fixed = backtest(
        history(events), tuned(), Rule(name=name, risk=0.1, when_reply_owed=owed), curves=False
    ).outcome
    steered = premature(replayed(events, name=name, when_reply_owed=owed)["closures"])
    assert abs(fixed.risk - 0.1) > 0.035
    assert steered[600:].mean() == pytest.approx(0.1, abs=0.025)


def test_reminders_are_counted_apart_and_move_nothing():
    events = chats(200, seed=7, pace=2)
    found = replayed(events, name="timeout", adaptive=False)
    risk, closes = risks(found["residuals"])["default", None], premature(found["closures"])
    assert (risk["signals"], risk["premature"]) == (len(closes), closes.sum())
    assert risk["reminders"] == sum(it["kind"] == "reply_owed" for it in found["closures"]) > 80


@pytest.mark.parametrize(("owed_promised", "signals"), [(0.0, 500), (20.0, 0)])
def test_stored_counts_that_hold_reminders_start_again_under_the_same_threshold(owed_promised, signals):
    policy = ClosurePolicy(tuned(), rule_of(tuned()))
    stored = RiskTracker(policy).dump() | {
        "signals": 500,
        "premature": 90,
        "recent_signals": 400.0,
        "excess": 30.0,
    }
    tracker = RiskTracker(policy, stored | {"owed_premature": 0.0, "owed_promised": owed_promised})
    assert tracker.report()["signals"] == signals
    assert tracker.adjustment == RiskTracker(policy, stored).adjustment > 0


def test_steering_and_the_holdout_survive_a_restart():
    events = chats(150, seed=6, pace=3)
    steady, restarted = (live(holdout=0.5, **PLAIN) for _ in range(2))
    steady.play(*events).until(2 * DAY)
    for start in range(0, len(events), 120):
        restarted.play(*events[start : start + 120]).restart()
    restarted.until(2 * DAY)
    assert risks(steady.records("residuals"))["default", None]["asked"] < 0.08
    for topic in ("closures", "shadow-closures", "residuals"):
        assert restarted.records(topic) == steady.records(topic) != []


@pytest.mark.parametrize(
    ("change", "is_kept"),
    [
        ({"shadow": False, "holdout": 0.05}, True),
        ({"reply_within_seconds": 60, "warn_confidence": 0.5, "idle_limit_seconds": 1e5}, True),
        ({"risk": 0.05}, False),
        ({"name": "timeout"}, False),
    ],
)
def test_going_live_keeps_what_the_adaptive_rule_learned_and_another_threshold_does_not(change, is_kept):
    desk = live(shadow=True, **PLAIN).play(*chats(100, seed=6, pace=3)).until(DAY)
    before = risks(desk.records("residuals"))["default", None]
    desk.restart().engine.configure(live(**{"shadow": True} | PLAIN | change).engine.settings)
    after = risks(desk.until(DAY + 1).restart().records("residuals"))["default", None]
    assert before["asked"] < 0.05
    assert (after["asked"], after["signals"]) == (
        (before["asked"], 100) if is_kept else (pytest.approx(after["target"]), 0)
    )


def test_the_silences_that_outlasted_an_outage_of_the_workers_are_no_evidence():
    events = chats(100, seed=6, pace=3)
    desk = live(**PLAIN).play(*events[:200])
    watched = desk.engine.pools["default"].queue_stats.by_queue[None].risk.report()["signals"]
    desk.arrive(*events[200:]).engine.advance(events[-1].timestamp)
    assert len(first_closes(desk.records("closures"))) > 90
    assert (
        20 < watched <= risks(desk.until(0).records("residuals"))["default", None]["signals"] <= watched + 2
    )
