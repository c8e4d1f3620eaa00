"""The part of a log that belongs to a time range, a pool, a queue or the holdout."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ..engine.closure.rule import is_in_holdout
from ..engine.section import DAY
from ..models.errors import EbbtideError
from .history.numbering import last_queues, numbered
from .log import Log, coded, holds, times_of

LEAD_IN_SECONDS = 7 * DAY
"""How far before `since` an archive or a topic is read, to recognise conversations that were under way."""

_NAMES_SHOWN = 10


class NothingSelected(EbbtideError):
    """The log has messages, and the selection none."""


@dataclass(frozen=True)
class Selection:
    """Conversations that began at `since` or later, and their events before `until`."""

    since: float = -math.inf
    until: float = math.inf
    pool: str | None = None
    queue: str | None = None
    in_holdout: float | None = None
    """The share that the workers held out."""

    def __post_init__(self) -> None:
        if self.since >= self.until:
            raise EbbtideError("--since must be earlier than --until")
        if self.in_holdout is not None and not 0 < self.in_holdout <= 1:
            raise EbbtideError(
                f"--in-holdout must be the workers' share, like 0.05 (got {self.in_holdout:g})"
            )


def select(log: Log, selection: Selection) -> Log:
    """Conversations are kept whole or not at all: the middle of one would pass for an opening."""
    chosen = log
    if selection.pool is not None:
        if not holds(log.messages["pool"], selection.pool).any():
            raise _absent("pool", selection.pool, coded(log.messages["pool"])[1].to_pylist())
        chosen = _with_rows(chosen, lambda table: table.filter(holds(table["pool"], str(selection.pool))))
    if selection.until < math.inf:
        chosen = _with_rows(chosen, lambda table: table[: np.searchsorted(times_of(table), selection.until)])
    if selection.queue is not None or selection.in_holdout or selection.since > -math.inf:
        chosen = _conversations(chosen, selection)
    if len(log.messages) and not len(chosen.messages):
        if selection.in_holdout:
            raise NothingSelected("none of the chosen conversations is in the holdout")
        raise NothingSelected("no conversation begins between --since and --until")
    share = selection.in_holdout
    notes = [f"only the conversations in a holdout of {share:g} were kept"] if share else []
    return replace(chosen, refused=log.refused, notes=log.notes + notes)


def _with_rows(log: Log, rows_of: Callable[[pa.Table], pa.Table]) -> Log:
    messages, assignments, presence = map(rows_of, log.tables)
    return Log(messages, assignments, presence, whole=log.whole and _with_rows(log.whole, rows_of))


def _conversations(log: Log, selection: Selection) -> Log:
    conversations = numbered(log, "conversation_id")
    wanted = np.ones(len(conversations.ids), dtype=bool)
    if selection.queue is not None:
        queues = last_queues(log, conversations)
        if not (wanted := queues == selection.queue).any():
            raise _absent("queue", selection.queue, queues)
    if share := selection.in_holdout:
        wanted &= np.array([is_in_holdout(name, share) for name in conversations.ids.to_pylist()], bool)
    wanted[conversations.of_message[times_of(log.messages) < selection.since]] = False
    wanted &= np.bincount(conversations.of_message, minlength=len(wanted)) > 0
    if wanted.all():
        return log
    return Log(
        log.messages.filter(wanted[conversations.of_message]),
        log.assignments.filter(wanted[conversations.of_assignment]),
        log.presence,
        whole=log.whole or log,
    )


def _absent(what: str, name: str, present: Iterable[str | None]) -> NothingSelected:
    names = sorted({name for name in present if name is not None})
    listed = ", ".join(names[:_NAMES_SHOWN]) + ", ..." * (len(names) > _NAMES_SHOWN)
    return NothingSelected(f"no conversation is in the {what} {name!r}; the {what}s are: {listed or 'none'}")
