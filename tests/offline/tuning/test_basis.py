"""Logs that a timeout has cut: what they are found to show, and whether the promise then holds."""

import json
from functools import cache

import numpy as np
import pytest

from benchmarks.closure import judge
from benchmarks.cutting import cut, longest_gaps, with_customers
from ebbtide.engine.closure.deadlines import ClosurePolicy
from ebbtide.engine.closure.rule import Rule, rule_of
from ebbtide.engine.events import Assignment
from ebbtide.engine.section import DAY
from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN
from ebbtide.models.errors import EbbtideError
from ebbtide.offline.history import history_of
from ebbtide.offline.log import Log, events_of, log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.tuning import backtest, tune, with_natural_ends
from ebbtide.offline.tuning.basis import basis_of
from ebbtide.offline.tuning.text import as_json, describe_backtest, describe_tuning
from tests.chats import chats, first_closes, history
from tests.desk import action, agent, customer

PAPER = BUILT_IN["paper-bhp"]
TIMEOUT = 180.0
COUNT = 1500


@cache
def whole(seed=31):
    return log_of(chats(COUNT, seed))


def basis(log, timeout=None, **settings):
    return basis_of(history_of(log, settings=EngineSettings(**settings)), timeout)[0]


def changed(log, change):
    return log_of(filter(None, map(change, events_of(log))))


@cache
def tuned_under_the_timeout(risk):
    return tune(history_of(cut(whole(), TIMEOUT)), risk, TIMEOUT, terms=1)


def test_an_uncut_log_shows_the_total_risk_and_gets_no_timeout():
    for found in (basis(whole()), basis(simulate_centre(PAPER, 2000, seed=1))):
        assert (found.name, found.timeout_seconds, found.warning) == ("total", None, None)
    assert basis(whole(), TIMEOUT).name == "total"


def test_gaps_that_thin_out_quickly_by_themselves_are_no_cut():
    log = Log(simulate_centre(PAPER, 2000, seed=1).messages)
    for timeout in np.sort(longest_gaps(history_of(log)))[[-200, -50, -10, -3]]:
        assert (basis(log, timeout).name, basis(log, timeout).warning) == ("total", None)


def test_a_cut_is_known_from_the_given_timeout_or_from_the_closes():
    given, shown = basis(cut(whole(), TIMEOUT), TIMEOUT), basis(cut(whole(), TIMEOUT, closes=True))
    assert (given.name, given.timeout_seconds, given.is_timeout_inferred) == ("added", TIMEOUT, False)
    assert (shown.name, shown.timeout_seconds, shown.is_timeout_inferred) == ("added", TIMEOUT, True)


def test_a_log_that_only_looks_cut_gets_a_question_and_no_timeout():
    found = basis(cut(whole(), TIMEOUT))
    assert found.timeout_seconds is None
    assert found.looks_cut_at == pytest.approx(TIMEOUT, rel=0.02)
    assert "--present-timeout" in found.warning
    assert "uncut" not in found.reason


def test_a_cut_is_found_though_closes_come_late_or_by_hand_and_some_gaps_escape_it():
    random, log = np.random.default_rng(0), cut(whole(), TIMEOUT, closes=True)

    def moved(delay):
        return lambda it: it._replace(timestamp=it.timestamp + delay()) if type(it) is Assignment else it

    swept = basis(changed(log, moved(lambda: random.uniform(0, 60))))
    assert (swept.name, swept.timeout_seconds) == ("added", pytest.approx(TIMEOUT, abs=5))
    half_by_hand = changed(log, moved(lambda: -random.uniform(0, 170) * (random.random() < 0.5)))
    assert basis(half_by_hand).timeout_seconds == pytest.approx(TIMEOUT)
    snoozed = [it for name in "xyz" for it in (customer(0, name), agent(1, name), customer(9, name))]
    assert basis(log_of([*events_of(cut(whole(), TIMEOUT)), *snoozed]), TIMEOUT).name == "added"


