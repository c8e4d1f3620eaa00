"""One pool's agents as the router sees them: their latest scores, and the picks that no score shows yet.

A conversation is load exactly once. It is a pick until a score lists it, under any agent, or it expires.
Each agent has a row in a few arrays, so that a pick among thousands is one compiled loop.
"""

import math
from collections import OrderedDict
from collections.abc import Iterable, Set
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...models.jit import Ints
from ..records import Horizon, ScoreRecord
from ..settings import EngineSettings
from . import ranking
from .lapses import Lapses
from .ranking import (
    CAPACITY,
    FULL,
    LAST_ASSIGNED,
    LOAD,
    NOBODY,
    SCORED_AT,
    UNANSWERED_SINCE,
    UNSCORED,
    USED,
    RoutingPolicy,
)
from .table_agent import TableAgent

RowMask = NDArray[np.bool_]

NO_SCORE = ScoreRecord(agent_id="nobody", at=0, version=0, concurrency=0, queues=[])


def absent_after(settings: EngineSettings, in_score: float | None) -> float:
    """Seconds unseen after which an agent is absent: the router's own setting if given, else the worker's."""
    is_given = "absent_after_seconds" in settings.model_fields_set
    return settings.absent_after_seconds if is_given or in_score is None else in_score


class OpenPick(NamedTuple):
    agent: TableAgent
    queue: str | None
    at: float
    expires_at: float


