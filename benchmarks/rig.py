"""What the worker's benchmarks share: traffic, and a worker whose CPU time and memory are watched."""

import random
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import confluent_kafka
import orjson
import psutil

from ebbtide.engine.inputs.times import iso
from ebbtide.streams.settings import Settings
from tests.support import Record, Topics, Worker, wait_for

CONCURRENCY = 10
PATIENCE_SECONDS = 1800
_TICKS_A_SECOND = 20


def assignments(numbers: range, agents: int, action: str = "assigned") -> Iterator[Record]:
    for number in numbers:
        yield {
            "conversation_id": f"chat-{number}",
            "timestamp": time.time(),
            "action": action,
            "agent_id": f"agent-{number % agents}",
        }


def message(number: int, sender: str) -> Record:
    return {
        "id": uuid.uuid4().hex,
        "conversation_id": f"chat-{number}",
        "timestamp": time.time(),
        "sender": sender,
        "text": "Thank you for waiting, I am looking into your order and will be back shortly.",
    }


def messages(count: int, conversations: int) -> Iterator[Record]:
    """Spread at random, so that the worker gains nothing from their order."""
    draw = random.Random(count)
    for _ in range(count):
        yield message(draw.randrange(conversations), draw.choice(("customer", "agent")))


def fresh_settings(bootstrap: str, **changes: Any) -> Settings:
    return Settings(bootstrap=bootstrap, prefix=f"bench-{uuid.uuid4().hex[:8]}.", **changes)


def send_keyed(topics: Topics, name: str, records: Iterable[Record]) -> int:
    """Keyed by conversation, which a peer with state needs. Returns how many the broker confirmed."""
    topics.create(name)
    errors: list[object] = []
    options = {"enable.idempotence": True, "delivery.report.only.error": True, "linger.ms": 20}
    producer = confluent_kafka.Producer(
        topics.config | options, on_delivery=lambda error, _: errors.append(error)
    )
    count, topic = 0, topics.settings.topic(name)
    for count, record in enumerate(records, 1):
        producer.produce(topic, orjson.dumps(record), record["conversation_id"])
        if count % 50_000 == 0:
            producer.flush(PATIENCE_SECONDS)
    assert producer.flush(PATIENCE_SECONDS) == 0
    assert not errors, errors[0]
    return count


def cpu_seconds(pid: int) -> float:
    used = psutil.Process(pid).cpu_times()
    return float(used.user + used.system)


def peak_megabytes(pid: int) -> float:
    """Only Linux keeps another process's peak. Elsewhere this is the present size."""
    status = Path(f"/proc/{pid}/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return (int(peak[1]) * 1024 if peak else psutil.Process(pid).memory_info().rss) / 1e6


class Rig:
    def __init__(self, topics: Topics, folder: Path) -> None:
        self.topics = topics
        self._folder = folder
        self._sent = 0
        self.start()

    def start(self) -> None:
        self.worker = Worker(self.topics.settings, self._folder / uuid.uuid4().hex)
        self._sent = 0
        wait_for(self._is_ready, "the worker to be ready", PATIENCE_SECONDS)

    def _is_ready(self) -> bool:
        assert self.worker.process.poll() is None, self.worker.log()[-5000:]
        return self.worker.get("/ready")[0] == 200

    @property
    def cpu_seconds(self) -> float:
        return cpu_seconds(self.worker.process.pid)

    @property
    def megabytes(self) -> float:
        return float(psutil.Process(self.worker.process.pid).memory_info().rss / 1e6)

    @property
    def peak_megabytes(self) -> float:
        return peak_megabytes(self.worker.process.pid)

    def send(self, topic: str, records: Iterator[Record]) -> None:
        self._sent += send_keyed(self.topics, topic, records)

    def settle(self) -> None:
        """Wait until every event is applied, and its residual, which waits out the lateness, is committed.

        A status record's progress vouches for both.
        """
        settings = self.topics.settings
        target = iso(time.time() + settings.lateness_seconds)

        def is_settled() -> bool:
            time.sleep(0.2)
            progress = {it["partition"]: it["progress"] or "" for it in self.topics.read("status")}
            return len(progress) == settings.partitions and min(progress.values()) > target

        wait_for(is_settled, "the worker to catch up", PATIENCE_SECONDS)
        wait_for(lambda: self.worker.metric("ebbtide_events_total") >= self._sent, "every event to count")

    def open(self, conversations: int) -> None:
        """Each is assigned and has a question and an answer."""
        self.send("assignments", assignments(range(conversations), conversations // CONCURRENCY))
        for sender in ("customer", "agent"):
            self.send("messages", (message(number, sender) for number in range(conversations)))
        self.settle()

    def cost_of(self, count: int, conversations: int) -> float:
        """CPU seconds per event, from the input topic to the committed outputs."""
        before = self.cpu_seconds
        self.send("messages", messages(count, conversations))
        self.settle()
        return (self.cpu_seconds - before) / count

    def steady_cost_of(self, rate: int, seconds: int, conversations: int) -> float:
        """The same for events that trickle in, so that few share a checkpoint."""
        before, began, unsent = self.cpu_seconds, time.monotonic(), messages(rate * seconds, conversations)
        for tick in range(1, _TICKS_A_SECOND * seconds + 1):
            self.topics.send("messages", batch := list(islice(unsent, rate // _TICKS_A_SECOND)))
            self._sent += len(batch)
            time.sleep(max(began + tick / _TICKS_A_SECOND - time.monotonic(), 0))
        self.settle()
        return (self.cpu_seconds - before) / (rate * seconds)


@contextmanager
def running(bootstrap: str, before: Callable[[Topics], None] | None = None, **settings: Any) -> Iterator[Rig]:
    """`before` fills the topics for a worker's first start."""
    with Topics(fresh_settings(bootstrap, **settings)) as topics, tempfile.TemporaryDirectory() as folder:
        if before:
            before(topics)
        rig = Rig(topics, Path(folder))
        try:
            yield rig
        finally:
            rig.worker.kill()
