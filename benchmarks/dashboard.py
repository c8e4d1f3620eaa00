"""What the dashboard costs the service, beside the routing client that reads the same scores."""

import gc
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import orjson

from ebbtide.engine.engine import Engine
from ebbtide.engine.events import Assignment, Message
from ebbtide.engine.outputs import Output
from ebbtide.engine.settings import EngineSettings
from ebbtide.service.dashboard.board import Board
from ebbtide.service.dashboard.view import Query, view
from ebbtide.streams.routing import RoutingClient

NOW = 1_700_000_000.0
LOAD = 5
VIEWS = 20


def scores_of(agents: int) -> list[dict[str, Any]]:
    outputs: list[Output] = []
    engine, draw = Engine(EngineSettings(), emit=outputs.append), random.Random(0)
    for number in range(LOAD * agents):
        opened = NOW - draw.uniform(60, 1800)
        engine.apply(Assignment(f"c{number}", opened, "assigned", f"a{number % agents}"))
        engine.apply(Message(f"c{number}", opened, "customer"))
        engine.apply(Message(f"c{number}", opened + 30, "agent"))
    engine.score()
    return [output.record for output in outputs if output.topic == "scores"]


def cpu_seconds_each(work: Callable[[Any], object], items: list[Any]) -> float:
    gc.collect()  # or the set-up's garbage is charged to whichever comes first
    started = time.process_time()
    for item in items:
        work(item)
    return (time.process_time() - started) / len(items)


def measure(agents: int) -> str:
    scores, board, client = scores_of(agents), Board(), RoutingClient(clock=lambda: NOW)
    routing = cpu_seconds_each(partial(client.consume, "scores"), scores)
    taking = cpu_seconds_each(partial(board.take, "scores"), scores)

    def answer(query: Query) -> bytes:
        return orjson.dumps(view(board, query, client))

    viewing = cpu_seconds_each(answer, [Query()] * VIEWS)
    return (
        f"| {agents:,} | {LOAD * agents:,} | {1e6 * taking:.0f} µs | {taking / routing:.1f}× "
        f"| {1e3 * viewing:.1f} ms | {len(answer(Query())) / 1e3:.1f} kB |"
    )


def main() -> None:
    print("| Agents | Conversations | CPU per score | Against routing | CPU per refresh | Answer |")
    print("|---|---|---|---|---|---|")
    for agents in (135, 1000, 10_000):
        print(measure(agents), flush=True)


if __name__ == "__main__":
    main()
