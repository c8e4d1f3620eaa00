"""The team lead's views, in Chromium. The scene's clock starts at 22:13:20 UTC."""

import re
from urllib.parse import quote

from playwright.sync_api import expect

from ebbtide.engine.events import Assignment, Presence
from ebbtide.engine.inputs.times import iso
from ebbtide.models.model import BUILT_IN, parse_model
from ebbtide.runtime.backend import Unavailable
from tests.routing_records import score, status
from tests.service.dashboard.reading import (
    MARKUP,
    PHONE,
    assert_fits_and_runs_no_markup,
    fact,
    go,
    links,
    rows,
    tab,
)
from tests.service.dashboard.scene import FakeConnector, OtherSite

RULE = {"timeout_seconds": 600, "reply_within_seconds": 120}
UNDER_A_TIMEOUT = parse_model(BUILT_IN["paper-bhp"].to_dict() | {"present_timeout_seconds": 1800})
JARGON = re.compile(r"P\(|\bmass\b|ζ|\bdial\b|slot|signal|realised|holdout|undefined|NaN|null")
UTC = {"timezone_id": "UTC"}


def test_a_shift_through_every_view_with_markup_in_every_name_and_id(open_site, visit, screen):
    done, waits, queued, ana, bo, queue = (f"{MARKUP}{it}" for it in ("1", "2", "3", "a", "b", "長" * 200))
    names = {ana: f"Ana {MARKUP}"}, {queue: f"Sales {MARKUP}"}
    connector = FakeConnector(*names, chat_url="https://chat.example.com/{id}")
    site = open_site(connector=connector, model=UNDER_A_TIMEOUT, rule=RULE)
    scene, where = site.scene, {"pool": MARKUP}
    scene.online(ana, bo, **where)
    scene.open(done, ana, queue=queue, customer_id="x", **where)
    scene.wait(479)
    scene.open(waits, ana, "customer", **where)
    scene.write(queued, "customer", queue=queue, **where)
    scene.wait(119)
    page = visit(site.url, **screen, **UTC)

    def check():
        assert_fits_and_runs_no_markup(page)
        assert not JARGON.search(page.locator("body").inner_text())
        expect(page.locator("#mode")).to_be_in_viewport()
        expect(page.locator("#mode")).to_have_text("Live")

    expect(rows(page, "waiting")).to_have_text([f"{waits}Ana {MARKUP}1 min 59 s"])
    expect(rows(page, "queue")).to_have_text([f"{queued}Sales {MARKUP}1 min 59 s"])
    expect(rows(page, "team")).to_contain_text(["1, longest 1 min 59 s2 of 5", f"{bo}Has room"])
    expect(page.locator("#next")).to_contain_text(f"{bo} has the lightest load")
    check()

    links(page, "quiet").click()
    sentence = page.locator("#sentence")
    expect(sentence).to_have_text("If nobody writes, Ebbtide will close it at 22:23:22, in 1 s.")
    outside = page.get_by_role("link", name="Open on Tiledesk")
    expect(outside).to_have_attribute("href", f"https://chat.example.com/{quote(done, safe='')}")
    scene.wait(3)
    connector.log(scene.signal(done))
    connector.log(scene.signal(waits, "reply_owed"), "failed", MARKUP, "remind")
    scene.apply(Assignment(done, scene.now, "closed", **where))
    scene.write(waits, "agent", **where)
    scene.wait(1)
    expect(sentence).to_contain_text("Closed at 22:23:24 by Ebbtide, because it had been silent for 10 min")
    expect(page.locator(".story li")).to_contain_text(["Assigned to Ana", "wrote", "answered", "closed"])
    check()

    tab(page, "Results")
    expect(fact(page, "figures", "Chats closed")).to_have_text("1")
    expect(fact(page, "figures", "Came back")).to_contain_text("0 of 1")
    expect(fact(page, "figures", "Agents\u2019 time freed")).to_have_text("19 min 58 s")
    expect(page.locator("#figures")).to_contain_text(re.compile("2waiting.*in 1 min1.*1 still waiting"))
    check()

    tab(page, "Activity")
    expect(rows(page, "actions")).to_contain_text(
        [f"Reminder failed{MARKUP}", f"{done}ClosedThe chat is over"]
    )
    page.get_by_label("Actions to show").select_option("done")
    expect(links(page, "actions")).to_have_text([done])
    check()

    site.consume("status", status(scene.now, worker=MARKUP, pools={MARKUP: {}}))
    tab(page, "Model")
    expect(page.locator("#workers")).to_contain_text(MARKUP)
    expect(page.locator("#rate svg")).to_be_attached()
    assert_fits_and_runs_no_markup(page)


