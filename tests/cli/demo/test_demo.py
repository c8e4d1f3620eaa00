"""`ebbtide demo` and `ebbtide serve`, from outside."""

import os
import re
import shutil
import signal
import socket
import subprocess
from itertools import pairwise

import psutil
import pytest
from playwright.sync_api import expect

from ebbtide.cli.demo import traffic as demo_traffic
from ebbtide.cli.main import main
from ebbtide.engine.events import Assignment
from tests.routing_records import NOW, score
from tests.support import EBBTIDE, PATIENCE_SECONDS, wait_for

pytestmark = pytest.mark.slow


class Demo:
    def __init__(self, folder, command, env):
        self.log, self.scratch = folder / "log", folder / "tmp"
        self.scratch.mkdir()
        with self.log.open("wb") as log:
            env = os.environ | {"TMPDIR": str(self.scratch), "PYTHONUNBUFFERED": ""} | env
            self.process = psutil.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)

    def said(self, pattern):
        def find():
            ended, text = self.process.poll() is not None, self.log.read_text()
            found = re.search(pattern, text)
            assert found or not ended, text
            return found

        return wait_for(find, f"the demo to say {pattern}", 2 * PATIENCE_SECONDS)

    def address(self):
        return self.said(r"Dashboard: (\S+)")[1]


@pytest.fixture
def start(tmp_path):
    demos = []

    def start_demo(*flags, command=(*EBBTIDE, "demo"), **env):
        demos.append(Demo(tmp_path, [*command, *flags], env))
        return demos[-1]

    yield start_demo
    for demo in demos:
        if demo.process.poll() is None:
            demo.process.terminate()
            demo.process.wait(PATIENCE_SECONDS)


def have_ended(processes):
    def is_alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(is_alive, processes))


def expect_a_full_page(page):
    for table in ("team", "quiet"):
        expect(page.locator(f"#{table} tbody tr")).to_have_count(8)
    expect(page.locator("#team .name")).to_have_count(8)
    page.locator("#quiet tbody a").first.click()
    expect(page.locator(".story li").first).to_be_visible()
    for view, parts in {
        "Results": ["#figures .figure"],
        "Activity": ["#decisions tbody tr"],
        "Model": ["#rate .ahead", "#risk-plot .rate", "#dial .wedge", "#workers .good"],
    }.items():
        page.get_by_role("navigation", name="Views").get_by_role("link", name=view).click()
        for part in parts:
            expect(page.locator(part).first).to_be_attached()


def test_on_a_given_broker_it_runs_a_worker_and_removes_only_its_own_topics(start, settings, topics, visit):
    topics.create("messages")
    demo = start("--port", "0", EBBTIDE_BOOTSTRAP=settings.bootstrap, EBBTIDE_PREFIX=settings.prefix)
    prefix = demo.said(r"on the topics (\S+)\*")[1]

    def own_topics():
        return [name for name in topics.admin.list_topics(timeout=60).topics if name.startswith(prefix)]

    expect_a_full_page(visit(demo.address()))
    demo.said(r"signal +close +c1-\d+ .* p_done 0\.9")
    demo.said(r"score +agent a\d+ +load \d/8")
    children = demo.process.children(recursive=True)
    assert any("worker" in child.cmdline() for child in children)
    assert f"{prefix}closures" in own_topics()

    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):  # the later ones must not cut it short
        demo.process.send_signal(number)
    assert demo.process.wait(PATIENCE_SECONDS) == 0
    assert demo.log.read_text().endswith("Stopped, and cleaned up\n")
    assert have_ended(children)
    wait_for(lambda: not own_topics(), "the demo's topics to go")
    assert (list(demo.scratch.iterdir()), topics.read("messages")) == ([], [])


def test_serve_shows_the_same_page_from_the_topics(start, settings, topics, visit):
    topics.send("scores", [score("ana", 2)])
    topics.send("shadow-closures", [{"id": "s", "conversation_id": "ana-0", "kind": "close", "at": NOW}])
    kafka = "--bootstrap", settings.bootstrap, "--prefix", settings.prefix
    page = visit(start(*kafka, "--port", "0", command=(*EBBTIDE, "serve")).said(r"Serving on (\S+)")[1])
    expect(page.locator("#team tbody tr")).to_contain_text([re.compile("ana.*2 of 4")])
    page.get_by_role("link", name="Activity").click()
    expect(page.locator("#decisions .badge")).to_have_text(["Would close"])
    expect(page.get_by_role("alert")).to_contain_text("A worker is not reporting")


@pytest.mark.timeout(4 * PATIENCE_SECONDS)  # on a clean checkout it also compiles
def test_with_no_kafka_and_a_taken_port_it_says_so_and_still_shows_the_page(start, tmp_path, visit):
    nothing = {"PATH": str(tmp_path), "JAVA_HOME": "", "DOCKER_HOST": f"unix://{tmp_path}/no.sock"}
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        demo = start("--port", str(port), **nothing)
        demo.said(rf"(?s)No Kafka.*Java is not installed.*in process.*signal .*Port {port} is not free")
    page = visit(demo.address())
    expect_a_full_page(page)

    def risk_of_many():  # its simulated past is a backlog, which does not count
        risk = page.request.get(f"{demo.address()}dashboard/state").json()["fit"]["risk"]
        return risk["signals"] > 300 and risk

    risk = wait_for(risk_of_many, "300 signals, at two a second", 2 * PATIENCE_SECONDS)
    assert risk["interval"][0] < 0.1 < risk["interval"][1]
    demo.process.send_signal(signal.SIGINT)
    assert demo.process.wait(PATIENCE_SECONDS) == 0


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_under_make_it_ends_when_make_does(start, tmp_path):
    (tmp_path / "Makefile").write_text(f"demo:\n\t'{EBBTIDE[0]}' -m ebbtide.cli demo --in-process --port 0\n")
    demo = start(command=["make", "demo"])
    demo.said("Running the same engine")
    children = demo.process.children(recursive=True)
    demo.process.kill()
    wait_for(lambda: have_ended(children), "the demo to end")
    assert demo.log.read_text().endswith("Stopped, and cleaned up\n")


def test_it_stops_by_itself():
    command = [*EBBTIDE, "demo", "--in-process", "--port", "0", "--seconds", "0.5"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE_SECONDS)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(r"(?s)signal .*Dashboard: http://127\.0\.0\.1.*Stopped", done.stdout)


@pytest.mark.parametrize("flag", ["--port=70000", "--seconds=-1", "--seconds=nan", "--bootstrap=nowhere"])
def test_bad_flags_are_refused_before_anything_starts(flag, capsys):
    assert main(["demo", flag]) == 2
    output = capsys.readouterr()
    assert (output.out, flag[2:].partition("=")[0] in output.err) == ("", True)


def test_traffic_goes_on_in_time_order_with_new_conversations(monkeypatch):
    monkeypatch.setattr(demo_traffic, "_ROUND_CONVERSATIONS", 20)
    events, opened = [], []
    for event in demo_traffic.endless_traffic():
        events.append(event)
        if isinstance(event, Assignment) and event.action == "assigned":
            opened.append(event.conversation_id)
        if len(opened) == 50:
            break
    assert len(set(opened)) == 50
    assert all(earlier.timestamp <= later.timestamp for earlier, later in pairwise(events))
