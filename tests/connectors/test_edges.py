"""What only one platform does, or needs no platform at all."""

import asyncio
import hmac
import json
import time
from contextlib import aclosing

import pytest
from aiohttp import web

from ebbtide.cli.main import main
from ebbtide.connectors.adapters import platform_of
from ebbtide.connectors.client import NotFound
from ebbtide.runtime.backend import BadWebhook
from ebbtide.runtime.connector_settings import ConnectorSettings
from ebbtide.runtime.fetched import FetchedRecord
from ebbtide.runtime.intake import dead_letter
from tests.connectors.centre import ANSWER, QUESTION, Centre
from tests.connectors.gate import Gate
from tests.connectors.platforms.chatwoot import Chatwoot
from tests.connectors.platforms.intercom import Intercom
from tests.connectors.platforms.tiledesk import Tiledesk
from tests.support import wait_for


def adapter(name, url="http://127.0.0.1:1", **settings):
    return platform_of(ConnectorSettings(platform=name, url=url, **{"account": "7", "token": "t"} | settings))


def calling(platform, method, *arguments):
    async def call():
        async with aclosing(platform.client):
            return await getattr(platform, method)(*arguments)

    return asyncio.run(call())


@pytest.mark.parametrize("name", ["tiledesk", "chatwoot", "intercom"])
@pytest.mark.parametrize(("chat", "sent"), [("../a b?c#d", "%2E%2E%2Fa%20b%3Fc%23d"), ("..", "%2E%2E")])
def test_an_id_stays_one_step_of_the_path(name, chat, sent):
    with Gate(None) as gate:
        gate.answer = lambda _: web.Response(status=404)
        with pytest.raises(NotFound, match="/ID/"):
            calling(adapter(name, gate.address), "close", chat)
    assert gate.calls[0].path.split("/")[-2] == sent


@pytest.mark.parametrize("stand_in", [Tiledesk, Chatwoot, Intercom])
def test_lists_and_long_chats_are_read_to_their_end_though_some_calls_fail(stand_in):
    with stand_in() as platform, Gate(platform.url) as flaky:
        flaky.answer = lambda _: web.Response(status=502) if len(flaky.calls) % 7 == 0 else None
        platform.ago = 3 * 86_400
        old = [platform.open_chat(QUESTION) for _ in range(30)]
        platform.ago = 7200
        recent = [platform.open_chat(QUESTION) for _ in range(320)]
        for _ in range(70):
            platform.customer_writes(recent[0], ANSWER)
        platform.close(recent[-1])

        def ask(*call):
            return calling(platform_of(ConnectorSettings(url=flaky.address, **platform.settings)), *call)

        assert ask("open_chats").keys() == {*old, *recent[:-1]}
        assert ask("changed_since", time.time() - 86_400).keys() == set(recent)
        assert ask("changed_since", time.time() - 600) == {}
        assert json.dumps(ask("read", recent[0], 0).record).count("zanzibar") == 70


def test_a_signature_that_is_stale_or_of_another_body_is_refused():
    def chatwoot(age, signed=b"{}"):
        sent_at = str(int(time.time() - age))
        signature = hmac.new(b"key", sent_at.encode() + b"." + signed, "sha256").hexdigest()
        headers = {"X-Chatwoot-Timestamp": sent_at, "X-Chatwoot-Signature": f"sha256={signature}"}
        adapter("chatwoot", webhook_secret="key").check_webhook(headers, b"{}")

    def intercom(age, key=b"key", secret="key"):
        body = json.dumps({"created_at": time.time() - age}).encode()
        headers = {"X-Hub-Signature": f"sha1={hmac.new(key, body, 'sha1').hexdigest()}"}
        adapter("intercom", webhook_secret=secret).check_webhook(headers, body)

    chatwoot(10)
    intercom(3600)
    for check, *arguments in [
        (chatwoot, 600),
        (chatwoot, 0, b"[]"),
        (intercom, 86_400),
        (intercom, 0, b"", ""),
    ]:
        with pytest.raises(BadWebhook):
            check(*arguments)


