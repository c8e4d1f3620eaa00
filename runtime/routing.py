"""Takes committed scores, and says who takes the next conversation."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from ..engine.events import DEFAULT_POOL
from ..engine.records import ListedConversation
from ..engine.routing import outlook
from ..engine.routing.early_close import Closable
from ..engine.routing.line import Waiting
from ..engine.routing.router import Pick, PoolNow, Router, RoutingOptions
from ..engine.settings import EngineSettings
from ..models.errors import EbbtideError

_Found = TypeVar("_Found")

_log = logging.getLogger(__name__)


class ScoreReader:
    """Answers from memory, and may be called from any thread. Pass it records with `consume`."""

    def __init__(
        self,
        options: RoutingOptions | None = None,
        settings: EngineSettings | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.clock = clock
        self.skipped_records = 0
        self._router = Router(options, settings)
        self.options, self.settings = self._router.options, self._router.settings
        self._lock = threading.Lock()

    def consume(self, topic: str, record: Mapping[str, Any]) -> bool:
        """Take a record of a topic, named without its prefix. False if it was unreadable and skipped."""
        try:
            with self._lock:
                if topic == "scores":
                    self._router.take_score(record)
                elif topic == "status":
                    self._router.take_status(record)
        except EbbtideError as error:
            self.skipped_records += 1
            if self.skipped_records.bit_count() == 1:  # the 1st, 2nd, 4th, 8th and so on
                _log.warning("skipped a record of %s (%d so far): %s", topic, self.skipped_records, error)
            return False
        return True

    def route(
        self,
        conversation_id: str | int,
        *,
        pool: str = DEFAULT_POOL,
        queue: str | None = None,
        exclude: Iterable[str | int] | None = None,
        prefer: str | int | None = None,
    ) -> Pick | None:
        """The agent for a conversation, the same one if asked again, or None when nobody has room.

        `exclude` are never picked. `prefer` is picked if eligible, unless absent while others are present.
        """
        excluded = [exclude] if isinstance(exclude, str) else [str(agent_id) for agent_id in exclude or ()]
        preferred = None if prefer is None else str(prefer)
        with self._lock:
            return self._router.route(str(conversation_id), pool, queue, self.clock(), excluded, preferred)

    def next(self, agent_id: str | int, *, pool: str = DEFAULT_POOL) -> Pick | None:
        """The waiting conversation that this agent should take, or None. Asking again gives another."""
        with self._lock:
            return self._router.next(str(agent_id), pool, self.clock())

    def release(self, conversation_id: str | int, *, pool: str = DEFAULT_POOL) -> bool:
        """Give up a pick that will not be assigned. False if there was none."""
        with self._lock:
            return self._router.release(str(conversation_id), pool)

    def closable(self, waiting: int, *, pool: str = DEFAULT_POOL, queue: str | None = None) -> list[Closable]:
        """Idle conversations to close early, given how many customers wait for an agent."""
        with self._lock:
            return self._router.closable(waiting, pool, queue, self.clock())

    def waiting(self, pool: str = DEFAULT_POOL) -> list[Waiting]:
        """The front of the queue, in the order in which it will be served."""
        return self.in_pool(pool, outlook.waiting_in_order)

    def loads(self, pool: str = DEFAULT_POOL) -> dict[str, outlook.AgentLoad]:
        return self.in_pool(pool, outlook.agent_loads)

    def next_agent(self, pool: str = DEFAULT_POOL, queue: str | None = None) -> outlook.NextAgent | None:
        """Who would get a new chat, and why. It takes no seat."""
        return self.in_pool(pool, lambda it: outlook.next_agent(it, queue))

    def in_pool(self, pool: str, work: Callable[[PoolNow], _Found]) -> _Found:
        """For Ebbtide's own parts. Nothing else changes the pool meanwhile."""
        with self._lock:
            return work(self._router.pool(pool, self.clock()))

    def listed(self, conversation_id: str, agent_id: str, pool: str) -> ListedConversation | None:
        """A conversation as its agent's latest score has it."""
        with self._lock:
            return self._router.listed(conversation_id, agent_id, pool)

    def agent_count(self, pool: str = DEFAULT_POOL) -> int:
        """How many agents of a pool have a score, online or not."""
        with self._lock:
            return self._router.agent_count(pool)

    def progress(self, pool: str = DEFAULT_POOL) -> float:
        """The time up to which a pool's inputs have been applied; 0 if no worker has said."""
        with self._lock:
            return self._router.statuses.progress(pool)

    def stale_reason(self, pool: str = DEFAULT_POOL) -> str | None:
        """Why a pool's scores cannot be trusted, or None if they can."""
        with self._lock:
            return self._router.statuses.stale_reason(pool, self.clock())
