"""The dashboard's data: each agent's latest score, and a bounded history. No I/O and no clock."""

import bisect
import logging
import math
from collections import defaultdict, deque
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

from pydantic import ValidationError

from ...engine.events import DEFAULT_POOL
from ...engine.inputs.times import parse_time
from ...engine.records import ClosureRecord, ListedConversation, ScoreRecord, WorkerStatus
from ...engine.routing.agent_table import absent_after
from ...engine.section import DAY
from ...engine.settings import EngineSettings
from ...models.errors import explain
from .residual_records import DialRecord, FitRecord, PointsRecord
from .traces import MOST_HANDS, Piece, Traces

MOST_SIGNALS = 1000
MOST_RISK_POINTS = 240
KEEP_QUEUE_SECONDS = 7 * DAY
"""After its last `fit` record."""
KEEP_EMPTY_POOL_SECONDS = DAY
"""After the last record of a pool that has no agent, and that no worker reports."""
_TIDY_EVERY_SECONDS = 60.0

_log = logging.getLogger(__name__)


class ConversationRow(NamedTuple):
    id: str
    agent_id: str
    queue: str | None
    last_message_at: float | None
    reply_owed: bool
    waiting_since: float | None
    signal: str | None
    closes_at: float | None
    withheld: bool
    piece: Piece | None

    @property
    def is_counting(self) -> bool:
        return self.signal is None or self.signal == "warn"

    def facts(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "piece"}


def urgency(conversation: ConversationRow) -> tuple[bool, float, str]:
    """The next to be signalled first, then those that have been, the latest first."""
    at = conversation.closes_at
    if conversation.is_counting:
        return False, math.inf if at is None else at, conversation.id
    return True, -(at or 0.0), conversation.id


class AgentRow(NamedTuple):
    id: str
    at: float
    version: int
    status: str
    bot: bool
    seen_at: float | None
    """An older worker's score does not say, and the page then calls nobody absent."""
    absent_after_seconds: float | None
    concurrency: int
    capacity: int | None
    replies_owed: int
    terms: list[tuple[float, float, float]]
    """Decay per second, then messages within 30 seconds and within 5 minutes."""
    conversations: dict[str, ConversationRow]

    def state(self, settings: EngineSettings, now: float) -> str:
        """The agent's presence, or why the router does not go by it."""
        if self.bot:
            return "bot"
        limit = absent_after(settings, self.absent_after_seconds)
        is_absent = self.seen_at is not None and now - self.seen_at >= limit
        return "absent" if is_absent and self.status == "online" else self.status

    def expected(self, now: float) -> tuple[float, float]:
        age, soon, later = max(now - self.at, 0.0), 0.0, 0.0
        for decay, within_30s, within_5min in self.terms:
            fade = math.exp(-decay * age)
            soon += fade * within_30s
            later += fade * within_5min
        return soon, later


class SignalRow(ClosureRecord):
    shadow: bool


class RiskPoint(NamedTuple):
    at: float
    promised: float | None
    realised: float
    low: float
    high: float


@dataclass
class QueueBoard:
    fit: FitRecord
    risks: deque[RiskPoint] = field(default_factory=lambda: deque(maxlen=MOST_RISK_POINTS))


@dataclass
class PoolBoard:
    agents: dict[str, AgentRow] = field(default_factory=dict)
    signals: list[SignalRow] = field(default_factory=list)
    """Oldest first."""
    queues: dict[str | None, QueueBoard] = field(default_factory=dict)
    dial: DialRecord | None = None

    def last_record_at(self) -> float:
        records = (*self.signals[-1:], *(queue.fit for queue in self.queues.values()), self.dial)
        return max((record.at for record in records if record), default=-math.inf)


