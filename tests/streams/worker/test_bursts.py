"""A burst that is held back and applied a conversation at a time gives what its messages give one by one."""

import json
import random
import time
from collections import Counter

import pytest

from ebbtide.engine import pool
from ebbtide.engine.bursts import burst
from ebbtide.engine.events import ModelUpdate
from ebbtide.engine.settings import EngineSettings
from ebbtide.engine.state.cache import UnpackedLimit
from ebbtide.engine.state.codec import load_conversation
from ebbtide.models.model import BUILT_IN
from ebbtide.streams.worker.journal import Entry, Journalled, Origin, Progress, write_entries
from ebbtide.streams.worker.partition_state import PartitionState
from tests.desk import DAY, action, assigned, customer, presence, says, seconds
from tests.engine.test_properties import desk_for
from tests.support import changed, wait_for

NAMES = [f"c{number}" for number in range(30)]


def odd_message(message, draw):
    changes = [
        {"sender": draw.choice(["bot", "note", "system"]), "answers": draw.choice([None, True])},
        {"timestamp": message.timestamp - draw.choice([0.5, 30, 4000])},
        {"timestamp": message.timestamp // 60 * 60},
        {"id": "again"},
        {"agent_id": draw.choice("ABC")},
        {"needs_reply": False},
        {"queue": draw.choice("qr")},
        {"customer_id": draw.choice("jk")},
        {"conversation_id": draw.choice(["new", "c0", "c0"])},
        {"pool": "other"},
    ]
    return message._replace(**draw.choice(changes[: draw.choice([9, 9, 9, 10])]))


def journal(seed):
    """Runs of mostly plain turns, with a few events of every other kind, and progress marks between."""
    draw, at = random.Random(seed), 0.0
    own = {
        name: {"queue": draw.choice([None, "q"]), "customer_id": draw.choice([None, name])} for name in NAMES
    }
    holders = {name: draw.choice(["A", "B", None]) for name in NAMES}
    sites = draw.choice([["default"], ["default", "north", "south"]])
    pools = {name: draw.choice(sites) for name in NAMES}
    opening = [assigned(0, holder, name, pool=pools[name]) for name, holder in holders.items() if holder]
    yield opening + [customer(0, name, pool=pools[name], **own[name]) for name in NAMES], at
    odd_share, pause = draw.choice([0, 0.02, 0.1]), draw.choice([0.001, 0.001, 0.5, 8, DAY])
    for record in range(25):
        events = []
        for number in range(draw.choice([3, 40, 40])):
            at, name = at + 0.0001, draw.choice(NAMES + ["c0"] * 8)
            fields = {
                "id": draw.choice([None, f"{record}-{number}"]),
                "agent_id": (holders[name] or "A") if name < "c2" else None,
                "pool": pools[name],
                "words": draw.choice([None, 3]),
                "sentiment": draw.choice([None, 0.4]),
                "needs_reply": draw.choice([None, None, True]),
                "cues": draw.choice([None, 0, 0, 1, 2]),
            }
            fields |= own[name] if draw.random() < 0.5 else {}
            message = says(draw.choice(["customer", "agent"]), at, name, **fields)
            events.append(odd_message(message, draw) if draw.random() < odd_share else message)
        if draw.random() < 0.15:
            move = draw.choice(["closed", "snoozed", "woken", "unassigned"])
            events.append(draw.choice([action(move, at, name), assigned(at, "C", name), presence(at)]))
        if draw.random() < 0.1:
            model = BUILT_IN["paper-uhp"].to_dict() | {"closure": {"timeout_seconds": draw.choice([1, 900])}}
            events.append(ModelUpdate(draw.choice([model, model, None]), draw.choice(["q", "q", None])))
        at += draw.choice([0, 0, 0, 0, pause])
        yield events, draw.choice([None, at])
    yield [], 500 * DAY


def outcome(seed):
    """The outputs by key and the table, at each of a few checkpoints."""
    draw, offset, table, checkpoints = random.Random(seed), 0, {}, []
    settings = desk_for(seed, lateness_seconds=draw.choice([0, 5, 600])).engine.settings
    state = PartitionState(settings, 1, {}, UnpackedLimit(draw.choice([28, 1000, 1000])))
    for events, at in journal(seed):
        journalled = [Journalled(Origin("events", "id", 0), *it) for it in enumerate(events, offset)]
        offset += len(events)
        entry = Entry(None, journalled, None if at is None else Progress([0], seconds(at)))
        list(state.applying(enumerate(write_entries(entry))))
        if draw.random() < 0.15 or not events:
            outputs, changes, tally = state.take_checkpoint(even_if_idle=True)
            table |= changes
            by_key = sorted(outputs, key=lambda it: (it.topic, it.key))
            checkpoints.append((by_key, table.copy(), tally, state.engine.pool_statuses()))
    return checkpoints


@pytest.mark.parametrize("seed", range(100))
def test_holding_a_burst_back_changes_nothing(seed, monkeypatch):
    one_by_one = outcome(seed)
    monkeypatch.setattr(burst, "FEWEST_MESSAGES", 20)
    monkeypatch.setattr(burst, "CALM_SHARE", 0)
    assert outcome(seed) == one_by_one


def test_a_new_model_for_a_queue_closes_on_no_customer_whose_message_is_held():
    state, names = PartitionState(EngineSettings(), 1, {}), list(map(str, range(200)))
    impatient = BUILT_IN["paper-uhp"].to_dict() | {"closure": {"timeout_seconds": 1}}
    steps = [
        ([says("agent", 0, name, queue="q") for name in names], 0.09),
        ([ModelUpdate(impatient, "q")], 0.09),
        ([customer(0.11, name) for name in names], 0.11),
    ]
    for step, (events, at) in enumerate(steps):
        journalled = [Journalled(Origin("events", "id", 0), *it) for it in enumerate(events, 1000 * step)]
        list(state.applying(enumerate(write_entries(Entry(None, journalled, Progress([0], seconds(at)))))))
    assert {it.kind for it in state.take_checkpoint().outputs if it.topic == "closures"} == set()


def long_burst(conversations, turns):
    """Each message comes 0.6 ms after the last. Returns the state, and the last one's time in seconds."""
    state, names = PartitionState(EngineSettings(), 1, {}), list(map(str, range(conversations)))
    events = [says(("customer", "agent")[turn % 2], 0, name) for turn in range(turns) for name in names]
    for offset, event in enumerate(events):
        events[offset] = Journalled(
            Origin("messages", "id", 0), offset, event._replace(timestamp=seconds(offset / 1e5))
        )
    for first in range(0, len(events), conversations):
        list(
            state.applying(enumerate(write_entries(Entry(None, events[first : first + conversations], None))))
        )
    return state, events[-1].event.timestamp


def test_a_burst_of_plain_turns_is_held_until_a_checkpoint():
    state, _ = long_burst(200, 6)
    conversation = state.engine.pools["default"].conversations["7"]
    assert (conversation.transcript.count, state.unsaved_conversations) == (1, 200)
    assert state.take_checkpoint().tally["messages"] == 1200
    assert (conversation.transcript.count, conversation.waiting_since) == (6, None)


@pytest.mark.parametrize(("most_prompt", "records"), [(200, 1000), (199, 200)])
def test_when_many_conversations_have_points_to_send_each_gets_one_record(most_prompt, records, monkeypatch):
    monkeypatch.setattr(pool, "MOST_PROMPT_POINTS", most_prompt)
    (state, last_at), outputs = long_burst(200, 6), []
    for tick in range(-15, 2):
        mark = Entry(None, [], Progress([0], last_at + 5 + tick / 20))
        list(state.applying(enumerate(write_entries(mark))))
        list(state.preparing_checkpoint(with_all_points=not state.engine.is_gathering_points))
        outputs += state.take_checkpoint(even_if_idle=True).outputs
    points = [json.loads(it.value)["points"] for it in outputs if it.kind == "points"]
    assert (len(points), sum(map(len, points))) == (records, 1000)


def test_a_worker_that_is_killed_in_a_burst_counts_each_message_once_and_knows_who_waits(
    settings, topics, start_worker
):
    draw, names, began = random.Random(1), list(map(str, range(500))), time.time() + 60
    sent = [(name, "customer") for name in names]
    sent += [(draw.choice(names), draw.choice(["customer", "agent"])) for _ in range(20_000)]
    records = [
        {"conversation_id": name, "timestamp": began + number / 1000, "sender": sender, "id": str(number)}
        for number, (name, sender) in enumerate(sent)
    ]
    topics.create("messages", 1)
    topics.send("messages", records[:500])
    worker = start_worker(settings := changed(settings, partitions=1, silence_expected_messages=0))
    wait_for(lambda: worker.metric("ebbtide_events_total") == 500, "the conversations to open")
    topics.send("messages", records[500:12_000])
    worker.kill()
    topics.send("messages", records[11_000:])  # the first thousand are the platform's retries
    start_worker(settings)

    def stored():
        latest = {tuple(json.loads(it.key())): it.value() for it in topics.raw("state")}
        return {
            key[2]: load_conversation(key[2], it) for key, it in latest.items() if key[0] == "conversation"
        }

    counts = Counter(name for name, _ in sent)
    wait_for(lambda: {name: it.transcript.count for name, it in stored().items()} == counts, "every message")
    owed = {name: sender == "customer" for name, sender in sent}
    assert {name: it.transcript.reply_owed for name, it in stored().items()} == owed
