"""How long a durable pick takes over HTTP among 1,000 agents, and how soon a standby takes over.

The peer is a bare HTTP service that makes one durable write to the same kind of store, and picks nobody.
Its requests alternate with ours. Each pick is assigned and answered, and the oldest chat is closed.

python -m benchmarks.picks [--seconds 120] [--only sqlite|kafka|takeover] [--bootstrap ADDRESS]
"""

import argparse
import asyncio
import multiprocessing
import random
import signal
import sqlite3
import tempfile
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from pathlib import Path

import aiohttp
import numpy as np
from aiohttp import web
from aiokafka import AIOKafkaProducer

from benchmarks.rig import fresh_settings
from ebbtide.cli.demo.local_kafka import free_port, local_kafka
from ebbtide.streams import Settings
from tests.runtime.deployments import Deployment, OneProcess, OnKafka, answered, message, move
from tests.support import Record, Topics, wait_for

AGENTS, LOAD, WAITING = 1000, 5, 200
RATE = 10
"""A second, of each of the three requests. With both kinds of pick, an agent gets a chat every 50 s."""
_WARM_SECONDS, _POST_SECONDS = 10, 0.1
_PATHS = ("/route", "/next", "peer")


async def _peer_app(folder: Path, settings: Settings | None) -> web.Application:
    database = sqlite3.connect(folder / "peer.sqlite", isolation_level=None)
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE picks (body)")
    if settings:
        producer = AIOKafkaProducer(bootstrap_servers=settings.bootstrap, enable_idempotence=True)
        await producer.start()

    async def keep(request: web.Request) -> web.Response:
        if settings:
            await producer.send_and_wait(settings.topic("peer"), await request.read())
        else:
            database.execute("INSERT INTO picks VALUES (?)", [await request.read()])
        return web.json_response({})

    app = web.Application()
    app.router.add_post("/", keep)
    return app


def _serve_peer(port: int, folder: Path, settings: Settings | None) -> None:
    web.run_app(_peer_app(folder, settings), host="127.0.0.1", port=port, access_log=None, print=None)


@contextmanager
def peer_of(ebbtide: Deployment) -> Iterator[int]:
    settings, port = ebbtide.settings if isinstance(ebbtide, OnKafka) else None, free_port()
    if settings:
        with Topics(settings) as topics:
            topics.create("peer", 1)
    process = multiprocessing.get_context("spawn").Process(
        target=_serve_peer, args=(port, ebbtide.folder, settings)
    )
    process.start()
    try:
        wait_for(lambda: ebbtide.request("/", {}, port=port)[0] == 200, "the peer")
        yield port
    finally:
        process.kill()


class Callers:
    """Requests leave on time whether or not the last was answered, so that a stall counts in full."""

    def __init__(self, ebbtide: Deployment, peer_port: int) -> None:
        self.seconds: dict[str, list[float]] = defaultdict(list)
        self._urls = {it: f"http://127.0.0.1:{ebbtide.port}{it}" for it in ("/route", "/next", "/events")}
        self._urls["peer"] = f"http://127.0.0.1:{peer_port}/"
        self._open = deque(f"open-{number}" for number in range(LOAD * AGENTS))
        self._events: list[Record] = []
        now = time.time()
        presence = {"kind": "presence", "timestamp": now - 900, "status": "online"}
        events = [presence | {"agent_id": number} for number in range(AGENTS)]
        for number, name in enumerate(self._open):
            ago = random.uniform(10, 600)
            events += [move(name, "assigned", ago + 1, agent_id=number % AGENTS), *answered(name, ago)]
        ebbtide.post(events + [message(f"waiting-{number}", "customer") for number in range(WAITING)])
        wait_for(lambda: ebbtide.request("/next", {"agent_id": AGENTS - 1})[0] == 200, "the queue")

    async def run(self, seconds: int) -> None:
        async with aiohttp.ClientSession() as self._session, asyncio.TaskGroup() as tasks:
            posting = tasks.create_task(self._post_events())
            async for number in _at_random(RATE * len(_PATHS), _WARM_SECONDS + seconds):
                is_warm = number >= RATE * len(_PATHS) * _WARM_SECONDS
                tasks.create_task(self._ask(_PATHS[number % len(_PATHS)], number, is_warm))
            posting.cancel()

    async def _ask(self, path: str, number: int, is_counted: bool) -> None:
        name, began = f"new-{number}", time.perf_counter()
        body = {"agent_id": number % AGENTS} if path == "/next" else {"conversation_id": name}
        async with self._session.post(self._urls[path], json=body) as response:
            pick = await response.json()
        if is_counted:
            self.seconds[path].append(time.perf_counter() - began)
        assert response.status == 200, pick
        if path != "peer":
            assert pick["state"] == "picked", pick
            self._open.append(picked := pick["conversation_id"])
            self._events += [
                message(name, "customer", 0.01),
                move(picked, "assigned", agent_id=pick["agent_id"]),
                message(picked, "agent"),
                move(self._open.popleft(), "closed"),
            ]

    async def _post_events(self) -> None:
        while True:
            await asyncio.sleep(_POST_SECONDS)
            events, self._events = self._events, []
            if events:
                async with self._session.post(self._urls["/events"], json=events) as response:
                    assert response.status == 200, await response.text()


