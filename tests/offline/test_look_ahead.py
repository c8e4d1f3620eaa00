"""A replay of signals alone takes runs of messages early, and must give the bytes of a full replay."""

import random

import pytest

from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN
from ebbtide.offline import look_ahead
from ebbtide.offline.log import log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.traffic import simulate_centre
from tests.desk import DAY, action, assigned, says
from tests.engine.test_properties import HOURS

RULES = [
    {},
    {},
    {"confidence": 0.5, "close_on_thanks": True},
    {"timeout_seconds": 600},
    {"idle_limit_seconds": 900},
]
MINUTES_BETWEEN = [0, 1, 10, 10.5, 15, 40, 90, DAY]


def conversation(name, draw):
    """Mostly quick plain turns. Some gaps end on a deadline or an idle limit, and some events are odd."""
    at, holder, odd_share = draw.randrange(200), draw.choice("AB"), draw.choice([0, 0.03, 0.15])
    own = {"pool": draw.choice(["default"] * 5 + ["other"]), "queue": draw.choice([None, "q"])}
    if draw.random() < 0.8:
        yield assigned(at, holder, name, **own)
    for _ in range(draw.choice([4, 12, 12, 40, 200])):
        fields = own | {
            "agent_id": holder,
            "words": draw.choice([None, 1, 30]),
            "sentiment": draw.choice([None, -0.5, 0.9]),
            "cues": draw.choice([None, 0, 1]),
        }
        sender = draw.choice(["customer", "agent"])
        if draw.random() < odd_share:
            sender = draw.choice([sender, sender, "bot", "note"])
            odd = {"agent_id": "C", "needs_reply": False, "queue": "r", "customer_id": "k", "answers": True}
            fields |= draw.sample([*odd.items(), ("cues", 2), ("pool", "other")], 1)
        yield says(sender, at, name, **fields)
        if draw.random() < odd_share:
            move = draw.choice(["closed", "closed", "snoozed", "woken", "unassigned", None])
            yield (
                action(move, at, name, **own)
                if move
                else assigned(at, holder := draw.choice("AB"), name, **own)
            )
        at += draw.choice(MINUTES_BETWEEN) if draw.random() < 0.1 else draw.choice([0.25, 0.5, 2])
    if draw.random() < 0.7:
        yield action("closed", at + draw.choice(MINUTES_BETWEEN), name, **own)


def signals(log, settings, **options):
    return [output.encode() for output in replay(log, settings, **options) if "closures" in output.topic]


@pytest.mark.parametrize("seed", [*range(50), 269])
def test_random_logs_give_the_same_signals(seed, monkeypatch):
    draw = random.Random(seed)
    log = log_of(event for number in range(12) for event in conversation(f"c{number}", draw))
    settings = EngineSettings(
        model=draw.choice([*BUILT_IN, "paper-sysbhp", "paper-clockbhp"]),
        rule=draw.choice(RULES),
        release=draw.choice(["on_closed", "on_closed", "on_signal"]),
        hours=draw.choice([None, None, HOURS]),
        retain_finished_count=draw.choice([0, 1, 1000]),
        retain_finished_seconds=draw.choice([60, 1800, 1e6]),
    )
    monkeypatch.setattr(look_ahead, "WINDOW_MESSAGES", draw.choice([50, 10_000]))
    assert signals(log, settings, only=["closures"]) == signals(log, settings) != []


def test_most_of_a_simulated_centres_messages_are_taken_early(monkeypatch):
    log, counts, take_turns = simulate_centre(BUILT_IN["paper-sysbhp"], 300, 5), [], look_ahead.take_turns

    def counting(pool, conversation, turns, may_fold):
        counts.append(turns.count * (is_taken := take_turns(pool, conversation, turns, may_fold)))
        return is_taken

    monkeypatch.setattr(look_ahead, "take_turns", counting)
    assert signals(log, EngineSettings(), only=["closures"]) == signals(log, EngineSettings())
    assert sum(counts) > 0.6 * len(log.messages)


@pytest.mark.parametrize(
    "settings",
    [
        {"rule": {"warn_confidence": 0.5}},
        {"rule": {"reply_within_seconds": 20}},
        {"rule": {"nudges": 1, "nudge_gap_seconds": 20}},
        {"overrides": [{"pool": "default", "rule": {"timeout_seconds": 20}}]},
    ],
)
def test_rules_that_can_signal_sooner_than_the_bound_lose_no_signal(settings):
    log, settings = simulate_centre(BUILT_IN["paper-sysbhp"], 60, 5), EngineSettings(**settings)
    assert signals(log, settings, only=["closures"]) == signals(log, settings) != []
