"""One run of the centre: a workload under one staffing, closure rule and routing policy."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...engine.records import Horizon
from ...engine.routing.ranking import NOBODY, Limits, RoutingPolicy, idle_agents
from ...models.concurrency import MAX_CONCURRENCY
from ...models.errors import EbbtideError
from ...models.forecast import HORIZONS, messages_per_mass
from ...models.jit import Floats
from ...models.model import Model
from . import loop
from .centre import CHAT, DESK, QUEUE, Centre, Records, RunSettings
from .closing import Closing
from .source import Source
from .timers import new_timers
from .waits import Closure, closure_of
from .workload import Workload

MAX_AGENTS = 20_000
MAX_CAPACITY = 200

_QUEUE_DEFAULTS: dict[Literal["weight", "priority", "max_per_agent"], float] = {
    "weight": 1,
    "priority": 0,
    "max_per_agent": math.inf,
}


@dataclass(frozen=True)
class Staffing:
    agents: int
    capacity: int

    def __post_init__(self) -> None:
        if not 1 <= self.agents <= MAX_AGENTS:
            raise EbbtideError(f"the number of agents must be from 1 to {MAX_AGENTS:,} (got {self.agents})")
        if not 1 <= self.capacity <= MAX_CAPACITY:
            raise EbbtideError(f"the capacity must be from 1 to {MAX_CAPACITY} (got {self.capacity})")


@dataclass(frozen=True)
class Run:
    """Totals per conversation, in order of arrival. Waits are in seconds."""

    outer_wait: Floats
    turns: Floats
    inner_wait: Floats
    inner_squares: Floats
    closed: Floats
    """1 if it got a `close`. The next two are 0 or 1 too."""
    premature: Floats
    """Whether somebody wrote after the first."""
    overfilled: Floats
    """Whether it was quiet, woke, and left its agent over capacity."""

    @property
    def waits(self) -> Floats:
        """All of a customer's waiting: for an agent, and for each reply."""
        return self.outer_wait + self.inner_wait


def simulate(
    workload: Workload,
    staffing: Staffing,
    closing: Closing,
    model: Model,
    policy: RoutingPolicy = RoutingPolicy.LIGHTEST_LOAD,
    horizon: Horizon = "5min",
    seed: int = 0,
    limits: Limits | None = None,
) -> Run:
    """`seed` draws each conversation's tie-break, the only randomness beyond the workload.

    Left out, `limits` are those of the log's settings, which also give each queue's.
    """
    limits = limits or workload.source.history.settings.limits()
    closure = closure_of(closing, workload.source, model)
    slots = len(model.ratios) if policy.uses_forecast or closure.silences["runs"].any() else 0
    centre = _empty_centre(workload, staffing, model, closure, limits, slots, seed)
    loads = range(min(centre.seats.shape[1], MAX_CONCURRENCY) + 1)
    per_mass = np.array([messages_per_mass(model, HORIZONS[horizon], load).sum(axis=0) for load in loads])
    loop.run(centre, RunSettings(policy.value, policy.uses_forecast, limits), workload.arrivals, per_mass)
    return Run(*(centre.chats[name].copy() for name in Run.__dataclass_fields__))


def _empty_centre(
    workload: Workload,
    staffing: Staffing,
    model: Model,
    closure: Closure,
    limits: Limits,
    slots: int,
    seed: int,
) -> Centre:
    queues = _queues(workload.source)
    most_open = staffing.capacity * (limits.max_open_factor if limits.quiet_weight < 1 else 1)
    seats = min(math.ceil(most_open / queues["weight"].min()) + 1, len(workload))
    return Centre(
        chats=_chats(workload, seed),
        desks=np.zeros(staffing.agents, DESK),
        queues=queues,
        rows=workload.conversations.rows.copy(),
        script=workload.script,
        silences=closure.silences[workload.source_rows],
        thresholds=closure.thresholds,
        timers=new_timers(loop.CLOSE_TIMER + len(closure.thresholds), len(workload)),
        agents=idle_agents(staffing.agents, staffing.capacity),
        terms=np.zeros((staffing.agents, slots, 2)),
        seats=np.zeros((staffing.agents, seats), np.int64),
        scratch=np.zeros((2, seats)),
        packed=model.packed(),
        masses=np.zeros((len(workload), slots)),
    )


def _queues(source: Source) -> Records:
    queues, settings = np.zeros(len(source.queue_names), QUEUE), source.history.settings
    queues["head"] = NOBODY
    for name, default in _QUEUE_DEFAULTS.items():
        stated = settings.by_queue(source.pool, name)
        queues[name] = [stated.get(queue or "", default) for queue in source.queue_names]
    if not queues["max_per_agent"].all():
        shut = source.queue_names[queues["max_per_agent"].argmin()]
        raise EbbtideError(f"queue {shut!r} has a max_per_agent of 0, so no simulated agent can serve it")
    return queues


def _chats(workload: Workload, seed: int) -> Records:
    starts, chats = workload.conversations.starts, np.zeros(len(workload), CHAT)
    chats["first"], chats["next"], chats["end"] = starts[:-1], starts[:-1], starts[1:]
    chats["queue"] = workload.of_conversations(workload.source.queues)
    chats["draw"] = np.random.default_rng([seed, 2]).random(len(workload))
    chats["agent"] = NOBODY
    return chats
