"""Who has room, and how agents are ranked. The live router and the centre simulation both call these."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...models.jit import Floats, Ints, kernel


class RoutingPolicy(IntEnum):
    LIGHTEST_LOAD = 0
    """Lowest concurrency; ties at random."""
    LONGEST_IDLE = 1
    """Lowest concurrency, then longest since the last assignment."""
    ACTIVITY = 2
    """Lowest load, with quiet chats counting for less."""
    LL_HP = 3
    """Lowest concurrency, then fewest expected messages."""
    WORKLOAD = 4
    """Fewest expected messages, whatever the concurrency."""

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")

    @property
    def uses_forecast(self) -> bool:
        return self in (RoutingPolicy.LL_HP, RoutingPolicy.WORKLOAD)


POLICIES = {policy.label: policy for policy in RoutingPolicy}


class Limits(NamedTuple):
    """`RoutingSettings.limits` makes them."""

    quiet_after_seconds: float
    quiet_weight: float
    """What a quiet chat counts towards capacity."""
    activity_weight: float
    """What it counts in the ranking of `ACTIVITY`."""
    max_open_factor: float
    pick_gap_seconds: float
    ignoring_after_seconds: float
    overdue_after_seconds: float


# Columns of `agents`, a row per agent.
LOAD = 0  # open chats, each at its queue's weight
CAPACITY = 1  # 0 for an agent who is not online
LAST_ASSIGNED = 2
SCORED_AT = 3  # the time at which the agent's terms were computed
UNSCORED = 4  # expected messages of conversations that the terms do not cover yet
ACTIVITY = 5  # the load, with quiet chats at `activity_weight`
USED = 6  # the load, with quiet chats at `quiet_weight`
UNANSWERED_SINCE = 7  # since when a customer has waited while the agent wrote to nobody
COLUMNS = 8

# An agent's standing. The policy ranks only those of the best standing that there is.
READY, JUST_PICKED, IGNORING, FULL = range(4)

# Last axis of `terms`, which holds a few decaying terms per agent.
MESSAGES = 0
DECAY = 1

NOBODY = -1

_Rank = tuple[float, float, float]

_PARTS = 1e6  # loads are rounded to millionths, so that equal sums tie

PRESSURE_LEVELS = 4
"""Steps of the closure threshold, from an empty outer queue to a long one."""
_AGENTS_PER_STEP = 20


def idle_agents(count: int, capacity: float = 0.0) -> Floats:
    agents = np.zeros((count, COLUMNS))
    agents[:, CAPACITY], agents[:, LAST_ASSIGNED], agents[:, UNANSWERED_SINCE] = capacity, -math.inf, math.inf
    return agents


@kernel
def weigh(
    limits: Limits, agents: Floats, agent: int, weights: Floats, quiet_since: Floats, now: float
) -> float:
    """Set an agent's LOAD, USED and ACTIVITY from their chats. Returns when the next of those goes quiet.

    `quiet_since` is when each began to wait on its customer, or inf if it does not.
    """
    awake, quiet, changes_at = 0.0, 0.0, math.inf
    for chat in range(len(weights)):
        quiet_at = quiet_since[chat] + limits.quiet_after_seconds
        if quiet_at <= now:
            quiet += weights[chat]
        else:
            awake, changes_at = awake + weights[chat], min(changes_at, quiet_at)
    agents[agent, LOAD] = _rounded(awake + quiet)
    agents[agent, USED] = _rounded(awake + quiet * limits.quiet_weight)
    agents[agent, ACTIVITY] = _rounded(awake + quiet * limits.activity_weight)
    return changes_at


@kernel
def _rounded(load: float) -> float:
    return math.floor(load * _PARTS + 0.5) / _PARTS


@kernel
def has_room(limits: Limits, agents: Floats, agent: int, weight: float) -> bool:
    """A chat that outweighs a whole capacity goes to an agent who has no other, or it would wait for ever."""
    load, capacity = agents[agent, LOAD], agents[agent, CAPACITY]
    if load == 0:
        return bool(capacity > 0)
    spare = min(capacity - agents[agent, USED], capacity * limits.max_open_factor - load)
    return bool(weight <= spare + 0.5 / _PARTS)


@kernel
def standing(limits: Limits, agents: Floats, agent: int, weight: float, now: float) -> int:
    if not has_room(limits, agents, agent, weight):
        return FULL
    if now - agents[agent, UNANSWERED_SINCE] >= limits.ignoring_after_seconds:
        return IGNORING
    return JUST_PICKED if was_just_picked(limits, agents, agent, now) else READY


@kernel
def was_just_picked(limits: Limits, agents: Floats, agent: int, now: float) -> bool:
    return bool(max(now - agents[agent, LAST_ASSIGNED], 0.0) < limits.pick_gap_seconds)


@kernel
def standings(limits: Limits, agents: Floats, weight: float, now: float) -> Ints:
    found = np.empty(len(agents), np.int64)
    for agent in range(len(agents)):
        found[agent] = standing(limits, agents, agent, weight, now)
    return found


@kernel
def expected_messages(agents: Floats, terms: Floats, agent: int, now: float, enough: float) -> float:
    """Stops adding once the sum is above `enough`."""
    age, total = max(now - agents[agent, SCORED_AT], 0.0), agents[agent, UNSCORED]
    for term in range(terms.shape[1]):
        if total > enough:
            break
        total += terms[agent, term, MESSAGES] * math.exp(-terms[agent, term, DECAY] * age)
    return float(total)


@kernel
def _rank(policy: int, agents: Floats, terms: Floats, agent: int, now: float, best: _Rank) -> _Rank:
    """An agent's place in line: the lowest goes first. It is exact only if it is not behind `best`."""
    load, last_assigned = agents[agent, LOAD], agents[agent, LAST_ASSIGNED]
    if policy == RoutingPolicy.LIGHTEST_LOAD:
        return load, 0.0, 0.0
    if policy == RoutingPolicy.ACTIVITY:
        return agents[agent, ACTIVITY], last_assigned, 0.0
    if policy == RoutingPolicy.LONGEST_IDLE:
        return load, last_assigned, expected_messages(agents, terms, agent, now, math.inf)
    if policy == RoutingPolicy.LL_HP:
        best_load, best_expected, _ = best
        enough = best_expected if load == best_load else math.inf
        return load, expected_messages(agents, terms, agent, now, enough), last_assigned
    best_expected, _, _ = best
    return expected_messages(agents, terms, agent, now, best_expected), load, last_assigned


