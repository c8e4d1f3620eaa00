"""Tells a dead feed from a quiet night, by the messages that open conversations were expected to send."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ..closure.deadline_cache import DeadlineCache
from ..inputs.times import iso
from ..scores import by_direction
from ..section import DAY
from ..settings import EngineSettings
from ..state.conversation import Conversation

_FIRST_CHECK_SECONDS = 2.0
_CONVERSATIONS_PER_SECOND = 2000
"""A check reads every open conversation, so a large pool waits longer for its first."""
_CHECK_AGAIN_AFTER = 1.5
"""The next check comes when the silence is this many times as long."""
_MOST_EXPECTED_EACH = 3.0
"""One pasted document makes the model expect many replies, but their absence is one piece of evidence."""
_MOST_REPORTED = 1000.0
"""Counting stops here, so that a very large pool need not be read to its end."""
_YEAR = 365 * DAY
_TRACK_RECORD = 10
"""A hold lasts at most this many times as long as the pool has been seen to have traffic."""


@dataclass(slots=True)
class FeedGuard:
    """If n first responses were expected, the chance of hearing none is exp(-n)."""

    first_at: float = math.inf
    newest_at: float = -math.inf
    alarm: bool = False
    expected: float = 0.0
    checked_gap: float = 0.0
    alarming_gap: float = math.inf

    def hear(self, time: float) -> bool:
        """Note a message. True if it ends an alarm and leaves the outage unfilled: messages were lost."""
        # A time that is years from the rest, as of a clock that was never set, shows no traffic.
        if self.newest_at - _YEAR < time < self.first_at or time > self.newest_at + _YEAR:
            self.first_at = time
        if time <= self.newest_at:
            return False
        skipped = self.alarm and time - self.newest_at >= self.alarming_gap
        self.newest_at, self.checked_gap = time, 0.0
        return skipped

    def check(
        self,
        now: float,
        settings: EngineSettings,
        conversations: int,
        expect: Callable[[float, float], float],
    ) -> bool:
        """Bring the alarm up to date. True if the guard's state changed."""
        gap, (shortest, longest) = now - self.newest_at, self._gaps_checked(settings, conversations)
        if not shortest <= gap <= longest:
            was_on, self.alarm = self.alarm, False
            return was_on
        if gap < _CHECK_AGAIN_AFTER * self.checked_gap:
            return False
        self.checked_gap, self.expected = gap, expect(self.newest_at, now)
        was_on, self.alarm = self.alarm, self.expected >= settings.silence_expected_messages
        if self.alarm and not was_on:
            self.alarming_gap = min(gap, 60.0)
        return True

    def next_check(self, now: float, settings: EngineSettings, conversations: int) -> float:
        """Until this time `check` has nothing to do, unless a message comes."""
        shortest, longest = self._gaps_checked(settings, conversations)
        gap = max(shortest, _CHECK_AGAIN_AFTER * self.checked_gap)
        if self.alarm:
            return self.newest_at + min(gap, longest)
        return self.newest_at + gap if max(gap, now - self.newest_at) <= longest else math.inf

    def _gaps_checked(self, settings: EngineSettings, conversations: int) -> tuple[float, float]:
        """The shortest silence that is looked into, and the longest for which signals are held."""
        longest = min(settings.silence_hold_seconds, _TRACK_RECORD * (self.newest_at - self.first_at))
        shortest = max(_FIRST_CHECK_SECONDS, conversations / _CONVERSATIONS_PER_SECOND)
        can_ring = 0 < settings.silence_expected_messages <= conversations * _MOST_EXPECTED_EACH
        return shortest, longest if can_ring else 0.0

    def report(self) -> dict[str, Any]:
        return {
            "alarm": self.alarm,
            "expected_messages": self.expected if self.alarm else None,
            "since": iso(self.newest_at) if self.alarm else None,
        }


def expected_replies(
    conversations: Iterable[Conversation], deadlines: DeadlineCache, start: float, end: float
) -> float:
    """The direct replies that the conversations were expected to send between two times.

    One that has been silent since its wait was restarted tells nothing more. Counted again, it would make
    an outage of every gap between the night's few messages.
    """
    enough = max(_MOST_REPORTED, deadlines.policies.settings.silence_expected_messages)
    parts, total = [], 0.0
    for it in conversations:
        if it.is_armed and it.lifecycle.phase == "open" and it.wait_restarted_at <= it.transcript.last_at:
            parts.append(min(_expected_of(it, deadlines, start, end), _MOST_EXPECTED_EACH))
            if (total := total + parts[-1]) >= enough:
                return enough
    return math.fsum(parts)


def _expected_of(conversation: Conversation, deadlines: DeadlineCache, start: float, end: float) -> float:
    hours, expected = deadlines.policies.hours_of(conversation.queue), 0.0
    while start < end:
        until = min(hours.next_change(start), end) if hours else end
        before, after = (by_direction(deadlines.masses(conversation, time)) for time in (start, until))
        cc, ca, ac, aa = (first - last for first, last in zip(before, after, strict=True))
        expected += cc + ca + (ac + aa if hours is None or hours.is_open(start) else 0.0)
        start = until
    return expected
