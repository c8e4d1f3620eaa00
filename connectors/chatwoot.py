"""Chatwoot. It does not date a change of hands or status, but writes an activity message just after it."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from ..runtime.backend import BadWebhook
from ..runtime.connector_settings import CHAT_ID, ConnectorSettings, Names
from .client import segment
from .platform import (
    MOST_MESSAGES,
    Account,
    Chat,
    Listing,
    Member,
    Phase,
    Platform,
    checked,
    is_signed,
    names_by_id,
)

_MESSAGES_A_PAGE = 20
_ACTIVITY = 2
_LONGEST_UNPAGED_SECONDS = 3600
_STALE_SECONDS = 300
_PHASES: dict[str, Phase] = {"open": "open", "pending": "open", "snoozed": "snoozed", "resolved": "closed"}
_STATUSES = {"online": Member("online"), "busy": Member("away")}
_EVENTS = ["conversation_created", "conversation_updated", "message_created", "message_updated"]


class Chatwoot(Platform):
    name = "Chatwoot"
    auto_close_advice = "In Chatwoot's account settings, turn off the auto-resolve of inactive conversations."

    def __init__(self, settings: ConnectorSettings, url: str, token: str) -> None:
        super().__init__(settings, url.rstrip("/").removesuffix("/v1").removesuffix("/api"), token)
        self._account = f"/api/v1/accounts/{segment(settings.account)}"
        self._handed_out: list[str] = []

    @staticmethod
    def headers_for(token: str) -> dict[str, str]:
        return {"api_access_token": token}

    @checked
    async def accounts(self) -> dict[str, Account]:
        profile = await self.client.read("/api/v1/profile")
        return {
            str(it["id"]): Account(it.get("name", ""), it["role"] == "administrator")
            for it in profile["accounts"]
        }

    @checked
    async def open_chats(self) -> Listing:
        found: Listing = {}
        for status in ("open", "pending", "snoozed"):
            found |= await self._pages(status, -math.inf)
        return found

    @checked
    async def changed_since(self, since: float) -> Listing:
        seconds = math.ceil(self.client.platform_time() - since) + 1
        if seconds > _LONGEST_UNPAGED_SECONDS:
            return await self._pages("all", since)
        return {
            str(it["id"]): _updated_at(it) for it in await self._list(status="all", updated_within=seconds)
        }

    async def _pages(self, status: str, since: float) -> Listing:
        found: Listing = {}
        for page in itertools.count(1):
            chats = await self._list(status=status, sort_by="last_activity_at_desc", page=page)
            found |= {str(it["id"]): _updated_at(it) for it in chats if _updated_at(it) >= since}
            if not chats or chats[-1]["last_activity_at"] < since:
                break
        return found

    async def _list(self, **query: object) -> Any:
        return (await self.client.read(f"{self._account}/conversations", **query))["data"]["payload"]

    @checked
    async def read(self, chat_id: str, since: float) -> Chat:
        chat = await self.client.read(path := self._path(chat_id))
        messages = page = (await self.client.read(f"{path}/messages"))["payload"]
        while (
            len(page) >= _MESSAGES_A_PAGE and page[0]["created_at"] >= since and len(messages) < MOST_MESSAGES
        ):
            page = (await self.client.read(f"{path}/messages", before=page[0]["id"]))["payload"]
            messages = page + messages
        agent_id, phase = _person_in(chat), _PHASES[chat["status"]]
        activities = [it["created_at"] + 0.999 for it in messages if it["message_type"] == _ACTIVITY]
        unmoved_since = chat["created_at"] - 1 if phase == "open" else _updated_at(chat)
        return Chat(
            chat_id,
            _updated_at(chat),
            phase,
            agent_id,
            not agent_id and (chat["status"] == "pending" or bool(chat["meta"].get("assignee"))),
            min(max(activities, default=unmoved_since), _updated_at(chat)),
            None,
            str(chat["inbox_id"]),
            str(chat["meta"]["sender"]["id"]) if chat["meta"].get("sender") else None,
            {"payload": messages},
        )

    @checked
    async def members(self) -> dict[str, Member]:
        agents = await self.client.read(f"{self._account}/agents")
        return {str(it["id"]): _STATUSES.get(it["availability_status"], Member("offline")) for it in agents}

    @checked
    async def names(self) -> Names:
        agents = await self.client.read(f"{self._account}/agents")
        inboxes = (await self.client.read(f"{self._account}/inboxes"))["payload"]
        link = f"{self.url}/app{self._account.removeprefix('/api/v1')}/conversations/{CHAT_ID}"
        return Names(names_by_id(agents), names_by_id(inboxes), link)

    @checked
    async def queue_members(self) -> dict[str, list[str] | None]:
        found: dict[str, list[str] | None] = {}
        for inbox in (await self.client.read(f"{self._account}/inboxes"))["payload"]:
            members = await self.client.read(f"{self._account}/inbox_members/{segment(inbox['id'])}")
            found[str(inbox["id"])] = [str(it["id"]) for it in members["payload"]]
        return found

    @checked
    async def assign(self, chat_id: str, agent_id: str) -> None:
        await self.client.write("POST", f"{self._path(chat_id)}/assignments", {"assignee_id": int(agent_id)})

    async def close(self, chat_id: str) -> None:
        await self.client.write("POST", f"{self._path(chat_id)}/toggle_status", {"status": "resolved"})

    @checked
    async def reopen(self, chat_id: str, agent_id: str | None) -> None:
        await self.client.write("POST", f"{(path := self._path(chat_id))}/toggle_status", {"status": "open"})
        # Unless the token is an administrator's, its owner now has the chat.
        if agent_id and _person_in(await self.client.read(path)) != agent_id:
            await self.assign(chat_id, agent_id)

    async def post(self, chat_id: str, text: str, *, is_private: bool) -> None:
        body = {"content": text, "private": is_private, "content_attributes": {"automated": True}}
        await self.client.write("POST", f"{self._path(chat_id)}/messages", body)

    @checked
    async def subscribe(self, url: str | None, kept: dict[str, str]) -> dict[str, str]:
        path, ours = f"{self._account}/webhooks", None
        for it in (await self.client.read(path))["payload"]["webhooks"]:
            if it["url"] == url:
                ours = it
            elif str(it["id"]) in kept:
                await self.client.write("DELETE", f"{path}/{segment(it['id'])}")
        if url is None:
            return {}
        if ours is None:
            made = await self.client.write("POST", path, {"webhook": {"url": url, "subscriptions": _EVENTS}})
            ours = made["payload"]["webhook"]
        self._handed_out = [ours["secret"]] if ours.get("secret") else []
        return {str(ours["id"]): ""}

    def check_webhook(self, headers: Mapping[str, str], body: bytes) -> None:
        sent_at, signature = headers.get("X-Chatwoot-Timestamp", ""), headers.get("X-Chatwoot-Signature")
        content = b"%b.%b" % (sent_at.encode(errors="replace"), body)
        if not any(
            is_signed(signature, it, "sha256", content) for it in self._handed_out + self.webhook_secrets
        ):
            raise BadWebhook("X-Chatwoot-Signature is missing or wrong; Chatwoot signs from version 4.11.2")
        if not sent_at.isdecimal() or abs(self.client.platform_time() - int(sent_at)) > _STALE_SECONDS:
            raise BadWebhook("X-Chatwoot-Timestamp is stale")

    def chat_in(self, webhook: Any) -> object:
        is_chat = webhook["event"].startswith("conversation_")
        return (webhook if is_chat else webhook.get("conversation") or {}).get("id")

    def _path(self, chat_id: str) -> str:
        return f"{self._account}/conversations/{segment(chat_id)}"


def _updated_at(chat: Any) -> float:
    return float(max(chat.get("updated_at") or 0, chat["last_activity_at"]))


def _person_in(chat: Any) -> str | None:
    assignee = chat["meta"].get("assignee")
    return str(assignee["id"]) if assignee and chat["meta"].get("assignee_type") != "AgentBot" else None
