"""A toy chat platform that routes by Ebbtide's scores and closes on its signals, through Kafka.

Six customers share two agents of capacity 2, so the last two wait for a close. Start a worker with a rule
that is quick enough to watch, and then this script:

    ebbtide worker --bootstrap localhost:9092 --rule-timeout 3 --lateness 1
    python examples/route_and_close.py --bootstrap localhost:9092
"""

import argparse
import asyncio
import json
import sys
import time
import uuid
from collections import defaultdict
from typing import Any

from aiokafka import AIOKafkaProducer

from ebbtide.models import EbbtideError
from ebbtide.streams.routing import RoutingClient
from ebbtide.streams.routing_follower import follow
from ebbtide.streams.settings import Settings, load_settings

AGENTS = ("agent-1", "agent-2")
CUSTOMERS = 6
TIMEOUT_SECONDS = 180


class Platform:
    def __init__(self, settings: Settings, producer: AIOKafkaProducer, router: RoutingClient) -> None:
        self.settings, self.producer, self.router = settings, producer, router
        self.pool = f"example-{uuid.uuid4().hex[:6]}"  # its own, so that it disturbs no real agents
        self.closes: defaultdict[str, asyncio.Event] = defaultdict(asyncio.Event)

    async def send(self, topic: str, **fields: Any) -> None:
        event = {"id": uuid.uuid4().hex, "pool": self.pool, "timestamp": time.time(), **fields}
        await self.producer.send_and_wait(self.settings.topic(topic), json.dumps(event).encode())

    def on_signal(self, _topic: str, signal: dict[str, Any]) -> None:
        # Nobody writes again in this toy. A real platform follows "Before you close", in docs/topics.md.
        if (
            signal["pool"] == self.pool
            and signal["kind"] in ("close", "expired")
            and not signal["reply_owed"]
        ):
            self.closes[signal["conversation_id"]].set()

    async def serve_customer(self, chat: str) -> None:
        await self.send("messages", conversation_id=chat, sender="customer", text="Where is my order?")
        while not (pick := self.router.route(chat, pool=self.pool)):  # noqa: ASYNC110
            await asyncio.sleep(0.2)  # nobody has room: this is the outer queue
        print(f"{chat} goes to {pick.agent_id}, who now has {pick.concurrency} ({pick.policy})")
        ids = {"conversation_id": chat, "agent_id": pick.agent_id}
        await self.send("assignments", action="assigned", **ids)
        await self.send("messages", sender="agent", text="It arrives tomorrow.", **ids)
        await self.closes[chat].wait()
        await self.send("assignments", action="closed", **ids)
        print(f"{chat} is closed")

    async def run(self) -> None:
        for agent in AGENTS:
            await self.send("presence", agent_id=agent, status="online", capacity=2)
        await asyncio.gather(*(self.serve_customer(f"chat-{n + 1}") for n in range(CUSTOMERS)))


async def main(settings: Settings) -> None:
    async with (
        RoutingClient.connect(settings) as router,
        AIOKafkaProducer(**settings.client_options(), enable_idempotence=True) as producer,
    ):
        platform = Platform(settings, producer, router)
        async with follow(settings, platform.on_signal, ["closures"]), asyncio.timeout(TIMEOUT_SECONDS):
            await platform.run()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--bootstrap", metavar="HOST:PORT")
    parser.add_argument("--prefix")
    try:
        asyncio.run(main(load_settings(**vars(parser.parse_args()))))
    except EbbtideError as error:
        sys.exit(str(error))
    except TimeoutError:
        sys.exit("no close signal came: is a worker running, with a short --rule-timeout?")
