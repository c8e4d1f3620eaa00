"""Speeds up a replay of signals alone, in which each conversation's future is known.

No deadline comes sooner than it would for an agent with one chat. So messages that each arrive before that
bound form a run in which no signal can fall, and the engine may take them all right after the first. Scores
and residuals would show that, and signals do not. A test holds them equal to those of a full replay.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..engine.bursts.taking import take_turns
from ..engine.bursts.turns import OTHER_PARTY, MessageArrays, SortedMessages, Turns
from ..engine.closure.deadlines import ClosurePolicy
from ..engine.closure.rule_selection import RuleSelector
from ..engine.pool import Pool
from ..engine.settings import EngineSettings
from ..models.array_layout import AGEING, AGENT, CUSTOMER, SENDER, SENTIMENT, SHARED_CLOCK, TIME, WORDS
from ..models.jit import Floats, Ints, kernel
from ..models.masses import age, excite, no_masses
from .log import Log, coded, holds, interleaved, times_of

WINDOW_MESSAGES = 200_000
"""Runs are found among so many at a time, which bounds the memory."""
_FEWEST_FOLLOWERS = 2
_MARGIN = 0.99
"""Keeps rounding from putting a deadline inside a run."""


class _Run(NamedTuple):
    """The messages that follow a run's first."""

    turns: Turns
    places: Ints


def can_look_ahead(settings: EngineSettings) -> bool:
    """Only under one rule for all, whose deadline has a bound that is known in advance."""
    has_other_rules = any(it.model or it.rule.model_fields_set for it in settings.overrides)
    return _policy_of(settings).is_only_delayed and not has_other_rules


def looking_ahead(
    events: Iterator[Any], log: Log, settings: EngineSettings, pools: Mapping[str, Pool]
) -> Iterator[Any]:
    """The log's `events`, less those that this applies itself. Apply each to its pool before the next."""
    policy, (places, stretches) = _policy_of(settings), _places_and_stretches(log)
    may_fold = policy.packed[AGEING] != SHARED_CLOCK  # only that form's folding reads the load
    has_one_pool = len({it for table in log.tables for it in table["pool"].unique().to_pylist()}) == 1
    is_left = np.ones(sum(map(len, log.tables)), bool)
    numbered, flags, start = enumerate(events), is_left.data, 0
    for first in range(0, len(places), WINDOW_MESSAGES):
        window = slice(first, first + WINDOW_MESSAGES)
        runs = _runs(
            log.messages[window], places[window], stretches[window], policy, len(log.assignments) > 0
        )
        end = int(places[window][-1]) + 1
        some = islice(numbered, end - start)
        for place, event in compress(some, flags[start:end]) if has_one_pool else some:
            if not flags[place]:  # it still decides when its pool's signals come among those of others
                pools[event.pool].advance(event.timestamp)
                continue
            yield event
            if (run := runs.get(place)) and _take(pools[event.pool], event.conversation_id, run, may_fold):
                is_left[run.places] = False
        start = end
    yield from events


def _take(pool: Pool, conversation_id: str, run: _Run, may_fold: bool) -> bool:
    conversation = pool.conversations[conversation_id]
    if is_taken := take_turns(pool, conversation, run.turns, may_fold):
        pool.schedule.cancel(conversation)  # its timer would come up for nothing
        pool.schedule.review_soonest(conversation)
    return is_taken


def _policy_of(settings: EngineSettings) -> ClosurePolicy:
    return RuleSelector(settings, "", {}).of(None)


def _places_and_stretches(log: Log) -> tuple[Ints, Ints]:
    """For each message, its place among the events, and the number of its stretch.

    A stretch is the messages of one conversation that no assignment event comes between.
    """
    (parts, turns), (conversations, names) = interleaved(log), coded(log.messages["conversation_id"])
    places, breaks = np.empty(0, np.int64), [np.arange(len(names)) * len(turns) - 1]
    for number, (table, kind) in enumerate(parts):
        if kind == "messages":
            places = np.flatnonzero(turns == number)
        elif kind == "assignments" and len(table):
            codes, own_names = coded(table["conversation_id"])
            moved = pc.index_in(own_names, names).fill_null(-1).to_numpy().astype(np.int64)[codes]
            breaks.append(moved * len(turns) + np.flatnonzero(turns == number))
    stretches = np.searchsorted(
        np.sort(np.concatenate(breaks)), conversations * np.int64(len(turns)) + places
    )
    pools, pool_names = coded(log.messages["pool"])
    return places, stretches * len(pool_names) + pools


