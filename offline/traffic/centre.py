"""A simulated contact centre, as the log that its platform would keep."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field, ValidationError

from ...engine.events import DEFAULT_POOL, MAX_ID_CHARACTERS
from ...engine.inputs.decoding import MAX_WORDS
from ...engine.inputs.times import LATEST
from ...engine.section import DAY, Probability, Seconds, Section
from ...models.array_layout import SENDER, SENTIMENT, TIME, WORDS
from ...models.errors import EbbtideError, explain
from ...models.forecast import mean_conversation_length
from ...models.jit import Floats
from ...models.model import HOUR, Model
from ..log import ASSIGNMENTS, MESSAGES, PRESENCE, Log
from .loop import ASSIGNEE, CONVERSATION, DUE, OPENED, run_centre

START = 1_704_067_200
"""2024-01-01, when the first customer writes, unless the run is longer than `_LONGEST_FROM_START`."""
MAX_MESSAGES = 50_000_000
_LONGEST_FROM_START = 731 * DAY
_EARLIEST_START = 946_684_800  # 2000-01-01
_NATURAL_END = 0.9999
_USUAL_CONCURRENCY = 5
_PILOT_MESSAGES = 50_000


class _Centre(Section):
    conversations: int = Field(ge=1, le=MAX_MESSAGES)
    seed: int = Field(ge=0, lt=2**64)
    agents: int | None = Field(ge=1, le=10_000)
    capacity: int = Field(ge=1, le=1000)
    arrivals_per_hour: float | None = Field(ge=1e-6)
    close_after_seconds: Seconds | None
    close_at_confidence: Probability | None
    pool: str = Field(min_length=1, max_length=MAX_ID_CHARACTERS)


class _Run(NamedTuple):
    messages: Floats
    conversations: Floats


def simulate_centre(
    model: Model,
    conversations: int,
    seed: int,
    *,
    agents: int | None = None,
    capacity: int = 10,
    arrivals_per_hour: float | None = None,
    close_after_seconds: float | None = None,
    close_at_confidence: float | None = None,
    pool: str = DEFAULT_POOL,
) -> Log:
    """Poisson arrivals, each given to the agent with the lightest load; exact under the changing K.

    By default there is an agent per 40 conversations (3 to 135), arrivals keep about 5 open per agent, and
    the platform closes at a P(over) of 0.9999. A customer who finds no room writes once there is some.
    """
    try:
        centre = _Centre(
            conversations=conversations,
            seed=seed,
            agents=agents,
            capacity=capacity,
            arrivals_per_hour=arrivals_per_hour,
            close_after_seconds=close_after_seconds,
            close_at_confidence=close_at_confidence,
            pool=pool,
        )
    except ValidationError as error:
        raise EbbtideError(explain(error)) from None
    if close_after_seconds and close_at_confidence:
        raise EbbtideError("the platform closes after a timeout or at a confidence, not both")
    if (expected := conversations * mean_conversation_length(model)) > MAX_MESSAGES:
        raise EbbtideError(f"that is about {expected:,.0f} messages, over the limit of {MAX_MESSAGES:,}")

    agents = agents or min(max(conversations // 40, 3), 135)
    rate = arrivals_per_hour / HOUR if arrivals_per_hour else agents * _rate_per_agent(model, centre)
    gaps = np.random.default_rng([seed, 0]).exponential(1 / rate, conversations)
    gaps[0] = 0
    run = _run(model, centre, np.cumsum(gaps), (agents, capacity), seed)
    seconds = run.conversations[:, DUE].max()
    # Readers refuse times in the future, so a run of years starts early enough to end by 2026.
    start = max(START - DAY * max(np.ceil((seconds - _LONGEST_FROM_START) / DAY), 0), _EARLIEST_START)
    if start + seconds >= LATEST:
        raise EbbtideError("the simulation runs past the year 5000; check the model's rates and the arrivals")
    return _log(run, centre, agents, start)


def _run(model: Model, centre: _Centre, arrivals: Floats, seats: tuple[int, int], seed: int) -> _Run:
    timeout = centre.close_after_seconds or 0.0
    zeta = 0.0 if timeout else -math.log(centre.close_at_confidence or _NATURAL_END)
    size = int(2 * len(arrivals) * mean_conversation_length(model)) + 10_000  # untouched pages cost nothing
    while size < 8 * MAX_MESSAGES:
        rows, random = np.empty((size, 6)), np.random.default_rng([seed, 1])
        used, chats = run_centre(
            model.packed(), arrivals, np.zeros(seats, np.int64), rows, zeta, timeout, random
        )
        if used >= 0:
            return _Run(rows[:used], chats)
        size *= 4
    raise EbbtideError(f"the conversations ran past the limit of {MAX_MESSAGES:,} messages")


def _rate_per_agent(model: Model, centre: _Centre) -> float:
    """Arrivals a second that give the usual concurrency: Little's law, on one agent who is kept that busy."""
    concurrency = min(_USUAL_CONCURRENCY, 0.7 * centre.capacity)
    count = max(int(_PILOT_MESSAGES / mean_conversation_length(model)), 10)
    pilot = _run(model, centre, np.zeros(count), (1, round(concurrency)), 0).conversations
    return concurrency / max(float(np.mean(pilot[:, DUE] - pilot[:, OPENED])), 1.0)