class Board:
    def __init__(self) -> None:
        self.pools: defaultdict[str, PoolBoard] = defaultdict(PoolBoard)
        self.statuses: dict[int, WorkerStatus] = {}
        self.traces = Traces()
        self.skipped = 0
        self._tidied_at = -math.inf

    def take(self, topic: str, record: dict[str, Any]) -> None:
        try:
            self._take(topic, record)
        except ValidationError as error:
            self.skipped += 1
            if self.skipped.bit_count() == 1:  # the 1st, 2nd, 4th, 8th and so on
                _log.warning("the page skips a record of %s: %s", topic, explain(error))

    def _take(self, topic: str, record: dict[str, Any]) -> None:
        kind = record.get("kind") if topic == "residuals" else None
        if topic == "scores":
            self._take_score(ScoreRecord.model_validate(record))
        elif topic in ("closures", "shadow-closures"):
            self._take_signal(SignalRow.model_validate(record | {"shadow": topic != "closures"}))
        elif topic == "status":
            self._take_status(WorkerStatus.model_validate(record))
        elif kind == "points":
            self._take_points(PointsRecord.model_validate(record))
        elif kind == "dial":
            self._take_dial(DialRecord.model_validate(record))
        elif kind == "fit":
            self._take_fit(FitRecord.model_validate(record))

    def _take_status(self, status: WorkerStatus) -> None:
        self.statuses[status.partition] = status
        if status.at - self._tidied_at >= _TIDY_EVERY_SECONDS:
            self._drop_unused(status.at)

    def _drop_unused(self, now: float) -> None:
        reported = {name for status in self.statuses.values() for name in status.pools}
        for name, pool in list(self.pools.items()):
            pool.queues = {key: it for key, it in pool.queues.items() if now - it.fit.at < KEEP_QUEUE_SECONDS}
            if (
                not pool.agents
                and name not in reported
                and now - pool.last_record_at() >= KEEP_EMPTY_POOL_SECONDS
            ):
                del self.pools[name]
        self._tidied_at = now

    def _take_score(self, score: ScoreRecord) -> None:
        agents = self.pools[_pool_of(score)].agents
        if (known := agents.get(score.agent_id)) and known.version >= score.version:
            return
        if score.forgotten:
            agents.pop(score.agent_id, None)
            return
        agent = agents[score.agent_id] = _agent(score)
        for it in agent.conversations.values():
            if it.piece and it.last_message_at is not None:
                self.traces.touch(_pool_of(score), it.id).extend(it.piece, it.last_message_at)

    def _take_signal(self, signal: SignalRow) -> None:
        """Partitions are read one after another, so signals come in any order."""
        signals, time_of = self.pools[_pool_of(signal)].signals, attrgetter("at")
        first = bisect.bisect_left(signals, signal.at, key=time_of)
        last = bisect.bisect_right(signals, signal.at, key=time_of)
        if all(known.id != signal.id for known in signals[first:last]):
            signals.insert(last, signal)
            del signals[:-MOST_SIGNALS]

    def _take_points(self, record: PointsRecord) -> None:
        trace = self.traces.touch(_pool_of(record), record.conversation_id)
        for point in record.points:
            trace.add_hand(point.index, point.fraction)

    def _take_dial(self, dial: DialRecord) -> None:
        pool = self.pools[_pool_of(dial)]
        if dial.hands and (pool.dial is None or dial.at >= pool.dial.at):
            del dial.hands[MOST_HANDS:]
            pool.dial = dial

    def _take_fit(self, fit: FitRecord) -> None:
        queue = self.pools[_pool_of(fit)].queues.setdefault(fit.queue, QueueBoard(fit))
        if (fit.model, fit.rule) != (queue.fit.model, queue.fit.rule):
            queue.risks.clear()  # the worker's counts have started again
        queue.fit, risk = fit, fit.risk
        if risk.realised is not None and not (queue.risks and fit.at <= queue.risks[-1].at):
            queue.risks.append(RiskPoint(fit.at, risk.promised, risk.realised, *risk.interval))


def _pool_of(record: ScoreRecord | SignalRow | PointsRecord | DialRecord | FitRecord) -> str:
    return record.pool or DEFAULT_POOL


def _agent(score: ScoreRecord) -> AgentRow:
    """A score without terms keeps its published values."""
    published = score.expected_messages
    terms = [(term.decay_per_second, term.within_30s, term.within_5min) for term in score.terms]
    decays = score.decays_by_model()
    return AgentRow(
        id=score.agent_id,
        at=score.at,
        version=score.version,
        status=score.status or "online",
        bot=bool(score.bot),
        seen_at=score.last_seen_at,
        absent_after_seconds=score.absent_after_seconds,
        concurrency=score.concurrency,
        capacity=score.capacity,
        replies_owed=score.replies_owed or 0,
        terms=terms or [(0.0, published.get("30s", 0.0), published.get("5min", 0.0))],
        conversations={
            it.conversation_id: _conversation(score, it, decays.get(it.model, ()))
            for it in score.conversations
        },
    )


def _conversation(score: ScoreRecord, it: ListedConversation, decays: tuple[float, ...]) -> ConversationRow:
    masses, last_message_at = it.masses, _time(it.last_message_at)
    piece = Piece(score.at, masses, decays[: len(masses)]) if masses and len(masses) <= len(decays) else None
    return ConversationRow(
        id=it.conversation_id,
        agent_id=score.agent_id,
        queue=it.queue_name,
        last_message_at=last_message_at,
        reply_owed=it.reply_owed,
        waiting_since=_time(it.waiting_since),
        signal=it.signal,
        closes_at=_time(it.closes_at),
        withheld=it.withheld,
        piece=piece if last_message_at else None,
    )


def _time(written: str | float | None) -> float | None:
    try:
        return None if written is None else parse_time(written)
    except ValueError:
        return None
