"""The web service on loopback, with no Kafka."""

import base64
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from aiohttp import web

from ebbtide.models import EbbtideError
from ebbtide.service.app import Service
from ebbtide.service.guard import check_exposure
from ebbtide.streams.routing import RoutingClient
from tests.routing_records import NOW, score, status
from tests.service.calling import Caller, serving

TOKEN = "s3cret:token"
ASK = {"conversation_id": "c"}


@pytest.fixture
def start():
    async def page(_):
        return web.json_response("page")

    with ExitStack() as stack:

        def start(token=None):
            service = Service(RoutingClient(clock=lambda: NOW), token)
            service.app.router.add_get("/page", page)
            service.consume("status", status())
            for agent in "ABC":
                service.consume("scores", score(agent))
            return Caller(stack.enter_context(serving(service)))

        yield start


def test_concurrent_requests_and_their_retries_fill_each_agent_exactly(start):
    call = start()
    with ThreadPoolExecutor(26) as threads:
        answers = list(threads.map(lambda n: call("/route", {"conversation_id": n // 2}), range(26)))
    outcomes = [(code, body.get("agent_id")) for code, body in answers]
    assert outcomes[::2] == outcomes[1::2]
    assert Counter(outcomes[::2]) == {(200, "A"): 4, (200, "B"): 4, (200, "C"): 4, (409, None): 1}


def test_a_refusal_says_why(start):
    code, body = start()("/route", ASK | {"pool": "typo"})
    assert (code, body["error"]) == (409, "no_room")
    assert "no agent of pool 'typo'" in body["message"]


def test_exclude_and_prefer_reach_the_router_and_are_described(start):
    call = start()
    assert call("/route", ASK | {"prefer": "B", "exclude": None})[1]["agent_id"] == "B"
    assert call("/route", ASK | {"exclude": ["A", "B", 7]})[1]["agent_id"] == "C"
    code, body = call("/route", ASK | {"exclude": list("ABC")})
    assert (code, "exclude" in body["message"]) == (409, True)
    described = call("/openapi.json")[1]["components"]["schemas"]["RouteRequest"]["properties"]
    assert (described["exclude"]["maxItems"], described["prefer"]["maxLength"]) == (1000, 256)


def test_a_released_pick_is_made_anew(start):
    call = start()
    assert call("/route", ASK | {"pool": None, "unknown": 1})[1]["state"] == "picked"
    assert call("/route", ASK | {"pool": "default"})[1]["state"] == "repeated"
    assert [call("/release", ASK)[1]["released"] for _ in range(2)] == [True, False]
    assert call("/route", ASK)[1]["state"] == "picked"


@pytest.mark.parametrize(
    ("body", "code", "cause"),
    [
        (b"", 400, "not JSON"),
        (b"conversation_id=c", 400, "not JSON"),
        (b'{"conversation_id": "\xff"}', 400, "UTF-8"),
        (b"[" * 60_000, 400, "not JSON"),
        (b"[]", 400, "JSON object"),
        ({}, 400, "conversation_id"),
        ({"conversation_id": True}, 400, "string or an integer"),
        ({"conversation_id": "x" * 257}, 400, "256"),
        (ASK | {"queue": ["a"]}, 400, "queue"),
        (ASK | {"exclude": "A"}, 400, "exclude"),
        (ASK | {"exclude": [None]}, 400, "exclude"),
        (ASK | {"exclude": list(range(1001))}, 400, "1000"),
        (ASK | {"prefer": ["A"]}, 400, "prefer"),
        (ASK | {"padding": "x" * 70_000}, 413, "65536 bytes"),
        ([b" " * 40_000] * 2, 413, "65536 bytes"),
    ],
    ids=range(15),
)
def test_a_bad_body_is_refused_with_its_cause_and_takes_no_seat(start, body, code, cause):
    call = start()
    answer = call("/route", body)
    assert answer[0] == code
    assert cause in answer[1]["message"]
    assert {call("/route", {"conversation_id": n})[0] for n in range(12)} == {200}


def test_wrong_paths_and_methods_get_json_too(start):
    call = start()
    assert [call(path)[0] for path in ("/nothing", "/route")] == [404, 405]
    assert call.headers["Allow"] == "POST"


def test_openapi_describes_what_the_service_answers(start):
    call = start()
    document = call("/openapi.json")[1]
    schemas = document["components"]["schemas"]
    for path, body in {"/route": ASK, "/release": ASK, "/closable": {"waiting": 2}}.items():
        operation = document["paths"][path]["post"]
        asked, answered = (
            schemas[part["content"]["application/json"]["schema"]["$ref"].rpartition("/")[2]]
            for part in (operation["requestBody"], operation["responses"]["200"])
        )
        assert asked["required"] == list(body)
        assert call(path, body)[1].keys() == answered["properties"].keys()


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Content-Type": "application/x-www-form-urlencoded"}, 200),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "[::1]:1", "Sec-Fetch-Site": "same-origin"}, 200),
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:2"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Host": "localhost.rebound.example"}, 403),
        ({"Host": "[broken"}, 403),
    ],
)
def test_without_a_token_plain_clients_pass_and_other_sites_do_not(start, headers, code):
    assert start()("/route", ASK, headers)[0] == code


def test_a_link_to_a_page_works_but_not_under_a_rebound_name(start):
    call, link = start(), {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert call("/page", headers=link)[0] == 200
    assert call("/page", headers=link | {"Host": "rebound.example"})[0] == 403


def test_a_token_guards_every_route_but_health(start):
    call = start(TOKEN)
    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    for wrong in ("", "Bearer", "Bearer wrong", "Bearer é", "Basic !", "Basic é", TOKEN):
        assert call("/route", ASK, {"Authorization": wrong})[0] == 401
    assert [call(path)[0] for path in ("/page", "/page?token=x", "/openapi.json", "/health")] == [401] * 3 + [
        200
    ]
    for right in (f"Bearer {TOKEN}", basic):
        assert call("/route", ASK, {"Authorization": right, "Host": "routing.example"})[0] == 200
    assert call("/route", ASK, {"Authorization": basic, "Origin": "https://elsewhere.example"})[0] == 403


def test_a_link_with_the_token_signs_a_browser_in_to_read(start):
    call = start(TOKEN)
    assert call(f"/page?pool=eu&token={TOKEN}")[0] == 303
    location, cookie = call.headers["Location"], call.headers["Set-Cookie"]
    assert location == "/page?pool=eu"
    assert "HttpOnly" in cookie
    assert TOKEN not in cookie
    signed_in = {"Cookie": cookie.partition(";")[0]}
    assert (call(location, headers=signed_in)[0], call("/route", ASK, signed_in)[0]) == (200, 401)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "routing.example"])
def test_any_other_address_needs_a_token(host):
    check_exposure(host, TOKEN)
    with pytest.raises(EbbtideError, match="needs a token"):
        check_exposure(host, None)


def test_listeners_get_readable_records_and_cannot_stop_routing():
    service, heard = Service(), []
    service.subscribe(lambda topic, record: record["missing"])
    service.subscribe(lambda topic, record: heard.append(topic))
    for topic, record in [("scores", {}), ("scores", score("A")), ("closures", {})]:
        service.consume(topic, record)
    assert heard == ["scores", "closures"]
    assert service.client.route("c").agent_id == "A"
