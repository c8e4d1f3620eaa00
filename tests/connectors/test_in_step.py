import itertools
import json
import time

import pytest
from aiohttp import web

from tests.connectors.centre import ANSWER, QUESTION, TIMEOUT_SECONDS
from tests.support import wait_for

pytestmark = pytest.mark.slow


def test_with_no_webhooks_it_takes_over_what_was_open_and_follows_what_happens(centre, platform):
    finished, handed, requeued, promised, by_hand = centre.finished(5)
    (waiting,), queued = centre.waiting(), platform.open_chat(QUESTION)
    never_taken = platform.open_chat(QUESTION)
    centre.answer(never_taken)
    platform.assign(handed, centre.ben)
    platform.assign(requeued, None)
    platform.agent_writes(promised, centre.ana, "Let me check that for you")
    platform.agent_writes(waiting, centre.ana, "Who knows this courier?", private=True)
    platform.close(by_hand)
    (supervised,) = centre.waiting()
    centre.next_second()
    platform.agent_writes(supervised, centre.ben, ANSWER)
    platform.set_available(centre.ben, False)
    ebbtide = centre.start()
    centre.ends_with(
        closed=[finished, never_taken, supervised], waiting=[handed, requeued, promised, waiting, queued]
    )
    assert (centre.done(finished), centre.done(by_hand)) == (["close"], [])
    ebbtide.conversation(finished, phase="closed", messages=2)
    ebbtide.conversation(handed, agent_id=centre.ben, reply_owed=True)
    assert (
        ebbtide.request("/route", {"conversation_id": "new", "exclude": [centre.ana, platform.owner]})[0]
        == 409
    )

    with centre.gate.held():
        platform.set_available(centre.ben, True)
        platform.assign(queued, centre.ben)
        platform.reopen(by_hand)
        centre.answer(waiting, queued, handed)
    centre.ends_with(closed=[waiting, queued, handed], waiting=[by_hand, requeued, promised])
    picked = ebbtide.request("/route", {"conversation_id": "new", "exclude": [centre.ana, platform.owner]})[1]
    assert (picked["agent_id"], picked["stale"]) == (centre.ben, False)
    assert ebbtide.metric("ebbtide_actions_total", action="close", outcome="done") == 6
    centre.assert_nothing_is_kept_of()


def test_webhooks_make_it_faster_and_may_be_lost_repeated_or_disordered(centre, platform):
    ebbtide, gate = centre.start(webhooks=True, sync_seconds=3600), centre.gate
    subscribed = platform.subscriptions()
    (first,) = centre.finished()
    ebbtide.conversation(first, messages=2, agent_id=centre.ana, reply_owed=False)

    gate.holds_webhooks = True
    finished, asked_again = centre.finished(2)
    platform.customer_writes(asked_again, "And parcel 12?")
    wait_for(lambda: any(b"parcel 12" in body for _, body in gate.webhooks), "the last webhook")
    held = gate.webhooks.copy()
    for headers, body in 2 * held[::-1]:
        assert ebbtide.request("/webhook", body, headers)[0] == 200
    ebbtide.conversation(asked_again, messages=3, reply_owed=True)

    headers, body = held[-1]
    forged = {
        name: it[:-4] + "beef" if "signature" in name.lower() or "secret" in name.lower() else it
        for name, it in headers.items()
    }
    assert [ebbtide.request("/webhook", body, it)[0] for it in (forged, {})] == [401, 401]

    (lost,), (lost_question,) = centre.finished(), centre.waiting()
    centre.start(webhooks=True)
    centre.ends_with(closed=[first, finished, lost], waiting=[asked_again, lost_question])
    assert [ebbtide.conversation(it)["messages"] for it in (first, finished, asked_again)] == [2, 2, 3]
    assert ebbtide.metric("ebbtide_duplicate_events_total") == 0
    assert ebbtide.request("/webhook", body, headers)[0] == 200
    assert platform.subscriptions() == subscribed
    assert len(set(subscribed)) == len(subscribed) > 0
    if platform.name != "intercom":
        centre.start()
        assert platform.subscriptions() == []
    sent = (json.loads(body).get("token") for _, body in gate.webhooks)
    centre.assert_nothing_is_kept_of(*filter(None, [*sent, headers.get("x-hook-secret")]))


@pytest.mark.parametrize(("status", "cause"), [(503, "status 503"), (401, "refuses the token")])
def test_while_the_platform_cannot_be_read_nothing_closes_and_it_says_why(centre, platform, status, cause):
    ebbtide = centre.start()
    finished, asked_again = centre.finished(2)
    ebbtide.conversation(asked_again, messages=2)
    centre.gate.answer = lambda request: web.Response(status=status, text=f"{request.headers} {ANSWER}")
    platform.customer_writes(asked_again, QUESTION)
    time.sleep(TIMEOUT_SECONDS + 2)
    assert (ebbtide.signals(), centre.gate.deeds()) == ([], [])
    code, health = ebbtide.request("/ready")
    assert (code, cause in health["reasons"][0]) == (503, True)
    assert cause in ebbtide.get("/dashboard/state")["connector"]["problem"]
    assert cause in ebbtide.get("/metrics")
    assert ebbtide.metric("ebbtide_connector_in_step") == 0

    centre.gate.answer = lambda _: None
    centre.ends_with(closed=[finished], waiting=[asked_again])
    assert "close" not in ebbtide.kinds(asked_again)
    ebbtide.wait_until_ready()
    centre.assert_nothing_is_kept_of()


def test_it_waits_for_as_long_as_a_rate_limit_asks(centre):
    gate, numbers, refused_at = centre.gate, itertools.count(1), []

    def limit(request):
        is_first_of_its_kind = (deed := gate.calls[-1].deed) and gate.deeds().count(deed) == 1
        if next(numbers) % 9 == 0 or is_first_of_its_kind:
            refused_at.append(time.time())
            return web.Response(status=429, headers={"Retry-After": "1"})

    finished, waiting = centre.finished(2), centre.waiting(2)
    gate.answer = limit
    centre.start(sync_seconds=1)
    centre.ends_with(closed=finished, waiting=waiting)
    # Calls that were already under way may land just after a refusal.
    assert not [call for call in gate.calls for at in refused_at if at + 0.6 < call.at < at + 0.95]
    assert len(refused_at) > 3
