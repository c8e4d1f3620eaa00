"""One agent as the router sees them: their latest score, what its chats weigh, and their open picks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..inputs.times import parse_time
from ..records import ListedConversation, ScoreRecord
from .ranking import Limits

# Both are multiples of `ignoring_after_seconds`.
_LAPSES_COUNT_FOR = 4  # it must end, since an agent who is given nothing has nowhere to write
_GRACE_IN_MID_CHAT = 3  # there the customer's last word is often only thanks


class Unanswered(NamedTuple):
    conversation_id: str
    queue: str | None
    waiting_since: float
    assigned_at: float

    @property
    def since(self) -> float:
        """From when this agent could have answered."""
        return max(self.waiting_since, self.assigned_at)


@dataclass(slots=True, eq=False)
class TableAgent:
    row: int
    score: ScoreRecord
    picks: dict[str, str | None] = field(default_factory=dict)
    """The queue of each conversation that was picked for this agent and is not in their concurrency yet."""
    full_queues: frozenset[str] = frozenset()
    weights: list[float] = field(default_factory=list)
    """Of each listed conversation, and last of all the unlisted ones together."""
    quiet_since: list[float] = field(default_factory=list)
    unanswered: list[Unanswered] = field(default_factory=list)

    @property
    def concurrency(self) -> int:
        return self.score.concurrency + len(self.picks)

    def concurrency_in(self, queue: str) -> int:
        return self.score.concurrency_in(queue) + list(self.picks.values()).count(queue)

    def was_given(self, conversation_id: str, since: float) -> bool:
        listed = (it for it in self.score.conversations if it.conversation_id == conversation_id)
        return any((_time(it.assigned_at) or 0.0) >= since for it in listed)

    def take_score(self, score: ScoreRecord, weights: Mapping[str | None, float], minds_quiet: bool) -> None:
        listed = score.conversations
        total = score.concurrency + sum(
            (weight - 1) * score.concurrency_in(queue) for queue, weight in weights.items() if queue
        )
        self.score, self.weights = score, [weights.get(it.queue_name, 1.0) for it in listed]
        self.weights.append(max(total - sum(self.weights), 0.0))
        self.quiet_since = [_quiet_since(it) if minds_quiet else math.inf for it in listed] + [math.inf]
        self.unanswered = [
            Unanswered(it.conversation_id, it.queue_name, since, _time(it.assigned_at) or 0.0)
            for it in listed
            if (since := _time(it.waiting_since))
        ]

    def unanswered_since(self, limits: Limits, now: float) -> tuple[float, float]:
        """Their `UNANSWERED_SINCE`, and until when that holds.

        A platform that takes chats back sooner hides every long wait, so two lost in a row count as one.
        """
        wrote_at, lapses = self.score.last_wrote_at or 0.0, self.score.last_lapses_at or ()
        if len(lapses) > 1 and min(lapses) > wrote_at:
            until = max(lapses) + _LAPSES_COUNT_FOR * limits.ignoring_after_seconds
            if now < until:
                return -math.inf, until
        waits = (_ignored_since(it, wrote_at, limits.ignoring_after_seconds) for it in self.unanswered)
        return min(waits, default=math.inf), math.inf


def _ignored_since(chat: Unanswered, wrote_at: float, patience: float) -> float:
    is_untouched = wrote_at < chat.assigned_at and chat.waiting_since < chat.assigned_at + patience
    return max(chat.since, wrote_at) + (0 if is_untouched else _GRACE_IN_MID_CHAT * patience)


def _quiet_since(listed: ListedConversation) -> float:
    if listed.reply_owed or not (last_message_at := _time(listed.last_message_at)):
        return math.inf
    return max(last_message_at, _time(listed.assigned_at) or 0.0)


def _time(written: str | float | None) -> float | None:
    try:
        return None if written is None else parse_time(written)
    except ValueError:
        return None
