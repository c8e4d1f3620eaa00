"""The analyst's view, in Chromium."""

import math
import re

from playwright.sync_api import expect

from ebbtide.engine.inputs.times import parse_time
from tests.service.dashboard.reading import fact, links
from tests.service.dashboard.scene import Scene


def test_a_conversation_from_its_countdown_to_its_signal_and_the_dial(open_site, visit):
    site = open_site()
    (scene := site.scene).open("c1", "ana")
    closes_at = parse_time(scene.sent[-1].record["conversations"][0]["closes_at"])
    scene.wait(closes_at - 89.5 - scene.now)
    page = visit(f"{site.url}/#view=model")
    expect(page.locator("#conversations .countdown")).to_have_text("1 min 30 s")
    expect(page.locator("#workers")).to_contain_text("healthy")

    def height(selector):
        return float(page.locator(f"#rate {selector}").get_attribute("cy"))

    pool = scene.engine.pool("default")
    masses = pool.deadlines.masses(pool.conversations["c1"], scene.now)
    rate = masses @ scene.engine.settings.model.betas
    expect(fact(page, "conversation", "Rate")).to_have_text(f"{rate:.2f} / h")
    expect(fact(page, "conversation", "P(over)")).to_have_text(f"{math.exp(-sum(masses)):.1%}")
    assert height(".present") < height(".crossing")
    links(page, "conversations").click()

    scene.wait(600)
    expect(fact(page, "risk", "Promised")).to_have_text("10.0%")
    expect(fact(page, "risk", "Realised")).to_have_text("0.0%")
    expect(page.locator("#rate .signal")).to_be_attached()
    assert height(".signal") == height(".crossing") < height(".present")

    scene.write("c1", "customer")
    scene.wait(20)
    scene.close("c1")
    scene.wait(20)
    expect(fact(page, "risk", "Realised")).to_have_text("100.0%")
    expect(page.get_by_role("alert")).to_contain_text("More chats come back than you allowed")
    expect(page.locator("#dial .hand")).to_have_count(2)
    expect(page.locator("#drift")).to_have_text("No alarm")


def test_a_conversation_first_seen_at_its_signal_is_traced_back_to_its_message(open_site, visit):
    site, unseen = open_site(), Scene(lambda *_: None)
    unseen.open("c1", "ana")
    unseen.wait(3600)
    site.scene.now = unseen.now
    site.consume("scores", [it.record for it in unseen.sent if it.topic == "scores"][-1])
    page = visit(f"{site.url}/#view=model")
    expect(page.locator("#rate .crossing")).to_be_visible()
    traced, message, crossing = (
        page.locator(f"#rate {part}").evaluate("it => { const { x, y } = it.getBBox(); return { x, y } }")
        for part in (".traced", ".message", ".crossing")
    )
    assert traced["x"] == message["x"] < crossing["x"]
    assert traced["y"] < crossing["y"]


def test_a_closed_centre_pauses_the_countdown_and_the_risk_has_its_basis(open_site, visit):
    site = open_site(hours={"timezone": "Asia/Tokyo", "open": {"wed": ["07:00-08:00"]}})  # it is 07:13 there
    (scene := site.scene).open("c1", "ana", "customer")
    scene.wait(4200)
    scene.write("c1", "agent")
    risk = {"promised": 0.02, "realised": 0.01, "signals": 100, "premature": 1, "risk_basis": "added"}
    site.consume("residuals", {"kind": "fit", "at": scene.now, "risk": risk})
    page = visit(f"{site.url}/#view=model")
    expect(page.locator("#conversation-facts")).to_contain_text("paused while closed")
    expect(fact(page, "risk", "Basis")).to_have_text("added")
    expect(page.locator("#risk-note")).to_contain_text(re.compile("1 of 100.*only the risk added"))
