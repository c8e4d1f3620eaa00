"""Seeded random histories: order of arrival and restarts must change nothing."""

import random

import pytest

from ebbtide.engine.state.lifecycle import MAX_CHANGES
from ebbtide.engine.state.transcript import MAX_ROWS
from ebbtide.models.model import BUILT_IN
from ebbtide.offline.log import events_of, log_of
from ebbtide.offline.replay import replay
from tests.chats import chats, tuned
from tests.desk import DAY, Desk, action, assigned, customer, presence, says

RULES = [
    {},
    {"warn_confidence": 0.5},
    {"timeout_seconds": 900},
    {"nudges": 1, "nudge_gap_seconds": 120},
    {"reply_within_seconds": 100, "close_on_thanks": True},
    {"shadow": True, "warn_confidence": 0.5},
    {"holdout": 0.5},
    {"risk": 0.3, "adaptive": True, "holdout": 0.5},
    {"name": "learned"},
    {"name": "learned", "adaptive": False, "shadow": True},
]
HOURS = {"open": {"tue": ["22:30-22:50", "23:00-03:00"], "fri": ["00:00-24:00"], "sun": ["00:00-24:00"]}}
RARER_ACTIONS = ["reopened", "automated", "undelivered"]
SENDERS = ["customer"] * 4 + ["agent"] * 4 + ["bot", "note", "system"]


def history(seed, span):
    """Events on a coarse clock, so that ties are common."""
    draw = random.Random(seed)
    events = []
    for number in range(60):
        at, name, who = draw.randrange(40) * span / 40, draw.choice("uvwxy"), draw.choice("AB")
        queue, choice = draw.choice([None, None, "q", "r"]), draw.random()
        if choice < 0.7:
            marks = {"words": draw.choice([None, 3, 40]), "sentiment": draw.choice([None, -0.5, 0.9])}
            fields = {
                "id": str(number),
                "agent_id": who,
                "needs_reply": draw.choice([None, False]),
                "queue": queue,
                "answers": draw.choice([None, None, True, False]),
                "cues": draw.choice([None, 0, 1, 2, 128]),
                "customer_id": draw.choice([None, None, "k"]),
            }
            events.append(says(draw.choice(SENDERS), at, name, **marks, **fields))
        elif choice < 0.8 and name != "u":
            events.append(assigned(at, who, name, queue=queue))
        elif choice < 0.95:
            events.append(
                action(
                    draw.choice(["closed", "snoozed", "woken", "woken", "unassigned", *RARER_ACTIONS]),
                    at,
                    name,
                )
            )
        else:
            events.append(
                presence(at, who, draw.choice(["online", "away"]), capacity=draw.choice([None, 3, 4]))
            )
    return sorted(events, key=lambda event: event.timestamp)


def desk_for(seed, **settings):
    draw = random.Random(seed)
    release = draw.choice(["on_closed", "on_signal"])
    model, rule = draw.choice(list(BUILT_IN)), draw.choice(RULES)
    return Desk(
        model=tuned() if rule.get("name") == "learned" else model,
        rule=rule,
        release=release,
        hours=draw.choice([None, None, HOURS]),
        **settings,
    )


def signals_of(outputs):
    """Withheld ones too. Only the delay in finding a signal decides whether it is backfill."""
    return [
        (topic, record | {"backfill": None}) for topic, _, record in outputs if topic.endswith("closures")
    ]


def last_signals(outputs):
    return {
        it["conversation_id"]: (topic, it) for topic, it in signals_of(outputs) if it["kind"] != "expired"
    }


def last_scores(desk):
    scores = {score["agent_id"]: score | {"version": 0} for score in desk.records("scores")}
    # An author who turns out never to have held anything has a score only in some orders.
    return {name: score for name, score in scores.items() if score["last_assigned_at"]}


@pytest.mark.parametrize("seed", range(150))
def test_the_order_of_arrival_and_retries_change_nothing(seed):
    events = history(seed, span=60)
    jumbled = random.Random(seed).sample(events + events[::3], len(events + events[::3]))
    ordered, shuffled = desk_for(seed).arrive(*events), desk_for(seed)
    for event in jumbled:
        shuffled.arrive(event)
    assert last_scores(shuffled) == last_scores(ordered)
    ordered.outputs.clear()
    shuffled.outputs.clear()
    for desk in (ordered, shuffled):
        desk.until(61).until(500 * DAY)
    assert signals_of(shuffled.outputs) == signals_of(ordered.outputs)
    for kind in ("points", "dial"):
        assert shuffled.records("residuals", kind=kind) == ordered.records("residuals", kind=kind)
    assert last_scores(shuffled) == last_scores(ordered)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_a_restart_at_any_point_changes_nothing_and_nor_does_packing(seed):
    draw = random.Random(seed)
    events = history(seed, span=draw.choice([60, 600, 5 * DAY]))
    for _ in range(8):  # some come late
        events.insert(draw.randrange(len(events)), events.pop(draw.randrange(len(events))))
    steady, restarted, packed = desk_for(seed), desk_for(seed), desk_for(seed, most_unpacked=seed % 3)
    for event in events:
        steady.play(event)
        packed.play(event)
        restarted.play(event).restart()
    assert restarted.until(500 * DAY).outputs == steady.until(500 * DAY).outputs
    assert restarted.table == steady.table
    assert packed.until(500 * DAY).outputs == steady.outputs
    assert packed.table == steady.table


