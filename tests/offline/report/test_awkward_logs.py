"""Logs that invite a confident figure which they cannot support."""

import numpy as np
import pytest

from ebbtide.engine.events import Assignment, Message
from ebbtide.offline.history.cuts import edge_of_gaps
from ebbtide.offline.log import log_of
from ebbtide.offline.report.recommendation import recommend
from ebbtide.offline.report.study import Study
from ebbtide.offline.tuning import tune
from ebbtide.offline.tuning.text import describe_tuning
from tests.chats import chats, cut_off, history
from tests.desk import START

pytestmark = pytest.mark.slow

COUNT = 1200


def advice_on(events, risk=None, timeout=None):
    tuning = tune(past := history(events), risk, timeout, terms=1)
    return tuning, recommend(Study(log_of(events), past, tuning, None, None, {}))


def closed_by_hand(*, is_linked):
    """A fifth of the customers come back under a new id, well after the close. Also the silences closed."""
    random, first = np.random.default_rng(0), chats(COUNT, seed=3, goodbyes=0)
    limits = random.lognormal(5, 0.5, COUNT)
    events = cut_off(first, limits)
    for number, close in enumerate([it for it in events if isinstance(it, Assignment)][::5]):
        name, at = f"back{number}", close.timestamp + random.lognormal(5.5, 0.5)
        customer = close.conversation_id
        events += [Message(name, at, "customer", customer_id=customer), Message(name, at + 20, "agent")]
        events.append(Assignment(name, at + 200, "closed"))
    ids = (it.conversation_id if it.conversation_id[0] == "c" else it.customer_id for it in events)
    return [
        it._replace(customer_id=name if is_linked else None) for it, name in zip(events, ids, strict=True)
    ], limits


def test_closes_by_hand_that_hide_returns_give_no_firm_figure():
    tuning, advice = advice_on(closed_by_hand(is_linked=False)[0])
    assert not advice.is_firm
    assert "the true risk may be far higher" in advice.warnings[0]
    assert advice.warnings[0] in tuning.warnings


def test_with_customer_ids_those_closes_are_todays_rule_and_their_risk_is_the_aim():
    events, limits = closed_by_hand(is_linked=True)
    tuning, advice = advice_on(events)
    assert tuning.present.risk == pytest.approx(0.2, abs=0.01) == tuning.risk
    assert tuning.present.mean_wait_seconds == pytest.approx(limits.mean(), rel=0.01)
    assert advice.table.rows[0][0] == "Today's closing"


def test_an_added_and_a_total_risk_are_never_averaged():
    cut = cut_off(chats(3000, seed=4, queue="chat"), np.full(3000, 120.0))
    tuning, advice = advice_on(cut + chats(600, seed=5, pace=100, prefix="e", queue="email"), timeout=120)
    assert [(it.risk_basis, it.risk) for it in tuning.parts] == [("added", 0.02), ("total", 0.1)]
    assert any(it.startswith("email: Today's timeout would close") for it in advice.warnings)
    assert "The cost in chat: " in advice.headline
    assert f"{tuning.chosen.risk:.1%}" not in str(advice) + describe_tuning(tuning)


def test_a_safer_and_slower_rule_has_its_wait_as_the_cost():
    _, advice = advice_on(chats(COUNT, seed=6, goodbyes=0), 0.03, timeout=100)
    figures = {it.label: it.value for it in advice.figures}
    assert ("too soon" in figures["The gain"], "idle" in figures["The cost"]) == (True, True)
    assert "The cost: chats sit idle" in advice.headline


def test_messages_long_after_the_timeout_are_pointed_out():
    events = cut_off(chats(COUNT, seed=7), np.full(COUNT, 120.0))
    lasts = {it.conversation_id: it for it in events if isinstance(it, Message)}
    late = [it._replace(timestamp=it.timestamp + 5000) for it in lasts.values() if it.sender == "agent"][:24]
    tuning, _ = advice_on([it for it in events if isinstance(it, Message)] + late, timeout=120)
    assert tuning.warnings[0].startswith("2.0% of chats went on long after the timeout")


def test_gaps_that_stop_only_because_the_log_does_show_no_timeout():
    times = np.sort(np.random.default_rng(0).uniform(START, START + 1e6, (3000, 2)))
    log = [Message(f"c{n}", round(at), "customer") for n, pair in enumerate(times) for at in pair]
    assert edge_of_gaps(history(log)) is None
