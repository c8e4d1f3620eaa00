"""Runs `ebbtide worker` with traps around its functions, so that the product needs no test switches.

The harness sets a trap by writing a file into the worker's folder:
- a file named after a point holds a signal's number, which the worker sends itself at that point;
- `lag` names an input topic or the journal, which is not fetched while the file is there;
- `slow` holds a number of seconds, by which every commit is delayed.
"""

import asyncio
import os
import sys
from pathlib import Path

from ebbtide.cli.main import main
from ebbtide.models.errors import EbbtideError
from ebbtide.streams.kafka import tail
from ebbtide.streams.registry.client import RegistryClient
from ebbtide.streams.worker import checkpoint, intake, partition

BEFORE_JOURNAL = "fetched"
AFTER_JOURNAL = "journalled"
IN_TRANSACTION = ("outputs-sent", "state-sent", "all-sent")
AFTER_COMMIT = "committed"
LAG = "lag"
SLOW = "slow"


def _trap(name: str) -> str | None:
    try:
        return Path(name).read_text()
    except FileNotFoundError:
        return None


def _spring(point: str) -> None:
    if number := _trap(point):
        Path(point).unlink()
        os.kill(os.getpid(), int(number))


def _trap_journal_writes() -> None:
    write = intake.Intake._write_journal

    async def trapped(self, records):
        if has_events := any(b'"events":' in value for some in records.values() for _, value in some):
            _spring(BEFORE_JOURNAL)
        await write(self, records)
        if has_events:
            _spring(AFTER_JOURNAL)

    intake.Intake._write_journal = trapped


def _holds_a_signal(records: checkpoint.Records) -> bool:
    return any(topic.endswith("closures") for topic, _ in records)


def _trap_checkpoints() -> None:
    send, commit = checkpoint.send, partition.commit

    async def trapped_send(producer, records):
        point = next(filter(_trap, IN_TRANSACTION), None)
        if point is None or not _holds_a_signal(records):
            return await send(producer, records)
        state = {place for place in records if place[0].endswith("state")}
        first = {"outputs-sent": records.keys() - state, "state-sent": state}.get(point, records.keys())
        await send(producer, {place: records[place] for place in first})
        _spring(point)
        await send(producer, {place: records[place] for place in records.keys() - first})

    async def trapped_commit(producer, records):
        if seconds := _trap(SLOW):
            await asyncio.sleep(float(seconds))
        await commit(producer, records)
        if _holds_a_signal(records):
            _spring(AFTER_COMMIT)

    checkpoint.send, partition.commit = trapped_send, trapped_commit


def _trap_fetches() -> None:
    fetch = tail.Tail.fetch

    async def trapped(self, *arguments, **options):
        lagging = _trap(LAG)
        for place in self.bookmarks:
            (self._consumer.pause if place.topic == lagging else self._consumer.resume)(place)
        return await fetch(self, *arguments, **options)

    tail.Tail.fetch = trapped


def _remove_transactions() -> None:
    producer = partition.producer
    partition.producer = lambda settings, transactional_id, **options: producer(settings, **options)
    partition.commit = lambda producer, records: checkpoint.send(producer, records)


def _remove_waiting() -> None:
    """Progress marks follow the clock, whatever is still unread."""
    progress = intake.Intake._progress
    intake.Intake._progress = lambda self, positions: progress(self, dict.fromkeys(positions, sys.maxsize))


def _remove_registry_retries() -> None:
    """A registry that fails is taken not to know the schema."""
    RegistryClient._unavailable = lambda self, why: EbbtideError(why)


SAFEGUARDS = {
    "transactions": _remove_transactions,
    "waiting": _remove_waiting,
    "registry-retries": _remove_registry_retries,
}


def launch(folder: Path, arguments: list[str], without: str | None) -> None:
    """The body of a worker process. `without` names a safeguard to remove."""
    os.chdir(folder)
    with Path("log").open("ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    if without:
        SAFEGUARDS[without]()
    _trap_journal_writes()
    _trap_checkpoints()
    _trap_fetches()
    sys.exit(main(arguments))
