import os
import subprocess
import time
import tomllib

import pytest
from aiohttp import web

from ebbtide.cli.demo.local_kafka import free_port
from ebbtide.cli.main import main
from ebbtide.offline.archive.manifest import read_archive
from ebbtide.streams import Settings, load_settings
from tests.chats import chats
from tests.connectors.centre import ANSWER, QUESTION
from tests.connectors.gate import Gate
from tests.connectors.platforms.tiledesk import Tiledesk
from tests.runtime.deployments import Deployment
from tests.support import EBBTIDE, wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def init(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(platform, *flags, url=None, token=None):
        monkeypatch.setenv("EBBTIDE_CONNECTOR__TOKEN", token or platform.settings["token"])
        code = main(["init", platform.name, "--url", url or platform.url, *flags])
        return code, " ".join("".join(capsys.readouterr()).split())

    return run


def test_init_and_then_run_need_nothing_else_and_change_nothing(centre, platform, init, tmp_path):
    (finished,), _ = centre.finished(), centre.waiting()
    code, said = init(platform, "--timeout", "1", url=centre.gate.address)
    assert code == 0, said
    assert all(it in said for it in ("Read 2 chats", "guarded timeout", "auto-close off", "shadow = false"))
    written = tomllib.loads((tmp_path / "ebbtide.toml").read_text())
    assert (written["rule"]["shadow"], written["rule"]["timeout_seconds"]) == (True, 1)
    assert written["rule"]["present_timeout_seconds"] == 1
    assert written["connector"].get("account") == platform.settings.get("account")
    assert (tmp_path / "report.html").exists()
    assert platform.settings["token"] not in str(written)
    assert init(platform) == (
        2,
        "ebbtide init: ebbtide.toml is here already; move it away, or start in another folder",
    )

    quick = {"EBBTIDE_CONNECTOR__SYNC_SECONDS": "0.5", "EBBTIDE_LATENESS_SECONDS": "0.5"}
    client = Deployment(Settings(), tmp_path / "client")
    with subprocess.Popen([*EBBTIDE, "run", "--port", str(client.port)], env=os.environ | quick) as process:
        try:
            signals = wait_for(lambda: client.wait_until_ready().signals(query="&shadow=true"))
        finally:
            process.terminate()
    assert process.returncode == 0
    assert [(it["conversation_id"], it["kind"]) for it in signals] == [(finished, "close")]
    assert centre.gate.deeds() == []
    centre.assert_nothing_is_kept_of()


def test_init_says_what_is_wrong(centre, platform, init, tmp_path):
    gate = centre.gate

    def refusal(*flags, **options):
        code, said = init(platform, *flags, **{"url": gate.address} | options)
        assert (code, platform.settings["token"] in said, os.listdir(tmp_path)) == (2, False, [])
        return said

    assert "refuses the token" in refusal(token="JWT wrong")
    assert "one line" in refusal(token="two\nlines")
    assert "like https://" in refusal(url="chat.example.com")
    assert "cannot reach" in refusal(url=f"http://127.0.0.1:{free_port()}")
    if "account" in platform.settings:
        assert f"opens: {platform.settings['account']}" in refusal("--account", "99")
    gate.answer = lambda _: web.Response(text="<html>Sign in</html>")
    assert "is not" in refusal()
    gate.answer = lambda _: web.json_response({"something": "else"})
    assert "is not" in refusal()
    with Gate(platform.url) as elsewhere:
        gate.answer = lambda request: web.Response(
            status=307, headers={"Location": elsewhere.address + request.path}
        )
        assert f"redirects to {elsewhere.address}" in refusal()
        assert elsewhere.calls == []


def test_import_carries_on_after_an_interruption_and_keeps_each_message_once(
    centre, platform, monkeypatch, capsys
):
    monkeypatch.setattr("ebbtide.connectors.history._BATCH_CHATS", 2)
    monkeypatch.setattr("ebbtide.connectors.history._TRIES", 1)
    monkeypatch.setattr("ebbtide.cli.importing._OVERLAP_SECONDS", 0)
    past, gate, archive = centre.finished(5), centre.gate, centre.folder / "archive"
    for chat in past:
        time.sleep(1.05 - time.time() % 1)  # lists go by whole seconds
        platform.close(chat)
    command = ["import", "--out", str(archive), "--config", str(centre.configure().ebbtide.config)]

    def reads_of(chat):
        return sum(it.path.endswith(f"/{chat}") for it in gate.calls)

    gate.answer = lambda _: web.Response(status=503) if reads_of(past[-1]) else None
    assert main(command) == 2
    assert "Run it again to carry on" in capsys.readouterr().err
    assert "has not finished" in read_archive(archive).notes[0]
    gate.answer = lambda _: None
    assert main(command) == main(command) == 0
    assert reads_of(past[0]) == 1

    log = read_archive(archive)
    for chat in past:
        messages, moves = (
            [it for it in table.to_pylist() if it["conversation_id"] == chat] for table in log.tables[:2]
        )
        assert [(it["sender"], it["words"]) for it in messages if it["sender"] != "system"] == [
            ("customer", 4),
            ("agent", 6),
        ]
        assert [(it["action"], it["agent_id"]) for it in moves] == [
            ("assigned", centre.ana),
            ("closed", None),
        ]
    assert log.notes == []
    centre.assert_nothing_is_kept_of()


def test_with_enough_history_init_sets_the_tuned_model(init, tmp_path):
    with Tiledesk() as platform:
        names, ana = {}, platform.agents[0]
        for it in (messages := chats(700, seed=3)):
            platform.ago = messages[-1].timestamp - it.timestamp + 86_400
            if it.conversation_id not in names:
                names[it.conversation_id] = platform.open_chat(QUESTION)
            elif it.sender == "customer":
                platform.customer_writes(names[it.conversation_id], QUESTION)
            else:
                platform.agent_writes(names[it.conversation_id], ana, ANSWER)
        code, said = init(platform, "--since", "3650d")
    assert code == 0, said
    settings = load_settings(tmp_path / "ebbtide.toml")
    assert (settings.rule.shadow, settings.model.closure["risk"]) == (True, 0.1), said
    page = (tmp_path / "report.html").read_text()
    assert ("<code>ebbtide run</code>" in page, "Kafka connection" in page) == (True, False)
