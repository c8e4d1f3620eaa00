"""The report as a team lead meets it: on a desktop, on a phone, by keyboard and on paper."""

import json
import re

import pytest
from playwright.sync_api import expect

import ebbtide
from ebbtide.models import BUILT_IN, load_model
from ebbtide.offline.traffic import simulate_centre

MARKUP = "<img src=x onerror=alert(1)><b>" + "long" * 12
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 375, "height": 700}
each_width = pytest.mark.parametrize("viewport", [DESKTOP, PHONE], ids=["desktop", "phone"])


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """Markup is in the title, and in every queue, chat and agent."""
    rows = simulate_centre(BUILT_IN["paper-bhp"], 900, seed=1).messages.to_pylist()
    folder = tmp_path_factory.mktemp("report")
    with (folder / "log.jsonl").open("w") as log:
        for it in rows:
            marked = {name: f"{MARKUP}{it[name]}" for name in ("conversation_id", "agent_id") if it[name]}
            queue = f"{MARKUP}{len(it['conversation_id']) % 2}"
            plain = {"timestamp": it["timestamp"], "sender": it["sender"], "queue": queue}
            print(json.dumps(plain | marked), file=log)
    flags = {"risk": 0.1, "present_timeout": "2h", "terms": 1, "by": "queue", "title": MARKUP}
    ebbtide.report(folder / "log.jsonl", out=folder / "report.html", **flags)
    return (folder / "report.html").as_uri()


@each_width
def test_the_decision_comes_first_and_nothing_spills_sideways(url, visit, viewport):
    page = visit(url, viewport=viewport)
    expect(page.locator("h1")).to_be_in_viewport(ratio=1)
    tiles = page.locator(".figures > div")
    expect(tiles.locator("dt")).to_have_text(["The gain", "Agents saved", "The cost", "How sure"])
    expect(tiles.nth(3 if viewport is DESKTOP else 0).locator("strong")).to_be_in_viewport()
    for summary in page.locator("summary").all():
        summary.click()
    assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
    expect(page.locator(".kicker")).to_contain_text(MARKUP)
    expect(page.get_by_role("rowheader", name=f"{MARKUP}1")).to_be_visible()
    assert page.locator("b, img[src=x]").count() == 0


@each_width
def test_the_keyboard_reaches_the_sections_the_files_and_the_method(url, visit, viewport):
    page = visit(url, viewport=viewport)

    def tab_to(text):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.textContent") == text:
                return page.keyboard.press("Enter")
        pytest.fail(f"Tab never reached {text!r}")

    tab_to("Going live")
    with page.expect_download() as download:
        tab_to("report.model.json")
    assert load_model(download.value.path()).form
    tab_to("How well it fits")
    expect(page.locator("#fit table").first).to_be_visible()


def test_on_paper_the_decision_fills_one_page_and_the_links_are_gone(url, visit):
    page = visit(url, viewport={"width": 700, "height": 1000})  # A4, less its margins
    page.emulate_media(media="print")
    expect(page.locator("nav")).to_be_hidden()
    assert page.locator("#recommendation").bounding_box()["height"] < 1000
    assert 2 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 8