def test_each_chat_is_found_and_explained(open_site, visit):
    rules = {"trial": {"shadow": True}, "model": {"confidence": 0.9}}
    site = open_site(rule=RULE, overrides=[{"queue": queue, "rule": rule} for queue, rule in rules.items()])
    scene = site.scene
    for name, queue in [("asked", None), ("watched", "trial"), ("by hand", None), ("rated", "model")]:
        scene.open(name, "ana", queue=queue)
    scene.open("far", "bo", pool="south")
    scene.apply(Assignment("far", scene.now, "closed", pool="south"))
    scene.close("by hand")
    scene.open("snoozed", "ana")
    scene.apply(Assignment("snoozed", scene.now, "snoozed"))
    scene.wait(660)
    scene.open("waits", "ana", "customer")
    scene.wait(30)
    page = visit(site.url, **UTC)
    expect(page.locator("#mode")).to_have_text("Partly live")
    for text, sentence in {
        "waits": "has waited 30 s for a reply. Ebbtide will not close it while.*reminder at 22:26:33",
        " asked ": "told your platform at 22:23:22 to close it, and has not heard.*silent for 10 min",
        "watched": "would have closed it at 22:23:24, but shadow mode is on",
        "https://example.com/conversations/by%20hand": "Closed at 22:13:30 on your platform, not by Ebbtide",
        "rated": "If nobody writes, Ebbtide will tell your platform to close it at .*90% likely to be over",
        "snoozed": "It is snoozed, so Ebbtide leaves it open",
        "far": "^far.*Closed at 22:13:30",
        "made-up": "Unknown: Ebbtide has no chat with this id",
        "WA": "No chat has exactly this id.*watched",
    }.items():
        page.get_by_role("searchbox").fill(text)
        expect(page.locator("#chat")).to_contain_text(re.compile(sentence))

    for name, failure in {"one": Unavailable("Kafka is away"), "two": KeyError("a fault")}.items():
        scene.failure = failure
        go(page, chat=name)
        expect(page.locator("#chat")).to_have_text(f"{name}Ebbtide cannot look this chat up just now.")


def test_shadow_results_say_what_would_have_happened_and_outlive_the_service(open_site, visit):
    site = open_site(model=UNDER_A_TIMEOUT, rule={"shadow": True, "confidence": 0.9})
    page, scene = visit(f"{site.url}/#view=results", **PHONE, **UTC), site.scene
    scene.online("ana")
    expect(page.locator("#trial h2")).to_have_text("Not enough to go on yet.")
    expect(page.locator("#figures")).to_have_text("No close or reminder is on record for this time.")
    site.stop()
    for day in range(3):
        for number in range(60):
            scene.open(f"c{day}-{number}", "ana")
        scene.wait(7200)
        scene.write(f"c{day}-0", "customer")
        scene.wait(86400 - 7200 - 120)
    site.start()
    scene.wait(0)
    expect(page.locator("#mode")).to_have_text("Shadow mode")
    verdict = re.compile("enough to go live.*Of 180 chats.* in 3. You allowed 10%")
    expect(page.locator("#trial")).to_contain_text(verdict)
    page.get_by_role("navigation", name="Period").get_by_role("link", name="This week").click()
    expect(fact(page, "figures", "Would have closed")).to_have_text("180")
    expect(page.get_by_text("Chats closed")).to_have_count(0)
    assert_fits_and_runs_no_markup(page)


