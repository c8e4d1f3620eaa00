"""A steady centre: messages and assignments mixed, a tuned adaptive model, default settings.

python -m benchmarks.steady [worker] [run] [--seconds 30] [--rounds 3]

`worker` gives the CPU time of an event on Kafka, beside the last release and Quix Streams. That peer pins
older libraries than Ebbtide's, so it runs from an environment of its own. `run` is `ebbtide run` on one core.
"""

import argparse
import asyncio
import statistics
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from functools import cache
from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path

import aiohttp
import confluent_kafka
import orjson
import psutil

from benchmarks.rig import CONCURRENCY, cpu_seconds, fresh_settings, peak_megabytes
from ebbtide.cli.demo.local_kafka import local_kafka
from ebbtide.engine.closure.rule import rule_of
from ebbtide.models import Model
from ebbtide.offline.tuning import tune
from ebbtide.streams import Settings
from tests.chaos.release import COMMITS, installed_release
from tests.chats import chats, history
from tests.runtime.deployments import OneProcess
from tests.support import EBBTIDE, ROOT, Record, Topics, Worker, wait_for

RATE, OPEN = 1000, 5000
_SHAPE = {"pace": 0.1, "shortest": 7}
"""Ten messages, five seconds apart."""
_EVENTS_A_CHAT, _CLOSED_AFTER_SECONDS = 12, 15.0
_PAST_SECONDS, _SETTLING_SECONDS, _TICK_SECONDS = 150, 12, 0.02
_QUIX = ROOT / "build/quix/bin/python"


@cache
def tuned_model() -> Model:
    model = tune(history(chats(2000, seed=1, **_SHAPE)), 0.1).model
    assert rule_of(model).adaptive
    return model


@cache
def traffic(seconds: float) -> list[Record]:
    """In time order. It begins with the past of the chats that are open at time 0."""
    per_second, records = RATE / _EVENTS_A_CHAT, []
    messages = chats(int((_PAST_SECONDS + _SETTLING_SECONDS + seconds) * per_second), seed=2, **_SHAPE)
    by_name = attrgetter("conversation_id")
    for name, group in groupby(sorted(messages, key=by_name), by_name):
        number, own = int(name[1:]), list(group)
        shift = number / per_second - _PAST_SECONDS - own[0].timestamp
        if own[-1].timestamp + _CLOSED_AFTER_SECONDS + shift < 0:
            continue
        chat = {"conversation_id": name, "agent_id": f"agent-{number % (OPEN // CONCURRENCY)}"}
        for at, action in (
            (own[0].timestamp, "assigned"),
            (own[-1].timestamp + _CLOSED_AFTER_SECONDS, "closed"),
        ):
            records.append(chat | {"kind": "assignments", "timestamp": at + shift, "action": action})
        for it in own:
            fields = {"id": uuid.uuid4().hex, "sender": it.sender, "text": " ".join(["order"] * it.words)}
            records.append(chat | {"kind": "messages", "timestamp": it.timestamp + shift} | fields)
    records.sort(key=itemgetter("timestamp"))
    return [it for it in records if it["timestamp"] < _SETTLING_SECONDS + seconds]


