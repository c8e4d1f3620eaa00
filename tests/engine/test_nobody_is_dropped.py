"""Seeded random histories, late and repeated: nobody who waits is warned or closed on, or goes unreminded."""

import random
from collections import Counter

from ebbtide.engine.events import Message
from ebbtide.engine.inputs.cues import Cue
from tests.desk import DAY, Desk, action, agent, assigned, customer, minutes, says, seconds

RULES = [
    {},
    {"warn_confidence": 0.5},
    {"timeout_seconds": 600, "warn_after_seconds": [120, 300]},
    {"timeout_seconds": 300, "reply_within_seconds": [60, 400, 900]},
    {"timeout_seconds": 600, "window_seconds": 400, "warn_after_seconds": 60},
    {"nudges": 1, "nudge_gap_seconds": 120, "reply_within_seconds": 100},
]
ORDER_AT_AN_INSTANT = (
    *("agent", "bot", "note", "undelivered", "unassigned", "assigned", "snoozed", "woken", "closed"),
    *("automated", "reopened", "customer"),
)
NEAR = 90


def what(event):
    return event.sender if isinstance(event, Message) else event.action


class Judge:
    """Reads one chat from its start, as a person would. It shares no code with the engine.

    It says that a reply is owed only where the manual leaves no doubt. `closes` are the times of `close`s.
    """

    def __init__(self, events, closes):
        self.events = sorted(
            set(events), key=lambda it: (it.timestamp, ORDER_AT_AN_INSTANT.index(what(it)), it.agent_id or "")
        )
        self.closes = closes
        self.unanswered = self.handed_over = self.signed_off = self.with_people = self.snoozed = False
        self.holder = self.answerer = self.closed_at = self.answered_at = None
        self.let_go_at, self.is_with_the_bot = 0, False
        self.left, self.writers, self.is_new_visit = set(), set(), False
        asked_at = {it.timestamp for it in self.events if what(it) == "customer" and it.needs_reply is None}
        for event in self.events:
            if event.timestamp in asked_at:
                self.closed_at = None
            getattr(self, f"on_{what(event)}", lambda _: None)(event)
        self.is_owed = (self.unanswered or self.handed_over) and self.closed_at is None and not self.snoozed

    def on_customer(self, event):
        if event.needs_reply is False:
            self.signed_off = self.answered_at is not None
        else:
            self.unanswered, self.closed_at = True, None

    def on_agent(self, event):
        if self.closed_at is not None and event.timestamp > self.closed_at + NEAR:
            self.closed_at = None
        self.with_people = True
        self.writers.add(event.agent_id)
        if event.cues == Cue.WAIT:
            self.unanswered = True
        elif event.answers is not False and not self.is_parting(event):
            self.answer(event)

    def on_bot(self, event):
        if event.answers:
            if self.closed_at is not None and event.timestamp > self.closed_at + NEAR:
                self.closed_at = None
            if not self.with_people:
                self.answer(event)

    def answer(self, event):
        is_lost = any(what(it) == "undelivered" and it.message_id == event.id for it in self.events)
        is_tied = self.unanswered and any(
            it.timestamp == event.timestamp and what(it) == "agent" and it.cues for it in self.events
        )
        self.unanswered, self.handed_over, self.signed_off = is_lost or is_tied, False, False
        self.answerer, self.answered_at = event.agent_id or "the bot", event.timestamp
        self.is_new_visit = False

    def is_parting(self, event):
        assignments = [it for it in self.events if what(it) == "assigned"]
        is_given_it_next = any(
            it.agent_id == event.agent_id and 0 <= it.timestamp - event.timestamp <= NEAR
            for it in assignments
        )
        if self.is_with_the_bot and event.timestamp > self.let_go_at + NEAR:
            return False
        # With no assignments, whoever writes takes the chat. Other tests cover parting words there.
        return event.agent_id in self.left and bool(assignments) and not is_given_it_next

    def on_assigned(self, event):
        is_new = event.agent_id != self.holder and not self.is_new_visit
        if is_new and self.answerer not in (None, event.agent_id):
            self.handed_over = True
        elif self.answerer == event.agent_id:
            self.handed_over = False
        self.pass_to(event.agent_id)
        self.closed_at, self.with_people = None, True

    def on_unassigned(self, event):
        if self.closed_at is None:
            is_tidying = self.signed_off or any(at < event.timestamp for at in self.closes)
            self.handed_over, self.with_people = self.handed_over or not is_tidying, True
        self.pass_to(None)

    def on_automated(self, event):
        self.pass_to(None)
        self.with_people, self.is_with_the_bot, self.let_go_at = False, True, event.timestamp

    def pass_to(self, agent_id):
        if self.closed_at is None and (agent_id is None or agent_id != self.holder):
            self.left |= {self.holder, *self.writers}
        self.left.discard(agent_id)
        self.holder, self.is_with_the_bot = agent_id, False

    def on_closed(self, event):
        if self.closed_at is None:
            self.holder, self.left, self.writers = None, set(), set()
            self.is_new_visit, self.with_people, self.snoozed = True, False, False
        self.closed_at = event.timestamp

    def on_reopened(self, event):
        if self.closed_at is not None:
            self.handed_over, self.with_people = self.handed_over or self.answered_at != event.timestamp, True
        self.closed_at, self.snoozed = None, False

    def on_snoozed(self, _):
        self.snoozed = self.closed_at is None

    def on_woken(self, _):
        self.snoozed = False


