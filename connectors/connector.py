"""The connector as `run` and `serve` use it. Of several processes one is the owner, and the rest stand by."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice, product
from typing import Any, get_args

import orjson
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..engine.events import MAX_ID_CHARACTERS
from ..engine.inputs.times import iso
from ..runtime.backend import Backend, Owner, StandingBy, Unavailable
from ..runtime.connector_settings import Names
from ..runtime.picks import Picker
from ..runtime.routing import ScoreReader
from ..runtime.settings import RuntimeSettings
from .actions import Actor
from .assigning import Assigner
from .calls import Calls
from .events import ChatDecoder
from .ledger import PAUSED, STATUS, Deed, Ledger, Outcome, logged_actions
from .platform import Platform
from .reader import ChatReader
from .sync import Sync

_STATUS_SECONDS = 1.0
_WRONG_CLOCK_SECONDS = 30.0
_SLOW_SECONDS = 15.0
_STARTING = "it is reading the platform's open chats"

_log = logging.getLogger(__name__)


class Connector(Collector):
    def __init__(
        self,
        settings: RuntimeSettings,
        platform: Platform,
        backend: Backend,
        scores: ScoreReader,
        picker: Picker,
    ) -> None:
        self._settings, self._platform, self._backend, self._scores = settings, platform, backend, scores
        self._decoder = ChatDecoder(settings)
        self._owned: tuple[Ledger, Sync, Actor] | None = None
        self._table: Mapping[bytes, bytes] = {}
        self._picker = picker
        self._assigner: Assigner | None = None
        self._outcomes: Counter[tuple[str, str]] = Counter()
        backend.registry.register(self)

    async def run(self) -> None:
        """Until it is cancelled. It reads and acts while this process is the owner."""
        watching = asyncio.create_task(self._watch_table())
        try:
            await self._picker.run(self._own)
        finally:
            watching.cancel()
            await self._platform.client.aclose()

    def take(self, topic: str, _: dict[str, Any]) -> None:
        """A committed output."""
        if self._owned and topic in ("closures", "status"):
            self._owned[2].news.set()
        if self._assigner and topic in ("scores", "status"):
            self._assigner.news.set()

    def take_webhook(self, headers: Mapping[str, str], body: bytes) -> None:
        """Raises `BadWebhook`."""
        if self._owned is None:
            raise StandingBy("this process is not the one that reads the platform")
        self._platform.check_webhook(headers, body)
        name = None
        with suppress(LookupError, TypeError, ValueError, AttributeError):
            name = self._platform.chat_in(orjson.loads(body))
        if isinstance(name, str | int) and 0 < len(str(name)) <= MAX_ID_CHARACTERS:
            self._owned[1].hint(str(name))
        else:
            self._owned[1].hurry()

    async def pause(self, is_paused: bool) -> None:
        await self._backend.ownership.put(PAUSED, orjson.dumps(is_paused))
        _log.info("paused" if is_paused else "resumed")

    async def actions(self, conversation_id: str | None, limit: int) -> list[dict[str, Any]]:
        """The latest, in the order in which they happened."""
        self._table = await self._backend.ownership.read()
        entries = (
            it for it in logged_actions(self._table) if conversation_id in (None, it["conversation_id"])
        )
        return [*islice(entries, limit)][::-1]

    async def names(self) -> Names:
        return await self._platform.names()

    def status(self) -> dict[str, Any]:
        """A process that stands by gives the owner's."""
        if self._owned:
            own = self._status_of(*self._owned[:2])
        else:
            own = orjson.loads(self._table.get(STATUS, b"{}"))
            own |= {"problem": self._picker.failure or own.get("problem", _STARTING)}
        return own | {
            "platform": self._platform.name,
            "actions": sorted(self._settings.connector.actions),
            "paused": self._table.get(PAUSED) == b"true",
            "owner": self._owned is not None,
        }

    def why_not_ready(self) -> list[str]:
        return [f"connector: {problem}"] if (problem := self.status()["problem"]) else []

    def collect(self) -> Iterator[Metric]:
        status, client = self.status(), self._platform.client
        problem = GaugeMetricFamily("ebbtide_connector_problem", "Why it is out of step", labels=["reason"])
        if status["problem"]:
            problem.add_metric([status["problem"]], 1)
        yield problem
        for name, meaning, value in (
            ("in_step", "1 while the platform is being read", not status["problem"]),
            ("paused", "1 while closes, warnings and assignments are paused", status["paused"]),
            ("owner", "1 in the process that reads and acts", status["owner"]),
            ("due", "Chats with an action that is yet to be done", status.get("due", 0)),
            ("unread", "Chats that could not be read", status.get("unread", 0)),
        ):
            yield GaugeMetricFamily(f"ebbtide_connector_{name}", meaning, float(value))
        yield CounterMetricFamily("ebbtide_connector_calls", "Calls to the platform", client.calls)
        actions = CounterMetricFamily("ebbtide_actions", "Entries of /actions", labels=["action", "outcome"])
        for labels in product(get_args(Deed), get_args(Outcome)):
            actions.add_metric(labels, self._outcomes[labels])
        yield actions

    async def _own(self, owner: Owner) -> None:
        settings, platform, backend, scores = self._settings, self._platform, self._backend, self._scores
        self._table = await backend.ownership.read()
        ledger = Ledger(owner, self._table, settings.connector, self._outcomes)
        reader = ChatReader(platform, self._decoder, backend, ledger)
        sync = Sync(settings, platform, backend, ledger, reader)
        calls = Calls(platform, backend, ledger, reader, sync)
        actor = Actor(settings, platform, backend, scores, ledger, reader, sync, calls)
        parts = [sync.run(), sync.follow_hints(), actor.run(), self._share_status(ledger, sync)]
        if "assign" in settings.connector.actions:
            self._assigner = Assigner(settings, platform, scores, self._picker, ledger, reader, sync, calls)
            parts.append(self._assigner.run())
        self._owned = ledger, sync, actor
        try:
            async with asyncio.TaskGroup() as tasks:
                for part in parts:
                    tasks.create_task(part)
        finally:
            self._owned = self._assigner = None

    async def _share_status(self, ledger: Ledger, sync: Sync) -> None:
        shared = None
        while True:
            if (status := self._status_of(ledger, sync)) != shared:
                await ledger.owner.commit({STATUS: orjson.dumps(shared := status)})
            await asyncio.sleep(_STATUS_SECONDS)

    async def _watch_table(self) -> None:
        while True:
            with suppress(Unavailable):
                self._table = await self._backend.ownership.read()
            await asyncio.sleep(_STATUS_SECONDS)

    def _status_of(self, ledger: Ledger, sync: Sync) -> dict[str, Any]:
        read_until = ledger.position.read_until
        return {
            "problem": sync.problem or self._why_behind(read_until if sync.has_caught_up else None),
            "read_until": read_until and iso(read_until),
            "due": len(ledger.with_work),
            "unread": len(sync.unread),
        }

    def _why_behind(self, read_until: float | None) -> str | None:
        client = self._platform.client
        if abs(client.skew_seconds) > _WRONG_CLOCK_SECONDS:
            side = "ahead of" if client.skew_seconds > 0 else "behind"
            return f"the platform's clock is {side} this machine's"
        if read_until and time.time() < read_until + self._settings.connector.sync_seconds + _SLOW_SECONDS:
            return None
        if client.limited_seconds:
            return "it is waiting for the platform's rate limit"
        return "the platform is slow to answer, or much has changed" if read_until else _STARTING
