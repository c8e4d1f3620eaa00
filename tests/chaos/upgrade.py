"""A rolling upgrade under traffic: `python -m tests.chaos.upgrade [OLD]`. Exits with 1 on a finding."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from ebbtide.cli.demo.local_kafka import local_kafka
from ebbtide.engine.inputs.times import parse_time
from ebbtide.offline.files import read_log
from tests.chaos.release import COMMITS, installed_release
from tests.support import EBBTIDE, Topics, Worker, fresh_settings, wait_for, write_config

POOLS = [f"pool-{number}" for number in range(8)]
TIMEOUT_SECONDS = 30


class Traffic(threading.Thread):
    """Each pool has a chat that lasts the whole run, and each second a short one and one left waiting."""

    def __init__(self, topics: Topics) -> None:
        super().__init__(daemon=True)
        self.topics, self.ending = topics, threading.Event()
        self.sent: dict[tuple[str, str], list[dict]] = defaultdict(list)

    def run(self) -> None:
        for tick in count():
            lines = [(chat, "customer") for chat in ("long", f"short-{tick}", f"waiting-{tick}")]
            lines += [("long", "agent"), (f"short-{tick}", "agent")]
            self.topics.send("messages", [self._message(pool, *line) for pool in POOLS for line in lines])
            if self.ending.wait(1):
                return

    def _message(self, pool: str, chat: str, sender: str) -> dict:
        """Without an id, so that one read twice would count twice."""
        message = {"pool": pool, "conversation_id": chat, "timestamp": time.time(), "sender": sender}
        message |= {"text": "Is there anything else?", "customer_id": chat}
        self.sent[pool, chat].append(message | ({"agent_id": chat} if sender == "agent" else {}))
        return self.sent[pool, chat][-1]


def findings(topics: Topics, traffic: Traffic) -> list[str]:
    """Each chat is due one signal, a timeout after its last message, and one point for each later message."""
    signals, points = defaultdict(list), defaultdict(set)
    for it in topics.collect("closures", len(traffic.sent), seconds=300):
        signals[it["pool"], it["conversation_id"]].append((it["kind"], round(parse_time(it["at"]), 2)))
    ends = [
        {"pool": pool, "conversation_id": chat, "timestamp": time.time(), "action": "closed"}
        for pool, chat in traffic.sent
    ]
    topics.send("assignments", ends)
    answered = {key for key, messages in traffic.sent.items() if len(messages) > 1}
    for it in topics.collect(
        "residuals", lambda all: sum(it["kind"] == "dial" for it in all) >= len(answered)
    ):
        if it["kind"] == "points":
            points[it["pool"], it["conversation_id"]] |= {point["index"] for point in it["points"]}
    found = []
    for key, messages in traffic.sent.items():
        kind, due = "close" if key in answered else "reply_owed", messages[-1]["timestamp"] + TIMEOUT_SECONDS
        if [(it, abs(at - due) < 0.02) for it, at in signals[key]] != [(kind, True)]:
            found.append(f"{key}: {signals[key]}, not {kind} at {due:.2f}")
        if points[key] != set(range(1, len(messages))):
            found.append(f"{key}: {len(points[key])} points for {len(messages)} messages")
    return found


def roll(
    old: str, bootstrap: str, folder: Path, stack: ExitStack, size: int = 3, crash: bool = False
) -> list[str]:
    """Gives its findings. The workers run until `stack` is closed."""
    folder.mkdir(exist_ok=True)
    rule = {"name": "timeout", "timeout_seconds": TIMEOUT_SECONDS}
    settings = fresh_settings(bootstrap, rule=rule)
    archive = [
        "archive",
        "--out",
        folder / "archive",
        "--config",
        write_config(settings, folder / "old.toml"),
    ]
    names = count()

    def start(*command: str) -> Worker:
        worker = Worker(settings, folder / f"worker-{next(names)}", command=command)
        stack.callback(worker.kill)
        worker.wait_until_ready()
        return worker

    fleet = [start(old) for _ in range(size)]
    traffic = Traffic(stack.enter_context(Topics(settings)))
    traffic.start()
    time.sleep(5)
    subprocess.run([old, *archive], check=True)
    for number, worker in enumerate(fleet):
        if worker.process.poll() is None:
            print(f"old worker {number} exits with {worker.stop()} on SIGTERM", flush=True)
        else:
            print(f"old worker {number} had stopped: {worker.log().splitlines()[-1]}", flush=True)
        fleet[number] = start(*EBBTIDE)
        time.sleep(5)
        if crash and number == 0:
            fleet[0].kill()
            wait_for(lambda: any(it.process.poll() is not None for it in fleet[1:]), "an old worker to stop")
            fleet[0] = start(*EBBTIDE)
    traffic.ending.set()
    traffic.join()
    found = findings(traffic.topics, traffic)
    subprocess.run([*EBBTIDE, *archive], check=True)
    messages = read_log(folder / "archive").messages
    archived = Counter(
        zip(messages["pool"].to_pylist(), messages["conversation_id"].to_pylist(), strict=True)
    )
    if archived != {key: len(sent) for key, sent in traffic.sent.items()}:
        found.append("the archive that the old release began does not hold each message once")
    print(f"{archived.total():,} messages in {len(traffic.sent):,} conversations; {len(found)} findings")
    return found


def roll_from_each(old: str | None, bootstrap: str, folder: Path, **options) -> list[str]:
    found = []
    for number, release in enumerate([old] if old else map(installed_release, COMMITS)):
        print(f"A rolling upgrade from {release}", flush=True)
        with ExitStack() as stack:
            found += roll(release, bootstrap, folder / f"upgrade-{number}", stack, **options)
    return found


def add_old_release(parser: argparse.ArgumentParser, name: str, **options: str) -> None:
    explanation = f"the old release's `ebbtide`; by default, commits {' and '.join(COMMITS)} in turn"
    parser.add_argument(name, type=lambda path: str(Path(path).absolute()), help=explanation, **options)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.chaos.upgrade", description=__doc__)
    add_old_release(parser, "old", nargs="?")
    parser.add_argument("--workers", type=int, default=3, choices=range(2, 5))
    parser.add_argument(
        "--crash", action="store_true", help="kill the first new worker, so that old ones get its state"
    )
    arguments, folder = parser.parse_args(), Path(tempfile.mkdtemp(prefix="ebbtide-upgrade-"))
    print(f"Logs are in {folder}", flush=True)
    with local_kafka() as bootstrap:
        found = roll_from_each(
            arguments.old, bootstrap, folder, size=arguments.workers, crash=arguments.crash
        )
    print(*found[:20], sep="\n", end="\n" * bool(found))
    if not found:
        shutil.rmtree(folder)
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
