"""Many messages at once."""

import json
import random
import time
from collections import Counter

from ebbtide.engine.closure.rule import Rule
from ebbtide.engine.state.codec import load_conversation
from ebbtide.engine.state.owing import is_owed
from tests.support import changed, wait_for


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
    assert {name: is_owed(it, Rule()) for name, it in stored().items()} == owed
