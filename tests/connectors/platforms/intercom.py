"""One Intercom workspace in memory, with one team at most, and no bots or workflows.

Written from descriptions/2.16/api.intercom.io.yaml in github.com/intercom/Intercom-OpenAPI at 0207169388,
with the bodies of requests and the admin models as python-intercom 5.0.1 generates them from that
repository, and the topics from the webhook pages of developers.intercom.com. It was never checked against a
live workspace. Behaviour that those sources leave open is marked "Assumed".
"""

import base64
import hmac
import html
import json
import operator
import re
import secrets
import time
import uuid
from dataclasses import dataclass, field
from itertools import count

from aiohttp import web

from tests.connectors.platforms.base import StandIn, Written

WORKSPACE, PACKAGE = "ab12cd34", "example-app"
NAMES = {"8100001": "Olive", "8100002": "Ana", "8100003": "Ben"}
VERSIONS = {f"2.{minor}" for minor in range(7, 17)}
LIMIT = 10_000 // 6  # A minute's allowance is dealt out in windows of ten seconds.
TOPICS = [
    *(f"conversation.user.{what}" for what in ("created", "replied")),
    *(f"conversation.admin.{what}" for what in ("replied", "noted", "assigned", "closed", "opened")),
    *("conversation.admin.snoozed", "conversation.admin.unsnoozed", "admin.away_mode_updated"),
]
TEAM = 814_865
FIELDS = {"id": str, "state": str, "open": bool, "admin_assignee_id": int, "team_assignee_id": int}
FIELDS |= dict.fromkeys(("created_at", "updated_at", "waiting_since", "snoozed_until"), int)
# An operator's test, and the one type it is for. The spec has both inequalities include their bound.
OPERATORS = {
    "=": (operator.eq, None),
    "!=": (operator.ne, None),
    "IN": (lambda value, values: value in values, None),
    "NIN": (lambda value, values: value not in values, None),
    ">": (lambda value, bound: value is not None and value >= bound, int),
    "<": (lambda value, bound: value is not None and value <= bound, int),
    "~": (operator.contains, str),
    "!~": (lambda value, piece: piece not in value, str),
    "^": (str.startswith, str),
    "$": (str.endswith, str),
}


class Refused(Exception):
    """Holds a status, a code and a message."""


@dataclass
class Chat:
    id: str
    source: dict
    created_at: int
    updated_at: int
    waiting_since: int | None
    state: str = "open"
    snoozed_until: int | None = None
    admin_assignee_id: int = 0
    team_assignee_id: int = 0
    parts: list = field(default_factory=list)
    written: list = field(default_factory=list)

    @property
    def open(self):
        return self.state != "closed"


def typed(text):
    """The HTML for what a person typed."""
    return "<p>" + html.escape(text, quote=False).replace("\n", "<br>") + "</p>"


def posted(body):
    """The HTML for a body sent to the API, which is taken as HTML already."""
    return body and (body if re.match(r"\s*<(p|h\d|ul|ol|html)\b", body) else f"<p>{body}</p>")


def plain(body):
    if not body:
        return body
    body = re.sub(r'<a [^>]*href="([^"]*)"[^>]*>(.*?)</a>', r"\2 (\1)", body)
    body = re.sub(r"<br ?/?>|</(p|li|h\d)>", "\n", body)
    return html.unescape(re.sub(r"</?[a-zA-Z][^>]*>", "", body)).strip()


def invalid(message):
    return Refused(400, "parameter_invalid", message)


def require(body, *names):
    for name in names:
        if body.get(name) in (None, ""):
            raise Refused(400, "parameter_not_found", f"{name} is required")


def cast(value, kind):
    if kind is int and re.fullmatch(r"\d+", str(value)):  # The spec's own example quotes its number.
        return int(value)
    if kind is int or not isinstance(value, kind):
        raise invalid(f"{value!r} does not fit the field's type")
    return value


