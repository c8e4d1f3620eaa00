"""When the next checkpoint is due.

A partition that keeps up checkpoints often, so that scores are fresh. One that is behind checkpoints seldom:
each conversation and score is then written once for many events, and it catches up sooner.
"""

import math

_LONGEST_GAP_SECONDS = 30.0
_GAP_PER_BUSY_SECOND = 10
_BUSY_SECONDS_PER_CONVERSATION = 50e-6
"""A guess at a checkpoint's cost, since at the start of a burst the last one says little about the next."""
_MOST_UNSENT_OUTPUTS = 30_000
"""They wait in memory, and a fast worker on a long topic makes many within the longest gap."""
_STALE_SECONDS = 1.5
_BURST_BYTES = 100_000
_LULL_SECONDS = 0.3
"""A burst is over once no read has been so large for this long."""


class CheckpointPace:
    """Times are monotonic seconds."""

    def __init__(self, checkpoint_seconds: float) -> None:
        self._usual_gap = checkpoint_seconds
        self._earliest = self._started = self._busy_seconds = 0.0
        self._burst_until = -math.inf

    def note_read(self, now: float, size_bytes: int) -> None:
        """Call it once the records have been applied."""
        if size_bytes > _BURST_BYTES:
            self._burst_until = now + _LULL_SECONDS

    def note_idle(self, now: float) -> None:
        """Nothing awaits a checkpoint, so the next one's wait counts from now."""
        self._started = now

    def note_checkpoint(self, started: float, busy_seconds: float, ended: float) -> None:
        """A commit that outlasts the gap must still leave time to read, or the backlog only grows."""
        self._earliest = max(started + self._usual_gap, ended + min((ended - started) / 4, 1.0))
        self._started, self._busy_seconds = started, busy_seconds

    def is_due(
        self, now: float, lag_seconds: float, unsaved_conversations: int = 0, unsent_outputs: int = 0
    ) -> bool:
        """The lag is infinite on a first start, until every input has been read."""
        is_behind = now < self._burst_until or lag_seconds > _STALE_SECONDS
        is_full = lag_seconds == math.inf and unsent_outputs > _MOST_UNSENT_OUTPUTS
        busy_seconds = max(self._busy_seconds, unsaved_conversations * _BUSY_SECONDS_PER_CONVERSATION)
        latest = self._started + min(_GAP_PER_BUSY_SECOND * busy_seconds, _LONGEST_GAP_SECONDS)
        return now >= self._earliest and (now >= latest or is_full or not is_behind)

    def seconds_to_wait(self, now: float) -> float:
        """For records, before asking again."""
        return self._earliest - now if now < self._earliest else self._usual_gap
