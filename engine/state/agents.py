"""A pool's agents: who is there, and their load now and over time."""

import bisect
import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from ...models.concurrency import NO_LOAD, extend_path, shift_load, with_periods
from ...models.jit import Floats
from ..events import Presence, Sender
from ..timers import Timers
from .agent import Agent
from .conversation import Conversation
from .dropped import Periods
from .lifecycle import Handover, Lifecycle, LoadPeriod


class AgentRegistry:
    """Load is derived from the conversations' load periods, so it is not stored."""

    def __init__(self) -> None:
        self.by_id: dict[str, Agent] = {}
        self.changed: dict[str, None] = {}
        """Agents whose stored form is out of date."""
        self.relieved: dict[int, dict[str, Conversation]] = {}
        """Groups of conversations whose K fell at some time, which can bring their deadlines forward."""
        self.last_events = Timers()
        """For each agent, a time no later than their last event."""
        self._unscored: dict[str, int] = {}
        """Agents whose score is out of date, and by how many changes."""
        self._touched: dict[str, None] = {}

    def agent(self, agent_id: str) -> Agent:
        return self.by_id.get(agent_id) or self.add(Agent(agent_id))

    def add(self, agent: Agent) -> Agent:
        self.by_id[agent.id] = agent
        self.last_events.bring_forward(agent.id, agent.last_event_at)
        return agent

    # Scores

    def touch(self, agent_id: str) -> None:
        """Mark an agent's score as out of date."""
        self._touched[agent_id] = None

    def touch_all(self) -> None:
        for agent_id, agent in sorted(self.by_id.items()):
            agent.unlisted = None
            if agent.version:
                self.touch(agent_id)

    def touch_holder(self, conversation: Conversation) -> None:
        conversation.score_entry = None
        if (holder := conversation.lifecycle.holder) is not None:
            self._touched[holder] = None
            if unlisted := self.by_id[holder].unlisted:
                unlisted.changed[conversation.id] = None

    def take_unscored(self, listed_per_change: float) -> list[Agent]:
        touched, self._touched = self._touched, {}
        for agent_id in touched:
            self._unscored[agent_id] = self._unscored.get(agent_id, 0) + 1
        due = [
            self.by_id[agent_id]
            for agent_id in (self._unscored if listed_per_change == math.inf else touched)
            if self._unscored[agent_id] * listed_per_change > len(self.by_id[agent_id].held)
        ]
        for agent in due:
            del self._unscored[agent.id]
            self.changed[agent.id] = None
        return due

    # Signs of life

    def note_presence(self, event: Presence) -> None:
        agent = self.agent(event.agent_id)
        if agent.note_activity(event.timestamp):
            self.touch(agent.id)
        for name in ("status", "capacity", "queues"):
            value = getattr(event, name)
            if value is not None and [event.timestamp, value] > agent.presence.get(name, []):
                agent.presence[name] = [event.timestamp, value]
                self.touch(agent.id)

    def note_message(self, agent_id: str, time: float, sender: Sender | None) -> None:
        """With no `sender`, the message named nobody and is put down to whoever held the conversation."""
        agent = self.by_id.get(agent_id) or self.add(Agent(agent_id))
        is_news = agent.note_activity(time)
        if sender in ("agent", None) and time > agent.wrote_at:
            agent.wrote_at, is_news = time, True
        if sender == "bot" and not agent.wrote_as_bot:
            agent.wrote_as_bot = is_news = True
        elif sender == "agent" and not agent.wrote_as_person:
            agent.wrote_as_person = is_news = True
        elif sender is None and not agent.wrote_unnamed:
            agent.wrote_unnamed = is_news = True
        if is_news:
            self._note_news(agent)

    def note_assignment(self, agent_id: str, time: float) -> None:
        if (agent := self.agent(agent_id)).note_assignment(time):
            self._note_news(agent)

    def note_lapses(self, conversation: Conversation, lapses: tuple[Handover, ...]) -> None:
        before, conversation.lapses = conversation.lapses, lapses
        for lapse in sorted(set(before) ^ set(lapses)):
            agent, entry = self.agent(lapse.agent_id), (lapse.lost_at, conversation.id)
            if lapse in before:
                _remove(agent.lapsed, entry)
                self._may_be_forgotten(agent)
            else:
                bisect.insort(agent.lapsed, entry)
            self.touch(agent.id)

    def drop_those_gone_before(self, time: float) -> Iterator[Agent]:
        """Drop the agents who have had no event since `time`, once no kept conversation names them."""
        gone = []
        while timer := self.last_events.pop_before(time):
            _, agent_id = timer
            agent = self.by_id[agent_id]
            if agent.last_event_at >= time:
                self.last_events.bring_forward(agent_id, agent.last_event_at)
            elif not (len(agent.load) or agent.lapsed):
                gone.append(agent_id)
        for agent_id in sorted(gone):
            self.changed[agent_id] = None
            self._touched.pop(agent_id, None)
            self._unscored.pop(agent_id, None)
            yield self.by_id.pop(agent_id)

    def _note_news(self, agent: Agent) -> None:
        self.changed[agent.id] = None
        if agent.version:
            self.touch(agent.id)

    def _may_be_forgotten(self, agent: Agent) -> None:
        if not len(agent.load):
            self.last_events.bring_forward(agent.id, agent.last_event_at)

    # Load

    def move(self, conversation: Conversation, before: Lifecycle) -> None:
        """Follow a change in a conversation's lifecycle."""
        changes = _load_changes(before.load_periods, conversation.lifecycle.load_periods)
        self._unlink(conversation, before)
        for (agent_id, time), change in changes.items():
            if change:
                agent = self.agent(agent_id)
                agent.load, changes_k = shift_load(agent.load, time, change)
                self._may_be_forgotten(agent)
                if changes_k:
                    self._note_change_of_k(agent, time, change)
        self._link(conversation)
        for agent_id, _ in sorted(changes):
            self._touched[agent_id] = None

    def forget(self, conversation: Conversation) -> None:
        """Take a finished conversation out of the past load."""
        for agent_id, start, end in conversation.lifecycle.load_periods:
            agent = self.by_id[agent_id]
            agent.load, _ = shift_load(shift_load(agent.load, start, -1)[0], end, +1)
            self._may_be_forgotten(agent)
            if agent.involved_since < end:
                self._review_those_taken_before(agent, end)

    def forget_periods(self, periods: Periods) -> None:
        for agent_id, own in periods.items():
            agent = self.by_id[agent_id]
            agent.load = with_periods(agent.load, np.array(own), -1)
            self._may_be_forgotten(agent)
            self._review_those_taken_before(agent, max(own))

    def rebuild(self, conversations: Iterable[Conversation], dropped: Periods) -> None:
        """Derive every agent's load at once, after a restore."""
        periods: Periods = defaultdict(lambda: array("d"), {name: own[:] for name, own in dropped.items()})
        for conversation in conversations:
            for agent_id, start, end in conversation.lifecycle.load_periods:
                periods[agent_id].extend((start, end))
            self._link(conversation)
            for lapse in conversation.lapses:
                bisect.insort(self.agent(lapse.agent_id).lapsed, (lapse.lost_at, conversation.id))
        for agent_id, own in periods.items():
            self.agent(agent_id).load = with_periods(NO_LOAD, np.array(own), +1)

    def take_relieved(self) -> list[Conversation]:
        groups, self.relieved = self.relieved, {}
        return [conversation for group in groups.values() for conversation in group.values()]

    def load_version(self, conversation: Conversation) -> int:
        """A number that rises whenever a conversation's K changes."""
        version = conversation.past_load_version
        for agent_id, _, end in conversation.lifecycle.load_periods:
            if agent := self.by_id.get(agent_id):
                version += agent.load_version if end == math.inf else agent.past_load_version
        return version

    def path(self, conversation: Conversation, since: float) -> Floats:
        """A conversation's K from a time on: its agent's load, or 1 while it has none."""
        periods = conversation.lifecycle.load_periods
        path = NO_LOAD if periods and periods[0].start <= since < periods[0].end else np.array([[since, 1.0]])
        for agent_id, start, end in periods:
            if end > since:
                load = self.by_id[agent_id].load if agent_id in self.by_id else NO_LOAD
                path = extend_path(path, load, max(start, since), end)
        return path

    def _note_change_of_k(self, agent: Agent, time: float, change: int) -> None:
        agent.load_version += 1
        if change < 0:
            self.relieved[id(agent.held)] = agent.held
        if time < agent.passed_on_until:
            agent.past_load_version += 1
            if change < 0:
                self.relieved[id(agent.passed_on)] = agent.passed_on
            for _, conversation in sorted(agent.passed_on.items()):
                periods = conversation.lifecycle.load_periods
                if any(period.agent_id == agent.id and time < period.end < math.inf for period in periods):
                    self.touch_holder(conversation)

    def _review_those_taken_before(self, agent: Agent, time: float) -> None:
        involved = (*agent.held.values(), *agent.passed_on.values())
        starts = [conversation.lifecycle.load_periods[0].start for conversation in involved]
        agent.involved_since = min(starts, default=math.inf)
        overlapping = {it.id: it for it, start in zip(involved, starts, strict=True) if start < time}
        self.relieved[id(overlapping)] = overlapping
        for conversation in overlapping.values():
            conversation.past_load_version += 1
            conversation.score_entry = None

    def _link(self, conversation: Conversation) -> None:
        if conversation.lifecycle.is_finished:
            return
        for agent_id, start, end in conversation.lifecycle.load_periods:
            agent = self.agent(agent_id)
            agent.involved_since = min(agent.involved_since, start)
            if end == math.inf:
                agent.held[conversation.id] = conversation
                bisect.insort(agent.newest_first, (-start, conversation.id))
                if agent.unlisted:
                    agent.unlisted.changed[conversation.id] = None
            else:
                agent.passed_on[conversation.id] = conversation
                agent.passed_on_until = max(agent.passed_on_until, end)

    def _unlink(self, conversation: Conversation, lifecycle: Lifecycle) -> None:
        for agent_id, start, end in lifecycle.load_periods:
            agent = self.by_id[agent_id]
            agent.passed_on.pop(conversation.id, None)
            if end == math.inf:
                del agent.held[conversation.id]
                _remove(agent.newest_first, (-start, conversation.id))
                if agent.unlisted:
                    agent.unlisted.changed[conversation.id] = None


def _remove(ordered: list[tuple[float, str]], entry: tuple[float, str]) -> None:
    del ordered[bisect.bisect_left(ordered, entry)]


def _load_changes(
    before: tuple[LoadPeriod, ...], after: tuple[LoadPeriod, ...]
) -> dict[tuple[str, float], int]:
    """By how much each agent's load changes from each time on, at the ends of the periods that differ."""
    changes: dict[tuple[str, float], int] = {}
    for sign, periods, others in ((-1, before, after), (1, after, before)):
        for period in periods:
            if period not in others:
                agent_id, start, end = period
                changes[agent_id, start] = changes.get((agent_id, start), 0) + sign
                if end < math.inf:
                    changes[agent_id, end] = changes.get((agent_id, end), 0) - sign
    return changes
