"""One Chatwoot 4.x account in memory, with a website inbox, no bot and no automatic assignment.

Written from github.com/chatwoot/chatwoot, never checked against a live server. The files were not all of
one release, and some were forks' copies:

- conversations_controller.rb and assignment_service.rb at 004622e636, messages_controller.rb at 0294ba36d0,
  assignments_controller.rb at 01d62c9cc6, webhooks_controller.rb at 015b5a987a, webhook.rb at 0317803b7c
- conversation.rb at 002c7450cd, message_finder.rb at 12a873c32d, message_builder.rb at f771df85b1,
  webhook_listener.rb at 07087ce466, event_data_presenter.rb at 01ff5794a6
- 4.x copies, commit unknown, of message.rb, conversation_finder.rb, webhooks/trigger.rb and the jbuilder
  views of conversations, messages, agents, users and webhooks
"""

import hmac
import json
import re
import secrets
import time
import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count

from aiohttp import web

from tests.connectors.platforms.base import StandIn, Written

ACCOUNT, INBOX, PAGE = 7, 3, 25
OWNER = 11
NAMES = {OWNER: "Olive", 12: "Ana", 13: "Ben"}
INCOMING, OUTGOING, ACTIVITY = range(3)
STATUSES = {
    "open": "reopened",
    "resolved": "marked resolved",
    "pending": "marked pending",
    "snoozed": "snoozed",
}
DEFAULT_EVENTS = [
    *("conversation_status_changed", "conversation_updated", "conversation_created", "contact_created"),
    *("contact_updated", "message_created", "message_updated", "webwidget_triggered"),
]
EVENTS = {*DEFAULT_EVENTS, "inbox_created", "inbox_updated"}
EVENTS |= {"conversation_typing_on", "conversation_typing_off"}
MISSING = "Resource could not be found"


class Refused(Exception):
    def __init__(self, status, /, **body):
        self.status, self.body = status, body


@dataclass
class Message:
    id: int
    at: float
    kind: int
    user: int | None
    content: str | None
    private: bool
    attributes: dict
    status: str = "sent"


@dataclass
class Chat:
    id: int
    created_at: float
    updated_at: float
    last_activity_at: float
    waiting_since: float | None
    first_reply_created_at: float | None = None
    status: str = "open"
    snoozed_until: float | None = None
    assignee_id: int | None = None
    messages: list = field(default_factory=list)


def to_i(value):
    """Ruby's reading of a parameter: its leading digits, so that 0.9 is 0."""
    digits = re.match(r"\s*-?\d+", str(value))
    return int(digits[0]) if digits else 0


