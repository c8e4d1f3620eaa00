"""Whether the dashboard delays routing, with which it shares a thread.

One process serves. Another asks `POST /route` 200 times a second, in alternate rounds with no viewer and with
one on each of the five views. The CPU figures do not depend on what else the machine is doing.
"""

import asyncio
import gc
import multiprocessing
import random
import time
from collections.abc import Collection
from concurrent.futures import ProcessPoolExecutor
from itertools import count
from typing import cast

import aiohttp
import numpy as np

from ebbtide.engine.engine import Engine
from ebbtide.engine.events import Assignment, Message
from ebbtide.engine.inputs.times import iso
from ebbtide.engine.settings import EngineSettings
from ebbtide.runtime.backend import Backend
from ebbtide.runtime.routing import ScoreReader
from ebbtide.service.app import Service
from ebbtide.service.dashboard import add_dashboard

NOW = 1_700_000_000.0
AGENTS, CHATS, QUEUED = 1000, 10_000, 500
VIEWS = {
    "Now": "now",
    "One chat": "chat?chat=c77",
    "A search": "chat?chat=77",
    "Results": "results",
    "Activity": "activity",
    "Model": "state",
}
WATCHED = [path for name, path in VIEWS.items() if name != "A search"]
ROUNDS, ROUND_SECONDS, ROUTE_EVERY_SECONDS, REFRESHES = 8, 3, 0.005, 20


class State(dict[bytes, bytes]):
    async def read_state(self, _: str, keys: Collection[bytes]) -> dict[bytes, bytes]:
        return {key: self[key] for key in keys if key in self}


def busy_service() -> Service:
    settings, draw = EngineSettings(default_capacity=15, silence_expected_messages=0), random.Random(0)
    add_dashboard(service := Service(ScoreReader(settings=settings, clock=lambda: NOW)))
    engine = Engine(settings, emit=lambda output: service.consume(output.topic, output.record))
    for number in range(CHATS):
        name, opened = f"c{number}", NOW - draw.uniform(60, 3600)
        engine.apply(Message(name, opened, "customer"))
        if number >= QUEUED:
            engine.apply(Assignment(name, opened, "assigned", f"a{number % AGENTS}"))
        if number >= QUEUED and number % 4:
            engine.apply(Message(name, opened + 30, "agent"))
    engine.advance(NOW)
    engine.score()
    times = {"at": iso(NOW), "progress": iso(NOW)}
    service.consume(
        "status", {"format": 1, "partition": 0, "partitions": 1, **times, "pools": engine.pool_statuses()}
    )
    service.backend = cast(Backend, State((key, value) for key, value in engine.take_changes() if value))
    return service


async def get(session: aiohttp.ClientSession, path: str) -> int:
    async with session.get(f"/dashboard/{path}") as answer:
        return len(await answer.read())


async def cost_of(session: aiohttp.ClientSession, path: str) -> tuple[float, float, int]:
    """A refresh's CPU seconds, those of the longest step that a request would wait for, and its bytes."""
    started = time.thread_time()
    size, whole = await get(session, path), time.thread_time() - started
    refresh, longest = asyncio.create_task(get(session, path)), 0.0
    while not refresh.done():
        started = time.thread_time()
        await asyncio.sleep(0)
        longest = max(longest, time.thread_time() - started)
    return whole, longest, size


async def route_round(session: aiohttp.ClientSession, paths: list[str]) -> list[float]:
    async def watch(path: str) -> None:
        await asyncio.sleep(random.random())
        while True:
            await get(session, path)
            await asyncio.sleep(1)

    viewers, seconds = [asyncio.create_task(watch(path)) for path in paths], []
    until, names = time.monotonic() + ROUND_SECONDS, map("new{}".format, count())
    while time.monotonic() < until:
        body, started = {"conversation_id": next(names)}, time.perf_counter()
        async with session.post("/route", json=body):
            seconds.append(time.perf_counter() - started)
        async with session.post("/release", json=body):
            await asyncio.sleep(started + ROUTE_EVERY_SECONDS - time.perf_counter())
    for viewer in viewers:
        viewer.cancel()
    return seconds


def time_routes(address: str) -> dict[str, list[float]]:
    async def rounds() -> dict[str, list[float]]:
        found: dict[str, list[float]] = {"No viewer": [], "Five viewers": []}
        async with aiohttp.ClientSession(address, raise_for_status=True) as session:
            for _ in range(ROUNDS):
                found["No viewer"] += await route_round(session, [])
                found["Five viewers"] += await route_round(session, WATCHED)
        return found

    return asyncio.run(rounds())


async def main() -> None:
    service = busy_service()
    gc.collect()
    print(f"{AGENTS:,} agents and {CHATS:,} open chats\n")
    async with service.listen() as address, aiohttp.ClientSession(address, raise_for_status=True) as session:
        print("| View | CPU per refresh | Longest step | Answer |\n|---|---|---|---|")
        for name, path in VIEWS.items():
            whole, step, size = np.median([await cost_of(session, path) for _ in range(REFRESHES)], axis=0)
            print(
                f"| {name} | {1e3 * whole:.1f} ms | {1e3 * step:.1f} ms | {size / 1e3:.1f} kB |", flush=True
            )
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
            found = await asyncio.wrap_future(other.submit(time_routes, address))
    print("\n| `POST /route` | Median | 99th percentile | Against no viewer |\n|---|---|---|---|")
    alone = np.percentile(found["No viewer"], (50, 99))
    for name, seconds in found.items():
        median, high = own = np.percentile(seconds, (50, 99))
        ratios = " and ".join(f"{it:.2f}×" for it in own / alone)
        print(f"| {name} | {1e3 * median:.2f} ms | {1e3 * high:.2f} ms | {ratios} |")


if __name__ == "__main__":
    asyncio.run(main())