def history(draw, name):
    """Gaps of nothing, of seconds and of longer than any wait, so that ties and timers both take part."""
    events, at, sent = [], 0, ["unknown"]
    for number in range(draw.randrange(1, 14)):
        at += draw.choice([0, 1, 1, 30, 200, 2000, 20_000]) / 60
        who, fields = draw.choice("AB"), {"id": str(number)}
        if events and what(events[-1]) == "agent" and events[-1].timestamp == seconds(at):
            who = events[-1].agent_id
        choices = [
            *[customer(at, name, **fields), agent(at, name, agent_id=who, **fields)] * 4,
            *[assigned(at, who, name), says("bot", at, name, answers=True, **fields)] * 2,
            customer(at, name, needs_reply=False, **fields),
            agent(at, name, agent_id=who, cues=Cue.WAIT.value, **fields),
            agent(at, name, agent_id=who, answers=False, **fields),
            says(draw.choice(["bot", "note"]), at, name, **fields),
            action("undelivered", at, name, message_id=draw.choice(sent[-2:])),
            *(action(it, at, name) for it in ("unassigned", "closed", "closed", "reopened", "automated")),
            *(action(it, at, name) for it in ("snoozed", "woken")),
        ]
        event = draw.choice(choices)
        events.append(event._replace(timestamp=float(round(event.timestamp))))
        sent += [event.id] * (what(event) in ("agent", "bot"))
    return events


def trial(seed):
    """Returns how many chats ended waiting, and how many signals of each kind were judged."""
    draw, arrived, judged = random.Random(seed), {str(number): [] for number in range(12)}, Counter()
    desk = Desk(
        rule=RULES[seed % len(RULES)] | {"idle_limit_seconds": 30 * 86_400},
        release=draw.choice(["on_closed", "on_signal"]),
        lateness_seconds=5,
        silence_expected_messages=0,
    )
    arrivals = [
        (event.timestamp + draw.choice([0, 0, 0, 3, 100, 3000]), event)
        for name in arrived
        for event in history(draw, name)
        for _ in range(draw.choice([1, 1, 2]))
    ]

    def is_owed(name):
        closes = [seconds(minutes(it["at"])) for it in desk.signals(name, kind="close")]
        return Judge(arrived[name], closes).is_owed

    def move_on(to):
        seen = len(desk.outputs)
        for topic, _, signal in desk.until(to).outputs[seen:]:
            if topic == "closures":
                judged[signal["kind"]] += 1
                name = signal["conversation_id"]
                assert signal["kind"] not in ("warn", "close") or not is_owed(name), (signal, arrived[name])

    for at, event in sorted(arrivals, key=lambda it: it[0]):
        move_on((at - seconds(0)) / 60)
        desk.arrive(event)
        arrived[event.conversation_id].append(event)
        if draw.random() < 0.02:
            desk.restart()
    move_on(6 * DAY)
    for name in filter(is_owed, arrived):
        judged["waiting"] += 1
        assert desk.kinds(name)[-1:] == ["reply_owed"], (desk.signals(name), arrived[name])
    return judged


def test_no_close_or_warning_while_a_reply_is_owed_and_no_wait_without_a_reminder():
    judged = sum(map(trial, range(60)), Counter())
    assert min(judged[it] for it in ("waiting", "close", "warn", "reply_owed")) > 100
