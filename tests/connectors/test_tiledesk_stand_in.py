"""The stand-in is worth testing against only while it answers as a real Tiledesk does."""

import json
import threading
import time
import uuid
from contextlib import contextmanager
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlencode

import pytest

from tests.connectors.platforms.tiledesk import Tiledesk
from tests.connectors.platforms.tiledesk_real import RealTiledesk, ask, wait_until

EVENTS = ["message.create", "request.create", "request.update", "request.close"]
KEPT = {
    *("request_id", "status", "preflight", "participants", "participantsAgents", "hasBot", "first_text"),
    *("lead", "closed_by", "sender", "recipient", "text", "type", "attributes", "subtype", "mark"),
    *("messagelabel", "key", "id_user", "firstname", "role", "user_available", "routing", "default"),
    *("event", "perPage", "count", "requests", "success", "msg", "error", "errors"),
}
PRESENT = {"_id", "createdAt", "updatedAt", "closed_at", "secret", "department", "id_project"}


def gist(value):
    """The fields that matter. Of those that differ between runs, only that they are there."""
    if isinstance(value, dict):
        if "lead_id" in value:
            return value["lead_id"]
        kept = {key: key in PRESENT or gist(value[key]) for key in value.keys() & (KEPT | PRESENT)}
        return {key: each for key, each in kept.items() if each != {}}
    return [gist(each) for each in value] if isinstance(value, list) else value


@contextmanager
def receiver():
    hooks = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            hooks.append(body | {"secret": self.headers["x-hook-secret"]})
            self.send_response_only(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", hooks
        finally:
            server.shutdown()


def play(desk, target, hooks):
    """What was seen at each step, with ids replaced by their order."""
    seen, (ana, ben), owner = [], desk.agents, desk.settings["token"]

    def see(method, path, body=None, token=owner, label=None):
        url = desk.url + (path if path.startswith("/") else f"/{desk.project}/{path}")
        status, answer = ask(method, url, token, body)
        seen.append([method, label or path, status, gist(answer)])
        return answer

    first, second, third = (desk.open_chat(text) for text in ("Hello", "Ciao", "Hola"))
    widget, unknown, chat = desk.open_widget(), uuid.uuid4().hex, f"requests/{first}"
    ids = [desk.project, desk.owner, ana, ben, unknown]
    for each in (first, second, third, widget):
        ids[:0] = [each, see("GET", f"requests/{each}")["lead"]["lead_id"]]

    time.sleep(0.5)  # webhooks for the above would still be sent to new subscriptions
    made = [
        see("POST", "subscriptions", {"event": event, "target": target}) for event in [*EVENTS, EVENTS[0]]
    ]
    see("GET", "subscriptions")
    see("PUT", f"{chat}/close", token=desk.tokens[ana])
    see("PUT", f"{chat}/reopen")
    desk.assign(first, ana)
    desk.agent_writes(first, ana, "Hi")
    desk.agent_writes(first, ben, "Psst", private=True)
    see("POST", f"{chat}/messages", {"text": "Still there?", "sender": "system", "attributes": {"mark": 1}})
    desk.close(first)
    desk.close(first)
    desk.customer_writes(first, "Wait")
    see("POST", f"{chat}/messages", {"text": "Note", "attributes": {"subtype": "private"}})
    see("PUT", f"{chat}/participants", [ana])
    desk.reopen(first)
    see("GET", chat)
    desk.close(first)
    desk.assign(first, ben)
    see("PUT", f"{chat}/participants", [])
    see("GET", f"{chat}/messages")
    seen.append([desk.written(first), desk.holder(first), desk.is_closed(first)])
    wait_until(lambda: len(hooks) >= 20)
    time.sleep(0.5)  # for any that should not come
    told = [(h["hook"]["event"], h["payload"]["status"], h["payload"].get("text", "")) for h in hooks]
    seen.append([sorted(told), {h["secret"] for h in hooks} == {each["secret"] for each in made}])
    hook_token = f"JWT {hooks[0]['token']}"
    see("GET", "requests", token=hook_token)
    for each in made:
        see("DELETE", f"subscriptions/{each['_id']}", label="subscription")

    desk.close(second)
    desk.assign(third, ana)
    desk.set_available(ben, False)
    time.sleep(1.1)  # dates are read to the second
    desk.customer_writes(second, "One more thing")
    time.sleep(0.2)
    at = datetime.fromisoformat(see("GET", f"requests/{second}")["updatedAt"])
    clock, day = "%d/%m/%Y %H:%M:%S", "%d/%m/%Y"
    for label, dates in {
        "since": {"start_date": f"{at:{clock}}", "timezone": "UTC"},
        "since, in Rome": {"start_date": f"{at:{clock}}"},
        "later": {"start_date": f"{at + timedelta(seconds=1):{clock}}", "timezone": "UTC"},
        "until": {"end_date": f"{at - timedelta(milliseconds=1):{clock}}", "timezone": "UTC"},
        "until that day's end": {"end_date": f"{at:{day}}", "timezone": "UTC"},
        "no date": {"start_date": "x"},
    }.items():
        see("GET", f"requests?status=all&filterRangeField=updatedAt&{urlencode(dates)}", label=label)
    for query in (
        *("", "status=1000", "status=50,100,150,200", "status=all&preflight=true", "limit=500", "limit=0"),
        *("status=all&limit=2&page=1&direction=1", "status=all&sort=updatedAt", "sort=_id&direction=1"),
    ):
        see("GET", f"requests?{query}")
    desk.customer_writes(widget, "Anyone?")
    see("GET", f"requests/{widget}/messages")
    see("GET", "requests?status=100")
    for path in ("/projects", "project_users", "departments", "/x/requests", f"/{'a' * 24}/requests"):
        see("GET", path)
    for token in (None, "JWT x", owner[4:], hook_token, desk.tokens[ana]):
        see("GET", "subscriptions", token=token)

    desk.delete(third)
    for gone in (f"requests/{third}", f"requests/{unknown}"):
        see("GET", gone)
        see("GET", f"{gone}/messages")
        for action in ("close", "reopen", "participants"):
            see("PUT", f"{gone}/{action}", [])
        see("POST", f"{gone}/messages", {"text": "Bye", "sender": "system"})
    see("POST", f"requests/{unknown}/messages", {"text": "Bye"})
    see("GET", f"requests/{unknown}")

    text = json.dumps(seen)
    for number, each in enumerate(ids):
        text = text.replace(each, f"#{number}")
    return json.loads(text)


@pytest.mark.platform
def test_the_stand_in_answers_as_the_real_server_does(tiledesk_url):
    with receiver() as listening, RealTiledesk(tiledesk_url) as real:
        expected = play(real, *listening)
    with receiver() as listening, Tiledesk() as stand_in:
        found = play(stand_in, *listening)
    for step, real_step in zip(found, expected, strict=True):
        assert step == real_step
