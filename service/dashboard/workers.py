"""Worker health, from the status record that each journal partition's owner sends every two seconds."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from ...engine.records import WorkerStatus

LATE_SECONDS = 15.0


def workers_of(statuses: Mapping[int, WorkerStatus], now: float) -> list[dict[str, Any]]:
    """A row per worker, judged by its worst partition, and one for partitions that nobody has reported."""
    owned: dict[str | None, list[WorkerStatus]] = defaultdict(list)
    count = max(statuses.values(), key=lambda status: status.at).partitions if statuses else 0
    for partition in sorted(statuses.keys() & range(count)):
        owned[statuses[partition].worker].append(statuses[partition])
    rows = [worker_row(name, of_worker, now) for name, of_worker in owned.items()]
    if missing := sorted(range(count) - statuses.keys()):
        nothing = dict.fromkeys(("worker", "age_seconds", "lag_seconds", "conversations"))
        rows.append(nothing | {"state": "missing", "partitions": missing})
    return rows


def worker_row(name: str | None, statuses: list[WorkerStatus], now: float) -> dict[str, Any]:
    age = max(now - min(status.at for status in statuses), 0.0)
    lags = [max(status.at - status.progress, 0.0) for status in statuses if status.progress is not None]
    lag = max(lags) if len(lags) == len(statuses) else None
    return {
        "worker": name,
        "state": _state(age, lag and lag - statuses[0].sync_seconds),
        "partitions": [status.partition for status in statuses],
        "age_seconds": age,
        "lag_seconds": lag,
        "conversations": sum(
            pool.conversations or 0 for status in statuses for pool in status.pools.values()
        ),
    }


def _state(age: float, lag: float | None) -> str:
    if age > LATE_SECONDS:
        return "silent"
    if lag is None:
        return "starting"
    return "behind" if lag > LATE_SECONDS else "healthy"
