"""The page of real processes, connected to Tiledesk's stand-in."""

import re
import time

import pytest
from playwright.sync_api import expect

from ebbtide.cli.demo.local_kafka import free_port
from tests.connectors.centre import Centre
from tests.connectors.platforms.tiledesk import Tiledesk
from tests.runtime.deployments import OnKafka
from tests.service.dashboard.reading import fact, links, rows, tab


@pytest.fixture
def centre(tmp_path):
    with Tiledesk() as platform, Centre(platform, tmp_path) as opened:
        yield opened


def pause_a_close_and_then_explain_it(centre, page):
    expect(page.locator("#mode")).to_have_text("Live")
    page.get_by_role("button", name="Pause closing").click()
    expect(page.locator("#mode")).to_have_text("Paused")
    (finished,), (waiting,) = centre.finished(), centre.waiting()
    expect(links(page, "waiting")).to_have_text([waiting])
    expect(rows(page, "waiting")).to_contain_text([re.compile("Ana.*Reminded")])

    page.get_by_role("searchbox").fill(finished)
    sentence = page.locator("#sentence")
    expect(sentence).to_contain_text("but closing is paused")
    expect(page.locator(".story")).to_contain_text("close skipped (Ebbtide was paused)")
    assert not centre.platform.is_closed(finished)
    page.get_by_role("button", name="Resume closing").click()
    expect(sentence).to_contain_text(re.compile("Closed at .* by Ebbtide, because .*silent for 3 s"))
    assert centre.platform.is_closed(finished)
    assert finished in page.get_by_role("link", name="Open on Tiledesk").get_attribute("href")

    tab(page, "Activity")
    expect(rows(page, "actions").filter(has_text=finished)).to_contain_text(["Closed", "Close skipped"])
    tab(page, "Model")
    expect(page.locator("#workers")).to_contain_text("healthy")
    tab(page, "Results")
    expect(fact(page, "figures", "Chats closed")).to_have_text("1")


def at_noon():
    """A time zone in which no day ends during the test."""
    return {"timezone_id": f"Etc/GMT{time.gmtime().tm_hour - 12:+}"}


def test_under_run_and_its_results_outlive_a_restart(centre, visit):
    ebbtide = centre.start()
    pause_a_close_and_then_explain_it(centre, page := visit(f"http://127.0.0.1:{ebbtide.port}", **at_noon()))
    ebbtide.restart_service()
    page.reload()
    expect(fact(page, "figures", "Chats closed")).to_have_text("1")


def test_under_a_serve_that_stands_by_on_kafka(centre, visit, settings):
    ebbtide = centre.start(kind=OnKafka, base=settings)
    ebbtide.launch("serve", "--port", port := free_port())
    ebbtide.wait_until_ready(port)
    pause_a_close_and_then_explain_it(centre, visit(f"http://127.0.0.1:{port}", **at_noon()))
    assert not ebbtide.request("/actions", port=port)[1]["connector"]["owner"]
    page = visit(f"http://127.0.0.1:{ebbtide.port}/#view=results", **at_noon())
    expect(fact(page, "figures", "Chats closed")).to_have_text("1")