def _log(run: _Run, centre: _Centre, agents: int, start: float) -> Log:
    rows, chats = run
    # Ids hold the seed, so that runs with different seeds can share topics.
    conversation_ids, agent_ids = _ids(f"c{centre.seed}-", len(chats)), _ids("a", agents)
    numbers = rows[:, CONVERSATION].astype(np.int32)
    messages = _table(
        MESSAGES,
        centre.pool,
        start,
        rows[:, TIME],
        conversation_id=_coded(numbers, conversation_ids),
        sender=_coded(rows[:, SENDER], pa.array(["customer", "agent"])),
        id=_ids(f"m{centre.seed}-", len(rows)),
        words=np.minimum(rows[:, WORDS], MAX_WORDS),
        sentiment=rows[:, SENTIMENT] + 0.0,  # no negative zero
        agent_id=_coded(chats[numbers, ASSIGNEE], agent_ids),
    )
    times = np.concatenate((chats[:, OPENED], chats[:, DUE]))
    order = np.argsort(times, kind="stable")
    actions, numbers = np.divmod(order, len(chats))
    assignments = _table(
        ASSIGNMENTS,
        centre.pool,
        start,
        times[order],
        conversation_id=_coded(numbers, conversation_ids),
        action=_coded(actions, pa.array(["assigned", "closed"])),
        agent_id=_coded(chats[numbers, ASSIGNEE], agent_ids),
        id=_ids(f"e{centre.seed}-", len(order)),
    )
    presence = _table(
        PRESENCE,
        centre.pool,
        start,
        np.zeros(agents),
        agent_id=_coded(np.arange(agents), agent_ids),
        status=_coded(np.zeros(agents), pa.array(["online"])),
        capacity=np.full(agents, centre.capacity),
    )
    return Log(messages, assignments, presence)


def _ids(prefix: str, count: int) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(np.arange(1, count + 1)).cast(pa.string()), "")


def _coded(codes: Any, labels: pa.Array) -> pa.Array:
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), labels)


def _table(schema: pa.Schema, pool: str, start: float, seconds: Floats, **columns: Any) -> pa.Table:
    columns["timestamp"] = (np.rint(seconds * 1e6) + start * 1e6) / 1e6
    columns["pool"] = _coded(np.zeros(len(seconds), np.int32), pa.array([pool]))
    filled = [columns[f.name] if f.name in columns else pa.nulls(len(seconds), f.type) for f in schema]
    return pa.table(filled, schema=schema)
