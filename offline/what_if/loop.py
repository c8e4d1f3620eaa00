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
    pressure_level,
)
from ...models import array_layout as layout
from ...models.array_layout import AGENT, SENDER, SENTIMENT, TIME, WORDS
from ...models.jit import Floats, kernel
from ...models.masses import excite, reread, seconds_to_fall
from .centre import Centre, RunSettings, age_to, can_take, is_under_limit, reweigh, slowdown, update_scores
from .timers import earliest_entry, earliest_time, schedule
from .workload import HANDLING, NEEDS_REPLY, PAUSE, TURN_CONTINUES

_ARRIVING, _PAUSED, _WRITING = 0, 1, 2
_STEP_TIMER, _QUIET_TIMER, CLOSE_TIMER = (
    0,
    1,
    2,
)  # kinds of timer; each pressure level has its own close timer


@kernel
def run(centre: Centre, settings: RunSettings, arrivals: Floats, per_mass: Floats) -> None:
    """Play every conversation out. `per_mass[k]` is expected messages per unit of mass at concurrency k."""
    chats, timers, limits, levels = (
        centre.chats,
        centre.timers,
        settings.limits,
        len(centre.closure.thresholds),
    )
    waiting, served_in_turn, now = 0, 0, 0.0
    for index in range(len(chats)):
        schedule(timers, _STEP_TIMER, index, arrivals[index])
    while True:
        kind = _STEP_TIMER
        for other in (
            _QUIET_TIMER,
            CLOSE_TIMER + min(pressure_level(waiting, len(centre.desks)), levels - 1),
        ):
            if earliest_time(timers, other) < earliest_time(timers, kind):
                kind = other
        if earliest_time(timers, kind) == math.inf:
            return
        now, index = max(now, earliest_time(timers, kind)), earliest_entry(timers, kind)
        agent = chats[index]["agent"]
        if agent == NOBODY:
            waiting += not _arrive(centre, settings, per_mass, index, now)
        elif kind == _STEP_TIMER:
            _step(centre, limits, index, now)
        else:
            schedule(timers, _QUIET_TIMER, index, math.inf)
            if kind != _QUIET_TIMER:
                _close(centre, index, now)
            while waiting and _serve(centre, limits, agent, served_in_turn % 2 == 1, now):
                waiting, served_in_turn = waiting - 1, served_in_turn + 1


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
def _serve(centre: Centre, limits: Limits, agent: int, is_overdue_turn: bool, now: float) -> bool:
    """Give an agent the waiting chat that is next, if one fits. Nobody else has room for any."""
    reweigh(centre, limits, agent, now)
    queues = centre.queues
    priorities, since = np.zeros(len(queues)), np.full(len(queues), math.inf)
    for queue in range(len(queues)):
        if queues[queue]["head"] != NOBODY and can_take(centre, limits, agent, queue):
            priorities[queue] = queues[queue]["priority"]
            since[queue] = centre.chats[queues[queue]["head"]]["arrived_at"]
    queue = next_in_line(limits, priorities, since, is_overdue_turn, now)
    if queue == NOBODY:
        return False
    index = queues[queue]["head"]
    queues[queue]["head"] = centre.chats[index]["behind"]
    _assign(centre, index, agent, now)
    return True


@kernel
def next_in_line(limits: Limits, priorities: Floats, since: Floats, is_overdue_turn: bool, now: float) -> int:
    best = NOBODY
    for it in range(len(since)):
        if since[it] < math.inf and (
            best == NOBODY or (-priorities[it], since[it]) < (-priorities[best], since[best])
        ):
            best = it
    return best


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
    _count_close(centre, index)
    chat["agent"] = NOBODY
    for kind in range(CLOSE_TIMER, len(centre.timers)):
        schedule(centre.timers, kind, index, math.inf)
    for seat in range(held):
        if centre.seats[agent, seat] == index:
            centre.seats[agent, seat] = centre.seats[agent, held - 1]
    _change_load(centre, agent, held - 1, now)


