"""The manual against the product: its links, its commands, its settings and its tutorials."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from ebbtide.cli.demo.local_kafka import free_port
from ebbtide.cli.main import COMMANDS, _parser
from ebbtide.engine.closure.rule import Rule
from ebbtide.streams.settings import Settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^```.*?\n(.*?)^```", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(page):
    lines = "".join(FENCED.findall(page.read_text())).replace("\\\n", " ")
    found = re.findall(r"^(?:\$ |[\d* ]+ )?ebbtide ([\w-]+(?: .*)?)$", lines, re.MULTILINE)
    return [
        shlex.split(re.split(" [>&]", line)[0], comments=True)
        for line in found
        if line.split()[0] in COMMANDS
    ]


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_command_is_shown_and_parses():
    shown = [words for page in PAGES for words in commands(page)]
    for words in shown:
        assert _parser(words[0]).parse_args(words).command == words[0]
    assert set(COMMANDS) - {words[0] for words in shown} == {"demo"}  # shown as `make demo`


def test_every_setting_is_described():
    text = (ROOT / "docs/settings.md").read_text()
    names = [*Settings.model_fields, *Rule.model_fields]
    assert [name for name in names if not re.search(rf"`\[*{name}\]*`", text)] == []


def follow_tutorial(name, folder, environment=None, replacements=None):
    """Runs the page's `sh` blocks as one script, and returns what they print."""
    script = "".join(re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs" / name).read_text(), re.M | re.S))
    for shown, used in (replacements or {}).items():
        script = script.replace(shown, used)
    (folder / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with subprocess.Popen(
        ["bash", "-e", "-c", "trap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n" + script],
        cwd=folder,
        env=os.environ | {"PATH": path, "no_proxy": "127.0.0.1"} | (environment or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as shell:
        try:
            printed = shell.communicate()[0]
        finally:
            shell.terminate()
    assert shell.returncode == 0, printed
    return printed


@pytest.mark.timeout(900)  # the first run compiles the kernels
def test_the_live_tutorial_goes_from_shadow_mode_to_closes_with_a_holdout(settings, topics, tmp_path):
    environment = {"EBBTIDE_BOOTSTRAP": settings.bootstrap, "EBBTIDE_PREFIX": settings.prefix}
    printed = follow_tutorial("tutorial-live.md", tmp_path, environment, {"9400": str(free_port())})

    assert printed.count("20 chats were closed by the platform's timeout") == 2
    shadow_run, live_run = printed.split("closed by the platform's timeout")[1:]
    assert " on closures" not in shadow_run
    closed = {kind: int(n) for n, kind in re.findall(r"(\d+) chats were closed by Ebbtide's (\w+)", live_run)}
    assert closed["close"] + closed["expired"] == 20

    def chats(topic, kind):
        return {signal["conversation_id"] for signal in topics.read(topic) if signal["kind"] == kind}

    withheld = chats("shadow-closures", "close")
    assert len(withheld) >= 20 + closed["expired"]
    assert chats("closures", "expired") <= withheld
    assert not chats("closures", "close") & withheld
    assert "The gain" not in live_run
    assert re.search(rf"too few.+?\b{closed['expired']} chat", live_run, re.S), live_run


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_the_page_on_one_process_goes_from_posted_events_to_a_close(tmp_path):
    printed = follow_tutorial("run.md", tmp_path, replacements={"8080": str(free_port())})

    assert '"accepted": 3' in printed
    assert re.search(r'"conversation_id":"c1".*"kind":"close".*"phase": "open"', printed)


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_the_export_tutorial_reaches_a_decision_that_holds_on_later_conversations(tmp_path):
    printed = follow_tutorial("tutorial-export.md", tmp_path)

    assert " 0 refused" in printed
    shown = re.search(r"```text\n(.*?)```", (ROOT / "docs/tutorial-export.md").read_text(), re.S)[1]
    for line in filter(None, shown.splitlines()):
        assert re.sub(r"[\d. ]+", "", line) in re.sub(r"[\d. ]+", "", printed)
    minutes, risk = re.search(r"of 1,000 .+?([\d.]+) min.+?([\d.]+)%", printed, re.S).groups()
    assert float(risk) == pytest.approx(2, abs=1)
    assert float(minutes) < 90
    assert '"conversation_id"' in printed.splitlines()[-1]