def iso(at):
    return at and datetime.fromtimestamp(at, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Chatwoot(StandIn):
    name = "chatwoot"

    def __init__(self):
        super().__init__()
        self.owner, *self.agents = map(str, NAMES)
        self.tokens = {str(user): secrets.token_hex(12) for user in NAMES}
        """By user. An agent's differs from the owner's: it cannot manage webhooks, and reopening assigns."""
        self.settings = {"platform": self.name, "token": self.tokens[self.owner], "account": str(ACCOUNT)}
        self._chats, self._hooks, self._inbox = {}, {}, [*NAMES]
        self._availability = dict.fromkeys(NAMES, "online")
        self._message_ids, self._hook_ids = count(9001), count(1)
        account = "/api/v1/accounts/{account}"
        chat = account + "/conversations/{chat}"
        for method, path, handler in [
            ("GET", "/api/v1/profile", self._profile),
            ("GET", account + "/agents", lambda *_: [self._agent(user) for user in NAMES]),
            ("GET", account + "/inboxes", lambda *_: {"payload": [{"id": INBOX, "name": "Website"}]}),
            (
                "GET",
                f"{account}/inbox_members/{INBOX}",
                lambda *_: {"payload": [*map(self._agent, self._inbox)]},
            ),
            ("GET", account + "/conversations", self._list),
            ("GET", chat, lambda _, params: self._conversation(self._find(params))),
            ("GET", chat + "/messages", self._messages),
            ("POST", chat + "/messages", self._post),
            ("POST", chat + "/toggle_status", self._toggle),
            ("POST", chat + "/assignments", self._assignment),
            ("GET", account + "/webhooks", lambda *_: {"payload": {"webhooks": [*self._hooks.values()]}}),
            ("POST", account + "/webhooks", self._save_hook),
            ("PATCH", account + "/webhooks/{hook}", self._save_hook),
            ("PUT", account + "/webhooks/{hook}", self._save_hook),
            ("DELETE", account + "/webhooks/{hook}", self._delete_hook),
        ]:
            self.app.router.add_route(method, path, self._served(handler))

    # What people do

    def open_chat(self, text):
        with self.lock:
            now = self.now()
            chat = Chat(len(self._chats) + 101, now, now, now, now)
            self._chats[str(chat.id)] = chat
            self._emit("conversation_created", self._pushed_chat, chat)
            self._write(chat, INCOMING, None, text)
            return str(chat.id)

    def customer_writes(self, chat, text):
        self._write(self._chats[chat], INCOMING, None, text)

    def agent_writes(self, chat, agent, text, *, private=False):
        self._write(self._chats[chat], OUTGOING, int(agent), text, private)

    def assign(self, chat, agent):
        self._update(self._chats[chat], OWNER, assignee_id=agent and int(agent))

    def close(self, chat):
        self._set_status(chat, "resolved")

    def reopen(self, chat):
        self._set_status(chat, "open")

    def snooze(self, chat):
        """Until the customer's next message, or `wake`."""
        self._set_status(chat, "snoozed")

    def wake(self, chat):
        """The snooze runs out. No user did it, so no activity message tells of it."""
        with self.lock:
            if self._chats[chat].status == "snoozed":
                self._update(self._chats[chat], None, status="open")

    def fail_last_reply(self, chat):
        with self.lock:
            chat = self._chats[chat]
            reply = [each for each in chat.messages if each.kind == OUTGOING and not each.private][-1]
            reply.status = "failed"
            reply.attributes["external_error"] = "The channel refused it"
            chat.updated_at = self.now()  # Saving a message touches its chat, but is no activity.
            self._emit("message_updated", self._hooked_message, chat, reply)

    def limit_queue_to(self, agents):
        self._inbox = [*map(int, agents)]

    def set_available(self, agent, is_available):
        with self.lock:
            self._availability[int(agent)] = "online" if is_available else "offline"

    def is_closed(self, chat):
        with self.lock:
            return self._chats[chat].status == "resolved"

    def holder(self, chat):
        with self.lock:
            user = self._chats[chat].assignee_id
            return user and str(user)

    def written(self, chat):
        by = {INCOMING: "customer", ACTIVITY: "system"}
        with self.lock:
            messages = self._chats[chat].messages
            return [Written(by.get(m.kind, str(m.user)), m.content or "", m.private) for m in messages]

    def subscriptions(self):
        with self.lock:
            return [(event, hook["url"]) for hook in self._hooks.values() for event in hook["subscriptions"]]

    # The models

    def _set_status(self, chat, status):
        with self.lock:
            self._update(self._chats[chat], self._chats[chat].assignee_id or OWNER, status=status)

    def _update(self, chat, user, **values):
        with self.lock:
            if values.get("status", chat.status) != "snoozed":
                values["snoozed_until"] = None
            old = {key: getattr(chat, key) for key, value in values.items() if getattr(chat, key) != value}
            if not old:
                return  # Rails saves nothing, so no time moves and no event is sent.
            old["updated_at"] = chat.updated_at
            vars(chat).update(values, updated_at=self.now())
            if "status" in old:
                self._emit("conversation_status_changed", self._changed_chat, chat, {"status": old["status"]})
            self._emit("conversation_updated", self._changed_chat, chat, old)
            # A real server writes these from a background job, a moment later.
            if user and "status" in old:
                text = f"Conversation was {STATUSES[chat.status]} by {NAMES[user]}"
                self._write(chat, ACTIVITY, None, text)
            if user and "assignee_id" in old:
                what = f"Assigned to {NAMES[chat.assignee_id]}" if chat.assignee_id else "Unassigned"
                self._write(chat, ACTIVITY, None, f"{what} by {NAMES[user]}")

    def _write(self, chat, kind, user, content, private=False, attributes=None):
        with self.lock:
            now = self.now()
            message = Message(next(self._message_ids), now, kind, user, content, private, attributes or {})
            chat.messages.append(message)
            chat.messages.sort(key=lambda each: each.at)
            if kind == INCOMING and chat.status in ("resolved", "snoozed"):
                self._update(chat, None, status="open")
            chat.updated_at = chat.last_activity_at = now
            if kind != ACTIVITY:
                self._emit("message_created", self._hooked_message, chat, message)
            if kind == INCOMING:
                self._update(chat, None, waiting_since=chat.waiting_since or now)
            elif kind == OUTGOING and not private and not message.attributes.get("automation_rule_id"):
                first = chat.first_reply_created_at or now
                self._update(chat, None, waiting_since=None, first_reply_created_at=first)
            return message

    def _emit(self, event, view, *subject):
        for hook in self._hooks.values():
            if event in hook["subscriptions"]:
                body = json.dumps(view(*subject) | {"event": event}, separators=(",", ":")).encode()
                sent = str(int(time.time()))  # When it is sent, however far back the event is dated.
                digest = hmac.new(hook["secret"].encode(), f"{sent}.".encode() + body, "sha256").hexdigest()
                headers = {"Content-Type": "application/json", "X-Chatwoot-Delivery": str(uuid.uuid4())}
                headers |= {"X-Chatwoot-Timestamp": sent, "X-Chatwoot-Signature": f"sha256={digest}"}
                self.deliver(hook["url"], body, headers)

    # The views

    def _user(self, user):
        name, availability = NAMES[user], self._availability[user]
        return {"id": user, "name": name, "available_name": name, "availability_status": availability}

    def _agent(self, user):
        return self._user(user) | {
            "account_id": ACCOUNT,
            "auto_offline": True,
            "confirmed": True,
            "email": f"{NAMES[user].lower()}@example.com",
            "role": "administrator" if user == OWNER else "agent",
            "thumbnail": "",
        }

    def _contact(self, chat):
        return {"id": chat.id + 50_000, "name": f"visitor-{chat.id}", "email": None, "blocked": False}

    def _person(self, chat, user):
        return self._user(user) | {"type": "user"} if user else self._contact(chat) | {"type": "contact"}

    def _message(self, chat, message):
        return {
            "id": message.id,
            "content": message.content,
            "inbox_id": INBOX,
            "conversation_id": chat.id,
            "message_type": message.kind,
            "content_type": "text",
            "status": message.status,
            "content_attributes": message.attributes,
            "created_at": int(message.at),
            "private": message.private,
            "source_id": None,
        } | ({} if message.kind == ACTIVITY else {"sender": self._person(chat, message.user)})

    def _pushed_message(self, chat, message):
        view = self._message(chat, message)
        sender = view.get("sender")
        kind, number = (sender["type"].title(), sender["id"]) if sender else (None, None)
        return view | {"account_id": ACCOUNT, "sender_type": kind, "sender_id": number}

    def _hooked_message(self, chat, message):
        # Unlike the API's, it has no status, its type is a word and its time is text.
        view = self._message(chat, message)
        return {key: view[key] for key in view if key not in ("status", "inbox_id", "conversation_id")} | {
            "account": {"id": ACCOUNT, "name": "Example"},
            "inbox": {"id": INBOX, "name": "Website"},
            "conversation": self._pushed_chat(chat),
            "additional_attributes": {},
            "created_at": iso(message.at),
            "message_type": "incoming" if message.kind == INCOMING else "outgoing",
            "sender": view["sender"] if message.user else self._contact(chat),
        }

    def _common(self, chat):
        return {
            "id": chat.id,
            "inbox_id": INBOX,
            "status": chat.status,
            "can_reply": True,
            "labels": [],
            "priority": None,
            "additional_attributes": {},
            "custom_attributes": {},
            "snoozed_until": iso(chat.snoozed_until),
            "created_at": int(chat.created_at),
            "updated_at": round(chat.updated_at, 6),
            "last_activity_at": int(chat.last_activity_at),
            "timestamp": int(chat.last_activity_at),
            "waiting_since": int(chat.waiting_since or 0),
        }

    def _conversation(self, chat):
        meta = {"sender": self._contact(chat), "channel": "Channel::WebWidget", "hmac_verified": False}
        if chat.assignee_id:
            meta |= {"assignee": self._agent(chat.assignee_id), "assignee_type": "User"}
        spoken = next(each for each in reversed(chat.messages) if each.kind != ACTIVITY)
        return self._common(chat) | {
            "meta": meta,
            "account_id": ACCOUNT,
            "muted": False,
            "first_reply_created_at": int(chat.first_reply_created_at or 0),
            "messages": [self._pushed_message(chat, chat.messages[-1])],
            "last_non_activity_message": self._pushed_message(chat, spoken),
        }

    def _pushed_chat(self, chat):
        user = chat.assignee_id
        public = [each for each in chat.messages if each.kind != ACTIVITY and not each.private]
        return self._common(chat) | {
            "channel": "Channel::WebWidget",
            "first_reply_created_at": iso(chat.first_reply_created_at),
            "messages": [self._pushed_message(chat, each) for each in public[-1:]],
            "meta": {
                "sender": self._person(chat, None),
                "assignee": user and self._person(chat, user),
                "assignee_type": user and "User",
                "team": None,
                "hmac_verified": False,
            },
        }

    def _changed_chat(self, chat, old):
        changes = []
        for key, value in old.items():
            pair = {"previous_value": value, "current_value": getattr(chat, key)}
            changes.append({key: {side: iso(v) if isinstance(v, float) else v for side, v in pair.items()}})
        return self._pushed_chat(chat) | {"changed_attributes": changes}

    # The controllers

    def _served(self, handler):
        async def serve(request):
            try:
                is_json = request.content_type == "application/json" and request.can_read_body
                body = await request.json() if is_json else await request.post()
                params = {**body, **request.query, **request.match_info}
            except (TypeError, ValueError):
                return web.json_response({"status": 400, "error": "Bad Request"}, status=400)
            with self.lock:
                try:
                    answer = handler(self._authorize(request), params)
                except Refused as refusal:
                    return web.json_response(refusal.body, status=refusal.status)
                return answer if isinstance(answer, web.Response) else web.json_response(answer)

        return serve

    def _authorize(self, request):
        # Rack makes the same name of either spelling.
        token = request.headers.get("api_access_token") or request.headers.get("api-access-token")
        if not token:
            raise Refused(401, errors=["You need to sign in or sign up before continuing."])
        user = next((int(user) for user, known in self.tokens.items() if known == token), None)
        if not user:
            raise Refused(401, error="Invalid Access Token")
        if request.match_info.get("account", str(ACCOUNT)) != str(ACCOUNT):
            raise Refused(404, error=MISSING)
        if "/webhooks" in request.path and user != OWNER:
            raise Refused(401, error="You are not authorized to do this action")
        return user

    def _find(self, params, key="chat"):
        found = (self._chats if key == "chat" else self._hooks).get(params[key])
        if not found:
            raise Refused(404, error=MISSING)
        return found

    def _profile(self, user, _):
        agent = self._agent(user)
        membership = {key: agent[key] for key in ("role", "availability_status", "auto_offline")}
        return {key: agent[key] for key in ("id", "account_id", "name", "email", "role", "confirmed")} | {
            "access_token": self.tokens[str(user)],
            "accounts": [{"id": ACCOUNT, "name": "Example", **membership}],
        }

    def _list(self, user, params):
        status = params.get("status", "open")
        chats = [chat for chat in self._chats.values() if status in ("all", chat.status)]
        groups = {
            "me": [chat for chat in chats if chat.assignee_id == user],
            "assigned": [chat for chat in chats if chat.assignee_id],
            "unassigned": [chat for chat in chats if not chat.assignee_id],
            "all": chats,
        }
        meta = {f"{'mine' if name == 'me' else name}_count": len(group) for name, group in groups.items()}
        chats = groups.get(params.get("assignee_type"), chats)
        key, _, order = params.get("sort_by", "").rpartition("_")
        if key not in ("last_activity_at", "created_at", "waiting_since") or order not in ("asc", "desc"):
            key, order = "last_activity_at", "desc"
        sign = 1 if order == "asc" else -1
        chats.sort(key=lambda chat: (not getattr(chat, key), sign * (getattr(chat, key) or 0)))
        if params.get("updated_within"):
            since = time.time() - to_i(params["updated_within"])  # The server's clock is never dated back.
            chats = [chat for chat in chats if chat.updated_at > since]
        else:
            start = (max(to_i(params.get("page")), 1) - 1) * PAGE
            chats = chats[start : start + PAGE]
        return {"data": {"meta": meta, "payload": [self._conversation(chat) for chat in chats]}}

    def _messages(self, _, params):
        chat, after, before = self._find(params), params.get("after"), params.get("before")
        if after and before:  # Only here is `after` itself included.
            found = [each for each in chat.messages if to_i(after) <= each.id < to_i(before)][:1000]
        elif after:
            found = [each for each in chat.messages if each.id > to_i(after)][:100]
        else:
            found = [each for each in chat.messages if not before or each.id < to_i(before)][-20:]
        meta = {"labels": [], "additional_attributes": {}, "contact": self._person(chat, None)}
        if chat.assignee_id:
            meta["assignee"] = self._person(chat, chat.assignee_id)
        return {"meta": meta, "payload": [self._message(chat, each) for each in found]}

    def _post(self, user, params):
        chat = self._find(params)
        content, attributes = params.get("content"), params.get("content_attributes")
        if params.get("message_type", "outgoing") != "outgoing":
            raise Refused(422, error="This inbox takes only outgoing messages from the API")
        if len(str(content)) > 150_000:
            raise Refused(422, error="Validation failed: Content is too long")
        if sum(each.at >= self.now() - 60 for each in chat.messages) >= 200:
            raise Refused(422, error="Validation failed: Too many messages")
        if isinstance(attributes, str):
            try:
                attributes = json.loads(attributes)
            except ValueError:
                attributes = None
        attributes = attributes if isinstance(attributes, dict) else {}
        if rule := attributes.get("automation_rule_id"):
            attributes = {"automation_rule_id": rule}  # The builder lets it replace all the others.
        private = params.get("private") not in (None, False, "", "0", "false")
        return self._message(chat, self._write(chat, OUTGOING, user, content, private, attributes))

    def _toggle(self, user, params):
        chat = self._find(params)
        status = params.get("status") or ("resolved" if chat.status == "open" else "open")
        if status not in STATUSES:  # Nothing rescues the enum's error.
            raise Refused(500, status=500, error="Internal Server Error")
        until = float(to_i(params.get("snoozed_until"))) or chat.snoozed_until
        self._update(chat, user, status=status, snoozed_until=until)
        if status == "open" and user != OWNER:  # Only the role "agent" takes the chat, even if it was open.
            self._update(chat, user, assignee_id=user)
        state = {"current_status": chat.status, "snoozed_until": iso(chat.snoozed_until)}
        return {"payload": {"success": True, "conversation_id": chat.id, **state}}

    def _assignment(self, user, params):
        chat = self._find(params)
        if "assignee_id" not in params:
            return None  # The account has no teams, so any `team_id` is unknown and changes nothing.
        assignee = to_i(params["assignee_id"])
        self._update(chat, user, assignee_id=assignee if assignee in NAMES else None)
        return chat.assignee_id and self._agent(chat.assignee_id)

    def _save_hook(self, _, params):
        if "hook" in params:
            hook = self._find(params, "hook")
        else:
            hook = {"id": next(self._hook_ids), "name": None, "url": None, "account_id": ACCOUNT}
            hook |= {"subscriptions": DEFAULT_EVENTS, "secret": secrets.token_hex(12)}
        given = params.get("webhook", params)  # Rails wraps a bare JSON body.
        given = {key: given[key] for key in ("name", "url", "subscriptions") if key in given}
        if not given:
            raise Refused(422, error="param is missing or the value is empty: webhook")
        hook, errors = hook | given, {}
        if not re.match(r"https?://", str(hook["url"])):
            errors["url"] = "Url is invalid"
        if any(each["url"] == hook["url"] and each["id"] != hook["id"] for each in self._hooks.values()):
            errors["url"] = "Url has already been taken"
        events = hook["subscriptions"]
        if not (events and isinstance(events, list) and EVENTS.issuperset(map(str, events))):
            errors["subscriptions"] = "Subscriptions Invalid events"
        if errors:
            raise Refused(422, message=", ".join(errors.values()), attributes=list(errors))
        self._hooks[str(hook["id"])] = hook
        return {"payload": {"webhook": hook}}

    def _delete_hook(self, _, params):
        del self._hooks[str(self._find(params, "hook")["id"])]
        return web.Response()