@kernel
def _count_close(centre: Centre, index: int) -> None:
    """A conversation counts once, at its first `close`."""
    chat = centre.chats[index]
    if not chat["closed"] and centre.closure.closes[chat["next"] - 1]:
        chat["closed"], chat["premature"] = 1.0, chat["next"] < chat["end"]


@kernel
def _step(centre: Centre, limits: Limits, index: int, now: float) -> None:
    """Send the next message, or queue the turn that it begins."""
    chat, script = centre.chats[index], centre.script
    row, desk = chat["next"], centre.desks[chat["agent"]]
    if centre.rows[row, SENDER] == AGENT and chat["phase"] != _WRITING:
        wait = max(desk["free_at"] - now, 0.0)
        chat["turns"] += 1
        chat["inner_wait"] += wait
        chat["inner_squares"] += wait * wait
        chat["phase"], due = _WRITING, now + wait + script[row, HANDLING]
        desk["free_at"] = due
        while script[row, TURN_CONTINUES]:
            row += 1
            desk["free_at"] += script[row, HANDLING]
        for kind in range(CLOSE_TIMER, len(centre.timers)):
            schedule(centre.timers, kind, index, math.inf)
    else:
        _send(centre, index, now)
        _note_turn(centre, limits, index, now)
        if script[row, TURN_CONTINUES]:
            due = now + script[row + 1, HANDLING]
        else:
            chat["phase"], due = _PAUSED, now + script[row + 1, PAUSE] if row + 1 < chat["end"] else math.inf
        _plan_close(centre, index, now)
    schedule(centre.timers, _STEP_TIMER, index, due)


@kernel
def _send(centre: Centre, index: int, now: float) -> None:
    chat = centre.chats[index]
    row, desk = centre.rows[chat["next"]], centre.desks[chat["agent"]]
    if chat["closes_at"] < now and chat["phase"] == _WRITING:
        _count_close(centre, index)
    row[TIME] = now
    chat["next"] += 1
    desk["is_scored"], desk["weighed_until"] = False, now
    if row[SENDER] == AGENT:
        desk["wrote_at"] = now
    age_to(centre.chats, centre.masses, centre.packed, index, desk["held"], now)
    excite(centre.packed, centre.masses[index], int(row[SENDER]), row[WORDS], row[SENTIMENT])


@kernel
def _note_turn(centre: Centre, limits: Limits, index: int, now: float) -> None:
    """After a message: whom the chat now waits on, and whether its waking takes the agent over capacity."""
    chat = centre.chats[index]
    agent, was_quiet = chat["agent"], chat["quiet_since"] + limits.quiet_after_seconds <= now
    is_owed = centre.script[chat["next"] - 1, NEEDS_REPLY] > 0
    chat["quiet_since"] = math.inf if is_owed else now
    chat["owed_since"] = min(chat["owed_since"], now) if is_owed else math.inf
    if limits.quiet_weight < 1:
        schedule(centre.timers, _QUIET_TIMER, index, chat["quiet_since"] + limits.quiet_after_seconds)
        if was_quiet:
            reweigh(centre, limits, agent, now)
            if (
                centre.desks[agent]["held"] > 1
                and centre.agents[agent, USED] > centre.agents[agent, CAPACITY]
            ):
                chat["overfilled"] = 1.0


@kernel
def _plan_close(centre: Centre, index: int, now: float) -> None:
    """Call it with the conversation's masses brought up to `now`."""
    chat, closure, packed = centre.chats[index], centre.closure, centre.packed
    sent_at, wait = centre.rows[chat["next"] - 1, TIME], closure.waits[chat["next"] - 1]
    for level in range(len(closure.thresholds)):
        at = sent_at + wait
        if math.isnan(wait):
            pace = slowdown(packed, centre.desks[chat["agent"]]["held"])
            fall = seconds_to_fall(packed, centre.masses[index], pace, 1 / closure.thresholds[level])
            at = min(now + fall, sent_at + closure.longest_wait_seconds)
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
        if centre.closure.is_running and now < chats[index]["closes_at"] < math.inf:
            _plan_close(centre, index, now)
