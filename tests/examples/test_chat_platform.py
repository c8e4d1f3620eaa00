import asyncio
import runpy

import pytest

from tests.desk import Desk, agent, customer, seconds
from tests.support import ROOT

NIGHTS_SHUT = {"open": {"tue": ["22:00-22:20"], "wed": ["09:00-17:00"]}}


@pytest.mark.parametrize("hours", [None, NIGHTS_SHUT])
@pytest.mark.parametrize(("last_minute", "closes"), [(1.2345678, True), (5, False)])
def test_a_chat_stays_open_for_a_message_from_before_the_deadline_that_ebbtide_has_not_seen(
    last_minute, closes, hours
):
    desk = Desk(rule={"timeout_seconds": 600}, hours=hours).play(customer(0), agent(1.2345678)).until(1000)
    (signal,) = desk.records("closures", kind="close")

    async def is_closed():
        platform = runpy.run_path(str(ROOT / "examples/chat_platform.py"))["Platform"](None, None)
        chat = next(iter(platform.chats.values()))
        chat.last_message_at = seconds(last_minute)
        platform.on_signal("closures", signal | {"conversation_id": chat.id})
        return chat.closed_by.done()

    assert asyncio.run(is_closed()) == closes
