"""The counts behind the dashboard's results."""

from collections import Counter

import orjson
import pytest

from ebbtide.engine.monitoring.results import counts_in
from ebbtide.engine.settings import EngineSettings
from ebbtide.engine.state.codec import dump_value
from ebbtide.models.errors import EbbtideError
from ebbtide.models.model import BUILT_IN, parse_model
from tests.desk import DAY, Desk, action, agent, assigned, customer

UNDER_A_TIMEOUT = parse_model(BUILT_IN["paper-bhp"].to_dict() | {"present_timeout_seconds": 1800})


def open_desk(model=UNDER_A_TIMEOUT, most_unpacked=0, **rule):
    rule = {"timeout_seconds": 600, "reply_within_seconds": [120, 300]} | rule
    quiet = {"silence_expected_messages": 0, "backfill_after_seconds": 1e8}
    return Desk(most_unpacked, model=model, rule=rule, **quiet).play(customer(-1, "first", needs_reply=False))


def answered(name, **fields):
    return assigned(0, conversation=name), customer(0, name, **fields), agent(1, name)


def counted(desk):
    totals = Counter()
    for key, value in desk.table.items():
        if orjson.loads(key)[0] == "results":
            totals.update({name: sum(quarters.values()) for name, quarters in counts_in(value).items()})
    return {name: count for name, count in totals.items() if count}


@pytest.mark.parametrize("restarts", [False, True])
def test_time_is_freed_from_the_real_close_until_the_old_timeout_unless_the_customer_returns(restarts):
    desk = open_desk().play(action("closed", -0.5, "first"))
    events = [
        *answered("gone", customer_id="x"),
        *answered("back", customer_id="y"),
        *answered("new id", customer_id="z"),
        *answered("left open"),
        *answered("by hand"),
        action("closed", 5, "by hand"),
        *(action("closed", 13, name) for name in ("gone", "back", "new id")),
        customer(20, "back", needs_reply=True),
        customer(21, "next", customer_id="z"),
    ]
    for event in sorted(events, key=lambda it: it.timestamp):
        desk.play(event, event)  # and its retry
        if restarts:
            desk.restart()
    found = counted(desk.until(21.5))
    assert found == {"judged": 4, "timed": 4, "closed": 3, "came_back": 2, "freed_seconds": (31 - 13) * 60}
    assert not [it for key, it in desk.table.items() if b"results" in key and b"new id" in it]


def test_in_shadow_mode_time_runs_from_the_signal_to_the_real_close():
    desk = open_desk(shadow=True).play(action("closed", -0.5, "first"), *answered("a", customer_id="x"))
    desk.arrive(*answered("b", customer_id="y")).play(action("closed", 15, "a"), action("closed", 90, "b"))
    freed = (15 - 11) * 60 + (31 - 11) * 60
    assert counted(desk.until(91)) == {
        "withheld_judged": 2,
        "withheld_timed": 2,
        "withheld_freed_seconds": freed,
    }


def test_with_no_known_timeout_no_time_is_freed_and_a_close_hides_returns():
    desk = open_desk("paper-bhp").play(
        action("closed", -0.5, "first"), *answered("c"), action("closed", 11.01)
    )
    assert counted(desk.until(12)) == {"judged": 1, "closed": 1, "hidden": pytest.approx(1, abs=0.01)}


def test_a_wait_counts_once_and_ends_with_the_agents_answer_not_the_customers_next_message():
    desk = open_desk().play(action("closed", -0.5, "first"))
    desk.arrive(*(customer(0, name) for name in ("soon", "nagged", "dropped", "still")))
    desk.play(agent(2.5, "soon"), customer(6, "nagged"), action("closed", 7, "dropped")).restart()
    found = counted(desk.play(agent(9, "nagged")).until(10))
    assert found == {"reminded": 4, "answered_60": 1, "answered_900": 1, "unanswered": 1}


def test_a_new_threshold_is_marked_and_old_days_are_dropped():
    desk = open_desk().play(*answered("c")).until(12)
    desk.engine.configure(EngineSettings(model=UNDER_A_TIMEOUT, rule={"timeout_seconds": 700}))
    assert counted(desk.until(13))["new_rules"] == 1
    assert counted(desk.play(customer(89 * DAY, "d")).until(89 * DAY + 1))["judged"] >= 1
    assert "judged" not in counted(desk.restart().play(customer(92 * DAY, "e")).until(92 * DAY + 1))


def test_a_later_format_is_refused():
    with pytest.raises(EbbtideError, match="format 2"):
        counts_in(dump_value({"format": 2}))