async def _at_random(rate: int, seconds: int) -> AsyncIterator[int]:
    due = time.monotonic()
    for number in range(rate * seconds):
        await asyncio.sleep((due := due + random.expovariate(rate)) - time.monotonic())
        yield number


def time_picks(name: str, ebbtide: Deployment, seconds: int) -> None:
    with peer_of(ebbtide) as port:
        asyncio.run((callers := Callers(ebbtide, port)).run(seconds))
    spread = {path: 1000 * np.quantile(callers.seconds[path], (0.5, 0.99)) for path in _PATHS}
    for path, (median, high) in spread.items():
        ratios = "; {:.1f}× and {:.1f}× the peer".format(*spread[path] / spread["peer"]) * (path != "peer")
        count = len(callers.seconds[path])
        print(f"{name}, {path}: median {median:.1f} ms, 99% {high:.1f} ms, of {count:,}{ratios}", flush=True)


def time_takeover(ebbtide: Deployment, fault: signal.Signals) -> float:
    """From the fault until the standby can pick."""
    for port, reason in ((free_port(), "'ok': True"), (ebbtide.port, "stands by")):
        ebbtide.launch("serve", "--port", port)
        wait_for(lambda: reason in str(ebbtide.request("/owner", port=port)), reason)  # noqa: B023
    time.sleep(1 + random.random())  # anywhere between two heartbeats
    ebbtide.processes[0].send_signal(fault)
    began = time.monotonic()
    wait_for(lambda: ebbtide.request("/owner")[0] == 200, "the takeover")
    return time.monotonic() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=120)
    parser.add_argument("--only", choices=("sqlite", "kafka", "takeover"))
    parser.add_argument("--bootstrap")
    args = parser.parse_args()
    random.seed(0)
    print(f"{AGENTS:,} agents, {LOAD * AGENTS:,} open chats, {WAITING} waiting (target: 99% within 20 ms)")
    with tempfile.TemporaryDirectory() as scratch:
        if args.only in (None, "sqlite"):
            with OneProcess(Settings(), Path(scratch, "run")) as ebbtide:
                time_picks("run", ebbtide.start(), args.seconds)
        if args.only != "sqlite":
            with local_kafka(args.bootstrap) as bootstrap:
                _on_kafka(bootstrap, Path(scratch), args)


def _on_kafka(bootstrap: str, folder: Path, args: argparse.Namespace) -> None:
    if args.only != "takeover":
        with OnKafka(fresh_settings(bootstrap), folder) as ebbtide:
            time_picks("serve", ebbtide.start(), args.seconds)
    for fault in (signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM) if args.only != "kafka" else ():
        with OnKafka(settings := fresh_settings(bootstrap), folder) as ebbtide:
            seconds, most = time_takeover(ebbtide, fault), settings.session_timeout_seconds
        print(f"takeover after {fault.name}: {seconds:.1f} s (target: {most:g} s)", flush=True)


if __name__ == "__main__":
    main()