def swept(every_seconds, log=None):
    """As recorded by a job that runs at this interval, and closes the chats silent for the timeout."""
    events, closes, parts = [], {}, {}
    for it in events_of(log or whole()):
        name = it.conversation_id
        parts[name] = parts.get(name, 0) + (it.timestamp > closes.get(f"{name}/{parts.get(name)}", np.inf))
        events.append(it._replace(conversation_id=f"{name}/{parts[name]}"))
        closes[events[-1].conversation_id] = every_seconds * np.ceil((it.timestamp + TIMEOUT) / every_seconds)
    return log_of([*events, *(Assignment(name, float(at), "closed") for name, at in closes.items())])


@pytest.mark.parametrize("closes", [False, True])
@pytest.mark.parametrize("given", [60, 140, 240, 900])
def test_a_timeout_that_the_log_contradicts_is_disputed(closes, given):
    found = basis(cut(whole(), TIMEOUT, closes=closes), given)
    assert "looks cut at about 3 min, which disagrees with the timeout of" in found.warning
    assert "--present-timeout" not in found.warning
    assert "taken as uncut" not in found.reason
    if closes or given > TIMEOUT:
        assert (found.name, found.timeout_seconds) == ("added", pytest.approx(TIMEOUT, abs=1))
    else:
        assert found.is_lower_bound


def test_a_wrong_timeout_is_disputed_where_returns_show_too():
    same_id = basis(cut(whole(), TIMEOUT, closes=True, new_ids=False), 900)
    assert (same_id.returns, same_id.timeout_seconds, same_id.is_lower_bound) == ("same_id", TIMEOUT, False)
    assert "closes come after about 3 min, which disagrees" in same_id.warning
    for given in (60, 900):
        linked = basis(cut(with_customers(whole()), TIMEOUT), given)
        assert (linked.returns, linked.is_lower_bound) == ("customer_id", False)
        assert "disagrees" in linked.warning


def test_the_right_timeout_stands_on_small_logs_and_beside_a_quicker_timer():
    for part in np.array_split(np.arange(COUNT), 15):
        assert basis_of(history_of(cut(whole(), 400)).take(part), 400)[0].warning is None
    quick = changed(
        cut(whole(), TIMEOUT, closes=True), lambda it: it._replace(conversation_id=f"q{it.conversation_id}")
    )
    slow = cut(log_of(chats(300, seed=34)), 3600, closes=True)
    found = basis(log_of([*events_of(quick), *events_of(slow)]), 3600)
    assert (found.timeout_seconds, found.warning) == (3600, None)
    assert "closes came sooner than the timeout" in found.overstatement


def test_a_timeout_far_beyond_every_gap_is_not_confirmed():
    assert "cannot confirm a timeout of 24 h" in basis(whole(), DAY).overstatement
    assert basis(cut(whole(), TIMEOUT, closes=True), TIMEOUT).overstatement is None


@pytest.mark.parametrize("every_seconds", [3, 11, 61, 127])
def test_a_sweeps_timeout_is_its_earliest_close_and_is_called_inferred(every_seconds):
    found = basis(swept(every_seconds))
    assert (found.name, found.timeout_seconds) == ("added", TIMEOUT)
    assert "is inferred" in found.inference
    assert "--present-timeout" in found.inference


@pytest.mark.parametrize("every_seconds", [61, 601])
def test_a_sweep_agrees_with_its_given_timeout(every_seconds):
    found = basis(swept(every_seconds), TIMEOUT)
    assert (found.name, found.timeout_seconds, found.warning, found.inference) == (
        "added",
        TIMEOUT,
        None,
        None,
    )


def test_a_sweep_shows_in_the_messages_alone():
    log = Log(swept(61, log_of(chats(4000, seed=35))).messages)
    assert "looks cut" in basis(log).warning
    assert (basis(log, TIMEOUT).name, basis(log, TIMEOUT).warning) == ("added", None)


