"""`ebbtide run` under faults: `python -m tests.chaos.one_process --faults 100`. Exits with 1 on any finding.

Senders post short chats. Half have message ids and retry until they are answered; the others have no ids and
never retry, so an event that counted twice would show. The checks use no engine code.
"""

import argparse
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from itertools import count
from pathlib import Path

import psutil

from ebbtide.engine.inputs.times import parse_time
from ebbtide.offline.files import read_log
from ebbtide.streams import Settings
from tests.runtime.deployments import OneProcess, message
from tests.support import EBBTIDE, PATIENCE_SECONDS, ROOT, wait_for

TIMEOUT_SECONDS, GRACE_SECONDS, SENDERS = 2.0, 2.0, 6
SETTINGS = Settings(
    rule={"timeout_seconds": TIMEOUT_SECONDS},
    lateness_seconds=1,
    restart_grace_seconds=GRACE_SECONDS,
    silence_expected_messages=0,
)
TRAPS = [f"{when}-{what}" for what in ("events", "signals") for when in ("before", "after")]
"""A file of this name makes the process kill itself before or after the commit of the next such write."""
TRAPPED = sys.executable, "-P", str(ROOT / "tests/chaos/trapped_run.py")


class Sender(threading.Thread):
    def __init__(self, ebbtide, number, seed, ending):
        super().__init__(daemon=True)
        self.ebbtide, self.number, self.ending = ebbtide, number, ending
        self.draw, self.retries = random.Random(f"{seed}:{number}"), number % 2 == 0
        self.acknowledged, self.in_doubt = defaultdict(list), Counter()

    def run(self):
        for chat in count():
            if self.ending.is_set():
                return
            for turn in range(self.draw.randrange(1, 6)):
                fields = {"id": str(turn)} if self.retries else {}
                self._send(message(f"{self.number}-{chat}", ("customer", "agent")[turn % 2], **fields))
                time.sleep(self.draw.choice([0.002, 0.01, 0.05, 0.3]))

    def _send(self, record):
        while (status := self.ebbtide.request("/events", record)[0]) != 200 and self.retries:
            time.sleep(0.1)
        if status == 200:
            self.acknowledged[record["conversation_id"]].append(record)
        elif status is None:
            self.in_doubt[record["conversation_id"]] += 1


class Reader(threading.Thread):
    def __init__(self, ebbtide):
        super().__init__(daemon=True)
        self.ebbtide, self.signals, self.ending = ebbtide, [], threading.Event()

    def run(self):
        cursor = ""
        while not self.ending.is_set():
            status, page = self.ebbtide.request(f"/signals?after={cursor}&wait=1")
            if status == 200:
                self.signals, cursor = self.signals + page["signals"], page["next"]
            else:
                time.sleep(0.1)


def kill(ebbtide, draw):
    ebbtide.kill()
    time.sleep(draw.choice([0, 0, 3]))
    ebbtide.start()


def kill_while_starting(ebbtide, draw):
    ebbtide.kill()
    ebbtide.launch("run", *ebbtide.where, "--port", ebbtide.port)
    time.sleep(draw.uniform(0.5, 3))
    kill(ebbtide, draw)


def stop(ebbtide, _):
    ebbtide.processes[0].terminate()
    assert ebbtide.processes.pop().wait(PATIENCE_SECONDS) == 0
    ebbtide.start()


def trap(name):
    def spring(ebbtide, _):
        (ebbtide.folder / name).touch()
        assert ebbtide.processes.pop().wait(PATIENCE_SECONDS) == -signal.SIGKILL
        ebbtide.start()

    return spring


def freeze(ebbtide, _):
    ebbtide.processes[0].send_signal(signal.SIGSTOP)
    time.sleep(7)
    ebbtide.processes[0].send_signal(signal.SIGCONT)


def fill_the_disk(ebbtide, draw):
    process = psutil.Process(ebbtide.processes[0].pid)
    limits = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (1000, limits[1]))
    time.sleep(4)
    if draw.random() < 0.5:
        return kill(ebbtide, draw)
    process.rlimit(psutil.RLIMIT_FSIZE, limits)


def start_another(ebbtide, _):
    other = subprocess.run([*EBBTIDE, "run", *ebbtide.where, "--port", "0"], capture_output=True, timeout=60)
    assert (other.returncode, b"another" in other.stderr) == (2, True)


