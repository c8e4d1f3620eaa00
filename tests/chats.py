"""Chats that no Hawkes form describes: gaps are lognormal, and most end on a short goodbye."""

import math
from functools import cache

import numpy as np

from ebbtide.engine.events import Assignment, Message
from ebbtide.engine.inputs.cues import Cue
from ebbtide.offline.history import history_of
from ebbtide.offline.log import log_of
from ebbtide.offline.tuning import tune
from tests.desk import START


def chats(count, seed, *, pace=1.0, goodbyes=0.8, shortest=2, tick=0.001, prefix="c", **fields):
    """Messages in time order. `pace` stretches every gap, and times are multiples of `tick`."""
    random, messages = np.random.default_rng(seed), []
    for index in range(count):
        length = shortest - 1 + random.geometric(0.25)
        times = 120.0 * index + np.cumsum(pace * random.lognormal(3.5, 0.9, length))
        senders = ["agent" if turn % 2 else "customer" for turn in range(length)]
        words = random.integers(5, 30, length).tolist()
        if random.random() < goodbyes:
            words[-1] = 2
        for time, sender, said in zip(START + np.round(times / tick) * tick, senders, words, strict=True):
            messages.append(Message(f"{prefix}{index}", round(float(time), 3), sender, words=said, **fields))
    return sorted(messages, key=lambda message: message.timestamp)


def with_cues(messages, telling=True):
    """Most chats' last message says thanks, and few others do. If not `telling`, any message may."""
    random, lasts = np.random.default_rng(0), {it.conversation_id: it for it in messages}
    chances = (0.8 if telling and lasts[it.conversation_id] is it else 0.05 for it in messages)
    cues = (Cue.THANKS.value * int(random.random() < chance) for chance in chances)
    return [it._replace(cues=cue) for it, cue in zip(messages, cues, strict=True)]


def cut_off(events, limits):
    """Each conversation is closed once it has been silent for its limit."""
    last, kept = {}, []
    for message in events:
        name = message.conversation_id
        if message.timestamp - last.get(name, math.inf) <= limits[int(name[1:])]:
            last[name] = message.timestamp
            kept.append(message)
    return kept + [Assignment(name, at + limits[int(name[1:])], "closed") for name, at in last.items()]


def history(messages):
    return history_of(log_of(messages))


@cache
def tuning():
    """At 10% risk, beside a timeout of ten minutes."""
    return tune(history(chats(2000, seed=1)), 0.1, 600, terms=1)


@cache
def tuned_on_text():
    """On a pilot's worth of chats whose end shows in their text alone."""
    return tune(history(with_cues(chats(500, seed=2, goodbyes=0))), 0.1, terms=1)


def tuned():
    return tuning().model


def first_closes(records):
    """Of each conversation, from records in the order sent. An expiry closes too, unless a reply is owed."""
    firsts = {}
    for record in records:
        if record.get("kind") == "close" or (record.get("kind") == "expired" and not record["reply_owed"]):
            firsts.setdefault(record["conversation_id"], record)
    return firsts


def premature(records):
    """Per conversation, in the order of first closes: whether that close was revoked."""
    revoked = {record.get("revokes") for record in records}
    return np.array([signal["id"] in revoked for signal in first_closes(records).values()])
