"""Who takes the next conversation? Records and the time go in, and picks come out."""

import random
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import model_validator

from ...models.forecast import HORIZONS, expected_messages, opening_masses
from ...models.model import Model
from ..events import DEFAULT_POOL
from ..records import Horizon, ListedConversation, ScoreRecord, WorkerStatus, parse
from ..section import Probability, Seconds, Section
from ..settings import EngineSettings
from .agent_table import AgentTable
from .choice import PickRequest, PickState, choose_agent
from .early_close import Closable, closable
from .ranking import POLICIES, RoutingPolicy

_FALLBACK = RoutingPolicy.LONGEST_IDLE


class RoutingOptions(Section):
    policy: Literal["ll-hp", "workload", "lightest-load", "longest-idle"] = "ll-hp"
    horizon: Horizon = "5min"
    pick_seconds: Seconds = 30.0
    """How long a pick counts as load if no score confirms it."""
    lapsed: Literal["last", "ignore"] = "last"
    """Whether agents who let a conversation lapse come last for it."""
    stale_seconds: Seconds = 15.0
    """Scores are stale once the worker's status, or its progress through the inputs, is this old."""
    close_confidence: Probability = 0.9
    close_floor: Probability = 0.7
    """`closable` asks for a P(over) that falls from the confidence to this as the outer queue grows."""

    @model_validator(mode="after")
    def _floor_is_lower(self) -> Self:
        if self.close_floor > self.close_confidence:
            raise ValueError("close_floor must not be above close_confidence")
        return self


@dataclass(frozen=True, slots=True)
class Pick:
    conversation_id: str
    pool: str
    agent_id: str
    state: PickState
    """A new pick, the same pick again, or the agent who already has the conversation."""
    concurrency: int
    """The agent's load, with this conversation and any other picks."""
    policy: str
    stale: bool
    stale_reason: str | None
    absent: bool = False
    """The agent has not been seen for `absent_after_seconds`, and nobody who has could be picked."""


class Router:
    """Not thread-safe. `settings` gives capacity, queue limits, absence, and the model that weighs a pick."""

    def __init__(
        self,
        options: RoutingOptions | None = None,
        settings: EngineSettings | None = None,
        seed: int | None = None,
    ) -> None:
        self.options = options or RoutingOptions()
        self.settings = settings or EngineSettings()
        self._messages_per_pick = _opening_messages(self.settings.model, self.options.horizon)
        self._tables: dict[str, AgentTable] = {}
        self._statuses: dict[int, WorkerStatus] = {}
        self._random = random.Random(seed)
        empty = self._new_table(DEFAULT_POOL)
        empty.best(empty.eligible(None, ()), _FALLBACK, 0.0, 0.0)  # compile now, not in the first request

    def take_score(self, record: Mapping[str, Any]) -> None:
        score = parse(ScoreRecord, record)
        pool = score.pool or DEFAULT_POOL
        if (table := self._tables.get(pool)) is None:
            table = self._tables[pool] = self._new_table(pool)
        table.update(score)
        if not table.agents:
            del self._tables[pool]

    def take_status(self, record: Mapping[str, Any]) -> None:
        status = parse(WorkerStatus, record)
        self._statuses[status.partition] = status

    def route(
        self,
        conversation_id: str,
        pool: str,
        queue: str | None,
        now: float,
        exclude: Collection[str] = (),
        prefer: str | None = None,
    ) -> Pick | None:
        """The agent for a conversation, the same one if asked again, or None when nobody has room."""
        if (table := self._tables.get(pool)) is None:
            return None
        reason = self.stale_reason(pool, now)
        # On stale scores, an unconfirmed pick may only mean that its assignment has not been read yet.
        table.expire(now, as_lapses=reason is None)
        policy = POLICIES[self.options.policy]
        if reason and policy.uses_forecast:
            policy = _FALLBACK
        request = PickRequest(
            conversation_id=conversation_id,
            queue=queue,
            exclude=frozenset(exclude),
            prefer=prefer,
            avoid_lapsed=self.options.lapsed == "last",
            policy=policy,
            now=now,
            draw=self._random.random(),
        )
        if (chosen := choose_agent(table, request)) is None:
            return None
        agent, state = chosen
        if state == "picked":
            table.hold(conversation_id, queue, agent, now, now + self.options.pick_seconds)
        return Pick(
            conversation_id=conversation_id,
            pool=pool,
            agent_id=agent.score.agent_id,
            state=state,
            concurrency=agent.load,
            policy=policy.label,
            stale=reason is not None,
            stale_reason=reason,
            absent=table.is_absent(agent, now),
        )

    def release(self, conversation_id: str, pool: str) -> bool:
        """Give up a pick that will not be assigned. False if there was none."""
        return pool in self._tables and self._tables[pool].release(conversation_id)

    def closable(self, waiting: int, pool: str, queue: str | None, now: float) -> list[Closable]:
        """What to close to seat `waiting` customers. Nothing if the scores are stale."""
        if pool not in self._tables or self.stale_reason(pool, now):
            return []
        read_until = min(now, self.progress(pool))  # silence is known only that far
        table, options = self._tables[pool], self.options
        agents = [
            it for it in table.serving(queue) if it.score.takes_conversations and not table.is_absent(it, now)
        ]
        return closable(agents, queue, waiting, options.close_confidence, options.close_floor, read_until)

    def listed(self, conversation_id: str, agent_id: str, pool: str) -> ListedConversation | None:
        holders = self._tables[pool].holders_of(conversation_id) if pool in self._tables else []
        listings = (
            it for agent in holders if agent.score.agent_id == agent_id for it in agent.score.conversations
        )
        return next((it for it in listings if it.conversation_id == conversation_id), None)

    def agent_count(self, pool: str) -> int:
        return len(self._tables[pool].agents) if pool in self._tables else 0

    def progress(self, pool: str) -> float:
        """The time up to which the pool's inputs have been applied, and their outputs committed."""
        return min((status.progress or 0 for status in self._statuses_covering(pool)), default=0)

    def stale_reason(self, pool: str, now: float) -> str | None:
        """Why a pool's scores cannot be trusted, or None if they can."""
        statuses = self._statuses_covering(pool)
        if not statuses:
            return "no worker has reported its status for this pool"
        if (age := now - min(status.at for status in statuses)) > self.options.stale_seconds:
            return f"the worker last reported {age:.0f} s ago"
        if any(status.progress is None for status in statuses):
            return "the worker has not read all its inputs yet"
        if (lag := now - self.progress(pool)) > self.options.stale_seconds + statuses[0].sync_seconds:
            return f"the worker is {lag:.0f} s behind its inputs"
        if any(pool in status.pools and status.pools[pool].held for status in statuses):
            return "the pool has gone silent, so its feed may be down"
        errors = (status.pools[pool].clock_error for status in statuses if pool in status.pools)
        return next(filter(None, errors), None)

    def _statuses_covering(self, pool: str) -> list[WorkerStatus]:
        """The status that lists a pool. One too new to be listed is covered by all of them together."""
        statuses = list(self._statuses.values())
        if naming := [status for status in statuses if pool in status.pools]:
            return naming
        return statuses if all(status.partitions <= len(statuses) for status in statuses) else []

    def _new_table(self, pool: str) -> AgentTable:
        return AgentTable(pool, self.settings, self.options.horizon, self._messages_per_pick)


def _opening_messages(model: Model, horizon: Horizon) -> float:
    """What a conversation that a customer has just opened adds to a score."""
    return float(expected_messages(model, opening_masses(model), HORIZONS[horizon]).sum())