def test_it_says_what_is_wrong_and_recovers(open_site, visit):
    site = open_site(connector=(connector := FakeConnector()))
    page, scene = visit(site.url), site.scene
    alert, mode = page.get_by_role("alert"), page.locator("#mode")
    expect(page.get_by_role("heading", name="Waiting for a worker")).to_be_visible()
    scene.open("c1", "ana")
    expect(mode).to_have_text("Live")
    expect(alert).to_be_empty()

    site.consume("residuals", {"kind": "fit", "queue": "sales", "at": scene.now, "alarm": True})
    site.consume("status", status(scene.now, pools={"default": {"held": True}}))
    expect(alert).to_contain_text(re.compile("No messages are coming in.*Chats have changed.* in sales"))
    connector.fields["problem"] = "the token is refused"
    expect(alert).to_contain_text("Out of step with Tiledesk. The token is refused.")
    connector.fields["problem"], scene.now = None, scene.now + 60
    expect(alert).to_contain_text("A worker is not reporting")
    expect(mode).to_have_text("Out of step")

    site.stop()
    expect(alert).to_contain_text("Ebbtide does not answer")
    expect(mode).to_have_text("Disconnected")
    expect(links(page, "team")).to_have_text(["ana"])
    page.get_by_role("button", name="Pause closing").click()
    expect(alert).to_contain_text("Pausing did not go through")
    site.start()
    scene.online("bo")
    expect(links(page, "team")).to_have_text(["bo"])
    expect(alert).to_have_text("Pausing did not go through. Ebbtide did not answer. Try again.")


def test_an_empty_night(open_site, visit):
    site = open_site(hours={"timezone": "Asia/Tokyo", "open": {"wed": ["09:00-17:00"]}})
    site.scene.apply(Presence("ana", site.scene.now, "offline"))
    site.scene.wait(1)
    page = visit(site.url, **PHONE)
    expect(page.locator("#hours")).to_contain_text(re.compile(r"Closed until Wed.* 09:00 \(Asia/Tokyo\)"))
    expect(page.locator("#next")).to_contain_text("No agent is online")
    expect(page.locator("#totals")).to_contain_text("0everybody is answered")
    expect(page.get_by_role("button", name="Pause closing")).to_be_hidden()
    assert_fits_and_runs_no_markup(page)


def test_long_ids_can_be_told_apart_on_a_phone_and_rows_stay_under_the_pointer(open_site, visit):
    site = open_site()
    ids = [f"support-group-{'6' * 24}-{part}" for part in ("a" * 31 + "1", "a" * 31 + "2", "b" * 32)]
    for name in ids:
        site.scene.open(name, "ana", "customer")
    page = visit(site.url, viewport=PHONE["viewport"])
    expect(links(page, "waiting")).to_have_text(ids)
    ends = page.locator("#waiting .id span + span")
    shown = ends.evaluate_all("all => all.map(it => it.scrollWidth <= it.clientWidth && it.textContent)")
    assert (len(set(shown)), all(shown)) == (3, True)

    page.evaluate("performance.now = () => 0")  # however slow the machine, no hold runs out
    (second := links(page, "waiting").nth(1)).hover()
    place = second.bounding_box()
    site.consume("residuals", {"kind": "fit", "at": site.scene.now, "alarm": True})
    site.scene.write(ids[0], "agent")
    expect(page.locator("#waiting footer")).to_contain_text("Held still")
    assert (second.text_content(), second.bounding_box()) == (ids[1], place)
    page.mouse.move(0, 0)
    expect(links(page, "waiting")).to_have_text(ids[1:])


