"""What a host app's own agents get from the plugin."""

import asyncio
import os
import subprocess
import sys
import time

import pytest

from ebbtide.streams import Settings, install
from ebbtide.streams.worker import partition
from tests.streams.hosting import collect, eventually, host_app, running
from tests.support import ROOT, wait_for


def message(chat, ago=36_000, **fields):
    return {"conversation_id": chat, "timestamp": time.time() - ago, "sender": "agent"} | fields


class Host:
    def __init__(self, settings, folder, listening=True):
        self.app = host_app(settings, folder, topic_disable_leader=True, broker_heartbeat_interval=0.3)
        self.plugin = install(self.app, Settings(prefix=settings.prefix, partitions=2))
        self.begun, self.closed, self.audited, self.scores = [], [], [], []
        self.stuck_on = None
        if listening:
            self.app.agent(self.plugin.closures, name="close")(self._close)
            self.app.agent(self.plugin.closures, name="audit", concurrency=2)(self._audit)
            self.app.agent(self.plugin.scores, name="scores")(self._follow_scores)

    async def _close(self, signals):
        async for signal in signals:
            self.begun.append(chat := signal["conversation_id"])
            if chat == self.stuck_on:
                await asyncio.Event().wait()
            if chat == "raises":
                raise ValueError(chat)
            self.closed.append(chat)

    async def _audit(self, signals):
        async for signal in signals:
            self.audited.append(signal["conversation_id"])

    async def _follow_scores(self, scores):
        async for score in scores:
            self.scores.append(score["agent_id"])


def test_agents_get_committed_signals_and_a_restart_brings_again_only_what_was_unfinished(
    settings, topics, tmp_path
):
    async def signal(host, chat):
        topics.send("messages", [message(chat)])
        await eventually(lambda: chat in host.begun and chat in host.audited, f"the signal for {chat}")

    async def run():
        async with running(Host(settings, tmp_path, listening=False).app):
            topics.send("messages", [message("before", agent_id="A")])
            await collect(topics, "closures", 1)
        first, second = Host(settings, tmp_path), Host(settings, tmp_path)
        first.stuck_on = "unfinished"
        async with running(first.app):
            await eventually(lambda: "A" in first.scores, "the score from before")
            topics.open_transaction("closures", {"conversation_id": "aborted"}).abort_transaction()
            for chat in ("raises", "done", "unfinished"):
                await signal(first, chat)
        async with running(second.app):
            await eventually(lambda: second.closed, "the unfinished signal")
            await signal(second, "after")
        return first, second

    first, second = asyncio.run(run())
    assert (first.closed, first.audited) == (["done"], ["raises", "done", "unfinished"])
    assert second.begun == ["unfinished", "after"]


def test_a_conversation_is_shown_as_committed(settings, topics, tmp_path, monkeypatch):
    async def run():
        host, commit, committing = (
            Host(settings, tmp_path, listening=False),
            partition.commit,
            asyncio.Event(),
        )
        plugin, is_held = host.plugin, []

        async def held_commit(producer, records):
            if any(b'"c"' in key for batch in records.values() for key, _ in batch):
                is_held.append(True)
                await committing.wait()
            await commit(producer, records)

        def reply_owed():
            return (plugin.conversation("c", "north") or {}).get("reply_owed")

        async def write(sender, owed_before):
            committing.clear()
            is_held.clear()
            topics.send("messages", [message("c", ago=0, pool="north", agent_id="A", sender=sender)])
            await eventually(lambda: is_held, "the engine to take the message")
            assert reply_owed() is owed_before
            committing.set()
            await eventually(lambda: reply_owed() is not owed_before, "the commit")

        monkeypatch.setattr(partition, "commit", held_commit)
        assert plugin.conversation("c", "north") is None
        async with running(host.app):
            await write("agent", owed_before=None)
            await write("customer", owed_before=False)
            assert plugin.conversation("c") is plugin.conversation("other", "north") is None
            return plugin.conversation("c", pool="north")

    state = asyncio.run(run())
    assert (state["conversation_id"], state["agent_id"], state["reply_owed"]) == ("c", "A", True)
    assert all(rate > 0 for rate in state["rates"])


@pytest.mark.slow_broker
def test_the_example_closes_a_chat_and_shows_a_waiting_customer(settings, topics, tmp_path):
    environment = {"EBBTIDE_BOOTSTRAP": settings.bootstrap, "EBBTIDE_PREFIX": settings.prefix}
    command = [sys.executable, ROOT / "examples" / "host_app.py", "worker", "--without-web"]
    lines = [message("done"), message("open", 2, agent_id="A"), message("open", 1, sender="customer")]
    topics.send("messages", lines)
    with (tmp_path / "log").open("w+") as log:
        host = subprocess.Popen(command, cwd=tmp_path, env=os.environ | environment, stdout=log, stderr=log)
        try:
            for line in ("close done", "open waits for A"):
                wait_for(lambda line=line: line in (tmp_path / "log").read_text(), line)
        finally:
            host.kill()
            host.wait()
            print((tmp_path / "log").read_text()[-3000:])
