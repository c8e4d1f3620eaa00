"""From a log to conversations: their load, their ends, their ties, and selections of them."""

import random

import numpy as np
import pytest

from ebbtide.models.array_layout import SENDER, TIME
from ebbtide.models.concurrency import MAX_CONCURRENCY
from ebbtide.models.errors import EbbtideError
from ebbtide.offline.history import history_of, spread_ties
from ebbtide.offline.history.resolution import resolution_of
from ebbtide.offline.log import log_of
from ebbtide.offline.selection import NothingSelected, Selection, select
from tests.desk import START, Desk, action, agent, assigned, customer, says, seconds


def path_of(history, name, pool="default"):
    """K's steps, as (minute, K)."""
    (index,) = np.flatnonzero((history.ids == name) & (history.pools == pool))
    it = history.conversations
    return [((at - START) / 60, k) for at, k in it.steps[it.step_starts[index] : it.step_starts[index + 1]]]


def test_load_follows_assignments_transfers_snoozes_and_closes():
    events = [assigned(0), customer(0), assigned(1, "A", "x"), assigned(2, "A", "y"), assigned(2, "B", "z")]
    events += [action("snoozed", 3, "x"), action("woken", 4, "x"), action("closed", 5, "y")]
    events += [action("unassigned", 6), assigned(7, "B"), action("closed", 8), customer(9, "later")]
    history = history_of(log_of(events))
    assert path_of(history, "c") == [(0, 1), (1, 2), (2, 3), (3, 2), (4, 3), (5, 2), (6, 1), (7, 2)]
    assert history.ids.tolist() == ["c", "later"]
    assert history.closed.tolist() == [True, False]
    assert history.take(np.array([1, 0])).first_closes.tolist() == [np.inf, seconds(8)]
    assert history.conversations.observed_until.tolist() == [seconds(8), seconds(9)]


def test_without_assignments_authors_hold_conversations_until_they_fall_silent():
    events = [customer(0), agent(1, agent_id="A"), agent(2, "x", agent_id="A"), agent(9, agent_id="A")]
    history = history_of(log_of([*events, customer(30, "y")]), release_seconds=600)
    assert path_of(history, "c") == [(0, 1), (2, 2), (12, 1)]


def test_a_message_undoes_a_close_and_a_survey_does_not():
    events = [customer(0), action("closed", 1), customer(2), customer(0, "x"), action("closed", 1, "x")]
    history = history_of(log_of([*events, says("system", 3, "x")]))
    assert history.closed.tolist() == [False, True]
    assert history.first_closes.tolist() == [seconds(1)] * 2
    assert history.conversations.lengths.tolist() == [2, 1]
    with pytest.raises(EbbtideError, match="no customer or agent messages"):
        history_of(log_of([says("bot", 0)]))


def test_pools_share_neither_conversations_nor_agents():
    events = [agent(0, agent_id="A", pool="eu"), agent(1, agent_id="A", pool="us"), agent(2, pool="eu")]
    history = history_of(log_of(events))
    assert history.conversations.lengths.tolist() == [2, 1]
    assert path_of(history, "c", "eu") == [(0, 1)]


def random_events(seed):
    draw = random.Random(seed)
    for minute in range(60):
        name, who = draw.choice("pqrstu"), draw.choice("AB")
        explicit = [assigned(minute, who, name)] * 2 + [action("unassigned", minute, name)]
        others = [
            action(it, minute, name)
            for it in ("snoozed", "woken", "woken", "closed", "reopened", "automated")
        ]
        spoken = [customer(minute, name), agent(minute, name, agent_id=who)] * 4
        others += [action("unassigned", minute, name), customer(minute, name, needs_reply=False)]
        if minute < 6:  # the engine cannot know beforehand that a conversation will have assignments
            yield assigned(minute, who, "pqr"[minute]) if minute < 3 else customer(minute, "stu"[minute - 3])
        else:
            yield draw.choice(spoken + others + explicit * (name in "pqr"))


