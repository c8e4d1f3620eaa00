"""What the worker's benchmarks share: traffic, and a worker whose CPU time and memory are watched."""

import random
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import psutil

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


def cpu_seconds(pid: int) -> float:
    used = psutil.Process(pid).cpu_times()
    return float(used.user + used.system)


class Rig:
    def __init__(self, topics: Topics, folder: Path) -> None:
        self.topics = topics
        self._folder = folder
        self._sent = 0
        self.start()

    def start(self) -> None:
        self.worker = Worker(self.topics.settings, self._folder / uuid.uuid4().hex)
        self._sent = 0
        self.worker.wait_until_ready()

    @property
    def cpu_seconds(self) -> float:
        return cpu_seconds(self.worker.process.pid)

    @property
    def megabytes(self) -> float:
        return float(psutil.Process(self.worker.process.pid).memory_info().rss / 1e6)

    def send(self, topic: str, records: Iterator[Record]) -> None:
        batch = list(records)
        self.topics.send(topic, batch)
        self._sent += len(batch)

    def settle(self) -> None:
        """Wait until every event is applied, and the lateness has passed so that its residual is out."""
        target = time.time() + self.topics.settings.lateness_seconds

        def is_settled() -> bool:
            time.sleep(0.4)  # a scrape costs the worker CPU time too
            lag = self.worker.metric("ebbtide_progress_lag_seconds") / self.topics.settings.partitions
            return time.time() - lag > target and self.worker.metric("ebbtide_events_total") >= self._sent

        wait_for(is_settled, "the worker to catch up", PATIENCE_SECONDS)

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
            self.send("messages", islice(unsent, rate // _TICKS_A_SECOND))
            time.sleep(max(began + tick / _TICKS_A_SECOND - time.monotonic(), 0))
        self.settle()
        return (self.cpu_seconds - before) / (rate * seconds)


@contextmanager
def running(bootstrap: str, **settings: Any) -> Iterator[Rig]:
    with Topics(fresh_settings(bootstrap, **settings)) as topics, tempfile.TemporaryDirectory() as folder:
        rig = Rig(topics, Path(folder))
        try:
            yield rig
        finally:
            rig.worker.kill()