@pytest.mark.slow
def test_closing_on_time_is_said_to_add_risk_to_a_late_sweep():
    tuning = tune(history_of(swept(127, log_of(chats(600, seed=36, pace=2)))), terms=1)
    assert max(tuning.chosen.wait_quantiles.values()) <= tuning.basis.timeout_seconds <= TIMEOUT + 2
    assert "No rule keeps the added risk to 2%" in describe_tuning(tuning)
    assert tuned_under_the_timeout(None).shortfall is None


def test_a_few_closes_show_a_timeout_if_all_are_alike():
    log = cut(log_of(chats(8, seed=37)), 3600, closes=True)
    assert basis(log).timeout_seconds == 3600
    assert basis(cut(log_of(chats(4, seed=37)), 3600, closes=True)).timeout_seconds is None


def test_a_fixed_wait_that_longer_silences_escaped_is_no_timeout_and_the_reason_says_so():
    lasts = {it.conversation_id: it.timestamp for it in events_of(whole())}
    closes = (Assignment(name, at + 60, "closed") for name, at in lasts.items())
    found = basis(log_of([*events_of(whole()), *closes]))
    assert found.timeout_seconds is None
    assert "longer silences were left open" in found.reason


def test_a_small_log_that_could_hide_its_timeout_is_tuned_with_a_warning():
    small = cut(log_of(chats(150, seed=34)), 300)
    assert "too small to show whether a timeout cut it" in " ".join(tune(history_of(small), terms=1).warnings)
    assert basis_of(history_of(small), 300)[0].caution is None
    assert basis_of(with_natural_ends(history_of(small)))[0].caution is None
    assert basis(whole()).caution is None


def test_returns_under_the_old_id_show_the_timeouts_true_risk():
    result = backtest(history_of(cut(whole(), TIMEOUT, closes=True, new_ids=False)), PAPER, curves=False)
    assert (result.basis.returns, result.basis.timeout_seconds) == ("same_id", TIMEOUT)
    # Less the last messages of agents that came so soon after the close that they were goodbyes.
    assert result.present.risk == pytest.approx(
        np.mean(longest_gaps(history_of(whole())) > TIMEOUT), abs=0.02
    )


@pytest.mark.parametrize("closes", [False, True])
@pytest.mark.parametrize("new_matters_after", [None, 3 * 3600, 30 * DAY])
def test_linking_restores_the_conversations_and_leaves_new_matters_apart(closes, new_matters_after):
    uncut = with_customers(whole(), new_matters_after)
    found, linked = basis_of(history_of(cut(uncut, TIMEOUT, closes=closes)), TIMEOUT)
    assert (found.name, found.returns) == ("total", "customer_id")
    np.testing.assert_array_equal(linked.conversations.rows, history_of(uncut).conversations.rows)
    np.testing.assert_array_equal(linked.gaps, history_of(uncut).gaps)


def test_a_stated_return_window_counts_from_the_close():
    events = [
        *(customer(0, "c1", customer_id="k"), agent(1, "c1"), action("closed", 11, "c1")),
        customer(15, "c2", customer_id="k"),
    ]
    assert [basis(log_of(events), return_window_seconds=it).linked for it in (239, 241)] == [0, 1]


@pytest.mark.parametrize(
    ("customer_id", "cause"),
    [
        (lambda it: "guest", "has no customer_id"),
        (lambda it: it.conversation_id, "hardly any customer_id"),
        (lambda it: it.customer_id if int(it.customer_id) % 2 else None, "of its conversations have"),
    ],
)
def test_ids_that_cannot_link_returns_give_no_total(customer_id, cause):
    log = changed(cut(with_customers(whole()), TIMEOUT), lambda it: it._replace(customer_id=customer_id(it)))
    found = basis(log, TIMEOUT)
    assert found.name == "added"
    assert cause in found.reason


def test_one_id_for_life_is_split_at_its_new_matters():
    visits = cut(with_customers(whole(), 30 * DAY), 3600, closes=True)
    owner = dict(
        zip(*visits.messages.select(["conversation_id", "customer_id"]).to_pydict().values(), strict=True)
    )
    for_life = changed(visits, lambda it: it._replace(conversation_id=owner[it.conversation_id]))
    for_life = changed(for_life, lambda it: it._replace(customer_id=None))
    found, parts = basis_of(history_of(for_life))
    assert (found.returns, len(history_of(for_life)), len(parts)) == ("same_id", 0.75 * COUNT, COUNT)
    np.testing.assert_array_equal(np.sort(parts.gaps), np.sort(history_of(visits).gaps))


