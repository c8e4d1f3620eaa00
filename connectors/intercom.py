"""Intercom. A conversation's parts date each change, and every call is made in the name of a teammate."""

import html
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import orjson

from ..runtime.backend import BadWebhook
from ..runtime.connector_settings import CHAT_ID, Names
from .client import segment
from .platform import Account, Chat, Listing, Member, Phase, Platform, checked, is_signed, names_by_id

_VERSION = "2.16"
_PAGE = 150
_STALE_SECONDS = 3 * 3600
"""A webhook that is held back for a rate limit can come two hours late."""
_PHASES: dict[str, Phase] = {"open": "open", "snoozed": "snoozed", "closed": "closed"}


class Intercom(Platform):
    name = "Intercom"
    has_accounts = False
    auto_close_advice = (
        "In Intercom, pause each workflow that closes conversations when a customer is unresponsive."
    )

    _admin_id: str | None = None

    @staticmethod
    def headers_for(token: str) -> dict[str, str]:
        return {
            "Authorization": f"Bearer {token.removeprefix('Bearer ').strip()}",
            "Intercom-Version": _VERSION,
        }

    @checked
    async def accounts(self) -> dict[str, Account]:
        self._admin_id = str((await self.client.read("/me"))["id"])
        return {}

    @checked
    async def open_chats(self) -> Listing:
        return await self._search("open", "=", True)

    @checked
    async def changed_since(self, since: float) -> Listing:
        return await self._search("updated_at", ">", int(since) - 1)

    async def _search(self, field: str, operator: str, value: object) -> Listing:
        found: Listing = {}
        query, place = {"field": field, "operator": operator, "value": value}, dict[str, str]()
        while True:
            body = {"query": query, "pagination": {"per_page": _PAGE, **place}}
            answer = await self.client.read("/conversations/search", body)
            found |= {str(it["id"]): float(it["updated_at"]) for it in answer["conversations"]}
            if not (following := (answer.get("pages") or {}).get("next")):
                return found
            place = {"starting_after": following["starting_after"]}

    @checked
    async def read(self, chat_id: str, since: float) -> Chat:
        if self._admin_id is None:  # now, so that no call comes between a check and its action
            await self.accounts()
        chat = await self.client.read(f"/conversations/{segment(chat_id)}")
        agent_id, team = (str(chat.get(it) or 0) for it in ("admin_assignee_id", "team_assignee_id"))
        return Chat(
            chat_id,
            float(chat["updated_at"]),
            _PHASES[chat["state"]],
            None if agent_id == "0" else agent_id,
            False,
            float(chat["updated_at"]),
            None,
            None if team == "0" else team,
            None,
            chat,
            tells_moves=True,
        )

    @checked
    async def members(self) -> dict[str, Member]:
        admins = (await self.client.read("/admins"))["admins"]
        return {
            str(it["id"]): Member("away" if it.get("away_mode_enabled") else "online")
            for it in admins
            if it.get("has_inbox_seat", True)
        }

    @checked
    async def names(self) -> Names:
        admins, teams = [(await self.client.read(f"/{kind}"))[kind] for kind in ("admins", "teams")]
        workspace = segment((await self.client.read("/me"))["app"]["id_code"])
        site = self.url.replace("//api.", "//app.").replace(".intercom.io", ".intercom.com")
        link = f"{site}/a/inbox/{workspace}/inbox/conversation/{CHAT_ID}"
        return Names(names_by_id(admins), names_by_id(teams), link)

    @checked
    async def queue_members(self) -> dict[str, list[str] | None]:
        admins = (await self.client.read("/admins"))["admins"]
        teams = {team for it in admins for team in it.get("team_ids") or ()}
        return {
            str(team): [str(it["id"]) for it in admins if team in (it.get("team_ids") or ())]
            for team in teams
        }

    async def assign(self, chat_id: str, agent_id: str) -> None:
        await self._add(chat_id, "parts", message_type="assignment", type="admin", assignee_id=agent_id)

    async def close(self, chat_id: str) -> None:
        await self._add(chat_id, "parts", message_type="close", type="admin")

    async def reopen(self, chat_id: str, agent_id: str | None) -> None:
        await self._add(chat_id, "parts", message_type="open")

    async def post(self, chat_id: str, text: str, *, is_private: bool) -> None:
        kind = "note" if is_private else "comment"
        await self._add(
            chat_id, "reply", message_type=kind, type="admin", body=html.escape(text, quote=False)
        )

    async def _add(self, chat_id: str, what: str, **fields: str) -> None:
        body = fields | {"admin_id": self._admin_id}
        await self.client.write("POST", f"/conversations/{segment(chat_id)}/{what}", body)

    async def subscribe(self, url: str | None, kept: dict[str, str]) -> dict[str, str]:
        return {}  # only the Developer Hub can

    def check_webhook(self, headers: Mapping[str, str], body: bytes) -> None:
        if not any(
            is_signed(headers.get("X-Hub-Signature"), it, "sha1", body) for it in self.webhook_secrets
        ):
            raise BadWebhook(
                "X-Hub-Signature is missing or wrong; `webhook_secret` is the app's client secret"
            )
        sent_at = time.time()
        with suppress(LookupError, TypeError, ValueError):
            sent_at = float(orjson.loads(body)["created_at"])
        if sent_at < time.time() - _STALE_SECONDS:
            raise BadWebhook("the notification is stale")

    def chat_in(self, webhook: Any) -> object:
        item = webhook["data"]["item"]
        return item.get("id") if item.get("type") == "conversation" else item.get("conversation_id")