@kernel
def best_agent(
    policy: int,
    limits: Limits,
    agents: Floats,
    terms: Floats,
    serving: NDArray[np.bool_],
    weight: float,
    now: float,
    draw: float,
) -> int:
    """The row of the best agent who serves the queue and has room for a chat of that weight, or NOBODY.

    `draw`, in [0, 1), settles what the policy leaves tied.
    """
    load_comes_first = policy != RoutingPolicy.ACTIVITY and policy != RoutingPolicy.WORKLOAD
    best_standing, best = IGNORING, (math.inf, 0.0, 0.0)
    tied, count = np.empty(len(agents), np.int64), 0
    for agent in range(len(agents)):
        own = standing(limits, agents, agent, weight, now) if serving[agent] else FULL
        if own > best_standing:
            continue
        if own < best_standing:
            best_standing, best = own, (math.inf, 0.0, 0.0)
        if load_comes_first and agents[agent, LOAD] > best[0]:
            continue
        rank = _rank(policy, agents, terms, agent, now, best)
        if rank < best:
            best, count = rank, 0
        if rank == best:
            tied[count] = agent
            count += 1
    return int(tied[int(draw * count)]) if count else NOBODY


@kernel
def next_in_line(
    limits: Limits, priorities: Floats, waiting_since: Floats, is_overdue_turn: bool, now: float
) -> int:
    """The highest priority and then the longest wait, or NOBODY. A `waiting_since` of inf is an empty place.

    On their turn, the longest wait of all goes first if it is overdue.
    """
    first, longest = NOBODY, NOBODY
    for place in range(len(waiting_since)):
        since = waiting_since[place]
        if since == math.inf:
            continue
        if first == NOBODY or (-priorities[place], since) < (-priorities[first], waiting_since[first]):
            first = place
        if longest == NOBODY or since < waiting_since[longest]:
            longest = place
    is_let_in = is_overdue_turn and longest != NOBODY and is_overdue(limits, waiting_since[longest], now)
    return longest if is_let_in else first


@kernel
def is_overdue(limits: Limits, waiting_since: float, now: float) -> bool:
    return now - waiting_since >= limits.overdue_after_seconds


@kernel
def turn_after(limits: Limits, is_overdue_turn: bool, waiting_since: float, now: float) -> bool:
    """Whose turn it is once a customer has been served. It starts as that of the overdue."""
    return not (is_overdue_turn and is_overdue(limits, waiting_since, now))


@kernel
def line_order(
    limits: Limits, priorities: Floats, waiting_since: Floats, is_overdue_turn: bool, now: float
) -> Ints:
    order, left = np.empty(len(priorities), np.int64), waiting_since.copy()
    for place in range(len(order)):
        order[place] = next_in_line(limits, priorities, left, is_overdue_turn, now)
        is_overdue_turn = turn_after(limits, is_overdue_turn, left[order[place]], now)
        left[order[place]] = math.inf
    return order


@kernel
def pressure_level(waiting: int, agents: int) -> int:
    """0 while nobody waits, then one step up for each waiting customer per 20 agents."""
    return min(math.ceil(waiting * _AGENTS_PER_STEP / max(agents, 1)), PRESSURE_LEVELS - 1)


def confidence_at(level: int, confidence: float, floor: float) -> float:
    """The P(over) that a close needs at a pressure level: `confidence` at 0, `floor` at the top."""
    return confidence + (floor - confidence) * level / (PRESSURE_LEVELS - 1)
