"""Records that each give several events, through a worker that dies and through the archive."""

import sys
import time
from collections import Counter

from ebbtide.cli.main import main
from ebbtide.offline.files import read_log
from tests.support import PATIENCE_SECONDS, changed

# Dies once a journal record with events has been written, before the rest or any input offset.
DYING = """
import os, sys
from ebbtide.cli.main import main
from ebbtide.runtime import journal
from ebbtide.streams.worker import intake

journal._CHUNK_BYTES = 2000

async def write_some(self, records):
    values = [(place, value) for place, some in records.items() for _, value in some]
    for number, ((topic, partition), value) in enumerate(values):
        await self._producer.send_and_wait(topic, value, partition=partition)
        if number == 2:
            os._exit(9)

intake.Intake._write_journal = write_some
sys.exit(main())
"""


def test_each_event_of_a_record_counts_once_though_the_worker_died_halfway_through_it(
    settings, topics, start_worker, tmp_path
):
    settings = changed(
        settings, partitions=2, session_timeout_seconds=3, sources=[{"kind": "messages", "jq": ".items[]"}]
    )
    at = time.time() - 36_000
    items = [
        {"pool": f"pool-{chat % 5}", "conversation_id": chat, "timestamp": at + turn, "sender": sender}
        for chat in range(60)
        for turn, sender in enumerate(("customer", "agent"))
    ]
    topics.send("messages", [{"items": [*items, {"sender": "nobody"}]}])
    dying = start_worker(settings, wait=False, command=(sys.executable, "-c", DYING))
    assert dying.process.wait(PATIENCE_SECONDS) == 9
    worker = start_worker(settings)
    assert Counter(it["kind"] for it in topics.collect("closures", 60)) == {"close": 60}
    assert {it["offset"] for it in topics.read("dead-letters")} == {0}
    assert (
        main(["archive", "--out", str(tmp_path / "a"), "--config", str(worker.folder / "ebbtide.toml")]) == 0
    )
    assert len(read_log(tmp_path / "a").messages) == len(items)
    closed = [
        {
            "pool": it["pool"],
            "conversation_id": it["conversation_id"],
            "timestamp": time.time() - 60,
            "action": "closed",
        }
        for it in items[::2]
    ]
    topics.send("assignments", closed)
    residuals = topics.collect("residuals", lambda all: sum(it["kind"] == "dial" for it in all) == 60)
    assert [len(it["points"]) for it in residuals if it["kind"] == "points"] == [1] * 60
