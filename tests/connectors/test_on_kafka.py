import signal
import time

import pytest
from aiohttp import web

from ebbtide.cli.demo.local_kafka import free_port
from tests.connectors.centre import QUESTION, TIMEOUT_SECONDS
from tests.connectors.test_assigning import given, queue_up
from tests.runtime.deployments import OnKafka
from tests.support import changed, wait_for


def test_serve_does_the_same_and_a_second_takes_over_from_one_that_freezes(
    centre, platform, settings, topics
):
    (finished,), (waiting,), gate = centre.finished(), centre.waiting(), centre.gate
    ebbtide = centre.start(kind=OnKafka, base=changed(settings, session_timeout_seconds=3), webhooks=True)
    first = ebbtide.processes[-1]
    ebbtide.launch("serve", "--port", second_port := free_port())
    centre.ends_with(closed=[finished], waiting=[waiting])

    (asked_again,) = centre.finished()
    gate.answer = lambda _: web.Response(status=503)
    platform.customer_writes(asked_again, QUESTION)
    time.sleep(TIMEOUT_SECONDS + 2)
    assert "close" not in ebbtide.kinds(asked_again)
    wait_for(lambda: "status 503" in str(ebbtide.request("/ready", port=second_port)), "the standby to know")
    gate.answer = lambda _: None

    # A pause sent to the one that stands by holds the owner too.
    assert ebbtide.request("/pause", b"", port=second_port)[0] == 200
    (held,) = centre.finished()
    wait_for(lambda: ("close", "paused") in centre.logged(held, "skipped"), "the pause")
    first.send_signal(signal.SIGSTOP)
    first_port, ebbtide.port = ebbtide.port, second_port
    wait_for(lambda: ebbtide.get("/actions")["connector"]["owner"], "the takeover")
    ebbtide.request("/resume", b"")
    first.send_signal(signal.SIGCONT)
    (late,) = centre.waiting()
    centre.ends_with(closed=[finished, held], waiting=[waiting, asked_again, late])
    assert gate.deeds().count("close") == 2
    assert centre.done(finished) == ["close"]
    assert not ebbtide.request("/actions", port=first_port)[1]["connector"]["owner"]

    stored = b"".join(
        it.value() or b"" for name in ("connector", "journal", "messages") for it in topics.raw(name)
    )
    assert [
        it for it in (b"parcel", b"zanzibar", platform.settings["token"][4:].encode()) if it in stored
    ] == []


def test_an_owner_that_froze_just_before_a_close_does_not_make_it(centre, platform, settings):
    (chat,), gate, frozen = centre.finished(), centre.gate, []
    base = changed(settings, session_timeout_seconds=2)
    ebbtide = centre.configure(kind=OnKafka, base=base, actions=["close"]).ebbtide
    ebbtide.launch("serve", "--port", first_port := free_port())
    first = ebbtide.processes[0]
    wait_for(lambda: ebbtide.request("/ready", port=first_port)[0] == 200, "the owner")
    ebbtide.request("/pause", b"", port=first_port)
    ebbtide.start()
    centre.wait_until_due(chat)

    def freeze(request):
        """During its last look at the chat, which shows that nobody has written."""
        last_read = chat if platform.name == "intercom" else f"{chat}/messages"
        if request.path.endswith(f"/{last_read}") and not frozen:
            frozen.append(first.send_signal(signal.SIGSTOP))

    gate.answer = freeze
    ebbtide.request("/resume", b"")
    wait_for(lambda: frozen, "the reading before the close")
    ebbtide.request("/pause", b"")
    wait_for(lambda: ebbtide.get("/actions")["connector"]["owner"], "the takeover")
    platform.customer_writes(chat, QUESTION)
    ebbtide.conversation(chat, reply_owed=True)
    ebbtide.request("/resume", b"")
    first.send_signal(signal.SIGCONT)
    wait_for(lambda: "stands by" in str(ebbtide.request("/owner", port=first_port)), "it to stand by")
    centre.let_signals_pass()
    assert gate.deeds() == []


@pytest.mark.parametrize("platform", [pytest.param("tiledesk", marks=pytest.mark.stand_in)], indirect=True)
def test_the_standby_carries_on_with_the_queue_of_an_owner_that_is_killed_in_a_call(
    centre, platform, settings
):
    platform.limit_queue_to([centre.ben])
    base = changed(settings, session_timeout_seconds=2, default_capacity=2)
    ebbtide = centre.start(kind=OnKafka, base=base, actions=["assign"], rule={"timeout_seconds": 3600})
    owner, ebbtide.port = ebbtide.processes[-1], free_port()
    ebbtide.launch("serve", "--port", ebbtide.port)
    ebbtide.wait_until_ready()
    centre.gate.after["assign"] = owner.kill
    chats = queue_up(centre, 4)
    wait_for(lambda: len(given(centre)) == 2, "the seats to be filled")
    platform.close(chats[0])
    wait_for(lambda: len(given(centre)) == 3, "the freed seat")
    centre.let_signals_pass()
    assert given(centre) == [(it, centre.ben) for it in chats[:3]]
    assert centre.gate.deeds() == ["assign"] * 3
