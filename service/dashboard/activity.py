"""What the connector did or skipped, and so what became of each signal."""

from collections import deque
from typing import Literal

from pydantic import Field

from ...engine.inputs.times import parse_time
from ..connector import Connector
from .board import PoolBoard, SignalRow
from .head import PoolQuery
from .paging import Json, page_of

ACTION_OF = {"reply_owed": "remind", "warn": "warn", "close": "close", "expired": "close"}

_MOST_ENTRIES = 10_000
_FEW_ENTRIES = 50


class ActivityQuery(PoolQuery):
    outcome: Literal["done", "skipped", "failed"] | None = None
    actions_page: int = Field(0, ge=0)
    decisions_page: int = Field(0, ge=0)


class ActionLog:
    """A copy of the connector's log, by chat too."""

    def __init__(self) -> None:
        self.entries: deque[Json] = deque()
        """The oldest first."""
        self._by_chat: dict[str, list[Json]] = {}

    async def catch_up(self, connector: Connector) -> None:
        known = self.entries[-1]["number"] if self.entries else 0
        latest = await connector.actions(None, _FEW_ENTRIES)
        if latest and (unread := latest[-1]["number"] - known) > _FEW_ENTRIES:
            latest = await connector.actions(None, min(unread + _FEW_ENTRIES, _MOST_ENTRIES))
        for entry in latest:
            if entry["number"] > known:
                self._add(entry | {"at": parse_time(entry["at"])})

    def of_chat(self, conversation_id: str) -> list[Json]:
        return self._by_chat.get(conversation_id, [])

    def outcome(self, conversation_id: str, kind: str, is_withheld: bool, since: float) -> Json:
        """A signal only asks. Nothing was done until the connector says so."""
        action = ACTION_OF.get(kind, kind)
        own = [it for it in self.of_chat(conversation_id) if it["action"] == action and it["at"] >= since]
        if not (entry := max(reversed(own), key=lambda it: it["outcome"] == "done", default=None)):
            return {"action": action, "outcome": "withheld" if is_withheld else "asked"}
        return {name: entry[name] for name in ("action", "outcome", "reason", "at")}

    def _add(self, entry: Json) -> None:
        self.entries.append(entry)
        self._by_chat.setdefault(entry["conversation_id"], []).append(entry)
        if len(self.entries) > _MOST_ENTRIES:
            name = self.entries.popleft()["conversation_id"]
            del self._by_chat[name][0]
            if not self._by_chat[name]:
                del self._by_chat[name]


def activity(pool: PoolBoard, log: ActionLog, query: ActivityQuery) -> Json:
    entries = [it for it in reversed(log.entries) if query.outcome in (None, it["outcome"])]
    return {
        "actions": page_of(
            entries, None, lambda it: it | {"id": it["number"]}, query.actions_page, query.rows
        ),
        "decisions": page_of(
            pool.signals[::-1], None, SignalRow.model_dump, query.decisions_page, query.rows
        ),
    }
