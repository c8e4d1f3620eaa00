"""Two races in which Faust drops a backlog, forced by timing alone.

One app holds a plain agent and Ebbtide, and both read the same topic through the same race.
"""

import asyncio
import time

import pytest
from faust.types import TP

from ebbtide.streams import install
from tests.streams.hosting import collect, eventually, host_app, metric, running
from tests.support import changed

BACKLOG = 50
LONG_AGO = time.time() - 36_000


def message(number):
    return {"conversation_id": number, "timestamp": LONG_AGO, "sender": "agent"}


class Race:
    def __init__(self, settings, folder):
        self.app = host_app(settings, folder, topic_partitions=1, topic_disable_leader=True)
        self.topic = settings.topic("messages")
        self.seen = []
        self.app.Table("counts", partitions=1)
        self.app.agent(self.app.topic(self.topic), name="plain")(self._plain)
        self.plugin = install(self.app, settings)

    async def _plain(self, stream):
        async for record in stream:
            self.seen.append(record["conversation_id"])


def queues_are_cleared_after_fetching_has_resumed(race):
    """Recovery resumes the partitions, seeks, then clears the queues. Here the seek and agents are slow."""
    app, seek, resumed = race.app, race.app.consumer.perform_seek, asyncio.Event()
    fetched, waiting = [], set()

    def slowed(work):
        async def agent(stream):
            waiting.add(stream.channel.queue)
            await resumed.wait()
            await work(stream)

        return agent

    for agent in app.agents.values():
        agent.fun = slowed(agent.fun)

    async def slow_seek():
        await seek()
        await asyncio.sleep(2)
        if not all(
            queue.qsize() for queue in waiting
        ):  # the other race may have taken the plain agent's fetch
            app.consumer._thread.seek(TP(race.topic, 0), 0)
        await eventually(lambda: all(queue.qsize() for queue in waiting), "work in each agent's queue")
        fetched.append(len(waiting))

    async def release():
        await eventually(lambda: fetched and not app.rebalancing, "the end of recovery")
        assert fetched == [3]
        resumed.set()

    app.consumer.perform_seek = slow_seek
    return release()


def the_flow_stops_while_a_new_groups_first_fetch_is_under_way(race):
    """Faust discards the fetch and seeks back to the committed offset, of which there is none."""
    consumer, fetch, seek = race.app.consumer, race.app.consumer._getmany, race.app.consumer.perform_seek
    steps = []

    async def overtaken_fetch(**options):
        records = await fetch(**options)
        if not steps and any(place.topic == race.topic for place in records):
            await eventually(lambda: not race.app.rebalancing, "the end of recovery")
            consumer.stop_flow()
            steps.append("stopped")
        return records

    async def noted_seek():
        await seek()
        if steps:
            steps.append("sought")

    async def release():
        await eventually(lambda: "sought" in steps, "the seek back")
        consumer.resume_flow()

    consumer._getmany, consumer.perform_seek = overtaken_fetch, noted_seek
    return release()


@pytest.mark.parametrize(
    "force",
    [
        queues_are_cleared_after_fetching_has_resumed,
        the_flow_stops_while_a_new_groups_first_fetch_is_under_way,
    ],
)
def test_a_plain_agent_loses_records_and_ebbtide_none(force, settings, topics, tmp_path):
    topics.create("messages", 1)
    topics.send("messages", map(message, range(BACKLOG)))
    topics.create("host-counts-changelog", 1, {"cleanup.policy": "compact"})
    topics.send("host-counts-changelog", [b"1"], key=b'"to recover"')

    async def run():
        race = Race(changed(settings, partitions=1), tmp_path)
        forced = force(race)
        async with running(race.app):
            await forced
            topics.send("messages", [message(BACKLOG)])
            await eventually(lambda: BACKLOG in race.seen, "the plain agent to reach the end")
            signals = await collect(topics, "closures", BACKLOG + 1)
            return race.seen, signals, metric(race.plugin, "ebbtide_events_total")

    seen, signals, counted = asyncio.run(run())
    assert set(seen) < set(range(BACKLOG + 1))
    assert sorted(int(signal["conversation_id"]) for signal in signals) == list(range(BACKLOG + 1))
    assert counted == BACKLOG + 1