@pytest.mark.parametrize("seed", range(25))
def test_the_rebuilt_load_is_the_live_engines(seed):
    events, desk = list(random_events(seed)), Desk(rule={"timeout_seconds": 1e5})
    history, compared = history_of(log_of(events), release_seconds=1e6), 0
    paths = {name: path_of(history, name) for name in history.ids}
    ends = dict(zip(history.ids, history.conversations.observed_until, strict=True))
    for minute, event in enumerate(events):
        desk.play(event)
        for score in {it["agent_id"]: it for it in desk.records("scores")}.values():
            for name in (it["conversation_id"] for it in score["conversations"]):
                if name in paths and paths[name][0][0] <= minute and event.timestamp < ends[name]:
                    assert [k for at, k in paths[name] if at <= minute][-1] == score["concurrency"]
                    compared += 1
    assert compared > 20


def test_k_is_capped_so_that_a_huge_load_takes_bounded_memory():
    history = history_of(log_of(agent(minute, f"c{minute}", agent_id="A") for minute in range(400)))
    assert path_of(history, "c0") == [(minute, minute + 1) for minute in range(MAX_CONCURRENCY)]
    assert len(history.conversations.steps) < 400 + MAX_CONCURRENCY**2


@pytest.mark.parametrize("step", [86_400, 3600, 60, 1, 0.001, 1e-6])
def test_the_clocks_step_is_found(step):
    assert resolution_of(1_699_920_000 + step * np.random.default_rng(1).integers(0, 9999, 500)) == step


def test_ties_are_spread_within_their_tick_and_keep_their_order():
    events = [customer(0), agent(0), customer(0), agent(1), agent(1), customer(5), customer(0, "x")]
    before = history_of(log_of(events)).conversations
    after = spread_ties(before, 60)
    assert (after.rows[:, TIME] - START).tolist() == pytest.approx([-15, 0, 15, 50, 70, 300, 0])
    assert after.rows[:, SENDER].tolist() == before.rows[:, SENDER].tolist()


CENTRE = log_of(
    [
        agent(0, "early", agent_id="A", queue="sales"),
        agent(10, "late", agent_id="A", queue="sales"),
        customer(11, "early"),
        assigned(12, "A", "late", queue="claims"),
        customer(20, "late"),
        customer(15, "abroad", pool="us"),
    ]
)


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        (Selection(since=seconds(5)), {"late": 2, "abroad": 1}),
        (Selection(until=seconds(11)), {"early": 1, "late": 1}),
        (Selection(pool="us"), {"abroad": 1}),
        (Selection(queue="claims"), {"late": 2}),
    ],
)
def test_a_selection_never_starts_in_the_middle_of_a_conversation(selection, expected):
    history = history_of(select(CENTRE, selection))
    assert dict(zip(history.ids, history.conversations.lengths, strict=True)) == expected


def test_conversations_left_out_still_count_as_load():
    assert path_of(history_of(select(CENTRE, Selection(queue="claims"))), "late")[-1] == (12, 2)
    earlier, later = history_of(CENTRE).split(1 / 3)
    assert (earlier.ids.tolist(), path_of(later, "late")[-1]) == (["early"], (12, 2))


def test_an_empty_selection_says_what_there_is():
    with pytest.raises(NothingSelected, match="the queues are: claims, sales"):
        select(CENTRE, Selection(queue="billing"))
    with pytest.raises(NothingSelected, match="between --since and --until"):
        select(CENTRE, Selection(since=seconds(99)))


def test_the_holdout_that_is_selected_is_the_one_that_a_worker_withholds():
    events = [agent(0, f"chat-{number}") for number in range(100)]
    desk = Desk(rule={"holdout": 0.2}, silence_expected_messages=0).play(*events).until(600)
    withheld = {signal["conversation_id"] for signal in desk.records("shadow-closures")}
    selected = select(log_of(events), Selection(in_holdout=0.2))
    assert set(selected.messages["conversation_id"].to_pylist()) == withheld
    assert 10 < len(withheld) < 30
    assert selected.notes == ["only the conversations in a holdout of 0.2 were kept"]
    with pytest.raises(EbbtideError, match=r"like 0.05 \(got 5\)"):
        Selection(in_holdout=5)
