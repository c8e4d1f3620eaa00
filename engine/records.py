"""The schema of the `closures`, `scores` and `status` topics, as the router and the dashboard read them.

The engine writes plain dicts, for speed, and a test holds them to these fields. Other producers may leave
out any field that has a default. Where an `_Optional` field cannot be read, it is None and the rest stands.
"""

import math
from collections.abc import Mapping
from itertools import chain, zip_longest
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetPydanticSchema,
    OnErrorOmit,
    ValidationError,
    field_validator,
)
from pydantic_core.core_schema import with_default_schema

from ..models.errors import EbbtideError, explain
from ..models.model import DIRECTIONS
from .inputs.decoding import Id, OptionalId, Time
from .inputs.times import iso

STATUS_FORMAT = 1

Horizon = Literal["30s", "5min", "inf"]

Amount = Annotated[float, Field(ge=0, le=1e15)]
Count = Annotated[int, Field(ge=0, le=10**15)]
Share = Annotated[float, Field(ge=0, le=1)]

_Value = TypeVar("_Value")
_Optional = Annotated[
    _Value | None,
    GetPydanticSchema(lambda kind, build: with_default_schema(build(kind), default=None, on_error="default")),
]
_UnparsedTime = str | float
"""Left as it was written: a score may list hundreds, and the router needs few of them."""