def matcher(query, depth=0):
    """Turn a search's query into a test of one chat."""
    if not isinstance(query, dict):
        raise invalid("A query must be an object")
    sign, value = str(query.get("operator")), query.get("value")
    if sign in ("AND", "OR"):
        if depth == 2 or not isinstance(value, list) or not 0 < len(value) <= 15:
            raise invalid("Groups hold 1 to 15 filters, and go 2 deep")
        tests, combine = [matcher(each, depth + 1) for each in value], all if sign == "AND" else any
        return lambda chat: combine(test(chat) for test in tests)
    name = str(query.get("field"))
    if name not in FIELDS:
        raise invalid(f"{name} cannot be searched")
    (test, only), kind = OPERATORS.get(sign, (None, None)), FIELDS[name]
    if not test or only not in (None, kind) or isinstance(value, list) != (sign in ("IN", "NIN")):
        raise invalid(f"{sign} does not fit {name} and its value")
    value = [cast(each, kind) for each in value] if isinstance(value, list) else cast(value, kind)
    return lambda chat: test(getattr(chat, name), value)


class Intercom(StandIn):
    name = "intercom"

    def __init__(self):
        super().__init__()
        self.owner, *self.agents = NAMES
        self.settings = {"platform": self.name, "token": secrets.token_urlsafe(24)}
        self.assigns_on_reply = False
        """Assumed, so off by default: a reply to a chat in the queue also assigns it to its author."""
        self._chats, self._away, self._ids = {}, set(), count(403_000_001)
        self._hook, self._secret = None, str(uuid.uuid4())
        self._window = self._calls = 0
        self._team = []
        for method, path, handler in [
            ("GET", "/me", self._me),
            ("GET", "/teams", lambda *_: {"type": "team.list", "teams": [{"id": str(TEAM), "name": "Desk"}]}),
            ("GET", "/admins", lambda *_: {"type": "admin.list", "admins": [*map(self._admin, NAMES)]}),
            ("POST", "/conversations/search", self._search),
            ("GET", "/conversations/{chat}", self._retrieve),
            ("POST", "/conversations/{chat}/parts", self._manage),
            ("POST", "/conversations/{chat}/reply", self._reply),
        ]:
            self.app.router.add_route(method, path, self._served(handler))

    # What people do

    def open_chat(self, text):
        with self.lock:
            now, number = int(self.now()), len(self._chats)
            # A visitor who has not signed in is a lead, and both kinds write in.
            author = {"type": ("user", "lead")[number % 2], "id": secrets.token_hex(12)}
            source = {
                "type": "conversation",
                "id": str(next(self._ids)),
                "delivered_as": "customer_initiated",
                "subject": "",
                "body": typed(text),
                "author": author | {"name": None, "email": ""},
                "attachments": [],
                "url": None,
                "redacted": False,
            }
            chat = Chat(str(215_470_000_000_001 + number), source, now, now, now)
            chat.team_assignee_id = TEAM if self._team else 0
            chat.written.append(Written("customer", text, False))
            self._chats[chat.id] = chat
            self._emit("conversation.user.created", self._conversation, chat, [])
            return chat.id

    def customer_writes(self, chat, text):
        with self.lock:
            chat = self._chats[chat]
            # The message that reopens a chat is the body of its `open` part, and no comment is made.
            kind = "comment" if chat.open else "open"
            chat.state, chat.waiting_since = "open", int(self.now())
            self._add(chat, kind, None, ["user.replied"], typed(text))

    def agent_writes(self, chat, agent, text, *, private=False):
        self._write(self._chats[chat], agent, typed(text), private)

    def assign(self, chat, agent):
        self._assign(self._chats[chat], agent or self._actor(chat), agent)

    def close(self, chat):
        self._move(self._chats[chat], self._actor(chat), "closed")

    def reopen(self, chat):
        self._move(self._chats[chat], self._actor(chat), "open")

    def snooze(self, chat):
        """For a day by its `snoozed_until`, but only a message, a change of state or `wake` ends it."""
        self._move(self._chats[chat], self._actor(chat), "snoozed", until=int(self.now()) + 86_400)

    def wake(self, chat):
        """The snooze runs out. Assumed: the part's type and author."""
        with self.lock:
            if self._chats[chat].state == "snoozed":
                self._chats[chat].state = "open"
                self._add(self._chats[chat], "timer_unsnooze", self._actor(chat), ["admin.unsnoozed"])

    def limit_queue_to(self, agents):
        self._team = agents

    def set_available(self, agent, is_available):
        with self.lock:
            if (agent in self._away) == is_available:
                self._away ^= {agent}
                self._emit("admin.away_mode_updated", self._admin, agent)

    def is_closed(self, chat):
        with self.lock:
            return not self._chats[chat].open

    def holder(self, chat):
        with self.lock:
            admin = self._chats[chat].admin_assignee_id
            return str(admin) if admin else None

    def written(self, chat):
        with self.lock:
            return list(self._chats[chat].written)

    def subscriptions(self):
        return [(topic, self._hook) for topic in TOPICS if self._hook]

    def subscribe_by_hand(self, url):
        self._hook = url
        return {"webhook_secret": self._secret}

    # What that does to a chat

    def _actor(self, chat):
        return self.holder(chat) or self.agents[0]

    def _add(self, chat, kind, admin, topics, body=None, *, private=False, assigned_to=None, package=None):
        now = chat.updated_at = int(self.now())
        if chat.state != "snoozed":
            chat.snoozed_until = None
        part = {
            "type": "conversation_part",
            "id": str(next(self._ids)),
            "part_type": kind,
            "body": body,
            **dict.fromkeys(("created_at", "updated_at", "notified_at"), now),
            "assigned_to": assigned_to,
            "author": self._author(admin) if admin else chat.source["author"],
            "attachments": [],
            "external_id": None,
            "redacted": False,
            "state": chat.state,
            "app_package_code": package,
        }
        chat.parts.append(part)
        if body:
            chat.written.append(Written(admin or "customer", plain(body), private))
        for topic in topics:
            self._emit(f"conversation.{topic}", self._conversation, chat, [part])

    def _write(self, chat, admin, body, private, package=None):
        with self.lock:
            if private:  # A closed chat stays closed.
                return self._add(chat, "note", admin, ["admin.noted"], body, private=True, package=package)
            kind, topics, assigned_to = "comment", ["admin.replied"], None
            if self.assigns_on_reply and not chat.admin_assignee_id:
                kind = "assignment" if chat.open else "assign_and_reopen"
                chat.admin_assignee_id, assigned_to = int(admin), {"type": "admin", "id": admin}
                topics.append("admin.assigned")
            if not chat.open:  # Assumed: an admin's reply reopens as a customer's does.
                chat.state, kind = "open", kind if assigned_to else "open"
            chat.waiting_since = None
            self._add(chat, kind, admin, topics, body, assigned_to=assigned_to, package=package)

    def _assign(self, chat, admin, assignee, body=None, package=None):
        with self.lock:
            kind, chat.admin_assignee_id = "assignment", int(assignee or 0)
            if assignee and not chat.open:
                kind, chat.state = "assign_and_reopen", "open"
            # Assumed: how the queue is named.
            to = {"type": "admin", "id": assignee} if assignee else {"type": "nobody_admin", "id": None}
            self._add(
                chat, kind, admin, ["admin.assigned"], body, private=True, assigned_to=to, package=package
            )

    def _move(self, chat, admin, state, body=None, until=None, package=None):
        with self.lock:
            if state == chat.state != "snoozed" and not body:
                return  # Assumed: a repeat succeeds and adds nothing.
            topic = {"open": "unsnoozed" if chat.open else "opened"}.get(state, state)
            chat.state, chat.snoozed_until = state, until
            if state == "closed":
                chat.waiting_since = None
            kind = "close" if state == "closed" else state
            self._add(chat, kind, admin, [f"admin.{topic}"], body, package=package)

    def _emit(self, topic, view, *subject):
        if not self._hook:
            return
        notification = {
            "type": "notification_event",
            "id": f"notif_{uuid.uuid4()}",
            "app_id": WORKSPACE,
            "topic": topic,
            "data": {"type": "notification_event_data", "item": view(*subject)},
            "delivery_status": "pending",
            "delivery_attempts": 1,
            "delivered_at": 0,
            **dict.fromkeys(("created_at", "first_sent_at"), int(self.now())),
        }
        body = json.dumps(notification, separators=(",", ":")).encode()
        signature = "sha1=" + hmac.new(self._secret.encode(), body, "sha1").hexdigest()
        self.deliver(self._hook, body, {"Content-Type": "application/json", "X-Hub-Signature": signature})

    # The models

    def _author(self, admin):
        name = NAMES[admin]
        return {"type": "admin", "id": admin, "name": name, "email": f"{name.lower()}@example.com"}

    def _admin(self, admin):
        away = {"away_mode_enabled": admin in self._away, "away_mode_reassign": False}
        return (
            self._author(admin) | away | {"has_inbox_seat": True, "team_ids": [TEAM] * (admin in self._team)}
        )

    def _conversation(self, chat, parts=None, *, is_plain=False):
        def shown(message):
            return message | {"body": plain(message["body"])} if is_plain else message

        contact = {"type": "contact", "id": chat.source["author"]["id"], "external_id": None}
        view = {
            "type": "conversation",
            **{name: getattr(chat, name) for name in FIELDS},
            "source": shown(chat.source),
            "contacts": {"type": "contact.list", "contacts": [contact]},
            "first_contact_reply": {"created_at": chat.created_at, "type": "conversation", "url": None},
            "tags": {"type": "tag.list", "tags": []},
            "priority": "none",
            "custom_attributes": {},
            "ai_agent_participated": False,
            **dict.fromkeys(
                ("title", "statistics", "conversation_rating", "teammates", "ticket", "ai_agent")
            ),
        }
        if parts is not None:
            listed = {"conversation_parts": [shown(part) for part in parts], "total_count": len(parts)}
            view["conversation_parts"] = {"type": "conversation_part.list", **listed}
        return view

    # The API

    def _served(self, handler):
        async def serve(request):
            raw = await request.read()
            with self.lock:
                window = int(time.time() // 10)  # The server's clock is never dated back.
                self._window, self._calls = window, self._calls + 1 if window == self._window else 1
                limits = {"Limit": LIMIT, "Remaining": max(LIMIT - self._calls, 0), "Reset": window * 10 + 10}
                headers = {f"X-RateLimit-{name}": str(value) for name, value in limits.items()}
                try:
                    status, answer = 200, handler(request, self._admit(request, raw))
                except Refused as refusal:
                    status, code, message = refusal.args
                    errors = [{"code": code, "message": message}]
                    answer = {"type": "error.list", "request_id": str(uuid.uuid4()), "errors": errors}
                return web.json_response(answer, status=status, headers=headers)

        return serve

    def _admit(self, request, raw):
        if request.headers.get("Authorization") != f"Bearer {self.settings['token']}":
            raise Refused(401, "unauthorized", "Access Token Invalid")
        if self._calls > LIMIT:
            raise Refused(429, "rate_limit_exceeded", "Too many calls")
        # Whichever is asked for, the answers have the shapes of 2.16.
        if request.headers.get("Intercom-Version", "2.16") not in VERSIONS:
            raise Refused(400, "intercom_version_invalid", "No such version")
        try:
            body = json.loads(raw or "{}")
        except ValueError:
            body = None
        if not isinstance(body, dict):
            raise invalid("The body must be a JSON object")
        return body

    def _find(self, request):
        if chat := self._chats.get(request.match_info["chat"]):
            return chat
        raise Refused(404, "not_found", "Resource Not Found")

    def _known(self, admin):
        if str(admin) not in NAMES:
            raise Refused(404, "admin_not_found", "No such admin")
        return str(admin)

    def _me(self, *_):
        app = {"type": "app", "id_code": WORKSPACE, "name": "Example", "region": "US"}
        return self._admin(self.owner) | {"email_verified": True, "app": app}

    def _retrieve(self, request, _):
        chat, is_plain = self._find(request), request.query.get("display_as") == "plaintext"
        return self._conversation(chat, chat.parts[-500:], is_plain=is_plain)

    def _search(self, _, body):
        require(body, "query")
        paging, sort = cast(body.get("pagination") or {}, dict), cast(body.get("sort") or {}, dict)
        size = cast(paging.get("per_page", 20), int)
        if not 0 < size <= 150:
            raise invalid("per_page is from 1 to 150")
        # `sort` works though the spec omits it (issue 114 there). Assumed: the order without it.
        by, sign = sort.get("field", "updated_at"), 1 if sort.get("order") == "ascending" else -1
        if by not in ("id", "created_at", "updated_at"):
            raise invalid(f"Cannot sort by {by}")

        def place(chat):
            return [sign * int(getattr(chat, by)), sign * int(chat.id)]

        found = sorted(filter(matcher(body["query"]), self._chats.values()), key=place)
        page, rest = 1, found
        # A cursor is a place in the order and no snapshot, so a chat that changes can cross it.
        if cursor := paging.get("starting_after"):
            try:
                page, *last = map(int, json.loads(base64.b64decode(cursor)))
            except (TypeError, ValueError):
                raise invalid("starting_after is not a cursor") from None
            rest = [chat for chat in found if place(chat) > last]
        pages = {"type": "pages", "page": page, "per_page": size, "total_pages": -(-len(found) // size)}
        if len(rest) > size:
            cursor = base64.b64encode(json.dumps([page + 1, *place(rest[size - 1])]).encode()).decode()
            pages["next"] = {"page": page + 1, "starting_after": cursor}
        listed = [self._conversation(chat) for chat in rest[:size]]
        return {
            "type": "conversation.list",
            "pages": pages,
            "total_count": len(found),
            "conversations": listed,
        }

    def _manage(self, request, body):
        chat = self._find(request)
        require(body, "message_type", "admin_id")
        admin, text = self._known(body["admin_id"]), posted(cast(body.get("body") or "", str)) or None
        match body["message_type"], body.get("type"):
            case "close", "admin":
                self._move(chat, admin, "closed", text, package=PACKAGE)
            case "open", _:
                self._move(chat, admin, "open", package=PACKAGE)
            case "snoozed", _:
                require(body, "snoozed_until")
                self._move(chat, admin, "snoozed", until=cast(body["snoozed_until"], int), package=PACKAGE)
            case "assignment", "admin":
                require(body, "assignee_id")
                assignee = None if str(body["assignee_id"]) == "0" else self._known(body["assignee_id"])
                self._assign(chat, admin, assignee, text, PACKAGE)
            case "assignment", "team":
                require(body, "assignee_id")
                if str(body["assignee_id"]) != "0":  # No chat has a team, so removing it changes nothing.
                    raise Refused(404, "team_not_found", "No such team")
            case _:
                require(body, "type")
                raise invalid("message_type and type do not fit")
        return self._retrieve(request, body)

    def _reply(self, request, body):
        chat = self._find(request)
        require(body, "message_type", "type", "admin_id", "body")
        if body["type"] != "admin" or body["message_type"] not in ("comment", "note"):
            raise invalid("Only an admin's comments and notes are served here")
        admin, text = self._known(body["admin_id"]), posted(cast(body["body"], str))
        self._write(chat, admin, text, body["message_type"] == "note", PACKAGE)
        return self._retrieve(request, body)