@pytest.mark.parametrize(("risk", "promised", "within"), [(0.1, 0.1, 0.03), (None, 0.02, 0.01)])
def test_the_added_risk_is_kept_on_other_conversations(risk, promised, within):
    tuning, later = tuned_under_the_timeout(risk), history_of(cut(whole(32), TIMEOUT))
    assert (tuning.model.to_dict()["risk_basis"], tuning.risk) == ("added", promised)
    result = backtest(later, tuning.model, curves=False)
    assert (
        result.outcome.risk
        == result.outcome.premature / result.outcome.closes
        == pytest.approx(promised, abs=within)
    )
    assert result.outcome.mean_wait_seconds < 0.7 * TIMEOUT


def test_todays_own_rate_is_unknown_and_never_zero():
    tuning = tuned_under_the_timeout(None)
    tested = backtest(history_of(cut(whole(), TIMEOUT, closes=True)), tuning.model, curves=False)
    assert tested.outcome == tuning.replayed
    for result, text in ((tuning, describe_tuning(tuning)), (tested, describe_backtest(tested, "m"))):
        assert "unknown" in next(line for line in text.splitlines() if line.startswith("today"))
        assert json.loads(json.dumps(as_json(result), allow_nan=False))["present"]["risk"] is None
        assert (result.comparisons.present.timeout_risk, result.comparisons.present_risk) == (None, None)


@pytest.mark.parametrize("name", ["learned", "zeta", "timeout"])
def test_live_no_wait_of_an_added_model_is_longer_than_the_timeout(name):
    settings = EngineSettings(model=tuned_under_the_timeout(None).model, rule={"name": name, "risk": 1e-5})
    sent = first_closes(record for _, _, record in replay(log_of(chats(40, seed=33)), settings))
    assert 0.95 * TIMEOUT < max(it["idle_seconds"] for it in sent.values()) <= TIMEOUT


def test_a_timeout_that_the_user_states_is_not_cut_short():
    model = tuned_under_the_timeout(None).model
    stated = rule_of(model).overridden_by(Rule(timeout_seconds=900))
    result = backtest(history_of(cut(whole(), TIMEOUT)), model, stated, curves=False)
    assert result.outcome.mean_wait_seconds == pytest.approx(900)
    assert "does not show in this log" in " ".join(result.support.notes)


def test_the_total_risk_is_kept_with_linked_returns_though_the_timeout_had_twice_as_much():
    tuning = tune(history_of(cut(with_customers(whole(), DAY), 150, closes=True)), 0.1, terms=1)
    assert (tuning.risk_basis, tuning.risk) == ("total", 0.1)
    assert tuning.present.risk == pytest.approx(np.mean(longest_gaps(history_of(whole())) > 150), abs=0.005)
    assert judge(history_of(Log(whole(32).messages)), tuning.model).fixed.risk == pytest.approx(0.1, abs=0.03)
    assert 600 < ClosurePolicy(tuning.model, rule_of(tuning.model)).return_window_seconds < DAY


def test_todays_risk_is_aimed_at_where_it_is_known_and_none_is_asked_for():
    tuning = tune(history_of(cut(with_customers(whole(), DAY), 300, closes=True)), terms=1)
    assert tuning.aims_at_today
    assert tuning.risk == pytest.approx(tuning.present.risk, abs=0.0005)
    assert tuning.chosen.risk == pytest.approx(tuning.present.risk, abs=0.005)
    assert tuning.risk < 0.05


def test_a_model_with_an_added_risk_must_name_its_timeout():
    with pytest.raises(EbbtideError, match="needs the present_timeout_seconds"):
        backtest(history(chats(5, seed=1)), PAPER.with_fields(risk_basis="added"))
