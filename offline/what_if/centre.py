"""The simulated centre's state, and what routing sees of it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.routing.ranking import DECAY, MESSAGES, SCORED_AT, UNANSWERED_SINCE, Limits, has_room, weigh
from ...models import array_layout as layout
from ...models.concurrency import MAX_CONCURRENCY
from ...models.jit import Floats, Ints, kernel
from ...models.masses import age, decay_of

CHAT = np.dtype(
    [
        # Given: its range of rows, its queue, and its tie-break.
        ("first", "i8"),
        ("end", "i8"),
        ("queue", "i8"),
        ("draw", "f8"),
        # State. Its masses are those of the time `mass_at`.
        ("next", "i8"),
        ("phase", "i8"),
        ("agent", "i8"),
        ("behind", "i8"),  # the next in its queue's line
        ("arrived_at", "f8"),
        ("mass_at", "f8"),
        ("closes_at", "f8"),
        ("quiet_since", "f8"),
        ("owed_since", "f8"),
        # Results.
        ("outer_wait", "f8"),
        ("turns", "f8"),
        ("inner_wait", "f8"),
        ("inner_squares", "f8"),
        ("closed", "f8"),
        ("premature", "f8"),
        ("overfilled", "f8"),
    ],
    align=True,
)
DESK = np.dtype(
    [
        ("held", "i8"),
        ("free_at", "f8"),
        ("wrote_at", "f8"),
        ("weighed_until", "f8"),
        ("is_scored", "?"),
    ],
    align=True,
)
"""What the simulation keeps of an agent, besides the row that routing reads."""
QUEUE = np.dtype(
    [("weight", "f8"), ("priority", "f8"), ("max_per_agent", "f8"), ("head", "i8"), ("tail", "i8")],
    align=True,
)
"""A queue's settings, and the line of its chats that wait for an agent."""
Records = NDArray[np.void]


class RunSettings(NamedTuple):
    policy: int
    forecasts: bool
    """Whether the policy reads the terms."""
    limits: Limits


class Centre(NamedTuple):
    chats: Records
    desks: Records
    queues: Records
    rows: Floats
    """Times are overwritten as messages are sent."""
    script: Floats
    silences: Records
    """Like `thresholds`, as in `Closure`."""
    thresholds: Floats
    timers: Floats
    agents: Floats
    """`agents` and `terms` are what the routing policy reads; see `engine.routing.ranking`."""
    terms: Floats
    seats: Ints
    """Each agent's conversations, at the front of their row."""
    scratch: Floats
    """Two rows as long as an agent's seats."""
    packed: Floats
    masses: Floats
    """A row per conversation, which is empty if neither the policy nor the closure rule reads it."""


@kernel
def reweigh(centre: Centre, limits: Limits, agent: int, now: float) -> None:
    desk, weights, quiet_since = centre.desks[agent], centre.scratch[0], centre.scratch[1]
    held, owed_since = desk["held"], math.inf
    for seat in range(held):
        chat = centre.chats[centre.seats[agent, seat]]
        weights[seat], quiet_since[seat] = centre.queues[chat["queue"]]["weight"], chat["quiet_since"]
        owed_since = min(owed_since, chat["owed_since"])
    desk["weighed_until"] = weigh(limits, centre.agents, agent, weights[:held], quiet_since[:held], now)
    centre.agents[agent, UNANSWERED_SINCE] = max(owed_since, desk["wrote_at"])


@kernel
def is_under_limit(chats: Records, seats: Ints, queue: int, limit: float) -> bool:
    """Whether an agent with these seats may have one more chat of the queue."""
    count = 0
    for index in seats:
        count += chats[index]["queue"] == queue
    return count < limit


@kernel
def can_take(centre: Centre, limits: Limits, agent: int, queue: int) -> bool:
    its, seats = centre.queues[queue], centre.seats[agent, : centre.desks[agent]["held"]]
    fits = has_room(limits, centre.agents, agent, its["weight"])
    return fits and is_under_limit(centre.chats, seats, queue, its["max_per_agent"])


@kernel
def update_scores(centre: Centre, settings: RunSettings, per_mass: Floats, now: float) -> None:
    """Bring what the policy sees up to date, as the engine's scores would."""
    chats, desks, terms, packed, masses = (
        centre.chats,
        centre.desks,
        centre.terms,
        centre.packed,
        centre.masses,
    )
    for agent in range(len(desks)):
        if desks[agent]["weighed_until"] <= now:
            reweigh(centre, settings.limits, agent, now)
        if not settings.forecasts or desks[agent]["is_scored"]:
            continue
        held = desks[agent]["held"]
        desks[agent]["is_scored"], centre.agents[agent, SCORED_AT] = True, now
        for slot in range(terms.shape[1]):
            terms[agent, slot, DECAY] = decay_of(packed, slot, slowdown(packed, held))
            terms[agent, slot, MESSAGES] = 0.0
        for index in centre.seats[agent, :held]:
            age_to(chats, masses, packed, index, held, now)
            for slot in range(terms.shape[1]):
                terms[agent, slot, MESSAGES] += (
                    masses[index, slot] * per_mass[min(held, MAX_CONCURRENCY), slot]
                )


@kernel
def slowdown(packed: Floats, held: int) -> float:
    return 1.0 if packed[layout.AGEING] == layout.FIXED else float(min(max(held, 1), MAX_CONCURRENCY))


@kernel
def age_to(chats: Records, masses: Floats, packed: Floats, index: int, held: int, now: float) -> None:
    """`held` is the agent's number of chats since the masses were last brought up to date."""
    age(packed, masses[index], slowdown(packed, held), now - chats[index]["mass_at"])
    chats[index]["mass_at"] = now
