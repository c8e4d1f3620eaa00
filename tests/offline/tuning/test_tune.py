"""What tuning chooses, on plain, slow, tiny and degenerate histories, and the network behind it."""

import re

import numpy as np
import pytest

from benchmarks.closure import judge, split
from ebbtide.engine.closure.deadlines import ClosurePolicy
from ebbtide.engine.closure.rule import rule_of
from ebbtide.engine.events import Message
from ebbtide.engine.section import DAY
from ebbtide.engine.settings import EngineSettings
from ebbtide.models.errors import EbbtideError
from ebbtide.models.model import parse_model
from ebbtide.offline.files import read_log
from ebbtide.offline.history import history_of
from ebbtide.offline.log import log_of
from ebbtide.offline.tuning import backtest, tune, with_natural_ends
from ebbtide.offline.tuning.network import Design, Network, Sample
from ebbtide.offline.tuning.text import describe_tuning
from ebbtide.streams.settings import load_settings
from tests.chats import chats, cut_off, history, tuned, tuned_on_text, tuning, with_cues
from tests.desk import START


def test_the_gradient_is_that_of_the_loss():
    random = np.random.default_rng(0)
    sample = Sample(random.normal(size=(40, 3)), random.integers(0, 6, 40), random.random(40) < 0.7)
    design = Design(random.random((2, 5)), random.random((3, 5)), random.normal(size=5))
    network = Network(*(random.normal(0, 0.5, shape) for shape in ((4, 4), (5, 4), (5, 2), 3)))
    for weights, slopes in zip(network, network.gradient(sample, design), strict=True):
        for place in np.ndindex(weights.shape):
            before = network.loss(sample, design)
            weights[place] += 1e-7
            assert (network.loss(sample, design) - before) / 1e-7 == pytest.approx(slopes[place], abs=1e-5)
            weights[place] -= 1e-7


def test_the_learned_rule_keeps_its_promise_on_new_chats_and_beats_a_timeout():
    assert tuning().chosen.rule == "learned"
    assert tuning().chosen.risk == pytest.approx(0.1, abs=0.01)
    assert tuning().fitted_on == tuning().judged_on == 2000
    result = judge(history(chats(1000, seed=11)), parse_model(tuned().to_dict())).fixed
    assert result.risk == pytest.approx(0.1, abs=0.03)
    assert result.ratio < 0.6


def test_with_nothing_to_learn_it_says_so_and_picks_the_timeout():
    result = tune(history(chats(600, seed=12, goodbyes=0, shortest=1)), 0.1)
    assert re.search("guarded timeout (is|here, so it is) chosen", result.verdict)
    assert rule_of(result.model).name == "timeout"
    assert result.chosen.risk == pytest.approx(0.1, abs=0.01)


def test_the_table_compares_rules_on_the_same_conversations_and_its_shortest_wait_is_chosen():
    for result in (tuning(), tuned_on_text()):
        assert {it.conversations for it in result.candidates} == {result.judged_on}
        assert result.chosen == min(result.candidates, key=lambda it: it.mean_wait_seconds)
        assert "beyond chance, so the learned rule is chosen" in result.verdict


def test_cues_are_kept_only_where_they_shorten_the_wait():
    idle = tune(history(with_cues(chats(500, seed=2), telling=False)), 0.1, terms=1)
    assert (tuned_on_text().uses_cues, idle.uses_cues, tuning().uses_cues) == (True, False, None)
    assert ["_cue_" in it.model.to_json() for it in (tuned_on_text(), idle)] == [True, False]
    result = judge(history(with_cues(chats(1500, seed=3, goodbyes=0))), tuned_on_text().model).fixed
    assert result.risk == pytest.approx(0.1, abs=0.035)
    assert result.ratio < 0.6


def test_only_closes_free_slots_and_todays_risk_is_matched():
    chosen, present, comparisons = tuning().chosen, tuning().present, tuning().comparisons
    assert 0.3 < chosen.closing_share < 0.7
    shorter = (present.mean_wait_seconds - chosen.mean_wait_seconds) * chosen.closes / 3600 / 2  # of 2,000
    assert comparisons.present.freed_slot_hours == pytest.approx(shorter)
    assert comparisons.equal_risk.freed_slot_hours < comparisons.present.freed_slot_hours / 2
    moved = backtest(history(chats(500, seed=17)), tuned(), None, 200).comparisons.present_risk
    assert moved.risk == pytest.approx(moved.timeout_risk, abs=0.005)


def test_a_large_history_that_drifts_is_calibrated_on_its_newer_part_and_says_why_a_backtest_differs():
    def era(seed, pace):
        said = chats(1100, seed, pace=pace, goodbyes=0, shortest=1, prefix=f"e{seed}-")
        return [it._replace(timestamp=it.timestamp + 1e6 * seed) for it in said]

    past = history(era(1, 0.5) + era(2, 1) + era(3, 1))
    result = tune(past, 0.1, terms=1)
    tested = backtest(past, result.model, curves=False)
    assert (result.fitted_on, {it.conversations for it in result.candidates}) == (3300, {2200})
    assert result.replayed == tested.outcome
    assert result.support.drift == tested.support.drift is not None
    assert f"gives {tested.outcome.risk:.1%}, because it also covers the older" in result.agreement


