"""Counts what became of a pool's closes and reminders, by the quarter of an hour in which each was sent.

The counts are part of the state, so they commit with the events that they count, and count each once. They
hold no id. Every time zone's midnight ends a quarter, so a reader can add them up by their own days.

| Count | Of |
|---|---|
| `judged`, `came_back` | The first closes that count towards the risk, and those that a message followed |
| `limited`, `allowed` | Those whose rule aims at a risk, and the sum of those risks |
| `added`, `hidden` | Those watched only up to the old timeout; the watching that closes cut off |
| `timed`, `freed_seconds` | Those with a known old timeout, and how much sooner they left their agents |
| `closed` | Chats that the platform closed on a signal, by the time of the close |
| `reminded` | Waits that had a reminder. Each ends as `answered_SECONDS`, `answered_later` or `unanswered` |

Withheld signals have the same counts, after `withheld_`. `new_rules` marks where the risk's counts restart.
"""

import math
from collections.abc import Iterator
from typing import Any

from ...models.errors import EbbtideError
from ..closure.rule_selection import RuleSelector
from ..outputs import Signal
from ..section import DAY
from ..state.codec import dump_value, load_value
from ..state.conversation import Conversation

FORMAT = 1
QUARTER_SECONDS = 900
ANSWER_SECONDS = (60, 120, 300, 900, 3600)
WITHHELD = "withheld_"

Day = dict[str, dict[int, float]]
"""A day in UTC: by name, the count in each of its quarters."""


def counts_in(value: bytes) -> Day:
    content: dict[str, Any] = load_value("results", value)
    if content["format"] != FORMAT:
        raise EbbtideError(f"the stored results have format {content['format']}; this release reads {FORMAT}")
    counts: Day = content["counts"]
    return counts


class Results:
    def __init__(self, policies: RuleSelector, is_kept: bool) -> None:
        self._policies, self._is_kept = policies, is_kept
        self.stored: dict[int, bytes] = {}
        """By the number of the day. Packed, since few days ever change again."""
        self._changed: dict[int, Day] = {}
        self._first_day = -math.inf

    def judged(self, conversation: Conversation, signal: Signal) -> None:
        policy = self._policies.of(conversation.queue)
        self.add(signal, "judged")
        if policy.target:
            self.add(signal, "limited")
            self.add(signal, "allowed", policy.target)
        self.add(signal, "added", policy.risk_basis == "added")
        self.add(signal, "timed", policy.present_timeout_seconds is not None)

    def closed(self, conversation: Conversation, time: float) -> None:
        signal, transcript = conversation.active_signal, conversation.transcript
        if signal and not signal.withheld and signal.at <= time:
            is_given_up = signal.kind == "expired" and transcript.agent_at > transcript.customer_at
            self._add(time, "closed", signal.kind == "close" or is_given_up)

    def note_freed(self, conversation: Conversation) -> None:
        """Call it when the conversation finishes, and when it turns out to have been closed too soon."""
        if (signal := conversation.first_close) and self._is_kept:
            seconds = 0 if conversation.was_premature else round(self._freed_seconds(conversation, signal))
            self.add(signal, "freed_seconds", seconds - conversation.freed_seconds)
            conversation.freed_seconds = seconds

    def reminded(self, conversation: Conversation, signal: Signal) -> None:
        if conversation.first_reminder is None and self._is_kept:
            conversation.first_reminder = signal
            self.add(signal, "reminded")

    def note_wait(self, conversation: Conversation, reminder: Signal) -> None:
        """See whether the wait that had this reminder is over."""
        if (since := conversation.waiting_since) is None or since > reminder.at:
            conversation.first_reminder = None
            self.add(reminder, self._end_of_wait(conversation, reminder))

    def note_new_rule(self, at: float) -> None:
        if at > -math.inf:
            self._add(at, "new_rules", 1)

    def add(self, signal: Signal, name: str, amount: float = 1) -> None:
        self._add(signal.at, WITHHELD + name if signal.withheld else name, amount)

    def forget_before(self, time: float) -> None:
        if time > -math.inf and (day := int(time // DAY)) > self._first_day:
            self._first_day = day
            self._changed |= {number: {} for number in [*self.stored, *self._changed] if number < day}

    def forget_all(self) -> None:
        self._changed = {number: {} for number in self.stored}

    def take_changes(self) -> Iterator[tuple[int, bytes | None]]:
        changed, self._changed = self._changed, {}
        for number, counts in sorted(changed.items()):
            if counts:
                self.stored[number] = dump_value({"format": FORMAT, "counts": counts})
            else:
                self.stored.pop(number, None)
            yield number, self.stored.get(number)

    def _add(self, at: float, name: str, amount: float) -> None:
        number, quarter = int(at // DAY), int(at % DAY // QUARTER_SECONDS)
        if amount and self._is_kept and number >= self._first_day:
            if number not in self._changed:
                self._changed[number] = counts_in(self.stored[number]) if number in self.stored else {}
            counts = self._changed[number].setdefault(name, {})
            counts[quarter] = counts.get(quarter, 0) + amount

    def _freed_seconds(self, conversation: Conversation, signal: Signal) -> float:
        """From its close until the old timeout's. A withheld one would have been closed at its signal."""
        transcript, lifecycle = conversation.transcript, conversation.lifecycle
        timeout = self._policies.of(conversation.queue).present_timeout_seconds
        last = transcript.count_before(signal.at) - 1
        if timeout is None or last < transcript.folded or lifecycle.agent_at(signal.at) is None:
            return 0.0
        timed_out_at = transcript.time_of(last) + timeout
        if signal.withheld:
            return self._open_between(conversation, signal.at, min(lifecycle.ended_at, timed_out_at))
        is_on_signal = lifecycle.phase == "closed" and lifecycle.ended_at >= signal.at
        return self._open_between(conversation, lifecycle.ended_at, timed_out_at) if is_on_signal else 0.0

    def _end_of_wait(self, conversation: Conversation, reminder: Signal) -> str:
        """With no later answer, an open chat's wait was ended by one that came in late."""
        lifecycle, transcript = conversation.lifecycle, conversation.transcript
        answers = [at for at, by_customer in transcript.after(reminder.at) if not by_customer]
        if not answers and (lifecycle.phase != "open" or transcript.agent_at < transcript.customer_at):
            return "unanswered"
        seconds = self._open_between(conversation, reminder.at, min(answers, default=reminder.at))
        return f"answered_{next((limit for limit in ANSWER_SECONDS if seconds <= limit), 'later')}"

    def _open_between(self, conversation: Conversation, start: float, end: float) -> float:
        if end <= start:
            return 0.0
        hours = self._policies.hours_of(conversation.queue)
        return hours.open_between(start, end) if hours else end - start
