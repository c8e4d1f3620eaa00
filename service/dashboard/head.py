"""What every view begins with: the pool, the mode, and whatever is wrong."""

from typing import Any, NamedTuple

from pydantic import BaseModel, Field

from ...engine.events import DEFAULT_POOL
from ...engine.records import PoolStatus
from ...runtime.routing import ScoreReader
from .board import Board, PoolBoard
from .paging import Json
from .residual_records import RiskFigures
from .workers import worker_row, workers_of

_MOST_HOURS = 12
_MOST_DRIFTING = 5


class PoolQuery(BaseModel):
    pool: str | None = None
    rows: int = Field(8, ge=1, le=100)


class ChosenPool(NamedTuple):
    name: str
    board: PoolBoard
    status: PoolStatus
    choices: list[str]


def chosen_pool(board: Board, asked: str | None) -> ChosenPool:
    names = sorted({*board.pools, *(name for status in board.statuses.values() for name in status.pools)})
    name = asked or (DEFAULT_POOL if DEFAULT_POOL in names or not names else names[0])
    statuses = (status.pools[name] for status in board.statuses.values() if name in status.pools)
    return ChosenPool(name, board.pools.get(name) or PoolBoard(), next(statuses, PoolStatus()), names)


def head(board: Board, pool: ChosenPool, client: ScoreReader, connector: dict[str, Any] | None) -> Json:
    now = client.clock()
    drifting = [queue.fit.queue for queue in pool.board.queues.values() if queue.fit.alarm]
    return {
        "now": now,
        "pool": pool.name,
        "pools": pool.choices,
        "shadow": _shadow(pool, client, connector is not None),
        "connector": connector,
        "stale_reason": client.stale_reason(pool.name),
        "held": pool.status.held,
        "clock_error": pool.status.clock_error,
        "skipped": board.skipped + client.skipped_records,
        "hours": _hours(pool.status),
        "is_over_limit": any(_is_over_limit(queue.fit.risk) for queue in pool.board.queues.values()),
        "drifting": [{"queue": queue} for queue in drifting[:_MOST_DRIFTING]],
        "workers": (workers := workers_of(board.statuses, now)),
        "worker_states": _states_of_its_workers(board, pool.name, workers, now),
    }


def _states_of_its_workers(board: Board, pool: str, workers: list[Json], now: float) -> list[str]:
    """Another pool's worker stops no close here. If no partition lists the pool, any might be its own."""
    own = [it for it in board.statuses.values() if pool in it.pools]
    return [worker_row(own[0].worker, own, now)["state"]] if own else [it["state"] for it in workers]


def _is_over_limit(risk: RiskFigures) -> bool:
    """By more than chance explains."""
    return risk.target is not None and risk.interval[0] > risk.target


def _shadow(pool: ChosenPool, client: ScoreReader, has_connector: bool) -> str | None:
    """The workers decide, but a connector also goes by its own settings. None while nobody has said."""
    is_own = client.settings.rule.shadow
    if is_own and (has_connector or pool.status.shadow is None):
        return "all"
    return pool.status.shadow


def _hours(status: PoolStatus) -> Json:
    """The pool's own hours first, then those of its queues."""
    hours = sorted(status.hours or (), key=lambda it: it.queue or "")
    return {"total": len(hours), "rows": [it.model_dump() for it in hours[:_MOST_HOURS]]}
