"""Lateness, backlogs and outages."""

import bisect
import itertools
import random

import pytest

from ebbtide.engine.events import ModelUpdate
from ebbtide.engine.settings import EngineSettings
from ebbtide.models.model import BUILT_IN
from ebbtide.offline.log import events_of, log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.traffic.centre import START as TRAFFIC_START
from tests.desk import DAY, START, Desk, action, agent, assigned, customer, minutes, seconds

TEN_MINUTES = {"timeout_seconds": 600}


def test_a_deadline_waits_out_the_lateness_and_keeps_its_exact_time():
    desk = Desk(rule=TEN_MINUTES, lateness_seconds=60).play(agent(0))
    assert desk.until(11).kinds() == []
    assert [(minutes(it["at"]), it["backfill"]) for it in desk.until(11.01).signals()] == [(10, False)]


def test_a_message_that_arrives_before_the_deadline_fires_cancels_it_even_if_dated_after():
    desk = Desk(rule=TEN_MINUTES, lateness_seconds=60).play(agent(0), agent(10.5)).until(30)
    assert [minutes(signal["at"]) for signal in desk.signals()] == [20.5]


def test_a_late_message_still_counts_and_waits_for_others_behind_it():
    desk = Desk(rule=TEN_MINUTES, lateness_seconds=60).until(100).arrive(customer(0)).until(100.5)
    desk.arrive(agent(1)).until(101.5)
    assert desk.kinds() == []
    assert [(it["kind"], minutes(it["at"]), it["backfill"]) for it in desk.until(102).signals()] == [
        ("close", 11, True)
    ]


def test_a_late_snooze_revokes_the_signal_that_it_would_have_prevented():
    desk = Desk(rule=TEN_MINUTES).play(agent(0)).until(20).arrive(action("snoozed", 5)).until(DAY * 3)
    assert desk.kinds() == ["close", "revoked"]


def test_a_late_message_undoes_the_expiry_that_it_would_have_prevented():
    desk = Desk().play(assigned(0), agent(0)).until(DAY + 10).arrive(customer(DAY - 10))
    assert (desk.kinds(), desk.score()["concurrency"]) == (["close", "expired", "revoked"], 1)


def test_a_late_message_sends_the_points_after_it_again():
    desk = Desk().play(customer(0), agent(1), agent(3)).until(4).arrive(customer(2)).until(5)
    in_order = Desk().play(customer(0), agent(1), customer(2), agent(3)).until(5)

    def latest(of):
        return {
            it["index"]: it for record in of.records("residuals", kind="points") for it in record["points"]
        }

    assert latest(desk) == latest(in_order)
    assert sorted(latest(desk)) == [1, 2, 3]


def test_a_backlog_gives_only_the_signals_that_it_does_not_contradict():
    desk = Desk(rule=TEN_MINUTES)
    desk.arrive(customer(0), agent(60), agent(0, "closed"), action("closed", 90, "closed"), agent(95, "new"))
    desk.until(100).until(105.1)
    found = [(it["conversation_id"], minutes(it["at"]), it["backfill"]) for it in desk.records("closures")]
    assert found == [("c", 70, True), ("new", 105, False)]


def test_a_new_model_applies_to_open_conversations_and_can_be_withdrawn():
    opening = assigned(0), customer(0), agent(1)
    desk = (
        Desk(model="paper-uhp").play(*opening).arrive(ModelUpdate(BUILT_IN["paper-bhp"].to_dict())).restart()
    )
    assert desk.until(600).signals() == Desk(model="paper-bhp").play(*opening).until(600).signals()
    desk.arrive(ModelUpdate(None)).restart().play(agent(601)).until(900)
    assert desk.signals()[-1]["model"] == "paper-uhp"


OUTAGE, RESUMED = 120, 180


@pytest.fixture(scope="module")
def traffic():
    """A centre with 300 conversations an hour, whose arrivals stop after a little over three hours."""
    log = simulate_centre(BUILT_IN["paper-bhp"], 1000, 1, agents=70, capacity=20, arrivals_per_hour=300)
    return [event._replace(timestamp=event.timestamp - TRAFFIC_START + START) for event in events_of(log)]


def between(events, start, end):
    first, last = (
        bisect.bisect_left(events, seconds(at), key=lambda it: it.timestamp) for at in (start, end)
    )
    return events[first:last]


def run(desk, start, end, events=(), per_minute=6):
    for tick in range(per_minute * start, per_minute * end):
        now = (tick + 1) / per_minute
        desk.arrive(*between(events, tick / per_minute, now)).until(now)
    return desk


def before_the_outage(traffic, **settings):
    desk = Desk(model="paper-bhp", **settings).arrive(*between(traffic, 0, OUTAGE)).until(OUTAGE)
    desk.outputs.clear()
    return desk


def alarms(desk):
    return [fit["silence"]["alarm"] for fit in desk.records("residuals", kind="fit")]


def test_a_dead_bridge_raises_an_alert_and_closes_almost_nothing_until_the_hold_ends(traffic):
    unguarded = run(before_the_outage(traffic, silence_expected_messages=0), OUTAGE, RESUMED)
    desk = run(before_the_outage(traffic), OUTAGE, RESUMED)
    assert len(unguarded.records("closures")) > 200
    assert not any(alarms(unguarded))
    assert len(desk.restart().until(RESUMED + 1).records("closures")) <= 10
    assert alarms(desk)[-1]
    assert len(desk.until(OUTAGE + 121).records("closures")) > 200
    assert not alarms(desk)[-1]


