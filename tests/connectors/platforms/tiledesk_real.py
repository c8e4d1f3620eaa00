"""A fresh project on a real Tiledesk, used through REST as its visitors and agents would."""

import json
import random
import secrets
import urllib.error
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor

from tests.support import DIRECT, wait_for

from .base import Platform, Written


def ask(method, url, token=None, body=None):
    """The status of the answer, and its JSON or else its text."""
    headers = {"Content-Type": "application/json"} | ({"Authorization": token} if token else {})
    data = None if body is None else json.dumps(body).encode()
    try:
        answer = DIRECT.open(urllib.request.Request(url, data, headers, method=method), timeout=60)
    except urllib.error.HTTPError as refusal:
        answer = refusal
    with answer:
        is_json = answer.headers.get_content_type() == "application/json"
        return answer.status, json.load(answer) if is_json else answer.read().decode()


def wait_until(is_done):
    wait_for(is_done, "Tiledesk to finish", 20)


def as_written(message, visitor):
    by = "customer" if message["sender"] == visitor else message["sender"]
    return Written(by, message.get("text", ""), message.get("attributes", {}).get("subtype") == "private")


class RealTiledesk(Platform):
    name = "tiledesk"

    def __init__(self, url, agents=("Ana", "Ben")):
        self.url = url
        self.tokens = {}
        """By the id of the owner, an agent or a visitor."""
        with ThreadPoolExecutor() as pool:
            owner, *agents = pool.map(self._sign_up, ["Olga", *agents])
        self.owner, self.agents = owner["_id"], [agent["_id"] for agent in agents]
        self.project = self._call("POST", "/projects", {"name": "Shop"})["_id"]
        self.settings = {"platform": self.name, "token": self.tokens[self.owner], "account": self.project}
        for agent in agents:
            invitation = {"email": agent["email"], "role": "agent", "user_available": True}
            self._call("POST", "project_users/invite", invitation)
        self._members = {it["id_user"]["_id"]: it["_id"] for it in self._call("GET", "project_users")}
        for department in self._call("GET", "departments"):
            self._call("PATCH", f"departments/{department['_id']}", {"routing": "pooled"})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # The server outlives this project, and another test may be given its webhooks' port.
        for subscription in self._call("GET", "subscriptions"):
            self._call("DELETE", f"subscriptions/{subscription['_id']}")

    def _call(self, method, path, body=None, by=None):
        """As the owner, unless `by` another. A relative path is under the project."""
        token = None if path.startswith("/auth/") else self.tokens[by or self.owner]
        path = path if path.startswith("/") else f"/{self.project}/{path}"
        status, answer = ask(method, self.url + path, token, body)
        assert status == 200, f"{method} {path}: {status} {answer}"
        return answer

    def _sign_up(self, name):
        login = {"email": f"{uuid.uuid4().hex}@example.com", "password": f"Aa1!{secrets.token_hex(8)}"}
        person = {"firstname": name, "lastname": "Test", "phone": f"+39{random.randrange(10**9, 10**10)}"}
        self._call("POST", "/auth/signup", login | person)
        return self._sign_in("/auth/signin", login)

    def _sign_in(self, path, body):
        answer = self._call("POST", path, body)
        self.tokens[answer["user"]["_id"]] = answer["token"]
        return answer["user"]

    def _chat(self, chat):
        return self._call("GET", f"requests/{chat}")

    def _messages(self, chat):
        return self._call("GET", f"requests/{chat}/messages")

    def _announced(self, chat, action, body=None, by=None):
        """Tiledesk writes its own line about a change after it has answered. Wait, to keep the order."""
        before = len(self._messages(chat))
        self._call("PUT", f"requests/{chat}/{action}", body, by)
        wait_until(lambda: any(each["sender"] == "system" for each in self._messages(chat)[before:]))

    def _arrive(self):
        """A new visitor, and an id for their chat."""
        visitor = self._sign_in("/auth/signinAnonymously", {"id_project": self.project})["_id"]
        return visitor, f"support-group-{self.project}-{uuid.uuid4().hex}"

    def open_chat(self, text):
        visitor, chat = self._arrive()
        self._call("POST", f"requests/{chat}/messages", {"text": text}, visitor)
        return chat

    def open_widget(self):
        """A visitor starts a conversation, and has yet to write. Returns the id of the temporary chat."""
        visitor, chat = self._arrive()
        self._call(
            "POST", "events", {"name": "new_conversation", "attributes": {"request_id": chat}}, visitor
        )
        wait_until(lambda: self._messages(chat))
        return chat

    def customer_writes(self, chat, text):
        before = self._chat(chat)
        self._call("POST", f"requests/{chat}/messages", {"text": text}, before["lead"]["lead_id"])
        if before["status"] == 50:
            wait_until(lambda: self._chat(chat)["status"] != 50)

    def agent_writes(self, chat, agent, text, *, private=False):
        note = {"attributes": {"subtype": "private"}} if private else {}
        self._call("POST", f"requests/{chat}/messages", {"text": text, **note}, agent)

    def assign(self, chat, agent):
        if agent is None:
            self._call("PUT", f"requests/{chat}/participants", [])
        elif self._chat(chat)["participants"] != [agent]:
            self._announced(chat, "participants", [agent])

    def close(self, chat):
        self._announced(chat, "close", by=self.holder(chat))

    def reopen(self, chat):
        if self.is_closed(chat):
            self._announced(chat, "reopen")

    def delete(self, chat):
        self._call("DELETE", f"requests/{chat}")
        wait_until(lambda: not self._messages(chat))

    def set_available(self, agent, is_available):
        self._call("PUT", f"project_users/{self._members[agent]}", {"user_available": is_available})

    def limit_queue_to(self, agents):
        group = self._call("POST", "groups", {"name": "Desk", "members": agents})
        for department in self._call("GET", "departments"):
            self._call("PATCH", f"departments/{department['_id']}", {"id_group": group["_id"]})

    def is_closed(self, chat):
        return self._chat(chat)["status"] == 1000

    def holder(self, chat):
        return next(iter(self._chat(chat)["participantsAgents"]), None)

    def written(self, chat):
        visitor = self._chat(chat)["lead"]["lead_id"]
        return [as_written(message, visitor) for message in self._messages(chat)]

    def subscriptions(self):
        return [(each["event"], each["target"]) for each in self._call("GET", "subscriptions")]
