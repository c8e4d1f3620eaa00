"""Running totals over the conversations that a score counts but has no room to list."""

import math
from collections import Counter

from ..closure.deadlines import ClosurePolicy
from .conversation import ScoreEntry


class UnlistedTotals:
    """With these, an event costs the same whether its account holds 300 conversations or 30,000."""

    def __init__(self, load_version: int, concurrency: int) -> None:
        self.load_version = load_version
        self.changed: dict[str, None] = {}
        self.listed: set[str] = set()
        self.at = -math.inf
        self.by_queue: Counter[str | None] = Counter()
        self.replies_owed = 0
        self._concurrency = concurrency
        self._entries: dict[str, ScoreEntry] = {}
        self._masses: dict[ClosurePolicy, list[float]] = {}
        self._removals = 0

    @property
    def is_worn(self) -> bool:
        """Each subtraction leaves a rounding error, so the sums are made afresh now and then."""
        return self._removals > 10 * len(self._entries)

    def masses_at(self, time: float) -> dict[ClosurePolicy, list[float]]:
        return {
            policy: policy.decayed(mass, time - self.at, self._concurrency)
            for policy, mass in self._masses.items()
        }

    def put(self, conversation_id: str, entry: ScoreEntry | None) -> None:
        """Count a conversation as `entry` has it, or with None no longer count it."""
        if (old := self._entries.pop(conversation_id, None)) is not None:
            self._removals += 1
            self._count(old, -1)
        if entry is not None:
            self._entries[conversation_id] = entry
            self._count(entry, +1)

    def _count(self, entry: ScoreEntry, sign: int) -> None:
        if entry.mass_at > self.at:
            self._masses, self.at = self.masses_at(entry.mass_at), entry.mass_at
        own = entry.policy.decayed(entry.mass, self.at - entry.mass_at, self._concurrency)
        total = self._masses.get(entry.policy, [0.0] * len(own))
        self._masses[entry.policy] = [
            max(rest + sign * part, 0.0) for rest, part in zip(total, own, strict=True)
        ]
        self.replies_owed += sign * entry.fields["reply_owed"]
        self.by_queue[queue := entry.fields["queue"]] += sign
        if not self.by_queue[queue]:
            del self.by_queue[queue]
