"""The event loop of the simulated centre.

- An arrival goes to the agent whom live routing would pick, or waits in its queue's line.
- An agent works on one turn at a time, first come first served. A turn's inner wait ends when the agent
  starts on it.
- A chat that is closed with messages to come arrives again with the next of them, so no rule sheds work.
- One that is closed while its agent has a turn in hand keeps its seat, since that turn reopens it.
"""

import math

import numpy as np

from ...engine.routing.ranking import (
    CAPACITY,
    LAST_ASSIGNED,
    NOBODY,
    USED,
    Limits,
    best_agent,
    next_in_line,
    pressure_level,
    turn_after,
)
from ...models import array_layout as layout
from ...models.array_layout import AGENT, SENDER, SENTIMENT, TIME, WORDS
from ...models.jit import Floats, kernel
from ...models.masses import excite, reread, seconds_to_fall
from .centre import (
    Centre,
    Records,
    RunSettings,
    age_to,
    can_take,
    is_under_limit,
    reweigh,
    slowdown,
    update_scores,
)
from .timers import earliest_entry, earliest_time, schedule
from .workload import HANDLING, NEEDS_REPLY, PAUSE, TURN_CONTINUES

_ARRIVING, _PAUSED, _WRITING = 0, 1, 2
# Kinds of timer. Each pressure level has its own close timer.
_STEP_TIMER, _QUIET_TIMER, CLOSE_TIMER = 0, 1, 2


@kernel
def run(centre: Centre, settings: RunSettings, arrivals: Floats, per_mass: Floats) -> None:
    """Play every conversation out. `per_mass[k]` is expected messages per unit of mass at concurrency k."""
    chats, desks, rows, script, timers = centre.chats, centre.desks, centre.rows, centre.script, centre.timers
    limits, levels = settings.limits, len(centre.thresholds)
    waiting, is_overdue_turn, now = 0, True, 0.0
    for index in range(len(chats)):
        schedule(timers, _STEP_TIMER, index, arrivals[index])
    while True:
        kind = _STEP_TIMER
        for other in (
            _QUIET_TIMER,
            CLOSE_TIMER + min(pressure_level(waiting, len(desks)), levels - 1),
        ):
            if earliest_time(timers, other) < earliest_time(timers, kind):
                kind = other
        if earliest_time(timers, kind) == math.inf:
            return
        now, index = max(now, earliest_time(timers, kind)), earliest_entry(timers, kind)
        chat, agent = chats[index], chats[index]["agent"]
        if agent == NOBODY:
            waiting += not _arrive(centre, settings, per_mass, index, now)
        elif kind == _STEP_TIMER and (rows[chat["next"], SENDER] != AGENT or chat["phase"] == _WRITING):
            _send(centre, limits, index, now)
        elif kind == _STEP_TIMER:
            schedule(timers, _STEP_TIMER, index, _take_turn(chat, desks[agent], script, now))
            _plan_close(timers, index, math.inf)
        else:
            schedule(timers, _QUIET_TIMER, index, math.inf)
            if kind != _QUIET_TIMER:
                _close(centre, index, now)
            while waiting:
                served = _serve(centre, limits, agent, is_overdue_turn, now)
                if served == NOBODY:
                    break
                waiting -= 1
                is_overdue_turn = turn_after(limits, is_overdue_turn, chats[served]["arrived_at"], now)


@kernel
def _arrive(centre: Centre, settings: RunSettings, per_mass: Floats, index: int, now: float) -> bool:
    """Whether an agent takes it at once."""
    chat = centre.chats[index]
    queue = centre.queues[chat["queue"]]
    chat["arrived_at"], chat["behind"] = now, NOBODY
    agent = _pick(centre, settings, per_mass, index, now) if queue["head"] == NOBODY else NOBODY
    if agent != NOBODY:
        _assign(centre, index, agent, now)
        return True
    schedule(centre.timers, _STEP_TIMER, index, math.inf)
    if queue["head"] == NOBODY:
        queue["head"] = index
    else:
        centre.chats[queue["tail"]]["behind"] = index
    queue["tail"] = index
    return False