class OutputRecord(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class ClosureRecord(OutputRecord):
    id: Id
    pool: OptionalId = None
    conversation_id: Id
    agent_id: OptionalId = None
    queue: _Optional[Id] = None
    kind: str
    at: Time
    p_done: Share | None = None
    idle_seconds: Amount | None = None
    rule: _Optional[str] = None
    model: _Optional[str] = None
    backfill: bool = False
    reply_owed: _Optional[bool] = None
    step: _Optional[Count] = None
    revokes: _Optional[Id] = None


class ScoreTerm(OutputRecord):
    """Expected messages that decay at one rate."""

    model: str | None = None
    direction: str | None = None
    decay_per_second: Amount
    within_30s: float = Field(alias="30s")
    within_5min: float = Field(alias="5min")
    in_all: float = Field(alias="inf")

    def messages(self, horizon: Horizon) -> float:
        return {"30s": self.within_30s, "5min": self.within_5min, "inf": self.in_all}[horizon]


class ListedConversation(OutputRecord):
    conversation_id: Id
    queue: _Optional[str | int] = None
    model: str | None = None
    assigned_at: _Optional[_UnparsedTime] = None
    last_message_at: _Optional[_UnparsedTime] = None
    reply_owed: bool = False
    waiting_since: _Optional[_UnparsedTime] = None
    reopened: _Optional[bool] = None
    """A message reopened it, and since then it has been neither assigned nor answered."""
    signal: _Optional[str] = None
    withheld: bool = False
    """It is in the holdout, or the rule is in shadow mode, so it must be left open."""
    mass: tuple[Amount, Amount, Amount, Amount] | None = None
    term_mass: _Optional[tuple[Amount, ...]] = None
    """Only under a model with several exponentials: one mass for each of that model's `terms`."""
    p_done: _Optional[Share] = None
    closes_at: _UnparsedTime | None = None

    @property
    def queue_name(self) -> str | None:
        return None if self.queue in (None, "") else str(self.queue)

    @property
    def masses(self) -> tuple[float, ...] | None:
        return self.term_mass or self.mass


class ScoreRecord(OutputRecord):
    pool: OptionalId = None
    agent_id: Id
    at: Time
    version: int
    status: str | None = None
    concurrency: Count
    capacity: Count | None = None
    queues: list[Id] | None = None
    replies_owed: _Optional[Count] = None
    last_assigned_at: Time | None = None
    last_seen_at: _Optional[Time] = None
    last_wrote_at: _Optional[Time] = None
    absent_after_seconds: _Optional[Annotated[Amount, Field(gt=0)]] = None
    bot: _Optional[bool] = None
    forgotten: _Optional[bool] = None
    concurrency_by_queue: _Optional[dict[str, Count]] = None
    queue_limits: _Optional[dict[str, Count]] = None
    lapsed: _Optional[list[Id]] = None
    last_lapses_at: _Optional[list[Time]] = None
    """When they lost the last two of those."""
    expected_messages: dict[str, OnErrorOmit[Amount]] = Field(default_factory=dict)
    terms: list[OnErrorOmit[ScoreTerm]] = Field(default_factory=list)
    conversations: list[OnErrorOmit[ListedConversation]] = Field(default_factory=list)

    @field_validator("terms", "conversations", mode="before")
    @classmethod
    def _skip_other_shapes(cls, value: object) -> object:
        return value if isinstance(value, list) else []

    @property
    def is_online(self) -> bool:
        return self.status not in ("away", "offline")

    @property
    def takes_conversations(self) -> bool:
        return self.is_online and not self.bot

    @property
    def seen_at(self) -> float:
        """An older worker's scores have no `last_seen_at`."""
        return self.at if self.last_seen_at is None else self.last_seen_at

    def concurrency_in(self, queue: str) -> int:
        if self.concurrency_by_queue is None:
            return sum(listed.queue_name == queue for listed in self.conversations)
        return self.concurrency_by_queue.get(queue, 0)

    def decays_by_model(self) -> dict[str | None, tuple[float, ...]]:
        """Decays per second, in the order of a conversation's `masses`. A missing term does not decay.

        They repeat where one model serves under several rules, so take only as many as there are masses.
        """
        found: dict[str | None, dict[str, list[float]]] = {}
        for term in self.terms:
            if term.direction in DIRECTIONS:
                by_direction = found.get(term.model) or found.setdefault(
                    term.model, {it: [] for it in DIRECTIONS}
                )
                by_direction[term.direction].append(term.decay_per_second)
        return {
            model: tuple(chain.from_iterable(zip_longest(*by_direction.values(), fillvalue=0.0)))
            for model, by_direction in found.items()
        }

    def decaying_messages(self, horizon: Horizon) -> list[tuple[float, float]]:
        """(messages, decay per second) pairs. A score without terms keeps its published value."""
        terms = [(term.messages(horizon), term.decay_per_second) for term in self.terms]
        return terms or [(self.expected_messages.get(horizon, 0.0), 0.0)]


class HoursStatus(OutputRecord):
    queue: OptionalId = None
    open: bool
    changes_at: Time | None = None
    timezone: str = "UTC"


class QueuedConversation(OutputRecord):
    conversation_id: Id
    queue: OptionalId = None
    waiting_since: Time


class PoolStatus(OutputRecord):
    conversations: _Optional[Count] = None
    agents: _Optional[Count] = None
    held: bool = False
    """The pool has gone silent, so its feed may be down and its signals are held."""
    clock_error: _Optional[str] = None
    """What is wrong with a producer's clock, while closes are held for that."""
    shadow: _Optional[Literal["all", "some", "none"]] = None
    """Which of its queues are in shadow mode."""
    waiting: _Optional[Count] = None
    waiting_unassigned: _Optional[Count] = None
    longest_waiting_since: _Optional[Time] = None
    queued: _Optional[list[QueuedConversation]] = None
    """Those who wait for an agent to be given them: the first few hundred, from the front of every queue."""
    hours: _Optional[list[HoursStatus]] = None


class WorkerStatus(OutputRecord):
    format: Literal[1]
    partition: Count
    partitions: int = Field(ge=1, le=10_000)
    worker: _Optional[str] = None
    at: Time
    progress: Time | None = None
    sync_seconds: Amount = 0.0
    """A connector reads the platform this often, so progress may trail by that much."""
    pools: dict[str, PoolStatus] = Field(default_factory=dict)


def status_record(
    *,
    partition: int,
    partitions: int,
    worker: str,
    at: float,
    progress: float,
    pools: Mapping[str, Any],
    sync_seconds: float = 0.0,
) -> dict[str, Any]:
    """A `WorkerStatus` as it is written. `progress` is -inf until every input has been read."""
    return {
        "format": STATUS_FORMAT,
        "partition": partition,
        "partitions": partitions,
        "worker": worker,
        "at": iso(at),
        "progress": iso(progress) if progress > -math.inf else None,
        "sync_seconds": sync_seconds,
        "pools": pools,
    }


_Parsed = TypeVar("_Parsed", bound=OutputRecord)


def parse(kind: type[_Parsed], record: Mapping[str, Any]) -> _Parsed:
    try:
        return kind.model_validate(record)
    except ValidationError as error:
        raise EbbtideError(explain(error)) from None
