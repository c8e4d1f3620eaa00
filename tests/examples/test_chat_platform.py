import asyncio
import json
import runpy

import pytest

from tests.desk import Desk, agent, customer, seconds
from tests.support import ROOT

NIGHTS_SHUT = {"open": {"tue": ["22:00-22:20"], "wed": ["09:00-17:00"]}}
ANSWERED_AT = 1.2345678


def platform_and_signal(producer=None, hours=None):
    desk = Desk(rule={"timeout_seconds": 600}, hours=hours).play(customer(0), agent(ANSWERED_AT)).until(1000)
    (signal,) = desk.records("closures", kind="close")
    platform = runpy.run_path(str(ROOT / "examples/chat_platform.py"))["Platform"](producer, None)
    chat = next(iter(platform.chats.values()))
    chat.last_message_at, chat.agent = seconds(ANSWERED_AT), signal["agent_id"]
    return platform, chat, signal | {"conversation_id": chat.id}


@pytest.mark.parametrize("hours", [None, NIGHTS_SHUT])
@pytest.mark.parametrize(
    ("news", "closes"),
    [
        ({}, True),
        ({"last_message_at": seconds(5)}, False),
        ({"agent": "other"}, False),
        ({"assigned_at": seconds(2000)}, False),
    ],
)
def test_a_chat_stays_open_for_what_ebbtide_has_not_seen(news, closes, hours):
    async def is_closed():
        platform, chat, signal = platform_and_signal(hours=hours)
        vars(chat).update(news)
        platform.on_signal("closures", signal)
        return chat.closed_by.done()

    assert asyncio.run(is_closed()) == closes


def test_a_chat_whose_customer_wins_the_race_is_reopened():
    sent = []

    async def race():
        class Producer:
            async def send_and_wait(self, _, record):
                sent.append(json.loads(record)["type"])
                chat.last_message_at = seconds(1001)

        platform, chat, signal = platform_and_signal(Producer())
        platform.on_signal("closures", signal)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(platform.close_when_over(chat), 0.05)

    asyncio.run(race())
    assert sent == ["solved", "reopened"]
