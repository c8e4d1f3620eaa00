"""Tiledesk, which calls a chat a request, and an account a project."""

import hashlib
import hmac
import itertools
import math
import time
from collections.abc import Mapping
from typing import Any

from ..engine.inputs.times import parse_time
from ..runtime.backend import BadWebhook
from ..runtime.connector_settings import CHAT_ID, ConnectorSettings, Names
from .client import segment
from .platform import MOST_MESSAGES, Account, Chat, Listing, Member, Platform, checked, names_by_id

_PAGE = 100
_TOUCH_SECONDS = 0.5
_UNSTARTED, _CLOSED = 50, 1000
_PHASE_LABELS = ({"key": "CHAT_CLOSED"}, {"key": "CHAT_REOPENED"})
_EVENTS = ("message.create", "request.create", "request.update", "request.close", "project_user.update")


class Tiledesk(Platform):
    name = "Tiledesk"
    api_suffix = "/api"
    auto_close_advice = (
        "Tiledesk closes bots' chats after two days, and agents' only if its server has "
        "CLOSE_AGENT_UNRESPONSIVE_REQUESTS_ENABLE set. Unset that, or set TASK_SCHEDULER_ENABLED=false. "
        "Also add a trigger that reopens a closed chat when its visitor writes: see docs/connectors.md."
    )

    def __init__(self, settings: ConnectorSettings, url: str, token: str) -> None:
        super().__init__(settings, url, token)
        self._project = f"/{segment(settings.account)}"
        self._subscriptions: dict[str, str] = {}
        """The digest of each one's secret, by its id."""

    @staticmethod
    def headers_for(token: str) -> dict[str, str]:
        return {"Authorization": f"JWT {token.removeprefix('JWT ').strip()}"}

    @checked
    async def accounts(self) -> dict[str, Account]:
        joined = await self.client.read("/projects")
        return {
            it["id_project"]["_id"]: Account(
                it["id_project"].get("name", ""), it["role"] in ("owner", "admin")
            )
            for it in joined
            if it["id_project"]
        }

    @checked
    async def open_chats(self) -> Listing:
        return await self._list(status="100,150,200")

    @checked
    async def changed_since(self, since: float) -> Listing:
        start = time.strftime("%d/%m/%Y %H:%M:%S", time.gmtime(since))
        return await self._list(status="all", filterRangeField="updatedAt", timezone="UTC", start_date=start)

    async def _list(self, **query: str) -> Listing:
        """In an order that no change disturbs."""
        found: Listing = {}
        query |= {"sort": "_id", "direction": "1", "no_populate": "true", "no_count": "true"}
        for page in itertools.count():
            answer = await self.client.read(f"{self._project}/requests", limit=_PAGE, page=page, **query)
            found |= {it["request_id"]: parse_time(it["updatedAt"]) for it in answer["requests"]}
            if len(answer["requests"]) < _PAGE:
                break
        return found

    @checked
    async def read(self, chat_id: str, since: float) -> Chat:
        request = await self.client.read(path := self._path(chat_id))
        messages = (await self.client.read(f"{path}/messages"))[-MOST_MESSAGES:]
        updated_at, agents = parse_time(request["updatedAt"]), request.get("participantsAgents") or []
        # Of several agents, it is with the one who replied last, or else the first.
        repliers = (it.get("sender") for it in reversed(messages) if not _attributes(it).get("subtype"))
        agent_id = next((it for it in itertools.chain(repliers, agents) if it in agents), None)
        lead = request.get("lead") or (request.get("snapshot") or {}).get("lead") or {}
        return Chat(
            chat_id,
            updated_at,
            "closed" if request["status"] == _CLOSED else "open",
            agent_id,
            bool(request.get("participantsBots")) and not agents,
            min(_moved_at(request, messages, agent_id), updated_at),
            parse_time(request["closed_at"]) if request.get("closed_at") else None,
            (request.get("department") or {}).get("_id"),
            lead.get("lead_id"),
            {"request_id": chat_id, "lead": lead, "participantsAgents": agents, "messages": messages},
            tells_moves=request["status"] == _UNSTARTED,  # it has none: nobody waits for it to be taken
        )

    @checked
    async def members(self) -> dict[str, Member]:
        members = {}
        for it in await self.client.read(f"{self._project}/project_users"):
            if it.get("id_user") and it.get("status") != "disabled" and not it.get("trashed"):
                limit = it.get("max_assigned_chat")
                capacity = limit if isinstance(limit, int) and limit >= 0 else None
                members[it["id_user"]["_id"]] = Member("online" if it["user_available"] else "away", capacity)
        return members

    @checked
    async def names(self) -> Names:
        users = [
            it["id_user"]
            for it in await self.client.read(f"{self._project}/project_users")
            if it.get("id_user")
        ]
        agents = {
            it["_id"]: f"{it.get('firstname') or ''} {it.get('lastname') or ''}".strip() for it in users
        }
        departments = await self.client.read(f"{self._project}/departments/allstatus")
        site = self.url.removesuffix(self.api_suffix).replace("//api.tiledesk.com", "//panel.tiledesk.com")
        link = f"{site}/dashboard/#/project{self._project}/wsrequest/{CHAT_ID}/messages"
        return Names({key: it for key, it in agents.items() if it}, names_by_id(departments, "_id"), link)

    @checked
    async def queue_members(self) -> dict[str, list[str] | None]:
        departments = await self.client.read(f"{self._project}/departments/allstatus")
        groups = await self.client.read(f"{self._project}/groups")
        members = {it["_id"]: it["members"] for it in groups if it.get("enabled", True)}
        return {
            it["_id"]: members.get(it["id_group"], []) if it.get("id_group") else None for it in departments
        }

    async def assign(self, chat_id: str, agent_id: str) -> None:
        await self.client.write("PUT", f"{self._path(chat_id)}/participants", [agent_id])

    async def close(self, chat_id: str) -> None:
        await self.client.write("PUT", f"{self._path(chat_id)}/close", {})

    async def reopen(self, chat_id: str, agent_id: str | None) -> None:
        await self.client.write("PUT", f"{self._path(chat_id)}/reopen", {})

    async def post(self, chat_id: str, text: str, *, is_private: bool) -> None:
        attributes = {"automated": True} | ({"subtype": "private"} if is_private else {})
        await self.client.write(
            "POST", f"{self._path(chat_id)}/messages", {"text": text, "attributes": attributes}
        )

    @checked
    async def subscribe(self, url: str | None, kept: dict[str, str]) -> dict[str, str]:
        """A secret is shown only once, so a subscription whose digest was not kept is made again."""
        path, missing = f"{self._project}/subscriptions", list(_EVENTS if url else ())
        known = self._subscriptions = kept | self._subscriptions
        wanted = {}
        for it in await self.client.read(path):
            if it["_id"] in known and it["target"] == url and it["event"] in missing:
                missing.remove(it["event"])
                wanted[it["_id"]] = known[it["_id"]]
            elif it["_id"] in known or (it["target"] == url and it["event"] in _EVENTS):
                await self.client.write("DELETE", f"{path}/{segment(it['_id'])}")
        for event in missing:
            made = await self.client.write("POST", path, {"event": event, "target": url})
            wanted[made["_id"]] = self._subscriptions[made["_id"]] = _digest(made["secret"])
        self._subscriptions = wanted
        return wanted

    def check_webhook(self, headers: Mapping[str, str], body: bytes) -> None:
        given = _digest(headers.get("x-hook-secret", ""))
        digests = (*self._subscriptions.values(), *map(_digest, self.webhook_secrets))
        if not any(hmac.compare_digest(given, it) for it in digests):
            raise BadWebhook("x-hook-secret is missing or wrong")

    def chat_in(self, webhook: Any) -> object:
        return webhook["payload"].get("request_id") or webhook["payload"].get("recipient")

    def _path(self, chat_id: str) -> str:
        return f"{self._project}/requests/{segment(chat_id)}"


def _moved_at(request: Any, messages: Any, agent_id: str | None) -> float:
    """Tiledesk writes a line at an assignment, a close and a reopening, but none at a return to the queue."""
    lines = [it for it in messages if it.get("sender") == "system"]
    if agent_id:
        dated = [it for it in lines if agent_id in (_attributes(it).get("updateconversationfor") or ())]
        if dated:
            dated += [it for it in lines if _attributes(it).get("messagelabel") in _PHASE_LABELS]
        return max((parse_time(it["createdAt"]) for it in dated), default=math.inf)
    last_message_at = parse_time(messages[-1]["createdAt"]) if messages else 0.0
    is_explained = parse_time(request["updatedAt"]) < last_message_at + _TOUCH_SECONDS
    was_never_taken = is_explained and not (lines or request.get("assigned_at"))
    return parse_time(request["createdAt"]) if was_never_taken else math.inf


def _attributes(message: Any) -> dict[str, Any]:
    """A visitor's client can put anything there."""
    return attributes if isinstance(attributes := message.get("attributes"), dict) else {}


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