def test_a_slow_queue_does_not_expire_before_its_rule_fires():
    slow = with_natural_ends(history(chats(600, seed=13, pace=3000)))
    model = tune(slow, 0.1).model
    outcome = backtest(slow, model, curves=False).outcome
    assert rule_of(model).idle_limit_seconds > outcome.wait_quantiles[0.99] > 2 * DAY
    assert outcome.expired == 0


def alike(count, *offsets):
    return [
        Message(f"c{index}", START + 1000 * index + offset, ("customer", "agent")[turn % 2])
        for index in range(count)
        for turn, offset in enumerate(offsets)
    ]


@pytest.mark.parametrize(
    "events",
    [
        alike(1, 0, 30),
        alike(3, 0, 30, 45),
        alike(300, 0, 30),
        alike(300, 0, 0, 60, 60),
        [*alike(300, 0), Message("c0", START + 30, "agent")],
        [*alike(300, 0), Message("c299", START + 299_030, "agent")],
        [it._replace(sender="agent") for it in chats(200, seed=14)],
        chats(30, seed=14, tick=3600, pace=30),
    ],
    ids=["one", "three", "clockwork", "ties", "one early reply", "one late reply", "agents alone", "hours"],
)
def test_a_tiny_or_degenerate_history_gets_a_usable_rule(events):
    past = history(events)
    result = tune(past, 0.1)
    model = parse_model(result.model.to_dict())
    outcome = backtest(past, model, curves=False).outcome
    assert outcome.premature <= 0.15 * len(past)
    policy = ClosurePolicy(model, rule_of(model))
    assert 30 <= policy.threshold < policy.idle_limit_seconds
    assert ("cannot show that any rule" in result.verdict) == (result.chosen.closes < 120)
    assert ("No risk can be promised" in " ".join(result.warnings)) == (not outcome.closes)
    assert not re.search(r"\b(nan|inf)\b", describe_tuning(result))


def test_a_risk_that_closing_at_once_would_keep_is_questioned():
    result = tune(history(alike(300, 0, 30) + chats(10, seed=14, prefix="long")), 0.1)
    assert result.chosen.rule == "timeout"
    assert "even closing at once keeps this risk" in result.verdict


def test_with_no_gap_at_all_there_is_nothing_to_tune_on():
    with pytest.raises(EbbtideError, match="nothing to tune on"):
        tune(history(alike(200, 0, 0)))


@pytest.mark.parametrize(
    ("name", "most_risk", "most_ratio"),
    [("star_woz", 0.125, 0.5), ("thunderbird_forum", 0.125, 0.92), ("ubuntu_irc", 0.15, 1.02)],
)
@pytest.mark.slow
def test_real_conversations_meet_the_targets(real_data, name, most_risk, most_ratio):
    earlier, later = split(read_log(real_data / f"{name}.csv.gz"))
    result = judge(history_of(later), tune(history_of(earlier), 0.1).model).adaptive
    assert 0.075 <= result.risk <= most_risk
    assert result.ratio <= most_ratio


def test_a_gain_that_could_be_chance_leaves_the_guarded_timeout():
    past = history(chats(400, seed=18, goodbyes=0.15))
    result = tune(past, 0.1, terms=1)
    best = min(result.candidates, key=lambda it: it.mean_wait_seconds)
    assert best.mean_wait_seconds < 0.99 * result.timeout.mean_wait_seconds
    assert (result.chosen.title, rule_of(result.model).name) == ("guarded timeout", "timeout")
    assert "could be chance" in result.verdict


def test_where_every_signal_is_a_close_the_model_says_so_and_every_conversation_counts():
    settings = EngineSettings(rule={"when_reply_owed": "close"})
    result = tune(history_of(log_of(chats(300, seed=19)), settings=settings), 0.1, terms=1)
    assert (result.chosen.closes, result.chosen.reminded) == (300, 0)
    assert rule_of(result.model).when_reply_owed == "close"


def test_no_wait_is_advised_beyond_what_a_desk_that_closes_by_hand_has_seen():
    limits = np.random.default_rng(0).beta(1, 3, 1500) * 1.8 * DAY
    result = tune(history(cut_off(chats(1500, seed=20, pace=1500, goodbyes=0), limits)), 0.02, terms=1)
    policy = ClosurePolicy(result.model, rule_of(result.model))
    assert 0.5 * DAY < result.chosen.wait_quantiles[0.99] <= policy.compiled.longest_wait_seconds <= 1.8 * DAY
    assert "A risk of 2% cannot be promised" in result.shortfall


def test_a_model_records_its_cue_lists_and_other_ones_are_pointed_out(caplog):
    assert "cue_words" not in tuned().to_dict()
    load_settings(model=tuned_on_text().model)
    assert not caplog.text
    load_settings(model=tuned_on_text().model, cues={"thanks": ["danke"]})
    assert "other [cues] lists than these settings have (thanks)" in caplog.text
