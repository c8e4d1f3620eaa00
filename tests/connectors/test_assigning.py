import threading
import time
from collections import Counter

import pytest
from aiohttp import web

from ebbtide.streams.settings import Settings
from tests.connectors.centre import ANSWER, QUESTION, Centre
from tests.connectors.platforms.tiledesk_real import RealTiledesk
from tests.support import wait_for

pytestmark = pytest.mark.slow


def assigning(capacity=1, rule=(), **connector):
    rule = {"timeout_seconds": 3600, **dict(rule)}
    return {"actions": ["assign"], "rule": rule, "base": Settings(default_capacity=capacity), **connector}


def given(centre):
    entries = centre.ebbtide.get("/actions")["actions"]
    return [(it["conversation_id"], it["agent_id"]) for it in entries if it["outcome"] == "done"]


def queue_up(centre, count):
    """Far enough apart for the platform's clock to show their order."""
    chats = []
    for _ in range(count):
        centre.next_second()
        time.sleep(0.01)
        chats.append(centre.platform.open_chat(QUESTION))
    return chats


def test_each_free_seat_goes_to_the_next_chat_that_nobody_has_taken_or_closed(centre, platform):
    platform.limit_queue_to([centre.ben])
    first, taken, second, third = queue_up(centre, 4)
    centre.start(**assigning(rule={"shadow": True}))
    wait_for(lambda: centre.logged(third, "skipped") == [("assign", "shadow mode is on")], "shadow mode")
    centre.ebbtide.request("/pause", b"")
    centre.start(**assigning(sync_seconds=600))
    wait_for(lambda: ("assign", "paused") in centre.logged(first, "skipped"), "the pause")
    assert centre.gate.deeds() == []

    # Only the reading before each assignment can show these, since the next round is far off.
    platform.assign(taken, centre.ana)
    platform.close(first)
    centre.ebbtide.request("/resume", b"")
    wait_for(lambda: given(centre) == [(second, centre.ben)], "the assignment", 30)
    assert centre.logged(first, "skipped")[-1] == ("assign", "it is closed on the platform")
    assert [platform.holder(it) for it in (first, taken, second, third)] == [
        None,
        centre.ana,
        centre.ben,
        None,
    ]
    assert platform.is_closed(first)
    assert centre.gate.deeds() == ["assign"]


def test_a_chat_is_passed_on_once_if_its_agent_never_writes_or_has_gone(centre, platform):
    ana, ben = centre.ana, centre.ben
    platform.set_available(platform.owner, False)
    (ignored,), (in_hand, over) = centre.waiting(), centre.finished(2)
    centre.next_second()
    platform.customer_writes(in_hand, QUESTION)
    centre.start(**assigning(5, reassign_after_seconds=1))
    wait_for(lambda: given(centre) == [(ignored, ben)], "the first to be passed on")
    centre.let_signals_pass()
    assert given(centre) == [(ignored, ben)]
    platform.set_available(ana, False)
    wait_for(lambda: given(centre) == [(ignored, ben), (in_hand, ben)], "the second")
    assert [platform.holder(it) for it in (ignored, in_hand, over)] == [ben, ben, ana]


def test_a_customer_who_writes_to_a_chat_that_stays_closed_waits_but_holds_no_seat(centre, platform):
    platform.limit_queue_to([centre.ana])
    (old,) = centre.finished()
    centre.start(**assigning())
    platform.close(old)
    centre.ebbtide.conversation(old, phase="closed")
    centre.next_second()
    platform.customer_writes(old, QUESTION)
    if platform.is_closed(old):  # as on Tiledesk
        centre.ebbtide.conversation(old, phase="queued", reply_owed=True)
        (new,) = queue_up(centre, 1)
        wait_for(lambda: given(centre) == [(new, centre.ana)], "the free seat to be filled")
        platform.reopen(old)
    centre.ebbtide.conversation(old, phase="open", reply_owed=True, agent_id=centre.ana)


def test_a_refused_or_unanswered_call_holds_up_nobody_and_repeats_nothing(centre, platform):
    platform.limit_queue_to([centre.ben])
    refused, unanswered, last = queue_up(centre, 3)

    def refuse(request):
        is_refused = request.method != "GET" and f"/{refused}/" in request.path
        return web.Response(status=422) if is_refused else None

    centre.gate.answer, centre.gate.after["assign"] = refuse, lambda: True
    centre.start(**assigning(3))
    wait_for(lambda: {it for it, _ in given(centre)} == {unanswered, last}, "the others")
    centre.gate.answer = lambda _: None
    wait_for(lambda: len(given(centre)) == 3, "the retry")
    assert centre.gate.deeds().count("assign") == 3 + len(centre.logged(refused, "failed"))
    assert [platform.holder(it) for it in (refused, unanswered, last)] == [centre.ben] * 3


def test_a_call_that_outlasts_its_pick_fills_no_seat_twice(centre, platform):
    platform.limit_queue_to([centre.ben])
    first, _ = queue_up(centre, 2)
    centre.gate.before["assign"] = lambda: time.sleep(2)
    centre.configure(**assigning()).ebbtide.start("--pick-seconds", "2")
    wait_for(lambda: given(centre), "the slow call")
    centre.let_signals_pass()
    assert given(centre) == [(first, centre.ben)]


def serve_a_burst(centre, count, capacity):
    """Ebbtide is killed as one call arrives, and again before the answer to another leaves."""
    platform, gate, killed = centre.platform, centre.gate, threading.Event()
    settings, kills = (
        assigning(capacity, webhooks=True),
        {count // 3: gate.before, 2 * count // 3: gate.after},
    )
    seats, held, served = capacity * len(platform.agents), {}, []

    def kill():
        centre.ebbtide.kill()
        killed.set()
        return True

    def fill_seats():
        if killed.is_set():
            killed.clear()
            centre.ebbtide.launch_run()
        held.update({it: agent for it in chats if it not in served and (agent := platform.holder(it))})
        assert max(Counter(held.values()).values(), default=0) <= capacity
        return len(held) == min(seats, count - len(served))

    platform.set_available(platform.owner, False)
    centre.start(**settings)
    chats = queue_up(centre, count)
    while len(served) < count:
        wait_for(fill_seats, "the seats to be filled", 60)
        assert sorted(held, key=chats.index) == chats[len(served) : len(served) + seats]
        if (hooks := kills.get(len(served) + seats)) is not None:
            hooks["assign"] = kill
        served.append(chat := chats[len(served)])
        platform.agent_writes(chat, held.pop(chat), ANSWER)
        platform.close(chat)
    centre.ebbtide.wait_until_ready()
    assert (gate.before, gate.after) == ({}, {})
    wait_for(lambda: len(given(centre)) >= count, "the last entry, which follows its call")
    assert [it for it, _ in given(centre)] == chats
    assert gate.deeds().count("assign") == count + 1, "only the call that never arrived is made again"


def test_a_burst_is_served_in_order_and_once_through_kills(centre):
    serve_a_burst(centre, 6, 1)


@pytest.mark.platform
def test_thirty_chats_for_three_agents_on_the_real_tiledesk(tiledesk_url, tmp_path):
    with RealTiledesk(tiledesk_url, ("Ana", "Ben", "Cy")) as platform, Centre(platform, tmp_path) as centre:
        serve_a_burst(centre, 30, 2)
