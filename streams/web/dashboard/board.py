"""What the page knows: the newest score of each agent, and a bounded past. It has no I/O and no clock."""

import bisect
import logging
import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

from pydantic import ValidationError

from ....engine.events import DEFAULT_POOL
from ....models.errors import explain
from ....models.model import DIRECTIONS
from .records import Dial, Fit, Listed, Points, PoolRecord, Score, Signal, Status
from .traces import MOST_HANDS, Piece, Traces

MOST_SIGNALS = 1000
MOST_RISK_POINTS = 240

_log = logging.getLogger(__name__)


class Conversation(NamedTuple):
    id: str
    agent_id: str
    queue: str | None
    last_message_at: float | None
    reply_owed: bool
    signal: str | None
    closes_at: float | None
    piece: Piece | None


class Agent(NamedTuple):
    id: str
    at: float
    version: int
    status: str
    concurrency: int
    capacity: int | None
    replies_owed: int
    terms: list[tuple[float, float, float]]
    """Decay per second, then messages within 30 seconds and within 5 minutes."""
    conversations: dict[str, Conversation]

    def expected(self, now: float) -> tuple[float, float]:
        age, soon, later = max(now - self.at, 0.0), 0.0, 0.0
        for decay, within_30s, within_5min in self.terms:
            fade = math.exp(-decay * age)
            soon += fade * within_30s
            later += fade * within_5min
        return soon, later


class RiskPoint(NamedTuple):
    at: float
    promised: float | None
    realised: float
    low: float
    high: float


@dataclass
class Queue:
    fit: Fit
    risks: deque[RiskPoint] = field(default_factory=lambda: deque(maxlen=MOST_RISK_POINTS))


@dataclass
class Pool:
    agents: dict[str, Agent] = field(default_factory=dict)
    signals: list[Signal] = field(default_factory=list)
    """Oldest first."""
    queues: dict[str | None, Queue] = field(default_factory=dict)
    dial: Dial | None = None


class Board:
    def __init__(self) -> None:
        self.pools: defaultdict[str, Pool] = defaultdict(Pool)
        self.statuses: dict[int, Status] = {}
        self.traces = Traces()
        self.skipped = 0

    def take(self, topic: str, record: dict[str, Any]) -> None:
        try:
            self._take(topic, record)
        except ValidationError as error:
            self.skipped += 1
            if self.skipped.bit_count() == 1:  # ever more rarely
                _log.warning("the page skips a record of %s: %s", topic, explain(error))

    def _take(self, topic: str, record: dict[str, Any]) -> None:
        kind = record.get("kind") if topic == "residuals" else None
        if topic == "scores":
            self._take_score(Score.model_validate(record))
        elif topic in ("closures", "shadow-closures"):
            self._take_signal(Signal.model_validate(record | {"shadow": topic != "closures"}))
        elif topic == "status":
            status = Status.model_validate(record)
            self.statuses[status.partition] = status
        elif kind == "points":
            self._take_points(Points.model_validate(record))
        elif kind == "dial":
            self._take_dial(Dial.model_validate(record))
        elif kind == "fit":
            self._take_fit(Fit.model_validate(record))

    def _take_score(self, score: Score) -> None:
        agents = self.pools[_pool_of(score)].agents
        if (known := agents.get(score.agent_id)) and known.version >= score.version:
            return
        agent = agents[score.agent_id] = _agent(score)
        for it in agent.conversations.values():
            if it.piece and it.last_message_at is not None:
                self.traces.touch(_pool_of(score), it.id).extend(it.piece, it.last_message_at)

    def _take_signal(self, signal: Signal) -> None:
        """Partitions are read one after another, so signals come in any order."""
        signals, time_of = self.pools[_pool_of(signal)].signals, attrgetter("at")
        first = bisect.bisect_left(signals, signal.at, key=time_of)
        last = bisect.bisect_right(signals, signal.at, key=time_of)
        if all(known.id != signal.id for known in signals[first:last]):
            signals.insert(last, signal)
            del signals[:-MOST_SIGNALS]

    def _take_points(self, record: Points) -> None:
        trace = self.traces.touch(_pool_of(record), record.conversation_id)
        for point in record.points:
            trace.add_hand(point.index, point.fraction)

    def _take_dial(self, dial: Dial) -> None:
        pool = self.pools[_pool_of(dial)]
        if dial.hands and (pool.dial is None or dial.at >= pool.dial.at):
            del dial.hands[MOST_HANDS:]
            pool.dial = dial

    def _take_fit(self, fit: Fit) -> None:
        queue = self.pools[_pool_of(fit)].queues.setdefault(fit.queue, Queue(fit))
        if (fit.model, fit.rule) != (queue.fit.model, queue.fit.rule):
            queue.risks.clear()  # the worker's counts have started again
        queue.fit, risk = fit, fit.risk
        if risk.realised is not None and not (queue.risks and fit.at <= queue.risks[-1].at):
            queue.risks.append(RiskPoint(fit.at, risk.promised, risk.realised, *risk.interval))


def _pool_of(record: PoolRecord) -> str:
    return record.pool or DEFAULT_POOL


def _agent(score: Score) -> Agent:
    """Without terms, the published values stand still."""
    published = score.expected_messages
    terms = [(term.decay_per_second, term.within_30s, term.within_5min) for term in score.terms]
    decays = _decays_by_model(score)
    return Agent(
        score.agent_id,
        score.at,
        score.version,
        score.status or "online",
        score.concurrency,
        score.capacity,
        score.replies_owed,
        terms or [(0.0, published.get("30s", 0.0), published.get("5min", 0.0))],
        {it.conversation_id: _conversation(score, it, decays.get(it.model)) for it in score.conversations},
    )


def _decays_by_model(score: Score) -> dict[str | None, tuple[float, ...]]:
    decays = {(term.model, term.direction): term.decay_per_second for term in score.terms}
    return {
        model: tuple(decays[model, direction] for direction in DIRECTIONS)
        for model in {term.model for term in score.terms}
        if all((model, direction) in decays for direction in DIRECTIONS)
    }


def _conversation(score: Score, it: Listed, decays: tuple[float, ...] | None) -> Conversation:
    piece = Piece(score.at, it.mass, decays) if it.mass and decays and it.last_message_at else None
    return Conversation(
        it.conversation_id,
        score.agent_id,
        it.queue,
        it.last_message_at,
        it.reply_owed,
        it.signal,
        it.closes_at,
        piece,
    )
