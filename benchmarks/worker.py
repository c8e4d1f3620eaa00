"""The worker on real Kafka: latency, scale and memory. `steady` has its cost beside peers.

python -m benchmarks.worker [PART ...] [--bootstrap HOST:PORT]

The parts are latency, scale, backlog, memory and million. The last two run only when named.
"""

import argparse
import time
from collections.abc import Iterator
from functools import partial

from benchmarks.latency import RATE, latency
from benchmarks.rig import (
    CONCURRENCY,
    assignments,
    message,
    running,
    send_keyed,
)
from ebbtide.cli.demo.local_kafka import local_kafka
from tests.support import Record, Topics

OPEN = 10_000


def scale(bootstrap: str, steady_seconds: int) -> None:
    bursts, trickles = [], []
    for conversations in (OPEN, 10 * OPEN):
        with running(bootstrap) as rig:
            rig.open(conversations)
            if steady_seconds:
                trickles.append(rig.steady_cost_of(RATE, steady_seconds, conversations))
            bursts.append(rig.cost_of(6 * conversations, conversations))
            megabytes = rig.peak_megabytes
    print(f"The cost of an event at {10 * OPEN:,} open conversations ({megabytes:,.0f} MB) against {OPEN:,}")
    for traffic, costs in (("a burst of six each", bursts), (f"{RATE:,} a second", trickles)):
        if costs:
            few, many = costs
            print(f"  {traffic}: {many * 1e6:.0f} µs against {few * 1e6:.0f} µs, {many / few:.2f}×")


def million(bootstrap: str, conversations: int) -> None:
    """They open in waves, as in a centre that fills up."""
    with running(bootstrap) as rig:
        for first in range(0, conversations, 5 * OPEN):
            wave = range(first, min(first + 5 * OPEN, conversations))
            rig.send("assignments", _held_in_tens(wave))
            rig.send("messages", (message(it, sender) for it in wave for sender in ("customer", "agent") * 4))
            rig.settle()
        print(f"{conversations:,} open conversations of eight messages")
        print(f"  {rig.peak_megabytes:,.0f} MB at the peak", flush=True)
        assert rig.worker.stop() == 0
        began = time.monotonic()
        rig.start()
        seconds, cpu = time.monotonic() - began, rig.cpu_seconds
        assert rig.worker.metric("ebbtide_open_conversations") == conversations
        print(
            f"  {seconds:.0f} s ({cpu:.0f} s of CPU) from a restart to ready, in {rig.peak_megabytes:,.0f} MB"
        )


def _held_in_tens(wave: range) -> Iterator[Record]:
    for number, record in zip(wave, assignments(wave, 1), strict=True):
        yield record | {"agent_id": f"agent-{number // CONCURRENCY}"}


def backlog(bootstrap: str) -> None:
    peaks = []
    for conversations in (3 * OPEN, 30 * OPEN):
        with running(bootstrap, partial(_send_finished, conversations)) as rig:
            assert rig.worker.metric("ebbtide_open_conversations") == 0
            peaks.append(rig.peak_megabytes)
        print(f"A first start on {conversations:,} finished conversations: {peaks[-1]:,.0f} MB", flush=True)
    print(f"  {peaks[1] / peaks[0]:.2f}×")


def _send_finished(conversations: int, topics: Topics) -> None:
    """One begins every two seconds, and has six messages. Each topic is in time order to within a minute."""
    began = time.time() - 2 * conversations - 3600

    def dated(record: Record, number: int, seconds: int) -> Record:
        return record | {"timestamp": began + 2 * number + seconds}

    numbers, turns = range(conversations), list(enumerate(("customer", "agent") * 3, 1))
    lives = zip(numbers, assignments(numbers, 100), assignments(numbers, 100, "closed"), strict=True)
    moves = (it for n, start, end in lives for it in (dated(start, n, 0), dated(end, n, 60)))
    send_keyed(topics, "assignments", moves)
    send_keyed(
        topics, "messages", (dated(message(n, by), n, 8 * turn) for n in numbers for turn, by in turns)
    )


def memory(bootstrap: str, conversations: int) -> None:
    print(f"Resident memory as {conversations:,} conversations open and close")
    with running(bootstrap, lateness_seconds=1) as rig:
        for first in range(0, conversations, OPEN):
            wave = range(first, first + OPEN)
            rig.send("assignments", assignments(wave, 1000))
            rig.send(
                "messages", (message(number, sender) for sender in ("customer", "agent") for number in wave)
            )
            rig.send("assignments", assignments(wave, 1000, "closed"))
            rig.settle()
            if wave.stop % max(conversations // 10, OPEN) == 0:
                print(f"  after {wave.stop:>9,}: {rig.megabytes:,.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--bootstrap", help="a broker to use in place of a throwaway one")
    parser.add_argument("--conversations", type=int, default=1_000_000, help="for memory and million")
    parser.add_argument("--steady-seconds", type=int, default=30, help="for scale; 0 leaves only the burst")
    args = parser.parse_args()
    parts = {
        "latency": latency,
        "scale": partial(scale, steady_seconds=args.steady_seconds),
        "backlog": backlog,
        "memory": partial(memory, conversations=args.conversations),
        "million": partial(million, conversations=args.conversations),
    }
    if unknown := set(args.parts) - parts.keys():
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    with local_kafka(args.bootstrap) as bootstrap:
        for name in args.parts or list(parts)[:-2]:
            parts[name](bootstrap)


if __name__ == "__main__":
    main()