@kernel
def _pick(centre: Centre, settings: RunSettings, per_mass: Floats, index: int, now: float) -> int:
    chat, serving = centre.chats[index], np.ones(len(centre.desks), np.bool_)
    queue = centre.queues[chat["queue"]]
    if queue["max_per_agent"] < math.inf:
        for agent in range(len(serving)):
            seats = centre.seats[agent, : centre.desks[agent]["held"]]
            serving[agent] = is_under_limit(centre.chats, seats, chat["queue"], queue["max_per_agent"])
    update_scores(centre, settings, per_mass, now)
    policy, limits, weight = settings.policy, settings.limits, queue["weight"]
    return best_agent(policy, limits, centre.agents, centre.terms, serving, weight, now, chat["draw"])


@kernel
def _serve(centre: Centre, limits: Limits, agent: int, is_overdue_turn: bool, now: float) -> int:
    """Give an agent the waiting chat that is next, and return it or NOBODY. Nobody else has room for any."""
    reweigh(centre, limits, agent, now)
    queues = centre.queues
    priorities, since = np.zeros(len(queues)), np.full(len(queues), math.inf)
    for queue in range(len(queues)):
        if queues[queue]["head"] != NOBODY and can_take(centre, limits, agent, queue):
            priorities[queue] = queues[queue]["priority"]
            since[queue] = centre.chats[queues[queue]["head"]]["arrived_at"]
    queue = next_in_line(limits, priorities, since, is_overdue_turn, now)
    if queue == NOBODY:
        return NOBODY
    index = queues[queue]["head"]
    queues[queue]["head"] = centre.chats[index]["behind"]
    _assign(centre, index, agent, now)
    return int(index)


@kernel
def _assign(centre: Centre, index: int, agent: int, now: float) -> None:
    chat, held = centre.chats[index], centre.desks[agent]["held"]
    chat["outer_wait"] += now - chat["arrived_at"]
    age_to(centre.chats, centre.masses, centre.packed, index, 1, now)
    chat["agent"], chat["phase"] = agent, _ARRIVING
    chat["closes_at"] = chat["quiet_since"] = chat["owed_since"] = math.inf
    centre.seats[agent, held] = index
    centre.agents[agent, LAST_ASSIGNED] = now
    _change_load(centre, agent, held + 1, now)
    schedule(centre.timers, _STEP_TIMER, index, now)


@kernel
def _close(centre: Centre, index: int, now: float) -> None:
    chat = centre.chats[index]
    agent = chat["agent"]
    held = centre.desks[agent]["held"]
    age_to(centre.chats, centre.masses, centre.packed, index, held, now)
    _count_close(chat, centre.silences)
    chat["agent"] = NOBODY
    _plan_close(centre.timers, index, math.inf)
    for seat in range(held):
        if centre.seats[agent, seat] == index:
            centre.seats[agent, seat] = centre.seats[agent, held - 1]
    _change_load(centre, agent, held - 1, now)


@kernel
def _count_close(chat: np.void, silences: Records) -> None:
    """A conversation counts once, at its first `close`."""
    if not chat["closed"] and silences[chat["next"] - 1]["closes"]:
        chat["closed"], chat["premature"] = 1.0, chat["next"] < chat["end"]


@kernel
def _take_turn(chat: np.void, desk: np.void, script: Floats, now: float) -> float:
    """Queue the turn that an agent's message begins. Returns when that message is sent."""
    row, wait = chat["next"], max(desk["free_at"] - now, 0.0)
    chat["turns"] += 1
    chat["inner_wait"] += wait
    chat["inner_squares"] += wait * wait
    chat["phase"], due = _WRITING, now + wait + script[row, HANDLING]
    desk["free_at"] = due
    while script[row, TURN_CONTINUES]:
        row += 1
        desk["free_at"] += script[row, HANDLING]
    return float(due)