def _runs(
    messages: pa.Table, places: Ints, stretches: Ints, policy: ClosurePolicy, has_assignments: bool
) -> dict[int, _Run]:
    """By the place of their first message."""
    order = np.argsort(stretches, kind="stable")
    (each, labels), places = _arrays_of(messages.take(order)), places[order]
    longest = _MARGIN * min(policy.idle_limit_seconds, policy.compiled.longest_wait_seconds)
    if policy.rule.name == "timeout":
        zeta, longest = -math.inf, min(longest, _MARGIN * policy.threshold)
    else:
        zeta = 1 / (_MARGIN * policy.threshold)
    follows = _come_before_any_deadline(policy.packed, each.rows, stretches[order], zeta, longest)
    if not has_assignments:  # an agent's first message in a run may take the conversation
        answers = np.flatnonzero(each.party == AGENT)
        follows[answers[np.diff(np.cumsum(~follows)[answers], prepend=0) > 0]] = False
    firsts = np.flatnonzero(~follows)
    counts = np.diff(firsts, append=len(follows)) - 1
    is_long = counts >= _FEWEST_FOLLOWERS
    if not is_long.any():
        return {}
    is_taken = follows & np.repeat(is_long, counts + 1)
    firsts, counts = firsts[is_long], counts[is_long]
    followers = each.where(is_taken)._replace(conversation=np.repeat(np.arange(len(counts)), counts))
    spans = list(
        zip(places[firsts].tolist(), (firsts + 1).tolist(), (firsts + 1 + counts).tolist(), strict=True)
    )
    runs = {}
    for number, turns in SortedMessages(followers).turns(labels, policy.rule.close_on_thanks):
        place, start, end = spans[number]
        runs[place] = _Run(turns, places[start:end])
    return runs


def _arrays_of(messages: pa.Table) -> tuple[MessageArrays, list[str | None]]:
    """With the labels that they number. A log has no retries, so ids are left out."""
    labels: list[str | None] = [None]

    def numbered(name: str) -> NDArray[np.int32]:
        codes, own = coded(messages[name].cast(pa.string()))
        numbers = np.where(codes < 0, 0, codes + len(labels))
        labels.extend(own.to_pylist())
        return numbers

    by_customer, by_agent = (holds(messages["sender"], it) for it in ("customer", "agent"))
    arrays = MessageArrays(
        conversation=np.zeros(len(messages), np.int64),
        time=times_of(messages),
        party=np.select((by_customer, by_agent), (CUSTOMER, AGENT), OTHER_PARTY).astype(np.int8),
        words=messages["words"].to_numpy(),
        sentiment=messages["sentiment"].to_numpy(),
        needs_reply=messages["needs_reply"].cast(pa.float64()).to_numpy(),
        cues=messages["cues"].fill_null(-1).to_numpy().astype(np.int64),
        author=numbered("agent_id"),
        queue=numbered("queue"),
        customer=numbered("customer_id"),
        has_id=np.zeros(len(messages), bool),
        id_digest=np.zeros(len(messages), np.uint64),
    )
    return arrays, labels


@kernel
def _come_before_any_deadline(
    packed: Floats, rows: Floats, stretches: Ints, zeta: float, longest_gap: float
) -> NDArray[np.bool_]:
    """Which rows follow the row before while the mass at K = 1 is still above `zeta`.

    Each run counts only its own messages, since the engine may have forgotten those before it.
    """
    follows, masses = np.zeros(len(rows), np.bool_), no_masses(packed)
    for i in range(len(rows)):
        gap = rows[i, TIME] - rows[i - 1, TIME]
        is_between_people = max(rows[i, SENDER], rows[i - 1, SENDER]) < OTHER_PARTY
        if i and stretches[i] == stretches[i - 1] and is_between_people and gap < longest_gap:
            age(packed, masses, 1.0, gap)
            follows[i] = gap > 0 and masses.sum() > zeta
        if not follows[i]:
            masses[:] = 0
        if rows[i, SENDER] < OTHER_PARTY:
            excite(packed, masses, int(rows[i, SENDER]), rows[i, WORDS], rows[i, SENTIMENT])
    return follows
