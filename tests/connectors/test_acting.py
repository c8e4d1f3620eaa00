import time

import pytest

from tests.connectors.centre import QUESTION
from tests.connectors.platforms.tiledesk_real import ask
from tests.support import wait_for

pytestmark = pytest.mark.slow


def test_a_customer_who_races_the_close_or_writes_after_it_is_let_back_in(centre, platform):
    ebbtide, (raced,) = centre.start(), centre.finished()
    centre.gate.before["close"] = lambda: platform.customer_writes(raced, QUESTION)
    wait_for(lambda: centre.done(raced) == ["close", "reopen", "remind"], "the race to be mended", 60)

    (later,) = centre.finished()
    wait_for(lambda: platform.is_closed(later), "the close", 60)
    centre.next_second()
    platform.customer_writes(later, QUESTION)
    centre.ends_with(waiting=[raced, later])
    assert [platform.holder(it) for it in (raced, later)] == [centre.ana] * 2
    ebbtide.conversation(raced, phase="open", reply_owed=True, agent_id=centre.ana)

    centre.gate.before["close"] = lambda: platform.agent_writes(raced, centre.ana, "Which size was it?")
    centre.answer(raced)
    wait_for(lambda: centre.done(raced)[3:5] == ["close", "reopen"], "the agent's race to be mended", 60)
    centre.answer(raced, later)
    centre.ends_with(closed=[raced, later])


def test_a_chat_is_read_before_it_is_closed_and_a_pause_outlives_a_restart(centre, platform):
    ebbtide = centre.start()
    assert ebbtide.request("/pause", b"") == (200, {"paused": True})
    chats = untouched, asked, answered, handed, requeued, noted = centre.finished(6)
    (waiting,) = centre.waiting()
    centre.wait_until_due(*chats)
    assert centre.logged(untouched, "skipped") == [("close", "paused")]
    centre.ends_with(waiting=[waiting])

    centre.start(sync_seconds=3600)  # so that only the check before each close can see what follows
    assert ebbtide.get("/actions")["paused"]
    time.sleep(5)
    assert centre.gate.deeds() == ["remind"]
    platform.customer_writes(asked, QUESTION)
    platform.agent_writes(answered, centre.ana, "Let me check the other parcel too")
    platform.agent_writes(noted, centre.ana, "A good customer", private=True)
    platform.assign(handed, centre.ben)
    platform.assign(requeued, None)
    assert ebbtide.request("/resume", b"") == (200, {"paused": False})
    wait_for(lambda: platform.is_closed(noted) and platform.is_closed(untouched), "the closes", 60)
    assert "somebody wrote" in centre.logged(asked, "skipped")[1][1]
    assert "changed hands" in centre.logged(handed, "skipped")[1][1]

    centre.start()
    centre.ends_with(closed=[untouched, noted], waiting=[asked, answered, handed, requeued, waiting])
    assert centre.gate.deeds().count("close") == 2


def test_each_step_is_given_once_and_our_own_messages_are_no_answer(centre, platform):
    steps = {"timeout_seconds": 8, "warn_after_seconds": [2, 5], "reply_within_seconds": [2, 5]}
    ebbtide = centre.start(webhooks=True, rule=steps, actions=["remind", "warn", "close"])
    (waiting,), (finished,) = centre.waiting(), centre.finished()
    wait_for(lambda: platform.is_closed(finished), "the close", 60)
    assert (centre.warnings(finished), centre.notes(waiting), centre.warnings(waiting)) == (2, 2, 0)
    assert ebbtide.kinds(finished)[-3:] == ["warn", "warn", "close"]
    ebbtide.conversation(finished, phase="closed", messages=2)
    ebbtide.conversation(waiting, reply_owed=True, messages=1)


def test_nothing_is_done_unasked_or_in_shadow_and_closes_come_as_a_trickle(centre, platform):
    finished, (waiting,) = centre.finished(4), centre.waiting()
    ebbtide = centre.start(rule={"shadow": True})
    wait_for(lambda: len(ebbtide.signals(query="&shadow=true")) == 5, "the shadow signals", 60)
    centre.start(actions=[])
    centre.wait_until_due(waiting, *finished)
    assert centre.logged(waiting, "skipped") == [("remind", "`actions` does not name remind")]
    centre.start(rule={"holdout": 1.0}, actions=["close"])
    wait_for(lambda: "holdout" in centre.logged(finished[0], "skipped")[-1][1], "the holdout", 60)
    assert centre.gate.deeds() == []

    for _ in range(2):  # a restart gives no new allowance
        centre.start(max_closes_per_minute=3)
        wait_for(lambda: sum(map(platform.is_closed, finished)) >= 3, "three closes", 60)
        centre.ends_with(waiting=[waiting])
        assert centre.gate.deeds().count("close") == 3


@pytest.mark.parametrize(
    "platform",
    [pytest.param("tiledesk", marks=pytest.mark.stand_in), pytest.param("real", marks=pytest.mark.platform)],
    indirect=True,
)
def test_two_agents_and_writing_to_a_chat_that_stays_closed(centre, platform):
    def call(method, chat, path, body):
        url = f"{platform.url}/{platform.project}/requests/{chat}/{path}"
        assert ask(method, url, platform.settings["token"], body)[0] == 200

    shared, shut_out = centre.finished(2)
    call("PUT", shared, "participants", [centre.ana, centre.ben])
    (by_hand,) = centre.waiting()
    platform.close(by_hand)
    platform.customer_writes(by_hand, QUESTION)
    centre.start()
    centre.ends_with(closed=[shared, shut_out, by_hand])

    with centre.gate.held():
        platform.customer_writes(shut_out, QUESTION)
        platform.agent_writes(shut_out, centre.ana, "Let me check")
    platform.reopen(by_hand)
    centre.gate.before["close"] = lambda: platform.assign(requeued, None)
    (requeued,) = centre.finished()
    centre.ends_with(closed=[shared], waiting=[shut_out, by_hand, requeued])
    assert centre.done(requeued) == ["close", "reopen", "remind"]