def test_a_dead_letter_keeps_no_token_of_tiledesks():
    body = b'{"hook": {"secret":"s3cret"}, "payload": {}, "token": "eyJ.working"}'
    letter = json.loads(dead_letter(FetchedRecord("t", 0, 0, 0, None, body), "cause", 10**6))
    assert json.loads(letter["value"]) == {"hook": {"secret": ""}, "payload": {}, "token": ""}


def test_a_public_webhook_address_needs_the_token(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ebbtide.toml").write_text('connector.webhook_url = "https://ebbtide.example.com/webhook"')
    assert main(["run"]) == 2
    assert "makes every route public" in capsys.readouterr().err


@pytest.mark.slow
def test_only_the_webhook_is_open_and_no_other_site_can_pause(tmp_path, monkeypatch):
    monkeypatch.setenv("EBBTIDE_TOKEN", "ours")
    with Tiledesk() as platform, Centre(platform, tmp_path) as centre:
        ebbtide, ours = centre.start(webhooks=True), {"Authorization": "Bearer ours"}
        for path, body in (("/pause", b""), ("/resume", b""), ("/events", b"[]"), ("/actions", None)):
            assert ebbtide.request(path, body)[0] == 401
            assert ebbtide.request(path, body, ours | {"Origin": "https://other.example"})[0] == 403
        assert not ebbtide.request("/actions", headers=ours)[1]["paused"]
        platform.open_chat(QUESTION)
        headers, body = wait_for(lambda: centre.gate.webhooks)[0]
        assert ebbtide.request("/webhook", body, headers | {"Host": "ebbtide.example.com"})[0] == 200


@pytest.mark.slow
def test_stale_deleted_unstarted_and_unreadable_chats_hold_up_no_other(tmp_path):
    with Tiledesk() as platform, Centre(platform, tmp_path) as centre:
        platform.ago = 40 * 86_400
        (stale,), (forgotten,) = centre.finished(), centre.waiting()
        platform.ago = 0
        (broken,), (deleted,), unstarted = centre.finished(), centre.waiting(), platform.open_widget()
        centre.gate.answer = lambda request: web.Response(status=500) if broken in request.path else None
        ebbtide = centre.start(webhooks=True)
        platform.open_widget()
        ebbtide.conversation(deleted)
        platform.delete(deleted)
        centre.ends_with(closed=[stale], waiting=[forgotten])
        ebbtide.conversation(deleted, phase="closed")
        assert (ebbtide.request(f"/conversations/{unstarted}")[0], centre.gate.deeds().count("close")) == (
            404,
            1,
        )
        assert {it["conversation_id"] for it in ebbtide.signals()} <= {stale, forgotten, deleted}
        assert ebbtide.metric("ebbtide_connector_unread") == 1
        centre.gate.answer = lambda _: None
        centre.ends_with(closed=[broken])


@pytest.mark.slow
@pytest.mark.parametrize("stand_in", [Chatwoot, Intercom])
def test_a_snoozed_chat_is_left_until_it_wakes_and_a_failed_reply_is_no_answer(stand_in, tmp_path):
    with stand_in() as platform, Centre(platform, tmp_path) as centre:
        (snoozed,), failed = centre.finished(), centre.finished(stand_in is Chatwoot)
        platform.snooze(snoozed)
        ebbtide = centre.start(rule={"timeout_seconds": 3600})
        ebbtide.conversation(snoozed, phase="snoozed")
        for chat in failed:
            platform.fail_last_reply(chat)
        centre.start()
        centre.let_signals_pass()
        assert not platform.is_closed(snoozed)
        platform.wake(snoozed)
        centre.ends_with(closed=[snoozed], waiting=failed)


@pytest.mark.slow
def test_a_platform_whose_clock_is_slow_has_no_chat_closed_early(tmp_path):
    with Tiledesk() as platform, Centre(platform, tmp_path) as centre:
        platform.ago = centre.gate.clock_lag = 600
        (chat,), ebbtide = centre.finished(), centre.configure(rule={"timeout_seconds": 300}).ebbtide
        ebbtide.launch_run()
        ebbtide.conversation(chat, messages=2)
        time.sleep(4)
        assert (ebbtide.signals(), platform.is_closed(chat)) == ([], False)
        assert "clock is behind" in ebbtide.request("/ready")[1]["reasons"][0]
