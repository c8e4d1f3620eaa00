"""A stand-in for your chat platform, for docs/tutorial-live.md.

It plays twenty short chats on the topic `chat-events`, in a record shape of its own, and ends when all are
closed. A chat is closed by a signal from Ebbtide or, with --present-timeout, by that many seconds of silence.
"""

import argparse
import asyncio
import json
import math
import sys
import time
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from ebbtide.models import EbbtideError
from ebbtide.streams.routing_follower import follow
from ebbtide.streams.settings import Settings, load_settings

TOPIC = "chat-events"
CHATS = 20
GIVE_UP_SECONDS = 90
ROUNDING_SECONDS = 0.001


@dataclass
class Chat:
    id: str
    agent: str
    reply_seconds: float
    last_message_at: float = 0.0
    """The customer's or an agent's."""
    checked_message_at: float = 0.0
    assigned_at: float = 0.0
    closed_by: asyncio.Future[str] = field(default_factory=asyncio.Future)


def may_close(chat: Chat, signal: dict[str, Any]) -> bool:
    """The checks of "Before you close", in docs/topics.md."""
    at = datetime.fromisoformat(signal["at"]).timestamp()
    # A message still on its way to Ebbtide can be older than `at`, so go by the last that it saw.
    has_news = chat.last_message_at > at - signal["idle_seconds"] + ROUNDING_SECONDS
    return not (signal["reply_owed"] or has_news or chat.assigned_at > at or chat.agent != signal["agent_id"])


class Platform:
    def __init__(self, producer: AIOKafkaProducer, timeout_seconds: float | None) -> None:
        self.producer, self.timeout_seconds = producer, timeout_seconds
        self.signals: Counter[str] = Counter()
        run = uuid.uuid4().hex[:6]
        # One customer in five has to wait for the answer.
        chats = (Chat(f"{run}-{n}", f"agent-{n % 4}", 0.3 if n % 5 else 3.5) for n in range(CHATS))
        self.chats = {chat.id: chat for chat in chats}

    def on_signal(self, topic: str, signal: dict[str, Any]) -> None:
        chat = self.chats.get(signal["conversation_id"])
        if chat is None:
            return
        self.signals[f"{signal['kind']} on {topic}"] += 1
        if topic != "closures" or signal["kind"] not in ("close", "expired") or chat.closed_by.done():
            return
        if may_close(chat, signal):
            chat.checked_message_at = chat.last_message_at
            chat.closed_by.set_result(f"Ebbtide's {signal['kind']} signal")

    async def send(self, kind: str, chat: Chat, **fields: Any) -> None:
        record = {"type": kind, "id": uuid.uuid4().hex, "time": time.time(), "chat": chat.id, **fields}
        if kind == "message":
            chat.last_message_at = record["time"]
        elif kind == "assigned":
            chat.assigned_at = record["time"]
        await self.producer.send_and_wait(TOPIC, json.dumps(record).encode())

    async def play(self, chat: Chat) -> str:
        """Returns what closed the chat."""
        await self.send("message", chat, role="visitor", user=f"visitor-{chat.id}", body="Where is my order?")
        await self.send("assigned", chat, agent=chat.agent)
        if chat.reply_seconds < (self.timeout_seconds or math.inf):
            await asyncio.sleep(chat.reply_seconds)
            await self.send("message", chat, role="staff", agent=chat.agent, body="It arrives tomorrow.")
        return await self.close_when_over(chat)

    async def close_when_over(self, chat: Chat) -> str:
        while True:
            closed_by = "the platform's timeout"
            with suppress(TimeoutError):
                closed_by = await asyncio.wait_for(chat.closed_by, self.timeout_seconds)
            await self.send("solved", chat)
            # Somebody may have written between the check and the close.
            if chat.last_message_at <= chat.checked_message_at or not closed_by.startswith("Ebbtide"):
                return closed_by
            chat.closed_by = asyncio.Future()
            await self.send("reopened", chat)


async def create_topic(settings: Settings) -> None:
    admin = AIOKafkaAdminClient(**settings.client_options())
    try:
        await admin.start()
        if TOPIC not in await admin.list_topics():
            await admin.create_topics([NewTopic(TOPIC, num_partitions=1, replication_factor=1)])
    finally:
        await admin.close()


async def main(settings: Settings, timeout_seconds: float | None) -> None:
    producer = AIOKafkaProducer(**settings.client_options(), enable_idempotence=True)
    platform = Platform(producer, timeout_seconds)
    async with follow(settings, platform.on_signal, ["closures", "shadow-closures"]):
        await create_topic(settings)
        async with producer, asyncio.timeout(GIVE_UP_SECONDS):
            causes = Counter(await asyncio.gather(*map(platform.play, platform.chats.values())))
    for signal, count in sorted(platform.signals.items()):
        print(f"{count:3} {signal}")
    for cause, count in sorted(causes.items()):
        print(f"{count:3} chats were closed by {cause}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--present-timeout",
        "--timeout",
        dest="timeout",
        type=float,
        metavar="SECONDS",
        help="the platform's own (default: off)",
    )
    try:
        asyncio.run(main(load_settings(), parser.parse_args().timeout))
    except EbbtideError as error:
        sys.exit(str(error))
    except TimeoutError:
        sys.exit("some chats got no signal: is a worker running, and out of shadow mode?")
