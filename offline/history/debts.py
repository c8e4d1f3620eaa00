"""After which messages a reply is owed: the table of `engine.state.owing` over arrays, without handovers."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...engine.inputs.cues import Cue
from ...engine.state.turns import ANSWER, ASIDE, ASKS_FOR_MORE, PROMISE, QUESTION, REACTION, REMARK
from ...models.jit import Floats, Ints
from ..log import Log, holds

Flags = NDArray[np.bool_]
Turns = NDArray[np.int8]


class Debts(NamedTuple):
    """Per row, with the messages up to it."""

    asked: Flags
    """The customer has written since an agent last answered or promised to."""
    only_remarked: Flags
    """An agent did, and the customer has since asked for nothing."""
    promised: Flags
    """A promise has had no answer after it."""


def turns_of(log: Log) -> Turns:
    """As `turn_of`, for each message. An answer that was not delivered leaves as much owed as a question."""
    table = log.messages
    by_customer, cues = holds(table["sender"], "customer"), table["cues"].fill_null(-1).to_numpy()
    insists, answers = (table[it].fill_null(False).to_numpy() for it in ("needs_reply", "answers"))
    needs, may_answer = (table[it].fill_null(True).to_numpy() for it in ("needs_reply", "answers"))
    is_stated = answers & holds(table["sender"], "agent")
    cases = {
        REACTION: by_customer & ~needs,
        REMARK: by_customer & ~insists & (cues & ASKS_FOR_MORE == 0),  # no text is -1, which has every bit
        QUESTION: by_customer | (_undelivered(log) & may_answer),
        ASIDE: ~may_answer,
        PROMISE: (cues >= 0) & (cues & Cue.WAIT.value > 0) & ~is_stated,
    }
    return np.select(list(cases.values()), list(np.array(list(cases), np.int8)), np.int8(ANSWER))


def _undelivered(log: Log) -> Flags:
    found = np.zeros(len(log.messages), dtype=np.bool_)
    failures = log.assignments.filter(holds(log.assignments["action"], "undelivered"))
    if len(failures):
        named = pc.is_in(log.messages["id"], failures["message_id"].combine_chunks(), skip_nulls=True)
        rows, failed = np.flatnonzero(named.to_numpy()), set(_keys(failures, "message_id"))
        found[rows] = [key in failed for key in _keys(log.messages.take(rows), "id")]
    return found


def _keys(table: pa.Table, name: str) -> list[tuple[str, ...]]:
    return list(zip(*(table[it].to_pylist() for it in ("pool", "conversation_id", name)), strict=True))


def debts_of(turns: Turns, times: Floats, starts: Ints) -> Debts:
    """At one instant an answer comes first, and the customer last."""

    def last(flags: Flags) -> Floats:
        rows = latest(flags, starts)
        return np.where(rows >= 0, times[rows], -np.inf)

    answered, promised, questioned = (last(turns == it) for it in (ANSWER, PROMISE, QUESTION))
    written, heard = last(turns >= REMARK), np.maximum(answered, promised)
    return Debts(
        asked=np.isfinite(written) & (written >= heard),
        only_remarked=questioned < heard,
        promised=np.isfinite(promised) & (promised >= answered),
    )


def latest(flags: Flags, starts: Ints) -> Ints:
    """Per row: the conversation's latest flagged row so far, or -1."""
    rows = np.maximum.accumulate(np.where(flags, np.arange(len(flags)), -1))
    return np.where(rows >= np.repeat(starts[:-1], np.diff(starts)), rows, -1)