@kernel
def _send(centre: Centre, limits: Limits, index: int, now: float) -> None:
    chat, script, timers = centre.chats[index], centre.script, centre.timers
    row, agent, desk = chat["next"], chat["agent"], centre.desks[chat["agent"]]
    if chat["closes_at"] < now and chat["phase"] == _WRITING:
        _count_close(chat, centre.silences)
    message, was_quiet = centre.rows[row], chat["quiet_since"] + limits.quiet_after_seconds <= now
    message[TIME] = now
    _note_message(chat, desk, message[SENDER] == AGENT, script[row, NEEDS_REPLY] > 0, now)
    if centre.masses.size:
        age_to(centre.chats, centre.masses, centre.packed, index, desk["held"], now)
        excite(centre.packed, centre.masses[index], int(message[SENDER]), message[WORDS], message[SENTIMENT])
    if limits.quiet_weight < 1:
        schedule(timers, _QUIET_TIMER, index, chat["quiet_since"] + limits.quiet_after_seconds)
        if was_quiet and desk["held"] > 1:
            reweigh(centre, limits, agent, now)
            chat["overfilled"] = max(
                chat["overfilled"], centre.agents[agent, USED] > centre.agents[agent, CAPACITY]
            )
    if script[row, TURN_CONTINUES]:
        due = now + script[row + 1, HANDLING]
    else:
        chat["phase"], due = _PAUSED, now + script[row + 1, PAUSE] if row + 1 < chat["end"] else math.inf
    schedule(timers, _STEP_TIMER, index, due)
    if centre.silences[row]["runs"]:
        _plan_running_close(centre, index, now)
    else:
        chat["closes_at"] = now + centre.silences[row]["wait"]
        _plan_close(timers, index, chat["closes_at"] if chat["phase"] == _PAUSED else math.inf)


@kernel
def _note_message(chat: np.void, desk: np.void, by_agent: bool, is_owed: bool, now: float) -> None:
    chat["next"] += 1
    chat["quiet_since"] = math.inf if is_owed else now
    chat["owed_since"] = min(chat["owed_since"], now) if is_owed else math.inf
    desk["is_scored"], desk["weighed_until"] = False, now
    if by_agent:
        desk["wrote_at"] = now


@kernel
def _plan_close(timers: Floats, index: int, at: float) -> None:
    for kind in range(CLOSE_TIMER, len(timers)):
        schedule(timers, kind, index, at)


@kernel
def _plan_running_close(centre: Centre, index: int, now: float) -> None:
    """Call it with the conversation's masses brought up to `now`."""
    chat, packed = centre.chats[index], centre.packed
    latest = centre.rows[chat["next"] - 1, TIME] + centre.silences[chat["next"] - 1]["wait"]
    pace = slowdown(packed, centre.desks[chat["agent"]]["held"])
    for level in range(len(centre.thresholds)):
        at = min(
            now + seconds_to_fall(packed, centre.masses[index], pace, 1 / centre.thresholds[level]), latest
        )
        if level == 0:
            chat["closes_at"] = at
        schedule(centre.timers, CLOSE_TIMER + level, index, at if chat["phase"] == _PAUSED else math.inf)


@kernel
def _change_load(centre: Centre, agent: int, held: int, now: float) -> None:
    """A new K changes the pace of an agent's conversations, and under SysBHP their mass too."""
    chats, desk, packed, masses = centre.chats, centre.desks[agent], centre.packed, centre.masses
    before, desk["held"], desk["is_scored"], desk["weighed_until"] = desk["held"], held, False, now
    if packed[layout.AGEING] == layout.FIXED or not masses.size:
        return
    for index in centre.seats[agent, :held]:
        age_to(chats, masses, packed, index, before, now)
        sent = centre.rows[chats[index]["first"] : chats[index]["next"]]
        reread(packed, masses[index], sent, slowdown(packed, held), now, False)
        if now < chats[index]["closes_at"] < math.inf and centre.silences[chats[index]["next"] - 1]["runs"]:
            _plan_running_close(centre, index, now)
