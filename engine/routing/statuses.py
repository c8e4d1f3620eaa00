"""The workers' latest status records, which say how far each pool's scores can be trusted."""

from ..records import WorkerStatus


class Statuses:
    def __init__(self, stale_seconds: float) -> None:
        self.by_partition: dict[int, WorkerStatus] = {}
        self._stale_seconds = stale_seconds

    def progress(self, pool: str) -> float:
        """The time up to which the pool's inputs have been applied, and their outputs committed."""
        return min((status.progress or 0 for status in self._covering(pool)), default=0)

    def stale_reason(self, pool: str, now: float) -> str | None:
        """Why a pool's scores cannot be trusted, or None if they can."""
        statuses = self._covering(pool)
        if not statuses:
            return "no worker has reported its status for this pool"
        if (age := now - min(status.at for status in statuses)) > self._stale_seconds:
            return f"the worker last reported {age:.0f} s ago"
        if any(status.progress is None for status in statuses):
            return "the worker has not read all its inputs yet"
        if (lag := now - self.progress(pool)) > self._stale_seconds + statuses[0].sync_seconds:
            return f"the worker is {lag:.0f} s behind its inputs"
        if any(pool in status.pools and status.pools[pool].held for status in statuses):
            return "the pool has gone silent, so its feed may be down"
        errors = (status.pools[pool].clock_error for status in statuses if pool in status.pools)
        return next(filter(None, errors), None)

    def _covering(self, pool: str) -> list[WorkerStatus]:
        """The status that lists a pool. One too new to be listed is covered by all of them together."""
        statuses = list(self.by_partition.values())
        if naming := [status for status in statuses if pool in status.pools]:
            return naming
        return statuses if all(status.partitions <= len(statuses) for status in statuses) else []
