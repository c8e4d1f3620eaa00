"""Tiledesk 2.19.16 in memory: one project, with auto-assignment off. Bulky sub-objects are cut."""

import itertools
import json
import re
import secrets
import uuid
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

from aiohttp import web

from .base import StandIn
from .tiledesk_real import as_written

TEMPORARY, QUEUED, ASSIGNED, CLOSED = 50, 100, 200, 1000
RANKS = {"guest": 0, "agent": 1, "owner": 2, "subscription": 2}
DATES = [day + clock for day in ("%d/%m/%Y", "%Y/%m/%d") for clock in (" %H:%M:%S", " %H:%M", "")]
ASCENDING = {"1": True, "asc": True, "-1": False, "desc": False}


class Refusal(Exception):
    """A status and a body."""


def refusal(status, **why):
    return Refusal(status, {"success": False, **why})


def iso(moment):
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def is_object_id(text):
    return re.fullmatch("[0-9a-f]{24}", text)


def date_range(query):
    """Inclusive bounds, as text that compares with a chat's times. A time means its first millisecond."""
    name = query.get("timezone") or "Europe/Rome"
    try:
        zone = ZoneInfo(name)
    except (KeyError, ValueError):
        raise refusal(500, error=f"Invalid timezone: {name}") from None

    def bound(text, rest_of_day):
        for form in DATES:
            with suppress(ValueError):
                moment = datetime.strptime(text.replace(",", "").strip(), form).replace(tzinfo=zone)
                return iso(moment if ":" in text else moment + rest_of_day)
        raise refusal(500, error=f"Unable to parse the date: {text} with timezone: {name}")

    start, end = query.get("start_date"), query.get("end_date")
    return (
        bound(start, timedelta()) if start else "0",
        bound(end, timedelta(days=1, milliseconds=-1)) if end else "9",
    )