@pytest.mark.parametrize("seed", range(60))
def test_signals_keep_their_grammar_and_all_load_is_released_in_the_end(seed):
    desk = desk_for(seed).play(*history(seed, span=600)).until(500 * DAY).until(600 * DAY)
    signals = [record for _, record in signals_of(desk.outputs)]
    assert len({signal["id"] for signal in signals}) == len(signals)
    for name in "uvwxy":
        own = [signal for signal in signals if signal["conversation_id"] == name]
        assert [signal["at"] for signal in own] == sorted(signal["at"] for signal in own)
        for index, signal in enumerate(own):
            assert signal["kind"] != "revoked" or signal["revokes"] == own[index - 1]["id"]
            assert signal["kind"] != "close" or not signal["reply_owed"]
    for name in "AB":
        versions = [score["version"] for score in desk.records("scores", agent_id=name)]
        assert versions == sorted(set(versions))
        assert desk.score(name)["concurrency"] == 0
    assert not any(b"conversation" in key for key in desk.table)


@pytest.mark.parametrize("seed", range(60))
def test_a_trickle_gives_the_signals_of_a_replay(seed):
    log = log_of(history(seed, span=600))
    desk = desk_for(seed, silence_expected_messages=0).play(*events_of(log)).until(500 * DAY)
    assert signals_of(desk.outputs) == signals_of(replay(log, desk.engine.settings)) != []


@pytest.mark.parametrize("name", ["learned", "zeta", "timeout"])
@pytest.mark.parametrize("withheld", [{"holdout": 0.5}, {"shadow": True}])
def test_a_backlog_gives_the_last_signals_of_a_replay_but_teaches_the_adaptive_rule_nothing(name, withheld):
    def desk(**rule):
        options = {"silence_expected_messages": 0, "backfill_after_seconds": 1e8, "release": "on_closed"}
        return Desk(model=tuned(), rule={"name": name} | withheld | rule, **options)

    def risk_in(outputs):
        return [record["risk"] for _, _, record in outputs if record.get("kind") == "fit"][-1]

    log = log_of(chats(120, seed=7, pace=4))
    fixed, steered = (list(replay(log, it.engine.settings)) for it in (desk(adaptive=False), desk()))
    trickle = desk().play(*events_of(log)).until(30 * DAY).outputs
    backlog = desk().arrive(*events_of(log)).until(30 * DAY).outputs
    assert signals_of(trickle) == signals_of(steered)
    assert risk_in(trickle) == risk_in(steered)
    assert risk_in(steered)["asked"] < 0.09
    assert last_signals(backlog) == last_signals(fixed) != last_signals(steered)
    assert (risk_in(backlog)["signals"], risk_in(backlog)["realised"]) == (0, None)


def test_state_is_bounded_however_long_a_conversation_runs():
    desk, sizes = Desk(), []
    for number in range(2400):
        desk.play(customer(number, id=str(number)), assigned(number, "AB"[number % 2]))
        sizes.append(len(desk.table[b'["conversation","default","c"]']))
    conversation = desk.engine.pools["default"].conversations["c"]
    assert (len(conversation.transcript.rows), len(conversation.changes)) == (MAX_ROWS, MAX_CHANGES)
    assert max(sizes) == max(sizes[:1300]) < 25_000
    assert len(desk.engine.pools["default"].agents.by_id["A"].load) <= MAX_CHANGES + 1
    desk.play(action("closed", 2400)).until(2401)
    points = [point["index"] for it in desk.records("residuals", kind="points") for point in it["points"]]
    assert points == list(range(1, 2400))
    assert desk.records("residuals", kind="dial")[0]["truncated"]


def test_only_so_many_finished_conversations_are_kept():
    desk = Desk(retain_finished_count=5)
    for number in range(50):
        name = str(number)
        desk.play(assigned(number, "A", name), customer(number, name), action("closed", number + 0.5, name))
    pool = desk.until(51).engine.pools["default"]
    assert sorted(pool.conversations) == ["45", "46", "47", "48", "49"]
    assert sum(b"conversation" in key for key in desk.table) == 5
    assert len(pool.agents.by_id["A"].load) == 10
