"""The page, in Chromium."""

import math
import re

import pytest
from playwright.sync_api import expect

from ebbtide.engine.inputs.times import iso, parse_time
from tests.routing_records import score, status
from tests.service.dashboard.scene import Scene, Site

PHONE = {"viewport": {"width": 340, "height": 700}, "is_mobile": True, "has_touch": True}


@pytest.fixture
def open_site():
    sites = []

    def start(*arguments, **settings):
        sites.append(Site(*arguments, **settings))
        return sites[-1]

    yield start
    for site in sites:
        site.close()


def names(page, table):
    return page.locator(f"#{table} tbody button")


def fact(page, card, name):
    return page.locator(f"#{card} dt:text-is('{name}') + dd")


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def test_a_conversation_from_an_empty_page_to_its_signal_and_the_dial(open_site, visit):
    site = open_site()
    page, scene = visit(site.url), site.scene
    expect(page.get_by_role("heading", name="Waiting for a worker")).to_be_visible()
    scene.wait(0)
    expect(page.get_by_role("heading", name="Waiting for events")).to_be_visible()
    expect(page.locator("#workers")).to_contain_text("healthy")

    scene.online("ana", "bo")
    scene.open("c1", "ana")
    expect(page.locator("#link")).to_have_text("Live")
    expect(page.locator("#agents tbody tr")).to_contain_text(["1 / 5", "0 / 5"])
    closes_at = parse_time(scene.sent[-1].record["conversations"][0]["closes_at"])
    scene.wait(closes_at - 89.5 - scene.now)
    expect(page.locator("#conversations .countdown")).to_have_text("1 min 30 s")

    def height(selector):
        return float(page.locator(f"#rate {selector}").get_attribute("cy"))

    pool = scene.engine.pool("default")
    masses = pool.deadlines.masses(pool.conversations["c1"], scene.now)
    rate = masses @ scene.engine.settings.model.betas
    expect(fact(page, "conversation", "Rate")).to_have_text(f"{rate:.2f} / h")
    expect(fact(page, "conversation", "P(over)")).to_have_text(f"{math.exp(-sum(masses)):.1%}")
    assert height(".present") < height(".crossing")
    names(page, "conversations").click()

    scene.wait(600)
    expect(page.locator("#signals tbody tr")).to_contain_text(re.compile(r"c1closeana90\.0%.*8 min ago"))
    assert height(".signal") == height(".crossing") < height(".present")
    expect(fact(page, "risk", "Promised")).to_have_text("10.0%")
    expect(fact(page, "risk", "Realised")).to_have_text("0.0%")

    scene.write("c1", "customer")
    scene.wait(20)
    scene.close("c1")
    scene.wait(20)
    expect(page.locator("#signals .kind .badge")).to_have_text(["revoked", "close"])
    expect(fact(page, "risk", "Realised")).to_have_text("100.0%")
    expect(page.get_by_role("alert")).to_contain_text("Risk above the promise")
    expect(page.locator("#conversations")).to_contain_text("No conversation is open")
    expect(page.locator("#dial .hand")).to_have_count(2)
    expect(page.locator("#drift")).to_have_text("No alarm")


def test_it_says_what_is_wrong_and_recovers(open_site, visit):
    site = open_site()
    site.scene.open("c1", "ana")
    page = visit(site.url)
    alert, fit = page.get_by_role("alert"), {"kind": "fit", "queue": "sales", "at": site.scene.now}
    expect(page.locator("#link")).to_have_text("Live")
    expect(alert).to_be_empty()

    site.consume("residuals", fit | {"alarm": True})
    site.consume("status", status(site.scene.now, pools={"default": {"held": True}}))
    expect(alert).to_contain_text(re.compile("gone silent.*Drift alarm.*Queue: sales"))
    site.scene.now += 60
    expect(alert).to_contain_text("A worker is not reporting")
    expect(page.locator("#link")).to_have_text("Stale")

    site.stop()
    expect(alert).to_contain_text("The service does not answer")
    expect(page.locator("#link")).to_have_text("Disconnected")
    expect(names(page, "agents")).to_have_text(["ana"])
    site.start()
    site.scene.online("bo")
    expect(names(page, "agents")).to_have_text(["bo"])
    expect(alert).to_be_empty()


def test_it_shows_opening_hours_waiting_customers_and_the_basis_of_the_risk(open_site, visit):
    hours = {"timezone": "Asia/Tokyo", "open": {"wed": ["07:00-08:00"]}}  # the scene opens at 07:13 there
    site = open_site(hours=hours)
    page, scene = visit(site.url, **PHONE), site.scene
    scene.open("c1", "ana", "customer")
    scene.write("c2", "customer")
    scene.wait(600)
    expect(page.locator("#hours")).to_contain_text(re.compile(r"Open until Wed.* 08:00 \(Asia/Tokyo\)"))
    expect(fact(page, "totals", "Customers waiting")).to_have_text("2")
    expect(page.locator("#totals")).to_contain_text("longest 10 min; 1 unassigned")
    expect(page.locator("#conversations tbody")).to_contain_text("waiting 10 min")
    scene.wait(3600)
    expect(page.locator("#hours")).to_contain_text(re.compile("Closed until Wed.* 22 Nov.* 07:00"))
    scene.write("c1", "agent")
    expect(page.locator("#conversation-facts")).to_contain_text("paused while closed")
    risk = {"promised": 0.02, "realised": 0.01, "signals": 100, "premature": 1, "risk_basis": "added"}
    site.consume("residuals", {"kind": "fit", "at": scene.now, "risk": risk})
    expect(fact(page, "risk", "Basis")).to_have_text("added")
    expect(page.locator("#totals")).to_contain_text("2.0% promised, as added risk")
    assert fits_the_screen(page)


