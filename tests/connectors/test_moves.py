"""Whenever a chat is read, what is told of it must leave a reply owed if the whole truth would."""

import random

import pytest

from ebbtide.connectors.events import ChatEvents, inferred
from ebbtide.connectors.moves import Standing, standing_of
from ebbtide.connectors.platform import Chat
from ebbtide.engine.events import Message
from tests.desk import START, Desk


class Truth:
    """A chat on a platform like Tiledesk, and in plain terms whether its customer waits."""

    def __init__(self):
        self.time, self.messages, self.holder, self.closed_at = START, [], None, None
        self.is_closed, self.waits, self.answerer = False, True, None
        self.say("customer")

    def say(self, sender):
        author = self.holder if sender == "agent" else None
        self.messages.append(Message("c", self.time, sender, str(len(self.messages)), agent_id=author))
        self.waits, self.answerer = sender == "customer", author

    def step(self, chance):
        self.time += chance.uniform(100, 200)
        moves = (
            ["reopen"]
            if self.is_closed
            else ["customer", "move", "close", *["agent"] * 3 * bool(self.holder)]
        )
        if (move := chance.choice(moves)) == "move":
            self.holder = chance.choice([it for it in ("ana", "ben", None) if it != self.holder])
            self.waits = True
            self.messages += [Message("c", self.time, "system")] * bool(self.holder)
        elif move == "close":
            self.is_closed, self.closed_at = True, self.time
        elif move == "reopen":
            self.is_closed, self.waits = False, True
        else:
            self.say(move)

    def chat(self):
        phase = "closed" if self.is_closed else "open"
        return Chat("c", self.time, phase, self.holder, False, self.time, self.closed_at, None, None, None)


@pytest.mark.parametrize("share_read", [1.0, 0.5, 0.15])
def test_the_engine_ends_with_the_platforms_phase_and_holder_and_knows_who_waits(share_read):
    closable = missed = 0
    for seed in range(600):
        chance, truth, desk = random.Random(seed), Truth(), Desk(rule={"timeout_seconds": 10**6})
        was, told = Standing(), 0
        for _ in range(12):
            truth.step(chance)
            if chance.random() >= share_read:
                continue
            chat, fresh = truth.chat(), truth.messages[told:]
            for event in fresh + inferred(chat, was, ChatEvents(truth.messages, []), fresh):
                desk.engine.apply(event)
            was, told = standing_of(chat), len(truth.messages)
            known = desk.engine.pools["default"].conversations["c"]
            assert (known.lifecycle.phase == "closed") == truth.is_closed, seed
            if truth.is_closed:
                continue
            assert known.lifecycle.holder == truth.holder, seed
            # One that is back with whoever answered it may never have been seen to leave.
            if truth.waits and (truth.holder != truth.answerer or truth.answerer is None):
                assert known.waiting_since is not None, seed
            if not truth.waits:
                closable, missed = closable + 1, missed + (known.waiting_since is not None)
    assert (closable > 50, missed) == (True, 0)