@pytest.mark.slow
def test_a_bridge_that_catches_up_causes_no_close_that_an_unbroken_one_would_not(traffic):
    unbroken = run(before_the_outage(traffic), OUTAGE, RESUMED + 1, traffic)
    desk = run(before_the_outage(traffic), OUTAGE, RESUMED)
    desk.outputs.clear()
    for minute in range(OUTAGE, RESUMED):
        desk.arrive(*between(traffic, minute, minute + 1)).until(RESUMED + (minute - OUTAGE) / 600)
    closes = {
        signal["id"] for signal in run(desk, RESUMED, RESUMED + 1, traffic).records("closures", kind="close")
    }
    assert not alarms(desk)[-1]
    assert len(closes) > 50
    assert closes <= {signal["id"] for signal in unbroken.records("closures")}


def test_a_bridge_that_lost_the_hour_gives_everyone_a_fresh_wait(traffic):
    desk = run(before_the_outage(traffic), OUTAGE, RESUMED)
    desk.outputs.clear()
    run(desk, RESUMED, RESUMED + 2, traffic)
    assert not alarms(desk)[-1]
    assert desk.records("closures", kind="close") == []


@pytest.mark.slow
def test_a_quiet_night_raises_no_alert(traffic):
    desk = run(Desk(model="paper-bhp").arrive(*between(traffic, 0, 190)), 190, 600, traffic, per_minute=2)
    assert alarms(desk)
    assert not any(alarms(desk))


def night_after(traffic):
    """The agents stop at once, and a customer still writes every three minutes."""
    return [*between(traffic, 0, OUTAGE), *(customer(at, f"night-{at}") for at in range(OUTAGE + 3, 720, 3))]


def first_signalled(records):
    return {it["conversation_id"] for it in records if it["kind"] in ("close", "reply_owed")}


@pytest.mark.slow
def test_a_few_messages_at_night_do_not_keep_the_guard_ringing(traffic):
    unguarded, desk = (
        run(before_the_outage(traffic, **settings), OUTAGE, 720, night_after(traffic), per_minute=2)
        for settings in ({"silence_expected_messages": 0}, {})
    )
    evening = {it for it in first_signalled(unguarded.records("closures")) if "night" not in it}
    assert len(evening) > 200
    assert evening <= first_signalled(desk.records("closures"))
    assert sum(on and not before for before, on in itertools.pairwise([False, *alarms(desk)])) == 1


def test_one_pasted_document_does_not_ring_the_guard():
    events = [*(customer(at, str(at)) for at in range(0, 60, 5)), customer(60, words=6000)]
    desk = run(Desk(), 0, 400, events, per_minute=2)
    assert not any(alarms(desk))
    assert desk.kinds() == ["reply_owed"]


@pytest.mark.parametrize(("period", "rings"), [("00:00-24:00", True), ("09:00-17:00", False)])
def test_no_agent_is_expected_while_the_centre_is_shut(period, rings):
    """The desk's clock starts at 22:13 on a Tuesday."""
    desk = Desk(model="paper-bhp", hours={"open": {"tue": [period]}})
    desk.play(customer(0), *(customer(20, str(number)) for number in range(50)))
    assert any(alarms(run(desk, 20, 100))) == rings


@pytest.mark.slow
def test_replay_runs_the_guard_on_request(traffic):
    log = log_of([*between(traffic, 0, OUTAGE), *between(traffic, RESUMED, 600)])

    def closed_in_the_outage(guard):
        outputs = replay(log, EngineSettings(model="paper-bhp"), silence_guard=guard, only=["closures"])
        return sum(OUTAGE < minutes(it["at"]) < RESUMED for _, _, it in outputs)

    assert closed_in_the_outage(True) <= 10 < 200 < closed_in_the_outage(False)


@pytest.mark.parametrize("order", ["in time", "closes first", "shuffled"])
def test_finished_conversations_go_while_a_backlog_is_read_and_signals_stay_right(order):
    events = []
    for number in range(300):
        name = str(number)
        events += [assigned(number, "A", name), customer(number, name), agent(number + 0.2, name)]
        events += [action("closed", number + 0.5, name)] if number % 30 else []
    if order == "closes first":
        events.sort(key=lambda event: getattr(event, "action", "") != "closed")
    elif order == "shuffled":
        random.Random(1).shuffle(events)
    whole, desk = (Desk(rule=TEN_MINUTES, retain_finished_count=5) for _ in range(2))
    held = []
    for start in range(0, len(events), 40):
        desk.arrive(*events[start : start + 40])
        list(desk.engine.letting_go(events[start].timestamp, seconds(400)))
        held.append(len(desk.arrive().restart().engine.pools["default"].conversations))
    assert max(held) < 40 or order != "in time"
    assert desk.records("closures") == []
    assert desk.until(400).records("closures") == whole.arrive(*events).until(400).records("closures") != []
    assert not any(b"dropped" in key for key in desk.table)
