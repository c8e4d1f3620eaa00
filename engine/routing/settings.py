"""The settings that only routing reads. Workers accept them, so that one file serves every command."""

from typing import Literal

from pydantic import Field

from ..section import DAY, Seconds, Section
from .ranking import Limits

PolicyName = Literal["ll-hp", "workload", "lightest-load", "longest-idle", "activity"]

_ACTIVITY_WEIGHT = 0.1


class RoutingSettings(Section):
    policy: PolicyName = "ll-hp"
    quiet_after_seconds: Seconds = 240.0
    quiet_weight: float | None = Field(None, ge=0, le=1)
    """Left out, a quiet chat counts in full towards capacity, and `activity` ranks it at a tenth."""
    max_open_factor: float = Field(2.0, ge=1, le=100)
    """Quiet chats wake, so at their full weight an agent's chats stay within this many times the capacity."""
    pick_gap_seconds: float = Field(0.0, ge=0, le=DAY)
    ignoring_after_seconds: Seconds = 300.0
    overdue_after_seconds: Seconds = 1800.0
    """Customers who have waited this long get every second seat, whatever their queue's priority."""

    def limits(self) -> Limits:
        weight = self.quiet_weight
        return Limits(
            quiet_after_seconds=self.quiet_after_seconds,
            quiet_weight=1.0 if weight is None else weight,
            activity_weight=_ACTIVITY_WEIGHT if weight is None else weight,
            max_open_factor=self.max_open_factor,
            pick_gap_seconds=self.pick_gap_seconds,
            ignoring_after_seconds=self.ignoring_after_seconds,
            overdue_after_seconds=self.overdue_after_seconds,
        )