def ticks(seconds: float, start: float) -> Iterator[tuple[float, list[Record]]]:
    """When each batch is due, and its records, dated from `start`. The past comes first."""
    for tick, some in groupby(traffic(seconds), lambda it: max(it["timestamp"] // _TICK_SECONDS + 1, 0)):
        yield start + tick * _TICK_SECONDS, [it | {"timestamp": it["timestamp"] + start} for it in some]


class Meter:
    """CPU time per event, from when the process has settled into the pace."""

    def __init__(self, pid: int, start: float) -> None:
        self._pid, self._from, self._before, self.events = pid, start + _SETTLING_SECONDS, 0.0, 0

    def note(self, due: float, count: int) -> None:
        if due >= self._from:
            self._before = self._before or cpu_seconds(self._pid)
            self.events += count

    def microseconds(self) -> float:
        return 1e6 * (cpu_seconds(self._pid) - self._before) / self.events


def cost_on_kafka(topics: Topics, pid: int, seconds: float, topic_of: Callable[[Record], str]) -> float:
    producer, meter = (
        confluent_kafka.Producer(topics.config | {"queue.buffering.max.messages": 10**6}),
        Meter(pid, start := time.time() + 1),
    )
    for due, records in ticks(seconds, start):
        time.sleep(max(due - time.time(), 0) * (due > start))
        meter.note(due, len(records))
        for it in records:
            kindless = {name: value for name, value in it.items() if name != "kind"}
            producer.produce(
                topics.settings.topic(topic_of(it)), orjson.dumps(kindless), it["conversation_id"]
            )
        producer.flush()
    return meter.microseconds()


def worker_cost(bootstrap: str, command: tuple[str, ...], seconds: float) -> float:
    with (
        Topics(fresh_settings(bootstrap, model=tuned_model())) as topics,
        tempfile.TemporaryDirectory() as name,
    ):
        worker = Worker(topics.settings, Path(name, "worker"), command=command)
        try:
            worker.wait_until_ready()
            cost = cost_on_kafka(topics, worker.process.pid, seconds, itemgetter("kind"))
            assert worker.metric("ebbtide_progress_lag_seconds") < 3 * topics.settings.partitions, (
                "it fell behind"
            )
            wait_for(lambda: worker.metric("ebbtide_events_total") == len(traffic(seconds)), "every event")
            return cost
        finally:
            worker.kill()


def quix_cost(bootstrap: str, seconds: float) -> float:
    with Topics(fresh_settings(bootstrap)) as topics, tempfile.TemporaryDirectory() as folder:
        topics.create("scores")
        topics.send("messages", [{"conversation_id": "first", "timestamp": 0}], key="first")
        command = [_QUIX, "-m", "benchmarks.quix", bootstrap, topics.settings.prefix, folder]
        with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL) as peer:
            try:
                topics.collect("scores", 1)
                cost = cost_on_kafka(topics, peer.pid, seconds, lambda _: "messages")
                wait_for(lambda: len(topics.raw("scores")) > len(traffic(seconds)), "every event")
                return cost
            finally:
                peer.kill()


def workers(seconds: float, rounds: int, release: str) -> None:
    print(f"CPU time of an event at {RATE:,} a second, under the {rule_of(tuned_model()).name} rule")
    ratios = []
    with local_kafka() as bootstrap:
        for _ in range(rounds):
            old, new = (worker_cost(bootstrap, command, seconds) for command in ((release,), EBBTIDE))
            peer = quix_cost(bootstrap, seconds)
            ratios.append((new / old, new / peer))
            print(f"  {new:.0f} µs; the last release {old:.0f} µs; Quix Streams {peer:.0f} µs", flush=True)
    to_old, to_peer = map(statistics.median, zip(*ratios, strict=True))
    print(f"  median {to_old:.2f}× the last release, and {to_peer:.2f}× Quix Streams")


async def post_steadily(
    port: int, meter: Meter, batches: Iterator[tuple[float, list[Record]]], size: int
) -> None:
    """Raises if any is refused."""
    url, connections = f"http://127.0.0.1:{port}/events", aiohttp.TCPConnector(limit=64)
    async with aiohttp.ClientSession(connector=connections) as session, asyncio.TaskGroup() as posts:

        async def post(records: list[Record]) -> None:
            async with session.post(url, data=orjson.dumps(records), raise_for_status=True) as answer:
                await answer.read()

        _, past = next(batches)
        for first in range(0, len(past), 1000):
            await post(past[first : first + 1000])
        for due, records in batches:
            await asyncio.sleep(due - time.time())
            meter.note(due, len(records))
            for first in range(0, len(records), size):
                posts.create_task(post(records[first : first + size]))


def one_process(seconds: float) -> None:
    print(f"ebbtide run on one core, at {RATE:,} events a second")
    for size, posts in ((1, "one event a request"), (RATE, f"a request every {1000 * _TICK_SECONDS:.0f} ms")):
        with (
            tempfile.TemporaryDirectory() as name,
            OneProcess(Settings(model=tuned_model()), Path(name)) as it,
        ):
            process = psutil.Process(it.start().processes[0].pid)
            for thread in process.threads():
                psutil.Process(thread.id).cpu_affinity(process.cpu_affinity()[-1:])
            meter = Meter(process.pid, start := time.time())
            asyncio.run(post_steadily(it.port, meter, ticks(seconds, start), size))
            cost, late = meter.microseconds(), time.time() - start - _SETTLING_SECONDS - seconds
            lag, chats_open = (
                it.metric(f"ebbtide_{name}") for name in ("progress_lag_seconds", "open_conversations")
            )
            print(f"  {posts}: {cost:.0f} µs an event, ending {late + lag:.1f} s behind the traffic;")
            wait_for(lambda it=it: it.metric("ebbtide_events_total") == len(traffic(seconds)), "every event")
            megabytes, began = peak_megabytes(process.pid), time.monotonic()
            it.kill()
            it.start()
            ready = f"ready {time.monotonic() - began:.1f} s after kill -9"
            print(f"    {chats_open:,.0f} open in {megabytes:.0f} MB; {ready}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--old", help=f"the `ebbtide` to compare with; by default commit {COMMITS[-1]}")
    args = parser.parse_args()
    if not args.parts or "worker" in args.parts:
        workers(args.seconds, args.rounds, args.old or installed_release(COMMITS[-1]))
    if not args.parts or "run" in args.parts:
        one_process(args.seconds)


if __name__ == "__main__":
    main()
