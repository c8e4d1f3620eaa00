"""The page's requests. Each answer has the head, one view, and the names of the ids in it."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from urllib.parse import quote

from ...runtime.backend import Backend, Unavailable
from ...runtime.connector_settings import CHAT_ID, Names
from ..app import Service
from .activity import ActionLog, ActivityQuery, activity
from .board import Board
from .chat import MOST_POOLS, ChatQuery, Found, chat_view, find, matches
from .head import ChosenPool, chosen_pool, head
from .now import NowQuery, now_view
from .paging import Json, give_way
from .recent import Recent
from .results import Kept, ResultsQuery, ResultsReader, results_view
from .view import Query, model_parts

FORMAT = 2


class Answers:
    def __init__(self, service: Service) -> None:
        self.board = Board()
        self._service, self._client = service, service.client
        self._log, self._reader = ActionLog(), ResultsReader()
        self._catching_up = Recent[None](good_seconds=1, patience_seconds=0.5)
        self._naming = Recent[Names](good_seconds=600, patience_seconds=0.5)
        self._lookups = Recent[Found | None](good_seconds=0.5, patience_seconds=3)
        self._results = Recent[Kept](good_seconds=2, patience_seconds=3)

    async def now(self, query: NowQuery) -> Json:
        pool, names = chosen_pool(self.board, query.pool), await self._names()
        await self._catch_up()
        return self._whole(pool, names, await now_view(pool, self._log, names.agents, query, self._client))

    async def chat(self, query: ChatQuery) -> Json:
        pool, names = chosen_pool(self.board, query.pool), await self._names()
        await self._catch_up()
        pools = [pool.name, *(it for it in pool.choices if it != pool.name)]
        lookup = await self._lookups.get(
            (pool.name, query.chat), lambda: find(self._backend, pools, query.chat)
        )
        if found := lookup.value:
            pool = chosen_pool(self.board, found[1].name)
            chat = chat_view(*found, pool.board, self._log, self._client)
            view: Json = {"chat": chat, "link": self._link(names, chat["id"])}
        else:
            view = {"chat": None, "matches": await matches(self.board, query.chat, names.agents)}
            view["searched_all_pools"] = len(pools) <= MOST_POOLS
        return self._whole(pool, names, view | {"problem": lookup.problem})

    async def results(self, query: ResultsQuery) -> Json:
        pool, clock = chosen_pool(self.board, query.pool), self._client.clock
        kept = await self._results.get(
            pool.name, lambda: self._reader.read(self._backend, pool.name, clock())
        )
        results = kept.value and await results_view(kept.value, query.zone, clock())
        return self._whole(pool, await self._names(), {"results": results, "problem": kept.problem})

    async def activity(self, query: ActivityQuery) -> Json:
        pool, names = chosen_pool(self.board, query.pool), await self._names()
        problem = await self._catch_up()
        return self._whole(pool, names, activity(pool.board, self._log, query) | {"problem": problem})

    async def state(self, query: Query) -> Json:
        pool, names, view = chosen_pool(self.board, query.pool), await self._names(), Json()
        for part in model_parts(self.board, pool, query, self._client):
            view |= part
            await give_way()
        return self._whole(pool, names, view)

    @property
    def _backend(self) -> Backend:
        if self._service.backend is None:
            raise Unavailable("this service has no access to what is stored")
        return self._service.backend

    async def _names(self) -> Names:
        """Without them the page shows ids."""
        connector = self._service.connector
        return (connector and (await self._naming.get(None, connector.names)).value) or self._service.names

    async def _catch_up(self) -> str | None:
        """Returns what is wrong with the connector's log."""
        if (connector := self._service.connector) is None:
            return None
        return (await self._catching_up.get(None, partial(self._log.catch_up, connector))).problem

    def _link(self, names: Names, conversation_id: str) -> str | None:
        address = self._service.names.chat_url or names.chat_url
        return address and address.replace(CHAT_ID, quote(conversation_id, safe=""))

    def _whole(self, pool: ChosenPool, names: Names, view: Json) -> Json:
        connector = self._service.connector
        answer = head(self.board, pool, self._client, connector.status() if connector else None) | view
        shown = {
            kind: {it: known[it] for it in _values_of(field, answer) if it in known} if known else {}
            for kind, field, known in (
                ("agents", "agent_id", names.agents),
                ("queues", "queue", names.queues),
            )
        }
        return {"format": FORMAT, **answer, "names": shown}


def _values_of(field: str, content: Any) -> Iterator[str]:
    """At any depth."""
    if isinstance(content, dict):
        if isinstance(value := content.get(field), str):
            yield value
        content = [*content.values()]
    for item in content if isinstance(content, list) else ():
        if isinstance(item, dict | list):
            yield from _values_of(field, item)
