"""The simulated centre, written again as plainly as possible: no kernels of its own, no running state.

Every decision rereads the conversations from their first message, and ranks agents as the docs say.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from ebbtide.engine.events import Message
from ebbtide.engine.routing.settings import RoutingSettings
from ebbtide.engine.state.transcript import Transcript
from ebbtide.models.forecast import HORIZONS, decays_per_second, expected_messages
from ebbtide.models.intensity import ALONE, NO_TAIL, masses_at


@dataclass(eq=False)
class Chat:
    recorded: np.ndarray
    rows: np.ndarray
    script: np.ndarray
    due: float
    draw: float
    close_delay: float
    path: list = field(default_factory=lambda: [(-1.0, 1.0)])
    sent: int = 0
    agent: "Agent | None" = None
    busy: bool = False
    writing: bool = False
    arrived_at: float = 0.0
    closes_at: list = field(default_factory=list)
    outer_wait: float = 0.0
    inner_waits: list = field(default_factory=list)
    premature: bool | None = None
    overfilled: bool = False
    seated_from: int = 0
    goes_quiet_at: float = math.inf


@dataclass(eq=False)
class Agent:
    chats: list = field(default_factory=list)
    free_at: float = 0.0
    last_assigned: float = -math.inf
    wrote_at: float = 0.0


class PlainCentre:
    def __init__(self, workload, staffing, closing, model, policy, horizon="5min", seed=0, limits=None):
        self.limits = limits or RoutingSettings().limits()
        delays = workload.source.close_delays
        self.closing, self.model, self.policy = closing, model, policy.label
        self.packed, self.horizon, self.capacity = model.packed(), HORIZONS[horizon], staffing.capacity
        self.agents = [Agent() for _ in range(staffing.agents)]
        self.queue, self.now = [], 0.0
        self.rule = closing.policy_under(model) if closing.uses_model else None
        is_zeta = self.rule and self.rule.rule.name == "zeta"
        self.is_running = is_zeta and (model.uses_concurrency or closing.floor)
        draws, starts = np.random.default_rng([seed, 2]).random(len(workload)), workload.conversations.starts
        self.chats = [
            Chat(
                workload.conversations.rows_of(index),
                workload.conversations.rows_of(index).copy(),
                workload.script[starts[index] : starts[index + 1]],
                arrival,
                draws[index],
                math.inf if delays is None else delays[index],
            )
            for index, arrival in enumerate(workload.arrivals)
        ]

    def run(self):
        while True:
            level = min(math.ceil(len(self.queue) / (len(self.agents) / 20)), 3)
            stepping = min(self.chats, key=lambda chat: chat.due)
            closing = min(self.chats, key=lambda chat: self.close_time(chat, level))
            quiet = min(self.chats, key=lambda chat: chat.goes_quiet_at)
            if (
                soonest := min(stepping.due, quiet.goes_quiet_at, self.close_time(closing, level))
            ) == math.inf:
                return self.chats
            self.now = max(self.now, soonest)
            if stepping.due == soonest:
                (self.step if stepping.agent else self.arrive)(stepping)
            elif quiet.goes_quiet_at == soonest:
                quiet.goes_quiet_at = math.inf
                self.serve(quiet.agent)
            else:
                self.close(closing)

    def close_time(self, chat, level):
        is_open = chat.closes_at and not chat.busy
        return chat.closes_at[min(level, len(chat.closes_at) - 1)] if is_open else math.inf

    def arrive(self, chat):
        chat.arrived_at, chat.due = self.now, math.inf
        ranks = {it: (self.standing(it), self.rank(it)) for it in self.agents if self.has_room(it)}
        if not ranks:
            return self.queue.append(chat)
        tied = [agent for agent, rank in ranks.items() if rank == min(ranks.values())]
        self.assign(chat, tied[int(chat.draw * len(tied))])

    def load(self, agent, quiet_weight):
        return round(sum(quiet_weight if self.is_quiet(chat) else 1 for chat in agent.chats), 6)

    def has_room(self, agent):
        fits = self.load(agent, self.limits.quiet_weight) + 1 <= self.capacity
        return fits and len(agent.chats) + 1 <= self.limits.max_open_factor * self.capacity

    def standing(self, agent):
        since = max(min(map(self.unanswered_since, agent.chats), default=math.inf), agent.wrote_at)
        if self.now - since >= self.limits.ignoring_after_seconds:
            return 2
        return int(self.now - agent.last_assigned < self.limits.pick_gap_seconds)

    def unanswered_since(self, chat):
        since = math.inf
        for time, sender in chat.rows[chat.seated_from : chat.sent, :2]:
            since = math.inf if sender == 1 else min(since, time)
        return since

    def rank(self, agent):
        load = len(agent.chats)
        if self.policy == "lightest-load":
            return (load,)
        if self.policy == "longest-idle":
            return load, agent.last_assigned
        if self.policy == "activity":
            return self.load(agent, self.limits.activity_weight), agent.last_assigned
        expected = sum(
            expected_messages(self.model, self.masses(chat), self.horizon, load).sum() for chat in agent.chats
        )
        return (load, expected, agent.last_assigned)[self.policy == "workload" :]

    def is_quiet(self, chat):
        time, sender = chat.rows[chat.sent - 1, :2]
        return (
            chat.sent > chat.seated_from
            and sender == 1
            and time + self.limits.quiet_after_seconds <= self.now
        )

    def masses(self, chat):
        return masses_at(self.packed, chat.rows[: chat.sent], NO_TAIL, np.array(chat.path), self.now)

    def assign(self, chat, agent):
        chat.outer_wait += self.now - chat.arrived_at
        chat.agent, chat.due, chat.busy, agent.last_assigned = agent, self.now, True, self.now
        chat.seated_from = chat.sent
        agent.chats.append(chat)
        self.load_changed(agent)

    def close(self, chat):
        agent, chat.agent, chat.closes_at = chat.agent, None, []
        chat.goes_quiet_at = math.inf
        self.count_close(chat)
        chat.path.append((self.now, 1.0))
        agent.chats.remove(chat)
        self.load_changed(agent)
        self.serve(agent)

    def count_close(self, chat):
        if chat.premature is None and not self.reminds(chat):
            chat.premature = chat.sent < len(chat.rows)

    def reminds(self, chat):
        return self.rule and chat.rows[chat.sent - 1, 1] == 0

    def serve(self, agent):
        while self.queue and self.has_room(agent):
            self.assign(self.queue.pop(0), agent)

    def load_changed(self, agent):
        for chat in agent.chats:
            chat.path.append((self.now, float(len(agent.chats))))
            if self.is_running and chat.closes_at and chat.closes_at[0] > self.now:
                self.plan_close(chat)

    def step(self, chat):
        row, agent = chat.sent, chat.agent
        if chat.rows[row, 1] == 1 and not chat.writing:
            start = max(agent.free_at, self.now)
            chat.inner_waits.append(start - self.now)
            chat.writing, chat.busy, chat.due = True, True, start + chat.script[row, 1]
            last = next(later for later in range(row, len(chat.rows)) if not chat.script[later, 2])
            agent.free_at = sum(chat.script[row + 1 : last + 1, 1], chat.due)
        else:
            self.send(chat)

    def send(self, chat):
        row, agent, was_quiet = chat.sent, chat.agent, self.is_quiet(chat)
        if chat.closes_at and chat.closes_at[0] < self.now and chat.writing:
            self.count_close(chat)
        chat.rows[row, 0], chat.sent = self.now, row + 1
        chat.writing = chat.busy = bool(chat.script[row, 2])
        more = chat.sent < len(chat.rows)
        chat.due = self.now + chat.script[row + 1, int(chat.writing)] if more else math.inf
        chat.goes_quiet_at = math.inf
        if chat.rows[row, 1] == 1:
            agent.wrote_at, chat.goes_quiet_at = self.now, self.now + self.limits.quiet_after_seconds
        chat.overfilled |= was_quiet and self.load(agent, self.limits.quiet_weight) > self.capacity
        self.plan_close(chat)

    def plan_close(self, chat):
        sent_at, is_last = chat.rows[chat.sent - 1, 0], chat.sent == len(chat.rows)
        if self.closing.is_recorded:
            waits = [chat.close_delay] if is_last else []
        elif not self.closing.uses_model:
            waits = [self.closing.timeout_seconds]
        elif self.reminds(chat):
            waits = [chat.close_delay if is_last else 7 * 86_400]
        elif self.is_running:
            confidence, floor = self.rule.rule.confidence, self.closing.floor
            levels = np.linspace(confidence, floor or confidence, 4)
            waits = [self.now - sent_at + self.fall_time(chat, -math.log(it)) for it in levels]
        else:
            waits = [min(self.live_wait(chat), self.rule.idle_limit_seconds)]
        if self.rule and is_last:
            waits = [min(wait, chat.close_delay) for wait in waits]
        chat.closes_at = [sent_at + wait for wait in waits]

    def live_wait(self, chat):
        transcript = Transcript.empty()
        for time, sender, words, sentiment in chat.recorded[: chat.sent].tolist():
            transcript.add(Message("", time, ("customer", "agent")[int(sender)], None, words, sentiment))
        return self.rule.closing(transcript, ALONE, 0.0).at - transcript.last_at

    def fall_time(self, chat, zeta):
        masses, decays = np.array(self.masses(chat)), decays_per_second(self.model, len(chat.agent.chats))
        if masses.sum() <= zeta:
            return 0.0
        return brentq(lambda wait: masses @ np.exp(-decays * wait) - zeta, 0, 1e7, xtol=1e-10)