class Tiledesk(StandIn):
    name = "tiledesk"

    def __init__(self):
        super().__init__()
        self._serial = itertools.count()
        self._secret = str(uuid.uuid4())  # the same for every subscription
        self.project = self._id()
        self.foreign_project = self._id()
        """It exists, and nobody here belongs to it."""
        self.tokens, self._callers, self._members, self._hooks = {}, {}, {}, {}
        self._chats, self._messages, self._clocks, self._groups = {}, {}, {}, []
        self.owner = self._join("Olga", "owner")
        self.agents = [self._join("Ana", "agent"), self._join("Ben", "agent")]
        self._load = {user: set() for user in self._members}
        routing = {"routing": "pooled", "default": True, "hasBot": False}
        self._department = self._record(name="Default Department", status=1, **routing)
        self.settings = {"platform": self.name, "token": self.tokens[self.owner], "account": self.project}
        for method, path, role, handler in [
            ("GET", "/projects", "guest", self._get_projects),
            ("GET", "departments", None, lambda _: [self._department]),
            ("GET", "departments/allstatus", "agent", lambda _: [self._department]),
            ("GET", "groups", "agent", lambda _: self._groups),
            ("GET", "project_users", "agent", lambda _: list(self._members.values())),
            ("GET", "requests", "agent", self._get_chats),
            ("GET", "requests/{id}", "agent", self._get_chat),
            ("DELETE", "requests/{id}", "owner", self._delete_chat),
            ("GET", "requests/{id}/messages", "guest", lambda call: self._transcript(call.id)),
            ("POST", "requests/{id}/messages", "guest", self._post_message),
            ("PUT", "requests/{id}/close", "agent", self._put_close),
            ("PUT", "requests/{id}/reopen", "agent", self._put_reopen),
            ("PUT", "requests/{id}/participants", "agent", self._put_participants),
            ("GET", "subscriptions", "owner", lambda _: list(self._hooks.values())),
            ("POST", "subscriptions", "owner", self._post_subscription),
            ("DELETE", "subscriptions/{id}", "owner", self._delete_subscription),
        ]:
            path = path if path.startswith("/") else "/{project}/" + path
            self.app.router.add_route(method, path, self._serve(role, handler))

    # What people do

    def open_chat(self, text):
        with self.lock:
            return self._open_as_visitor({"text": text})

    def open_widget(self):
        """A visitor starts a conversation, and has yet to write. Returns the id of the temporary chat."""
        with self.lock:
            return self._open_as_visitor({"text": "welcome", "preflight": True}, TEMPORARY)

    def customer_writes(self, chat, text):
        self.agent_writes(chat, self._chats[chat]["lead"]["lead_id"], text)

    def agent_writes(self, chat, agent, text, *, private=False):
        note = {"attributes": {"subtype": "private"}} if private else {}
        with self.lock:
            self._write(self._chats[chat], agent, {"text": text, **note})

    def assign(self, chat, agent):
        with self.lock:
            self._assign(self._chats[chat], [agent] if agent else [])

    def close(self, chat):
        with self.lock:
            self._close(self._chats[chat], self.holder(chat) or self.owner)

    def reopen(self, chat):
        with self.lock:
            self._reopen(self._chats[chat])

    def limit_queue_to(self, agents):
        self._groups = [self._record(name="Desk", members=agents, trashed=False, enabled=True)]
        self._department["id_group"] = self._groups[0]["_id"]

    def delete(self, chat):
        """With its messages, and with no webhook."""
        with self.lock:
            for chats in self._load.values():
                chats.discard(chat)
            del self._chats[chat], self._messages[chat]

    def set_available(self, agent, is_available):
        with self.lock:
            self._update_member(agent, user_available=is_available)

    def is_closed(self, chat):
        with self.lock:
            return self._chats[chat]["status"] == CLOSED

    def holder(self, chat):
        with self.lock:
            return next(iter(self._chats[chat]["participantsAgents"]), None)

    def written(self, chat):
        with self.lock:
            return [as_written(each, self._chats[chat]["lead"]["lead_id"]) for each in self._transcript(chat)]

    def subscriptions(self):
        with self.lock:
            return [(hook["event"], hook["target"]) for hook in self._hooks.values()]

    # State

    def _id(self):
        return f"{int(self.now()):08x}{next(self._serial):016x}"

    def _time(self, chat=None):
        """Steps in one chat never share a millisecond, as each takes a real server several."""
        now = int(self.now() * 1000)
        if chat:
            last = self._clocks.get(chat, 0)
            now = self._clocks[chat] = last + 1 if 0 <= last - now < 1000 else now
        return iso(datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=now))

    def _record(self, chat=None, **fields):
        at = self._time(chat)
        return {"_id": self._id(), "id_project": self.project, "createdAt": at, "updatedAt": at, **fields}

    def _admit(self, user, role, name):
        self.tokens[user] = f"JWT {secrets.token_urlsafe()}"
        self._callers[user] = SimpleNamespace(id=user, role=role, name=name, token=self.tokens[user][4:])
        return user

    def _join(self, name, role):
        user = {"_id": self._id(), "firstname": name, "lastname": "Test", "email": f"{name}@example.com"}
        user |= {"status": 100, "createdAt": self._time(), "updatedAt": self._time()}
        state = {"user_available": True, "number_assigned_requests": 0, "isBusy": False, "status": "active"}
        self._members[user["_id"]] = self._record(id_user=user, role=role, roleType=1, trashed=False, **state)
        return self._admit(user["_id"], role, f"{name} Test")

    def _update_member(self, user, **changes):
        self._members[user].update(changes, updatedAt=self._time())
        self._emit("project_user.update", self._members[user])

    def _emit(self, event, payload):
        for hook in self._hooks.values():
            if hook["event"] == event:
                token = self._callers[hook["_id"]].token
                body = {"timestamp": int(self.now() * 1000), "payload": payload, "hook": hook, "token": token}
                headers = {"Content-Type": "application/json", "x-hook-secret": self._secret}
                self.deliver(hook["target"], json.dumps(body).encode(), headers)

    def _transcript(self, chat):
        return sorted(self._messages.get(chat, []), key=lambda message: message["createdAt"])

    def _open_as_visitor(self, body, status=QUEUED):
        visitor = self._admit(str(uuid.uuid4()), "guest", "guest")
        chat = f"support-group-{self.project}-{uuid.uuid4().hex}"
        self._open(chat, visitor, body, status)
        return chat

    def _open(self, chat, writer, body, status=QUEUED):
        """Whoever writes first is taken for the customer, even the owner."""
        lead = self._record(lead_id=body.get("sender") or writer, fullname=self._callers[writer].name)
        self._messages[chat] = []
        request = self._chats[chat] = self._record(
            chat,
            request_id=chat,
            status=status,
            preflight=bool(body.get("preflight")),
            hasBot=False,
            participants=[],
            participantsAgents=[],
            participantsBots=[],
            first_text=body.get("text"),
            lead=lead,
            department=self._department,
            snapshot={"lead": lead, "department": self._department},
            channel={"name": "chat21"},
            priority="medium",
            tags=[],
            createdBy=writer,
        )
        if "attributes" in body:
            request["attributes"] = body["attributes"]
        self._emit("request.create", request)
        return self._store(request, writer, body)

    def _store(self, request, writer, body):
        sender = body.get("sender") or writer
        message = self._record(
            request["request_id"],
            sender=sender,
            senderFullname=body.get("senderFullname") or self._callers[writer].name,
            recipient=request["request_id"],
            type=body.get("type", "text"),
            status=0,
            channel_type="group",
            channel={"name": "chat21"},
            createdBy=sender,
            **{
                key: body[key]
                for key in ("text", "attributes", "metadata")
                if body.get(key) not in (None, {})
            },
        )
        self._messages[request["request_id"]].append(message)
        self._emit("message.create", message | {"request": request})
        return message

    def _write(self, request, writer, body):
        """This neither reopens the chat nor joins the writer to it."""
        message = self._store(request, writer, body)
        request["attributes"] = request.get("attributes", {}) | {"last_message": message}
        request["updatedAt"] = self._time(request["request_id"])
        is_visitors = message["sender"] == request["lead"]["lead_id"]
        if request["preflight"] and is_visitors and body.get("text") != request["first_text"]:
            status = QUEUED if request["status"] == TEMPORARY else request["status"]
            self._change(request, preflight=False, first_text=body.get("text"), status=status)
        return message

    def _announce(self, request, text, subtype, key, **more):
        """Tiledesk's own lines come after the change, and do not move `updatedAt`."""
        attributes = {"subtype": subtype, "messagelabel": {"key": key}, **more}
        self._store(request, "system", {"text": text, "senderFullname": "Bot", "attributes": attributes})

    def _change(self, request, **changes):
        request.update(changes, updatedAt=self._time(request["request_id"]))
        for user, chats in self._load.items():
            holds = request["status"] == ASSIGNED and user in request["participants"]
            (chats.add if holds else chats.discard)(request["request_id"])
        self._emit("request.update", request)

    def _recount(self, users):
        for user in self._members.keys() & users:
            self._update_member(user, number_assigned_requests=len(self._load[user]))

    def _assign(self, request, participants):
        """Any real change reopens a closed chat, with no line to say so."""
        before = request["participants"]
        if participants == before:
            return
        bots = [each.removeprefix("bot_") for each in participants if each.startswith("bot_")]
        self._change(
            request,
            status=ASSIGNED if participants else QUEUED,
            participants=participants,
            participantsAgents=[each for each in participants if not each.startswith("bot_")],
            participantsBots=bots,
            hasBot=bool(bots) if participants else request["hasBot"],
        )
        if participants and not bots:
            topic = re.sub(r"[\r\n]+", " ", request["first_text"] or "")[:30]
            text = f"A new support request has been assigned to you: {topic}"
            self._announce(request, text, "info", "TOUCHING_OPERATOR", updateconversationfor=[*participants])
        self._recount({*before} ^ {*participants})

    def _close(self, request, by):
        if request["status"] != CLOSED:
            self._change(request, status=CLOSED)  # so this webhook has no `closed_at`, or an earlier one
            at = self._time(request["request_id"])
            request.update(closed_at=at, closed_by=by, updatedAt=at)
        self._emit("request.close", request | {"messages": self._messages[request["request_id"]]})
        self._announce(request, "Chat closed", "info/support", "CHAT_CLOSED")
        self._recount(request["participants"])

    def _reopen(self, request):
        if request["status"] not in (QUEUED, ASSIGNED):
            self._change(request, status=ASSIGNED if request["participants"] else QUEUED)
            self._announce(request, "Chat reopened", "info/support", "CHAT_REOPENED")

    # REST

    def _serve(self, role, handler):
        async def serve(request):
            text = await request.text()
            with self.lock:
                try:
                    body = json.loads(text) if text and request.content_type == "application/json" else {}
                    by, which = self._authorize(request, role), request.match_info.get("id")
                    answer = handler(SimpleNamespace(by=by, id=which, query=request.query, body=body))
                    return web.json_response(answer)
                except json.JSONDecodeError:
                    return web.json_response({"err": "error"}, status=500)
                except Refusal as refused:
                    status, why = refused.args
                    if isinstance(why, str):
                        return web.Response(text=why, status=status)
                    return web.json_response(why, status=status)

        return serve

    def _authorize(self, request, role):
        """The project is looked up before the token is."""
        project = request.match_info.get("project", self.project)
        if project not in (self.project, self.foreign_project):
            why = "Project not found with id" if is_object_id(project) else "Invalid project id"
            raise Refusal(400, {"error": f"{why}: {project}"})
        if role is None:
            return None
        words = request.headers.get("Authorization", "").split()
        if len(words) == 1:
            raise Refusal(400, "Bad Request")
        token = words[1] if words and words[0].upper() == "JWT" else None
        caller = next((each for each in self._callers.values() if each.token == token), None)
        if not caller:
            raise Refusal(401, "Unauthorized")
        if project != self.project:
            raise refusal(403, msg="you dont belong to the project.")
        if RANKS[caller.role] < RANKS[role]:
            raise refusal(403, msg="you dont have the required role.")
        return caller

    def _find(self, call, status, **why):
        if call.id not in self._chats:
            raise refusal(status, **why)
        return self._chats[call.id]

    def _get_projects(self, call):
        if call.by.id not in self._members:
            return []
        project = {"_id": self.project, "id": self.project, "name": "Shop", "status": 100}
        return [self._members[call.by.id] | {"id_project": project, "id_user": call.by.id}]

    def _get_chats(self, call):
        query = call.query
        chats = [
            each for each in self._chats.values() if query.get("preflight") == "true" or not each["preflight"]
        ]
        if not query.get("status"):
            chats = [each for each in chats if each["status"] in (QUEUED, ASSIGNED)]
        elif wanted := {int(word) for word in query["status"].split(",") if word.strip().isdigit()}:
            chats = [each for each in chats if each["status"] in wanted]
        if query.get("start_date") or query.get("end_date"):
            (start, end), field = date_range(query), query.get("filterRangeField") or "createdAt"
            chats = [each for each in chats if start <= each.get(field, "") <= end]
        try:
            limit, page = int(query.get("limit") or 40), int(query.get("page") or 0)
            is_ascending, field = ASCENDING[query.get("direction") or "-1"], query.get("sort") or "createdAt"
        except (KeyError, ValueError):
            raise Refusal(500, {"err": "error"}) from None
        if page < 0:
            raise refusal(500, msg="Error getting requests.")
        limit = 40 if limit > 100 else limit
        chats.sort(key=lambda each: (each.get(field, ""), each["_id"]), reverse=not is_ascending)
        shown = chats[page * limit :][: abs(limit) or None]  # to MongoDB, a limit of 0 is none
        if query.get("no_populate") == "true":
            shown = [each | {key: each[key]["_id"] for key in ("lead", "department")} for each in shown]
        return {
            "perPage": limit,
            "count": 0 if query.get("no_count") == "true" else len(chats),
            "requests": shown,
        }

    def _get_chat(self, call):
        return self._find(call, 404, msg="Object not found.")

    def _delete_chat(self, call):
        request = self._get_chat(call)
        self.delete(call.id)
        return request

    def _post_message(self, call):
        body, sender = call.body, call.body.get("sender")
        if call.id in self._chats:
            message = self._write(self._chats[call.id], call.by.id, body)
        elif not body.get("text") and body.get("type", "text") == "text":
            raise Refusal(422, {"errors": ["text field is required"]})
        elif sender and sender not in self._callers:
            raise refusal(403, msg=f"Unauthorized. Project_user not found with user id  : {sender}")
        else:
            message = self._open(call.id, call.by.id, body)
        return message | {"request": self._chats[call.id]}

    def _put_close(self, call):
        if call.by.role == "agent":
            request = self._find(call, 404, error="Request not found")
            if call.by.id not in request["participantsAgents"]:
                raise refusal(403, error="You must be among the participants to close a conversation.")
        self._close(request := self._find(call, 500, error="Error closing request"), call.by.id)
        return request

    def _put_reopen(self, call):
        self._reopen(request := self._find(call, 500, error="Error reopening request"))
        return request

    def _put_participants(self, call):
        if not isinstance(call.body, list):
            raise refusal(500, error="Error setting participants")  # the real one never answers
        self._assign(request := self._find(call, 500, error="Error setting participants"), call.body)
        return request

    def _post_subscription(self, call):
        event, target = call.body.get("event"), call.body.get("target")
        if not event or not target:
            raise refusal(500, msg="Error saving object.")
        if (event, target) in self.subscriptions():
            # A repeat gets the event's first subscription, which may be to another target.
            hook = next(each for each in self._hooks.values() if each["event"] == event)
        else:
            hook = self._record(event=event, target=target, createdBy=call.by.id)
            self._hooks[self._admit(hook["_id"], "subscription", "")] = hook
        return hook | {"secret": self._secret}

    def _delete_subscription(self, call):
        if not is_object_id(call.id):
            raise refusal(500, msg="Error deleting object.")
        if hook := self._hooks.pop(call.id, None):
            del self._callers[call.id]
        return hook