def test_a_thousand_agents_by_keyboard_alone(open_site, visit, screen):
    site = open_site(connector=FakeConnector())
    site.scene.open("c1", "ana", "customer")
    for number in range(1000):
        site.consume("scores", score(f"a{number:03}", 2))
    listed = [{"conversation_id": "only", "reply_owed": True, "waiting_since": iso(site.scene.now)}]
    site.consume("scores", score("swamped", 300, conversations=listed, replies_owed=40))
    page = visit(site.url, **screen)
    press, focused = page.keyboard.press, page.locator(":focus")

    def tab_to(target):
        for _ in range(30):
            press("Tab")
            if target.evaluate("it => it === document.activeElement"):
                return
        raise AssertionError(f"Tab does not reach {target}")

    expect(page.locator("#team footer")).to_contain_text("1–8 of 1,002")
    expect(page.locator("#waiting footer")).to_contain_text("39 not listed")
    assert page.locator("*").count() < 1000
    page.evaluate("performance.now = () => 0")
    tab_to(page.get_by_role("button", name="Pause closing"))
    press("Enter")
    expect(page.locator("#mode")).to_have_text("Paused")
    tab_to(links(page, "team").first)
    press("ArrowDown")
    site.consume("scores", score("a999", 3, version=2))
    expect(page.locator("#team footer")).to_contain_text("Held still")
    expect(focused).to_have_text("a000")
    press("Enter")
    expect(links(page, "quiet")).to_have_text(["a000-0", "a000-1"])
    tab_to(page.locator("#team").get_by_role("button", name="Next page"))
    press("Enter")
    expect(page.locator("#team footer")).to_contain_text("9–16 of 1,002")

    press("/")
    page.keyboard.type("c1")
    press("Enter")
    expect(page.locator("#sentence")).to_contain_text("The customer has waited")
    page.go_back()
    expect(links(page, "quiet")).to_have_text(["a000-0", "a000-1"])
    tab_to(page.get_by_role("link", name="Results"))
    press("Enter")
    expect(page.locator("#periods")).to_be_visible()


def test_behind_the_token_only_this_site_can_pause(open_site, visit):
    site = open_site("sesame", connector := FakeConnector())
    site.scene.online("ana")
    page = visit(f"{site.url}/?token=sesame")
    expect(links(page, "team")).to_have_text(["ana"])
    assert "sesame" not in page.url
    refused = page.request.get(f"{site.url}/dashboard/state?rows=101")
    assert (refused.status, "rows" in refused.json()["message"]) == (400, True)

    with OtherSite(f'<form method="post" action="{site.url}/pause"><button>Go</button></form>') as other:
        (foreign := page.context.new_page()).goto(other.address)  # cookies ignore ports, so ours is sent
        with foreign.expect_response(f"{site.url}/pause") as answer:
            foreign.get_by_role("button").click()
        foreign.wait_for_url(f"{site.url}/pause")  # closing it in mid-navigation can hang
        foreign.close()
    unlabelled = page.request.post(f"{site.url}/pause")
    routing = page.request.post(f"{site.url}/route", headers={"Origin": site.url})
    assert [it.status for it in (answer.value, unlabelled, routing)] == [403, 401, 401]
    assert not connector.fields["paused"]

    page.get_by_role("button", name="Pause closing").click()
    expect(page.get_by_role("alert")).to_contain_text("closes, warns and assigns nothing until you resume")
    site.scene.online("bo")
    expect(links(page, "team")).to_have_text(["ana", "bo"])
    page.get_by_role("button", name="Resume closing").click()
    expect(page.locator("#mode")).to_have_text("Live")
    page.context.clear_cookies()
    for path in ("/", "/dashboard/page.js", "/dashboard/now", "/dashboard/chat", "/dashboard/results"):
        assert page.request.get(site.url + path).status == 401
    expect(page.get_by_role("alert")).to_contain_text("Signed out")