def archive(ebbtide, _):
    assert ebbtide.command("archive", "--out", ebbtide.folder / "archive") == 0


FAULTS = {
    it.__name__: it for it in (kill, kill_while_starting, stop, freeze, fill_the_disk, start_another, archive)
}
FAULTS |= {name: trap(name) for name in TRAPS}


def audit(ebbtide, senders, followed):
    findings, by_chat, signals = defaultdict(list), defaultdict(list), ebbtide.signals()
    archived = Counter(read_log(ebbtide.folder / "archive").messages["conversation_id"].to_pylist())
    for it in signals:
        by_chat[it["conversation_id"]].append(it)
    if followed != signals or len({it["id"] for it in signals}) < len(signals):
        findings["signals that a reader missed or saw twice"].append((len(followed), len(signals)))
    for sender in senders:
        for name, sent in sender.acknowledged.items():
            counted, own = ebbtide.get(f"/conversations/{name}")["messages"], by_chat[name]
            if not len(sent) <= counted == archived[name] <= len(sent) + sender.in_doubt[name]:
                findings["events lost or doubled"].append((name, len(sent), counted, archived[name]))
            if sender.in_doubt[name]:
                continue
            kind, due = "close" if sent[-1]["sender"] == "agent" else "reply_owed", sent[-1]["timestamp"]
            if own[-1]["kind"] != kind or abs(parse_time(own[-1]["at"]) - due - TIMEOUT_SECONDS) > 0.001:
                findings["wrong last signals"].append((name, own[-1]))
            for at in (parse_time(it["at"]) for it in own if it["kind"] == "close"):
                if any(at - TIMEOUT_SECONDS + 0.001 < it["timestamp"] < at for it in sent):
                    findings["closes on a message that was being retried"].append((name, at))
    return dict(findings)


def run(names, seed, folder, settings=SETTINGS):
    """Returns the findings."""
    draw, ending = random.Random(seed), threading.Event()
    with OneProcess(settings, folder, command=TRAPPED).start() as ebbtide:
        senders, reader = [Sender(ebbtide, it, seed, ending) for it in range(SENDERS)], Reader(ebbtide)
        for thread in (*senders, reader):
            thread.start()
        for number, name in enumerate(names, 1):
            time.sleep(draw.uniform(0.2, 2))
            print(f"{time.strftime('%T')} {number:>3}/{len(names)} {name}", flush=True)
            FAULTS[name](ebbtide, draw)
            ebbtide.wait_until_ready()
        ending.set()
        for sender in senders:
            sender.join()
        chats = {name for sender in senders for name in sender.acknowledged}

        def are_all_signalled():
            last = {it["conversation_id"]: it["kind"] for it in reader.signals}
            return all(last.get(name, "revoked") != "revoked" for name in chats)

        time.sleep(TIMEOUT_SECONDS + GRACE_SECONDS + 2)
        wait_for(are_all_signalled, "every chat's signal")
        wait_for(lambda: len(reader.signals) == len(ebbtide.signals()), "the reader")
        reader.ending.set()
        archive(ebbtide, draw)
        events = sum(len(sent) for sender in senders for sent in sender.acknowledged.values())
        print(f"{events:,} events acknowledged in {len(chats):,} chats; {len(reader.signals):,} signals")
        return audit(ebbtide, senders, reader.signals)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos.one_process", description=__doc__)
    parser.add_argument("--faults", type=int, default=100, metavar="N")
    parser.add_argument("--seed", type=int, default=1)
    arguments, folder = parser.parse_args(), Path(tempfile.mkdtemp(prefix="ebbtide-chaos-"))
    order = random.Random(arguments.seed)
    names = [name for _ in range(arguments.faults) for name in order.sample(list(FAULTS), len(FAULTS))]
    if findings := run(names[: arguments.faults], arguments.seed, folder):
        for name, cases in findings.items():
            print(f"{len(cases):>9,}  {name}, such as {cases[0]}")
        print(f"FAILED; see {folder}")
        return 1
    shutil.rmtree(folder)
    print(f"Passed: {arguments.faults} faults, no findings")
    return 0


if __name__ == "__main__":
    sys.exit(main())