class AgentTable:
    def __init__(
        self,
        pool: str,
        settings: EngineSettings,
        policy: RoutingPolicy,
        horizon: Horizon,
        messages_per_pick: float,
    ) -> None:
        self.agents: dict[str, TableAgent] = {}
        self.lapses = Lapses()
        self._settings = settings
        self._own_limits = settings.queue_limits(pool)
        self._weights: dict[str | None, float] = settings.by_queue(pool, "weight")
        self._limits = self._limits_now = settings.limits()
        self._minds_quiet = policy == RoutingPolicy.ACTIVITY or self._limits.quiet_weight < 1
        self._now = self._known_until = 0.0
        self._hears_agents = False
        self._horizon = horizon
        self._messages_per_pick = messages_per_pick
        self._newest_seen_at = -math.inf
        self._in_row: dict[int, TableAgent] = {}
        self._free_rows: list[int] = []
        self._columns = ranking.idle_agents(0)
        self._terms = np.zeros((0, 4, 2))
        self._absent_from = np.zeros(0)
        self._recount_at = np.zeros(0)
        self._serves_all = np.zeros(0, np.bool_)
        self._rows_serving: dict[str, set[int]] = {}
        self._rows_full_in: dict[str, set[int]] = {}
        self._holders: dict[str, set[int]] = {}
        self.picks: OrderedDict[str, OpenPick] = OrderedDict()

    # Scores

    def update(self, score: ScoreRecord) -> None:
        """Take a score, unless this or a later version of it has been seen."""
        agent = self.agents.get(score.agent_id)
        if agent is not None and score.version <= agent.score.version:
            return
        if not score.forgotten:
            self._replace_score(agent or self._add(score), score)
        elif agent is not None:
            self._remove(agent)

    def _add(self, score: ScoreRecord) -> TableAgent:
        row = self._free_rows.pop() if self._free_rows else len(self.agents)
        if row == len(self._columns):
            spare = (0, row // 2 + 8)
            self._columns = np.vstack([self._columns, ranking.idle_agents(spare[1])])
            self._terms = np.pad(self._terms, (spare, (0, 0), (0, 0)))
            self._absent_from = np.pad(self._absent_from, spare)
            self._recount_at = np.pad(self._recount_at, spare, constant_values=math.inf)
            self._serves_all = np.pad(self._serves_all, spare)
        agent = self.agents[score.agent_id] = self._in_row[row] = TableAgent(row, NO_SCORE)
        return agent

    def _remove(self, agent: TableAgent) -> None:
        for conversation_id in [name for name, pick in self.picks.items() if pick.agent is agent]:
            self.release(conversation_id)
        self._replace_score(agent, NO_SCORE.model_copy(update={"agent_id": agent.score.agent_id}))
        self._index_full_queues(agent, frozenset())
        self._columns[agent.row] = ranking.idle_agents(1)
        del self.agents[agent.score.agent_id], self._in_row[agent.row]
        self._free_rows.append(agent.row)

    def _replace_score(self, agent: TableAgent, score: ScoreRecord) -> None:
        before, row = agent.score, agent.row
        agent.take_score(score, self._weights, self._minds_quiet)
        self._serves_all[row] = score.queues is None
        if score.queues != before.queues:
            _reindex(self._rows_serving, row, set(before.queues or ()), set(score.queues or ()))
        self._follow_conversations(agent, before)
        self._absent_from[row] = score.seen_at + absent_after(self._settings, score.absent_after_seconds)
        self._newest_seen_at = max(self._newest_seen_at, score.seen_at)
        self._hears_agents |= score.last_wrote_at is not None
        columns = self._columns[row]
        columns[CAPACITY] = self.capacity(score) if score.takes_conversations else 0
        columns[LAST_ASSIGNED] = max(columns[LAST_ASSIGNED], score.last_assigned_at or 0.0)
        columns[SCORED_AT] = score.at
        terms = score.decaying_messages(self._horizon)
        if (missing := len(terms) - self._terms.shape[1]) > 0:
            self._terms = np.pad(self._terms, ((0, 0), (0, missing), (0, 0)))
        self._terms[row] = 0
        self._terms[row, : len(terms)] = terms
        self._recount(agent)

    def _follow_conversations(self, agent: TableAgent, before: ScoreRecord) -> None:
        score = agent.score
        had, has = (
            {it.conversation_id: it.reopened for it in each.conversations} for each in (before, score)
        )
        _reindex(self._holders, agent.row, had.keys(), has.keys())
        for conversation_id, reopened in has.items() - had.items():
            # A reopening puts a conversation back with its last agent. It is no answer to a pick of another.
            if conversation_id in (agent.picks if reopened else self.picks):
                self.release(conversation_id)
            self.lapses.remove_pick(score.agent_id, conversation_id)
        if score.lapsed or before.lapsed:
            self._follow_lapses(agent, set(before.lapsed or ()), had.keys() - has.keys())
        # Load that a score gains without listing it is taken to be that agent's oldest picks.
        unlisted = (score.concurrency - len(has)) - (before.concurrency - len(had))
        if unlisted > 0:
            agent.picks = dict(islice(agent.picks.items(), unlisted, None))

    def _follow_lapses(self, agent: TableAgent, before: set[str], just_lost: set[str]) -> None:
        score, lapsed = agent.score, set(agent.score.lapsed or ())
        new = (lapsed - before) | (lapsed & just_lost)
        self.lapses.remove_assignments(score.agent_id, before - lapsed)
        self.lapses.add_assignments(score.agent_id, new, score.at)
        for conversation_id in new & agent.picks.keys():  # assigned and lost again between two scores
            self.release(conversation_id)

    # Picks

    def hold(
        self, conversation_id: str, queue: str | None, agent: TableAgent, now: float, until: float
    ) -> None:
        self.release(conversation_id)
        self.picks[conversation_id] = OpenPick(agent, queue, now, until)
        agent.picks[conversation_id] = queue
        self._columns[agent.row, LAST_ASSIGNED] = max(now, self._columns[agent.row, LAST_ASSIGNED])
        self._recount(agent)

    def release(self, conversation_id: str) -> bool:
        if (pick := self.picks.pop(conversation_id, None)) is not None:
            pick.agent.picks.pop(conversation_id, None)
            self._recount(pick.agent)
        return pick is not None

    def move_to(self, now: float, known_until: float, *, is_stale: bool) -> None:
        """Call it before a question. Silence is known only as far as the inputs have been read."""
        self._now, self._known_until = now, max(known_until, self._known_until)
        # On stale scores a quiet chat may have woken, and a pick may have been assigned unseen.
        self._limits_now = self._limits._replace(max_open_factor=1.0) if is_stale else self._limits
        if not self._hears_agents:  # the feed may lack their messages
            self._limits_now = self._limits_now._replace(ignoring_after_seconds=math.inf)
        self._expire(now, as_lapses=not is_stale)
        for row in np.flatnonzero(self._recount_at <= self._known_until).tolist():
            self._recount(self._in_row[row])

    def _expire(self, now: float, *, as_lapses: bool) -> None:
        """Drop the picks that no score has confirmed in time."""
        while self.picks:
            conversation_id, oldest = next(iter(self.picks.items()))
            if oldest.expires_at > now:
                break
            if as_lapses and conversation_id in oldest.agent.picks:
                self.lapses.add_pick(oldest.agent.score.agent_id, conversation_id, oldest.expires_at)
            self.release(conversation_id)
        self.lapses.forget_old_picks(now)

    def _recount(self, agent: TableAgent) -> None:
        weights = np.array([*agent.weights, *map(self.weight_of, agent.picks.values())])
        quiet_since = np.array(agent.quiet_since + [math.inf] * len(agent.picks))
        quiet_at = ranking.weigh(
            self._limits, self._columns, agent.row, weights, quiet_since, self._known_until
        )
        since, holds_until = agent.unanswered_since(self._limits, self._known_until)
        self._columns[agent.row, UNANSWERED_SINCE] = since
        self._recount_at[agent.row] = min(quiet_at, holds_until)
        self._columns[agent.row, UNSCORED] = len(agent.picks) * self._messages_per_pick
        if (limits := self._queue_limits(agent.score)) or agent.full_queues:
            full = frozenset(queue for queue, limit in limits.items() if agent.concurrency_in(queue) >= limit)
            self._index_full_queues(agent, full)

    def _index_full_queues(self, agent: TableAgent, full: frozenset[str]) -> None:
        _reindex(self._rows_full_in, agent.row, agent.full_queues, full)
        agent.full_queues = full

    # Questions

    def picked_for(self, conversation_id: str) -> TableAgent | None:
        pick = self.picks.get(conversation_id)
        return pick.agent if pick else None

    def holders_of(self, conversation_id: str) -> list[TableAgent]:
        """The newest score first. There are two in the middle of a transfer."""
        holders = [self._in_row[row] for row in self._holders.get(conversation_id, ())]
        return sorted(holders, key=lambda agent: -agent.score.at)

    def is_held(self, conversation_id: str) -> bool:
        return conversation_id in self._holders

    def was_just_picked(self, agent: TableAgent) -> bool:
        return bool(ranking.was_just_picked(self._limits, self._columns, agent.row, self._now))

    def is_absent(self, agent: TableAgent, now: float) -> bool:
        return bool(self._absent_from[agent.row] <= now)

    def is_overloaded(self, agent: TableAgent, queue: str | None) -> bool:
        """Whether they hold more than their capacity, or more than their limit in a queue."""
        over_limit = queue is not None and agent.concurrency_in(queue) > self._queue_limits(agent.score).get(
            queue, math.inf
        )
        (load, used), capacity = self.load_of(agent), self.capacity(agent.score)
        return over_limit or used > capacity or load > capacity * self._limits_now.max_open_factor

    def load_of(self, agent: TableAgent) -> tuple[float, float]:
        """Their `LOAD` and `USED`."""
        return self._columns.item(agent.row, LOAD), self._columns.item(agent.row, USED)

    def weight_of(self, queue: str | None) -> float:
        return self._weights.get(queue, 1.0)

    def standings(self, queue: str | None) -> Ints:
        return ranking.standings(self._limits_now, self._columns, self.weight_of(queue), self._now)

    def may_take(self, agent: TableAgent, queue: str | None) -> bool:
        """Whether they serve the queue and are under its limit, whatever their load."""
        return bool(self._serving(queue)[agent.row]) and queue not in agent.full_queues

    def serving(self, queue: str | None) -> list[TableAgent]:
        rows = self._serving(queue)
        return [agent for agent in self.agents.values() if rows[agent.row]]

    def eligible(self, queue: str | None, excluded: Iterable[str]) -> RowMask:
        """Agents who are online, serve the queue, and have room both in all and in it."""
        rows = self._serving(queue) & (self.standings(queue) < FULL)
        if queue in self._rows_full_in:
            rows[list(self._rows_full_in[queue])] = False
        return self.without(rows, excluded)

    def without(self, rows: RowMask, agent_ids: Iterable[str]) -> RowMask:
        if dropped := [self.agents[agent_id].row for agent_id in agent_ids if agent_id in self.agents]:
            rows = rows.copy()
            rows[dropped] = False
        return rows

    def present(self, rows: RowMask, now: float) -> RowMask:
        return rows & (self._absent_from > now)

    def without_leavers(self, rows: RowMask) -> RowMask:
        """Less those who are due to be forgotten. Each assignment would put that off, for ever."""
        return self.present(rows, self._newest_seen_at - self._settings.forget_after_seconds)

    def last_seen(self, rows: RowMask) -> float:
        return max(self._in_row[row].score.seen_at for row in np.flatnonzero(rows).tolist())

    def first(self, rows: RowMask, agent_ids: Iterable[str]) -> TableAgent | None:
        known = (self.agents[agent_id] for agent_id in agent_ids if agent_id in self.agents)
        return next((agent for agent in known if rows[agent.row]), None)

    def best(self, rows: RowMask, queue: str | None, policy: RoutingPolicy, draw: float) -> TableAgent | None:
        limits, weight = self._limits_now, self.weight_of(queue)
        row = ranking.best_agent(
            policy.value, limits, self._columns, self._terms, rows, weight, self._now, draw
        )
        return None if row == NOBODY else self._in_row[row]

    def _serving(self, queue: str | None) -> RowMask:
        if queue is None:
            return np.ones_like(self._serves_all)
        rows = self._serves_all.copy()
        if queue in self._rows_serving:
            rows[list(self._rows_serving[queue])] = True
        return rows

    def capacity(self, score: ScoreRecord) -> int:
        return self._settings.default_capacity if score.capacity is None else score.capacity

    def _queue_limits(self, score: ScoreRecord) -> dict[str, int]:
        return (score.queue_limits or {}) | self._own_limits


def _reindex(index: dict[str, set[int]], row: int, before: Set[str], after: Set[str]) -> None:
    """Move a row from some keys of an index to others, and leave no key empty."""
    for key in before - after:
        index[key].discard(row)
        if not index[key]:
            del index[key]
    for key in after - before:
        index.setdefault(key, set()).add(row)
