"""Who takes the next conversation? Records and the time go in, and picks come out."""

import random
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

from pydantic import model_validator

from ...models.forecast import HORIZONS, expected_messages, opening_masses
from ...models.model import Model
from ..events import DEFAULT_POOL
from ..records import Horizon, ListedConversation, ScoreRecord, WorkerStatus, parse
from ..section import Probability, Seconds, Section
from ..settings import EngineSettings
from .agent_table import NO_SCORE, AgentTable
from .choice import PickRequest, PickState, choose_agent
from .early_close import Closable, closable
from .line import Line, next_for
from .ranking import POLICIES, RoutingPolicy
from .settings import PolicyName
from .statuses import Statuses
from .table_agent import TableAgent

_FALLBACK = RoutingPolicy.LONGEST_IDLE


class RoutingOptions(Section):
    policy: PolicyName = "ll-hp"
    """Left out, that of the settings."""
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


class PoolNow(NamedTuple):
    """A pool's table and line, brought up to a time."""

    name: str
    table: AgentTable
    line: Line
    now: float
    policy: RoutingPolicy
    stale_reason: str | None
    avoid_lapsed: bool

    def request(
        self,
        conversation_id: str,
        queue: str | None,
        exclude: Collection[str] = (),
        prefer: str | None = None,
        draw: float = 0.0,
    ) -> PickRequest:
        return PickRequest(
            conversation_id, queue, frozenset(exclude), prefer, self.avoid_lapsed, self.policy, self.now, draw
        )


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
        is_given = "policy" in self.options.model_fields_set
        self._policy = POLICIES[self.options.policy if is_given else self.settings.policy]
        self.statuses = Statuses(self.options.stale_seconds)
        self._tables: dict[str, AgentTable] = {}
        self._lines: dict[str, Line] = {}
        self._random = random.Random(seed)
        self._compile()

    def _compile(self) -> None:
        """Now, and not in the first request."""
        table, line = self._new_table(DEFAULT_POOL), Line(DEFAULT_POOL, self.settings)
        table.update(NO_SCORE)
        table.best(table.eligible(None, ()), None, _FALLBACK, 0.0)
        line.in_order((), 0.0)

    def take_score(self, record: Mapping[str, Any]) -> None:
        score = parse(ScoreRecord, record)
        pool = score.pool or DEFAULT_POOL
        if (table := self._tables.get(pool)) is None:
            table = self._tables[pool] = self._new_table(pool)
        table.update(score)
        if not table.agents:
            del self._tables[pool]
        if line := self._lines.get(
            pool
        ):  # or one that is closed before the next status would be back in line
            for listed in score.conversations:
                line.queued.pop(listed.conversation_id, None)

    def take_status(self, record: Mapping[str, Any]) -> None:
        status = parse(WorkerStatus, record)
        before = self.statuses.by_partition.get(status.partition)
        self.statuses.by_partition[status.partition] = status
        queueing = {pool: it.queued for pool, it in status.pools.items() if it.queued}
        for pool in (before.pools.keys() if before else set()) - queueing.keys():
            self._lines.pop(pool, None)
        for pool, queued in queueing.items():
            line = self._lines[pool] = self._lines.get(pool) or Line(pool, self.settings)
            line.queued = {it.conversation_id: it for it in queued}

    def pool(self, name: str, now: float) -> PoolNow:
        table, reason = self._tables.get(name) or self._new_table(name), self.statuses.stale_reason(name, now)
        table.move_to(now, min(now, self.statuses.progress(name)), is_stale=reason is not None)
        needs_fresh_scores = self._policy.uses_forecast or self._policy == RoutingPolicy.ACTIVITY
        policy = _FALLBACK if reason and needs_fresh_scores else self._policy
        line = self._lines.get(name) or Line(name, self.settings)
        return PoolNow(name, table, line, now, policy, reason, self.options.lapsed == "last")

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
        it = self.pool(pool, now)
        if (queued := it.line.queued.get(conversation_id)) and it.table.weight_of(queued.queue) != 1:
            queue = queue or queued.queue  # or it would be given a seat that it does not fit
        chosen = choose_agent(
            it.table, it.request(conversation_id, queue, exclude, prefer, self._random.random())
        )
        return chosen and self._pick(it, conversation_id, queue, *chosen)

    def next(self, agent_id: str, pool: str, now: float) -> Pick | None:
        """The waiting conversation that this agent should take, or None. Asking again gives another."""
        it = self.pool(pool, now)
        agent = it.table.agents.get(agent_id)
        if agent and (first := next_for(agent, it.line, it.table, now, avoid_lapsed=it.avoid_lapsed)):
            return self._pick(it, first.conversation_id, first.queue, agent, "picked")
        return None

    def _pick(
        self, pool: PoolNow, conversation_id: str, queue: str | None, agent: TableAgent, state: PickState
    ) -> Pick:
        if state == "picked":
            pool.table.hold(conversation_id, queue, agent, pool.now, pool.now + self.options.pick_seconds)
            pool.line.note_pick(conversation_id, pool.now)
        return Pick(
            conversation_id=conversation_id,
            pool=pool.name,
            agent_id=agent.score.agent_id,
            state=state,
            concurrency=agent.concurrency,
            policy=pool.policy.label,
            stale=pool.stale_reason is not None,
            stale_reason=pool.stale_reason,
            absent=pool.table.is_absent(agent, pool.now),
        )

    def release(self, conversation_id: str, pool: str) -> bool:
        """Give up a pick that will not be assigned. False if there was none."""
        return pool in self._tables and self._tables[pool].release(conversation_id)

    def closable(self, waiting: int, pool: str, queue: str | None, now: float) -> list[Closable]:
        """What to close to seat `waiting` customers. Nothing if the scores are stale."""
        if pool not in self._tables or self.statuses.stale_reason(pool, now):
            return []
        read_until = min(now, self.statuses.progress(pool))  # silence is known only that far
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

    def _new_table(self, pool: str) -> AgentTable:
        return AgentTable(pool, self.settings, self._policy, self.options.horizon, self._messages_per_pick)


def _opening_messages(model: Model, horizon: Horizon) -> float:
    """What a conversation that a customer has just opened adds to a score."""
    return float(expected_messages(model, opening_masses(model), HORIZONS[horizon]).sum())
