"""`install` on somebody else's Faust app."""

import asyncio
import time
from contextlib import AsyncExitStack

import faust
import pytest

from ebbtide.models import EbbtideError
from ebbtide.streams import Settings, install
from tests.streams.hosting import collect, eventually, host_app, running
from tests.support import changed

POOLS = [f"pool-{number}" for number in range(8)]
LONG_AGO = time.time() - 36_000


def messages(chat):
    return [{"pool": it, "conversation_id": chat, "timestamp": LONG_AGO, "sender": "agent"} for it in POOLS]


class Shop:
    """A host with an agent and a table of its own, on another number of partitions than Ebbtide's."""

    def __init__(self, settings, folder):
        self.app = host_app(settings, folder, topic_partitions=3, broker_heartbeat_interval=0.3)
        self.sales = self.app.Table("sales", default=int)
        self.app.agent(self.app.topic(settings.topic("orders")), name="count")(self._count)
        self.plugin = install(self.app, Settings(prefix=settings.prefix, partitions=2))

    async def _count(self, orders):
        async for order in orders:
            self.sales[order["item"]] += 1

    @property
    def partitions(self):
        """Ebbtide's, once both it and the host are at work."""
        if self.app.rebalancing or self.plugin.why_not_ready():
            return []
        return self.app.tables[self.plugin.settings.topic("state")].owned_partitions()


def test_host_and_plugin_both_work_while_a_second_instance_joins_and_the_first_leaves(
    settings, topics, tmp_path
):
    topics.create("orders", 3)

    async def trade(chat, *shops):
        topics.send("orders", [{"item": "hat"}], partition=0)
        topics.send("messages", messages(chat))
        await collect(topics, "closures", chat * len(POOLS))
        await eventually(lambda: any(it.sales.data.get("hat") == chat for it in shops), "the host's count")
        for shop in shops:
            await shop.app.producer.flush()
            await shop.app.consumer.commit()

    async def run():
        first, second = Shop(settings, tmp_path / "1"), Shop(settings, tmp_path / "2")
        async with AsyncExitStack() as first_running:
            await first_running.enter_async_context(running(first.app))
            await eventually(lambda: first.partitions == [0, 1], "the first instance")
            await trade(1, first)
            async with running(second.app):
                await eventually(lambda: len(first.partitions) == len(second.partitions) == 1, "a share each")
                await trade(2, first, second)
                await first_running.aclose()
                await eventually(lambda: second.partitions == [0, 1], "the second to take over")
                await trade(3, second)

    asyncio.run(run())
    signals = sorted((it["pool"], it["conversation_id"]) for it in topics.read("closures"))
    assert signals == [(pool, chat) for pool in POOLS for chat in "123"]


def test_a_host_with_nothing_to_fetch_stays_in_its_group(settings, tmp_path):
    """aiokafka leaves a group whose consumer is idle for the poll interval."""
    interval = 4.0

    async def run():
        options = {"broker_max_poll_interval": interval, "broker_heartbeat_interval": 0.3}
        app = host_app(settings, tmp_path, topic_disable_leader=True, **options)
        plugin = install(app, changed(settings, partitions=1))
        async with running(app):
            await eventually(lambda: not plugin.why_not_ready(), "the plugin")
            generation = app.consumer_generation_id
            await asyncio.sleep(2 * interval)  # what is tested is that nothing happens in this time
            group = app.consumer._thread._consumer._coordinator
            return app.consumer_generation_id - generation, group.generation - generation

    assert asyncio.run(run()) == (0, 0)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"processing_guarantee": "exactly_once"}, "at_least_once"),
        ({"broker_credentials": faust.SASLCredentials(username="u", password="p")}, "settings.security"),
    ],
)
def test_a_host_that_cannot_keep_the_promises_is_refused_untouched(options, complaint, tmp_path):
    async def run():
        app = host_app(Settings(), tmp_path, **options)
        with pytest.raises(EbbtideError, match=complaint):
            install(app)
        return len(app.agents), len(app.tables)

    assert asyncio.run(run()) == (0, 0)
