"""What only `ebbtide run` has: its folder, its limits, and the time that it was down."""

import socket
import sqlite3
import time
from contextlib import ExitStack, closing

import psutil
import pytest

from ebbtide.cli.main import main
from ebbtide.engine.inputs.times import parse_time
from ebbtide.local.database import FILE_NAME, FORMAT, Database
from ebbtide.service.events import MAX_EVENTS_BYTES
from ebbtide.streams import Settings
from tests.runtime.deployments import OneProcess, answered, message
from tests.support import wait_for

SETTINGS = Settings(rule={"timeout_seconds": 600}, lateness_seconds=0, restart_grace_seconds=0)


@pytest.fixture(scope="module")
def ebbtide(tmp_path_factory):
    with OneProcess(SETTINGS, tmp_path_factory.mktemp("run")) as deployment:
        yield deployment.start()


@pytest.fixture
def refusal(capsys, monkeypatch):
    monkeypatch.setattr("ebbtide.cli.commands.run.log_as_json", lambda _: None)  # it would outlast the test
    monkeypatch.delenv("EBBTIDE_TOKEN", raising=False)

    def run(*words):
        assert main(list(map(str, words))) == 2
        return capsys.readouterr().err

    return run


@pytest.mark.slow
def test_a_second_process_on_the_folder_is_refused(ebbtide, refusal):
    assert "another `ebbtide run` is using" in refusal("run", "--data-dir", ebbtide.data, "--port", 0)
    assert ebbtide.get("/ready")["ok"]


def test_off_loopback_it_needs_a_token(tmp_path, refusal):
    assert "needs a token" in refusal("run", "--data-dir", tmp_path, "--host", "0.0.0.0")


def test_a_newer_format_or_somebody_elses_file_is_refused_and_left_as_it_is(tmp_path, refusal):
    path = tmp_path / FILE_NAME
    assert f"has no {FILE_NAME}" in refusal("publish", "--list", "--data-dir", tmp_path)
    Database(tmp_path, may_create=True).close()
    for change, cause in (
        (f"user_version = {FORMAT + 1}", "has format 2"),
        ("application_id = 0", "not a file"),
    ):
        with closing(sqlite3.connect(path)) as connection:
            connection.execute(f"PRAGMA {change}")
        before = path.read_bytes()
        assert cause in refusal("run", "--data-dir", tmp_path)
        assert path.read_bytes() == before
    path.write_bytes(b"not SQLite" * 100)
    assert "not a database" in refusal("run", "--data-dir", tmp_path)


def begin_post(ebbtide, stack, size):
    """Sends the headers and no body."""
    client = stack.enter_context(socket.create_connection(("127.0.0.1", ebbtide.port), timeout=60))
    client.sendall(b"POST /events HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % size)
    return client


def test_a_large_body_is_refused_before_it_is_sent_and_so_are_too_many_at_once(ebbtide):
    with ExitStack() as stack:
        assert b" 413 " in begin_post(ebbtide, stack, MAX_EVENTS_BYTES + 1).recv(100)
        for _ in range(256):
            begin_post(ebbtide, stack, 10)
        wait_for(lambda: ebbtide.request("/events", [])[0] == 429, "a refusal")
    wait_for(lambda: ebbtide.request("/events", [])[0] == 200, "room")
    assert ebbtide.request("/events", [0] * 50_001)[0] == 413


def test_a_record_with_no_kind_is_told_what_it_lacks(ebbtide):
    status, body = ebbtide.request("/events", {"conversation_id": "c"})
    assert (status, body["message"].startswith("kind: must be one of messages")) == (400, True)


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="only Linux limits another process")
def test_a_full_disk_refuses_events_and_loses_none(ebbtide):
    process, accepted = psutil.Process(ebbtide.processes[0].pid), 0
    limits, size = process.rlimit(psutil.RLIMIT_FSIZE), (ebbtide.data / f"{FILE_NAME}-wal").stat().st_size
    process.rlimit(psutil.RLIMIT_FSIZE, (size + 200_000, limits[1]))
    while (answer := ebbtide.request("/events", [message("full", "customer")] * 100))[0] == 200:
        accepted += 100
    assert (answer[0], answer[1]["error"]) == (507, "disk_full")
    assert "the disk is full" in str(ebbtide.request("/ready")[1]["reasons"])
    assert ebbtide.request("/signals")[0] == 200

    process.rlimit(psutil.RLIMIT_FSIZE, limits)
    ebbtide.post(message("full", "agent"))
    ebbtide.conversation("full", messages=accepted + 1)
    ebbtide.wait_until_ready()


@pytest.mark.slow
def test_after_a_restart_closes_wait_for_retries_and_reminders_do_not(tmp_path):
    with OneProcess(SETTINGS, tmp_path) as ebbtide:
        ebbtide.start("--restart-grace", "1h").post(answered("at first", 700))
        wait_for(lambda: ebbtide.kinds("at first") == ["close"], "a close with no grace")
        ebbtide.processes[0].terminate()
        assert ebbtide.processes.pop().wait() == 0

        ebbtide.start("--restart-grace", "1h")
        ebbtide.post([*answered("over", 700), *answered("retried", 700), message("waits", "customer", 690)])
        wait_for(lambda: ebbtide.kinds("waits") == ["reply_owed"], "the reminder")
        ebbtide.post(message("retried", "customer", 300))
        ebbtide.conversation("retried", messages=3)
        assert ebbtide.kinds("over") == []
        ebbtide.kill()

        launched = time.time()
        ebbtide.start("--restart-grace", "1")
        wait_for(lambda: ebbtide.kinds("over") == ["close"], "the close")
        assert parse_time(ebbtide.signals()[-1]["at"]) < launched
        assert ebbtide.kinds("retried") == []