def test_a_conversation_first_seen_at_its_signal_is_traced_back_to_its_message(open_site, visit):
    site, unseen = open_site(), Scene(lambda *_: None)
    unseen.open("c1", "ana")
    unseen.wait(3600)
    site.scene.now = unseen.now
    site.consume("scores", [it.record for it in unseen.sent if it.topic == "scores"][-1])
    page = visit(site.url)
    expect(page.locator("#rate .crossing")).to_be_visible()
    traced, message, crossing = (
        page.locator(f"#rate {part}").evaluate("it => { const { x, y } = it.getBBox(); return { x, y } }")
        for part in (".traced", ".message", ".crossing")
    )
    assert traced["x"] == message["x"] < crossing["x"]
    assert traced["y"] < crossing["y"]


def test_a_thousand_agents_by_keyboard_alone(open_site, visit):
    site = open_site()
    for number in range(1000):
        site.consume("scores", score(f"a{number}", 3, messages=number))
    page = visit(site.url)
    press, focused = page.keyboard.press, page.locator(":focus")
    expect(page.locator("#agents footer")).to_contain_text("1–8 of 1,000")
    assert page.locator("*").count() < 1000

    page.evaluate("performance.now = () => 0")  # however slow the machine, no hold runs out
    press("/")
    page.keyboard.type("a77")
    expect(page.locator("#agents footer span")).to_have_text("1–8 of 11")  # and not 111, for "a7"
    for _ in range(7):  # pause; the conversations' filter, table and two turns; the agents' order and table
        press("Tab")
    expect(focused).to_have_text("a779")
    press("ArrowDown")
    site.consume("scores", score("a770", 3, messages=5000, version=2))
    expect(page.locator("#totals")).to_contain_text("503,730")
    expect(names(page, "agents").nth(1)).to_be_focused()  # rows keep their places while one is aimed at
    press("Enter")
    expect(names(page, "conversations")).to_have_text(["a778-0", "a778-1", "a778-2"])
    expect(names(page, "agents").first).to_have_text("a770")
    expect(focused).to_have_text("a778")

    for key in ("Tab", "Tab", "Enter"):
        press(key)
    expect(names(page, "agents")).to_have_text(["a772", "a771", "a77"])
    page.reload()
    expect(names(page, "conversations")).to_have_text(["a778-0", "a778-1", "a778-2"])


def test_any_id_is_shown_as_text_and_fits_a_phone(open_site, visit):
    site = open_site()
    markup, long = '<img src=x onerror="document.title=1">&amp; #?%', "長" * 256
    site.scene.open(markup, long, pool=markup, queue=long)
    site.scene.open(long, markup, pool=markup, queue=markup)
    site.scene.wait(3 * 3600)
    pools = {markup: {"conversations": 2}}
    site.consume("status", status(site.scene.now, worker=markup, pools=pools))
    odd = {"id": "s", "pool": markup, "conversation_id": 7, "kind": markup, "at": iso(site.scene.now)}
    site.consume("closures", odd)
    page = visit(site.url, **PHONE)
    expect(names(page, "conversations")).to_have_text([long, markup])
    for index, name in enumerate([long, markup]):
        names(page, "conversations").nth(index).tap()
        expect(page.locator("#conversation-id")).to_have_text(name)
        expect(page.locator("#rate svg")).to_be_in_viewport()
        assert fits_the_screen(page)
    page.locator("#agents").get_by_role("button", name=long).tap()
    expect(names(page, "conversations")).to_have_text([markup])
    expect(page.locator("#pool")).to_have_value(markup)
    expect(page.locator("#workers")).to_contain_text(markup)
    assert (page.title(), page.locator("main img").count(), fits_the_screen(page)) == ("Ebbtide", 0, True)


def test_it_works_behind_the_token(open_site, visit):
    site = open_site("sesame")
    site.scene.online("ana")
    page = visit(f"{site.url}/?token=sesame")
    expect(names(page, "agents")).to_have_text(["ana"])
    assert "sesame" not in page.url
    refused = page.request.get(f"{site.url}/dashboard/state?rows=101")
    assert (refused.status, "rows" in refused.json()["message"]) == (400, True)

    page.get_by_role("button", name="Pause").click()
    expect(page.locator("#link")).to_have_text("Paused")
    page.context.clear_cookies()
    for path in ("/", "/dashboard/page.js", "/dashboard/state"):
        assert page.request.get(site.url + path).status == 401
    page.get_by_role("button", name="Resume").click()
    expect(page.get_by_role("alert")).to_contain_text("Signed out")
