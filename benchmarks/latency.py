"""How soon a `read_committed` reader sees a score after its event, and a signal after its deadline."""

import bisect
import random
import time
import uuid
from collections import defaultdict
from datetime import datetime

import confluent_kafka
import numpy as np
import orjson

from benchmarks.rig import CONCURRENCY, message, running
from tests.support import Topics

RATE, SECONDS, OPEN = 1000, 60, 10_000
TIMEOUT_SECONDS = 25
"""Short, so that signals fall due within the run: about one silence in twelve is this long."""

Times = dict[str, list[float]]


def latency(bootstrap: str) -> None:
    with running(bootstrap, rule={"timeout_seconds": TIMEOUT_SECONDS}) as rig:
        rig.open(OPEN)
        before = rig.cpu_seconds
        sent, seen = _exchange(rig.topics)
        busy = (rig.cpu_seconds - before) / SECONDS
        lateness = rig.topics.settings.lateness_seconds
    scores, signals = _score_delays(sent, seen), _signal_delays(seen, lateness)
    print(f"{RATE:,} events a second for {SECONDS} s over {OPEN:,} conversations, on {busy:.0%} of a core")
    print(f"  score after its event: {_summary(scores)} (target: 99% within 500 ms)")
    print(f"  signal after its deadline and the lateness: {_summary(signals)} (target: 99% within 1,000 ms)")


def _exchange(topics: Topics) -> tuple[Times, list[tuple[float, bytes]]]:
    """When each conversation's messages were sent, and every output with the time that it was read."""
    producer, consumer = confluent_kafka.Producer(topics.config), _reader_from_now(topics)
    topic, draw = topics.settings.topic("messages"), random.Random(1)
    sent: Times = defaultdict(list)
    seen: list[tuple[float, bytes]] = []
    began, count = time.monotonic(), 0
    while (elapsed := time.monotonic() - began) < SECONDS + 2:
        while count < RATE * min(elapsed, SECONDS):
            record = message(draw.randrange(OPEN), draw.choice(("customer", "agent")))
            producer.produce(topic, orjson.dumps(record))
            sent[record["conversation_id"]].append(record["timestamp"])
            count += 1
        records = consumer.consume(1000, 0.005)
        seen += [(time.time(), record.value()) for record in records if not record.error()]
    consumer.close()
    return sent, seen


def _reader_from_now(topics: Topics) -> confluent_kafka.Consumer:
    options = {"group.id": uuid.uuid4().hex, "isolation.level": "read_committed", "fetch.wait.max.ms": 50}
    consumer = confluent_kafka.Consumer(topics.config | options)
    places = [
        confluent_kafka.TopicPartition(topics.settings.topic(name), number)
        for name in ("scores", "closures")
        for number in topics.partitions(name)
    ]
    for place in places:
        place.offset = consumer.get_watermark_offsets(place, timeout=10)[1]
    consumer.assign(places)
    return consumer


def _score_delays(sent: Times, seen: list[tuple[float, bytes]]) -> list[float]:
    """Each event counts once, at the first score that reflects it."""
    delays = []
    for read_at, value in seen:
        listed = orjson.loads(value).get("conversations", ())
        assert len(listed) <= CONCURRENCY
        for entry in listed:
            waiting = sent[entry["conversation_id"]]
            reflected = bisect.bisect(waiting, _epoch(entry["last_message_at"]) + 1e-5)
            delays += [read_at - sent_at for sent_at in waiting[:reflected]]
            del waiting[:reflected]
    return delays + [np.inf] * sum(map(len, sent.values()))


def _signal_delays(seen: list[tuple[float, bytes]], lateness: float) -> list[float]:
    records = ((read_at, orjson.loads(value)) for read_at, value in seen)
    return [
        read_at - _epoch(record["at"]) - lateness
        for read_at, record in records
        if record.get("kind") in ("close", "reply_owed")
    ]


def _epoch(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def _summary(delays: list[float]) -> str:
    median, high = 1000 * np.quantile(delays, (0.5, 0.99), method="higher")
    return f"median {median:,.0f} ms, 99% {high:,.0f} ms, of {len(delays):,}"
