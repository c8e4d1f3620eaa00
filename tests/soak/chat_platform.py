"""A chat platform that routes by Ebbtide's picks and closes on its signals, through a feed that can die."""

import heapq
from itertools import count

from ebbtide.engine.events import Assignment, Message, Presence
from ebbtide.engine.inputs.times import parse_time

from .truth import CAPACITY
from .weeks import MINUTE, is_open

_TICK_SECONDS = 4 * MINUTE
_NIGHT_TICK_SECONDS = 60 * MINUTE
_BACKLOG_BATCH = 50


class Platform:
    """Whatever takes time is a generator that yields the seconds to wait."""

    def __init__(self, service, audit, outage, now):
        self.service, self.audit, self.now = service, audit, now
        self.people, self.chats, self.open_chats = {}, {}, set()
        self._outage = outage
        self._undelivered = []
        self._signals_heard = 0
        self._agenda, self._numbers = [], count()
        self.start(self._ticks())

    def start(self, process, at=None):
        heapq.heappush(self._agenda, (round(at or self.now, 3), next(self._numbers), process))

    def run_until(self, end):
        while self._agenda[0][0] < end:
            self.now, _, process = heapq.heappop(self._agenda)
            self._exchange()
            if (seconds := next(process, None)) is not None:
                self.start(process, self.now + max(seconds, 0.001))

    def _ticks(self):
        while True:
            self.audit.status(self.service.report(self.now), self.open_chats, self.now)
            yield (
                _TICK_SECONDS
                if is_open(self.now) or is_open(self.now + _NIGHT_TICK_SECONDS)
                else _NIGHT_TICK_SECONDS
            )

    def _exchange(self):
        """Deliver the events so far, and act on the signals that come back."""
        while True:
            is_dead = self._outage[0] <= self.now < self._outage[1]
            batch = [] if is_dead else self._undelivered[:_BACKLOG_BATCH]
            del self._undelivered[: len(batch)]
            for event in batch:
                self.service.apply(event)
            self.service.advance(self.now)
            for signal in self.service.signals[self._signals_heard :]:
                self._signals_heard += 1
                if signal["pool"] == "default":
                    self._on_signal(
                        self.chats[signal["conversation_id"]], signal["kind"], parse_time(signal["at"])
                    )
            if is_dead or not self._undelivered:
                return

    def _on_signal(self, chat, kind, at):
        self.audit.signal(chat, kind, at, self.now)
        if kind == "close" and at >= chat.quiet_since and not (chat.is_waiting or chat.closed):
            self.close(chat)

    def send(self, event, chat=None):
        self._undelivered.append(event)
        if chat:
            chat.events.append(event)
            if len(chat.events) % 7 == 0:  # a producer's retry, out of order
                self._undelivered.append(chat.events[-3])

    # What people do

    def state_presence(self, person, status):
        person.status = status
        person.acts(self.now)
        self.send(Presence(person.id, self.now, status, CAPACITY, person.queues))

    def write(self, chat, sender, **fields):
        message_id = f"m{next(self._numbers)}"
        self.send(Message(chat.id, self.now, sender, message_id, queue=chat.queue, **fields), chat)

    def act(self, chat, action, agent_id=None):
        self.send(Assignment(chat.id, self.now, action, agent_id, queue=chat.queue), chat)

    def customer_writes(self, chat, words):
        if chat.closed:
            self.audit.seen["reopening"] += 1
            chat.closed, chat.closed_by_hand, chat.needs_routing = False, False, True
            chat.give_to(chat.agent)
        self.open_chats.add(chat)
        chat.quiet_since = self.now
        chat.start_waiting(self.now)
        self.write(chat, "customer", words=words, customer_id=chat.customer)

    def answer(self, chat, words, sender="agent", **fields):
        chat.quiet_since = self.now
        chat.stop_waiting(self.now)
        if sender == "agent":
            fields["agent_id"] = chat.agent.id
            chat.agent.acts(self.now)
            chat.agent.wrote_at = self.now
            chat.writers.add(chat.agent.id)
            chat.lapsed.discard(chat.agent.id)
        self.write(chat, sender, words=words, **fields)

    def route(self, chat, exclude=(), prefer=None):
        """Ask for an agent and assign them. False if there is none."""
        self._exchange()
        self.service.report(self.now)
        pick = self.service.router.route(chat.id, "default", chat.queue, self.now, exclude, prefer)
        self.audit.pick(chat, pick, self.people, exclude, prefer, self.now)
        person = pick and self.people.get(pick.agent_id)
        if not person or not person.can_take(chat):
            self.service.router.release(chat.id, "default")
            return False
        chat.needs_routing = False
        chat.give_to(person)
        person.is_assigned(self.now)
        chat.start_waiting(self.now)
        self.act(chat, "assigned", person.id)
        return True

    def unassign(self, chat):
        if chat.agent and chat.agent.id not in chat.writers:
            chat.lapsed.add(chat.agent.id)
        if chat.agent and chat.is_waiting:
            chat.agent.lost_at.append(self.now)
        chat.needs_routing = True
        chat.give_to(None)
        self.act(chat, "unassigned")

    def close(self, chat):
        chat.closed = True
        chat.lapsed.clear()
        self.open_chats.discard(chat)
        if chat.agent:
            chat.agent.chats.discard(chat)
        self.act(chat, "closed")
        self.start(self._goodbye(chat), self.now + 20)

    def _goodbye(self, chat):
        """An agent's last words and a survey, neither of which may reopen the chat."""
        if chat.closed and chat.agent and chat.agent.is_at_work(self.now) and len(chat.events) % 2:
            self.audit.seen["goodbye"] += 1
            chat.agent.acts(self.now)
            self.write(chat, "agent", words=3, agent_id=chat.agent.id)
        yield 5 * MINUTE
        if chat.closed:
            self.write(chat, "bot", words=12)
