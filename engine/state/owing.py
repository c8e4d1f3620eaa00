"""Who owes whom. In doubt a reply is owed: a needless reminder is cheap, and a wrong close is not.

A conversation starts as `new`, and each answer makes it `answered`. What follows is taken in time order,
whatever order it came in. A reply is owed in the last three states, and a dot leaves the state as it is.

    State        question  remark    reaction    promise  undelivered  queued  transferred  taken back
    new          owed      owed      .           owed     owed         handed  handed       .
    answered     owed      remarked  signed_off  owed     owed         handed  handed       .
    signed_off   owed      remarked  .           owed     owed         .       handed       .
    remarked     owed      .         .           owed     owed         owed    owed         .
    handed       owed      owed      .           owed     owed         .       .            answered
    owed         .         .         .           .        .            .       .            .

`turns` tells the first four apart, and `_speaks_for_the_centre` says whose answers count. A reopening counts
as a transfer. "Taken back" is an assignment to the agent who gave the last answer, with nobody in between.
Under `close_on_thanks`, parting thanks excuse `remarked`. A refused record counts as a question.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import lru_cache
from operator import itemgetter
from typing import Literal

from ..closure.rule import Rule
from ..inputs.cues import Cue
from .conversation import Conversation
from .lifecycle import ASSIGNED, AUTOMATED, CLOSED, PARTING_SECONDS, REOPENED, UNASSIGNED, Move
from .turns import (
    ASIDE,
    MAX_TURNS,
    NAMELESS,
    PROMISE,
    QUESTION,
    REACTION,
    REMARK,
    digest,
    earliest_first,
    latest_first,
)

State = Literal["new", "answered", "signed_off", "remarked", "handed", "owed"]

_UNDELIVERED, _QUEUED, _TRANSFERRED, _TAKEN_BACK = range(QUESTION + 1, QUESTION + 5)
_ASKING: dict[int, State] = {QUESTION: "owed", PROMISE: "owed", _UNDELIVERED: "owed"}
_HANDING: dict[int, State] = {_QUEUED: "handed", _TRANSFERRED: "handed"}
_NEXT: dict[State, dict[int, State]] = {
    "new": _ASKING | _HANDING | {REMARK: "owed"},
    "answered": _ASKING | _HANDING | {REMARK: "remarked", REACTION: "signed_off"},
    "signed_off": _ASKING | {REMARK: "remarked", _TRANSFERRED: "handed"},
    "remarked": _ASKING | {_QUEUED: "owed", _TRANSFERRED: "owed"},
    "handed": _ASKING | {REMARK: "owed", _TAKEN_BACK: "answered"},
    "owed": {},
}
_OWING = ("remarked", "handed", "owed")
_FELT_BY_THE_CUSTOMER = (QUESTION, REMARK, _UNDELIVERED)

_ANYONE, _NOBODY = -1, -2
_WITH_THE_BOT = Move(-math.inf, AUTOMATED, None)
_TIME = itemgetter(0)

_Input = tuple[float, int]


def waiting_since(conversation: Conversation, rule: Rule) -> float | None:
    """Since when a reply is owed. During a snooze, only what has happened to the customer in it counts."""
    lifecycle = conversation.lifecycle
    if lifecycle.is_finished:
        return None
    since, inputs = _owed_since(conversation, rule)
    is_snoozed = lifecycle.phase == "snoozed"
    start = lifecycle.snoozed_at if is_snoozed else lifecycle.ended_at
    if since is None or (since >= start and not is_snoozed):
        return since
    renewed = (time for time, kind in inputs if time >= start and kind in _FELT_BY_THE_CUSTOMER)
    return next(renewed, None if is_snoozed else since)


def is_owed(conversation: Conversation, rule: Rule) -> bool:
    """Whether or not it is snoozed."""
    return _owed_since(conversation, rule)[0] is not None


@lru_cache(maxsize=4096)
def is_parting_thanks(customer_cues: int, agent_cues: int) -> bool:
    """Thanks for "let me check", or with the answer to an agent's question, leaves the customer waiting."""
    customer, agent = Cue(max(customer_cues, 0)), Cue(max(agent_cues, 0))
    agent_has_more_to_do = Cue.WAIT in agent or (Cue.QUESTION in agent and Cue.ANYTHING_ELSE not in agent)
    is_satisfied = bool(customer & (Cue.RESOLVED | Cue.GOODBYE))
    return Cue.THANKS in customer and (is_satisfied or not agent_has_more_to_do)


def _owed_since(conversation: Conversation, rule: Rule) -> tuple[float | None, list[_Input]]:
    """With the inputs since the last answer."""
    transcript, moves = conversation.transcript, conversation.lifecycle.moves
    answered_at, answerer, inputs = _turns_since_the_answer(conversation, rule)
    if moves and moves[-1].time >= answered_at:
        inputs += _handovers(conversation, answered_at, answerer)
    if transcript.doubts:
        inputs += [(time, QUESTION) for time, _, _ in transcript.doubts if time >= answered_at]
    if not inputs and answered_at > -math.inf:
        return None, inputs
    if len(inputs) > 1:
        inputs.sort(key=_order)
    state: State = "new" if answered_at == -math.inf else "answered"
    since = None
    if state == "new" and transcript.count > MAX_TURNS:  # a question may be among those that were dropped
        state, since = "owed", next(earliest_first(transcript.turns))[0]
    for time, kind in inputs:
        if kind == _UNDELIVERED and state == "handed":
            since = None  # or a reminder could be dated before the `close` is revoked
        state = _NEXT[state].get(kind, state)
        if state not in _OWING:
            since = None
        elif since is None:
            since = time
    may_be_thanks = state == "remarked" and rule.close_on_thanks
    if may_be_thanks and is_parting_thanks(transcript.customer_cues, transcript.agent_cues):
        since = None
    return since, inputs


def _order(item: _Input) -> tuple[float, bool]:
    """At one instant the customer has the last word."""
    return item[0], REACTION <= item[1] <= QUESTION


def _turns_since_the_answer(conversation: Conversation, rule: Rule) -> tuple[float, int, list[_Input]]:
    """When the last answer was given, by whom, and the turns and failures from then on."""
    transcript, moves = conversation.transcript, conversation.lifecycle.moves
    answered_at, answerer = -math.inf, _ANYONE
    inputs: list[_Input] = []
    for time, turn, by_bot, author, message in latest_first(transcript.turns):
        if time < answered_at:
            break
        if turn >= REACTION:
            inputs.append((time, turn))
        elif turn != ASIDE:
            is_promise = turn == PROMISE and rule.remind_on_wait
            past = len(moves) if not moves or moves[-1].time < time else bisect_left(moves, time, key=_TIME)
            counts = _speaks_for_the_centre(conversation, past, time, by_bot, author)
            if is_promise and (counts or not by_bot):
                inputs.append((time, PROMISE))
            elif counts:
                answered_at = time
                answerer = author or (_NOBODY if by_bot else _holder(moves, past) or _ANYONE)
                for failed_at, failed in transcript.failures:
                    if failed == message if failed and message else failed_at >= time:
                        inputs.append((max(failed_at, time), _UNDELIVERED))
    return answered_at, answerer, inputs


def _holder(moves: tuple[Move, ...], past: int) -> int:
    return digest(moves[past - 1].agent_id) if past else NAMELESS


def _speaks_for_the_centre(
    conversation: Conversation, past: int, time: float, by_bot: bool, author: int
) -> bool:
    """Whether an answer counts, given the `past` moves that came before it.

    Its holder's does. A bot's does until the chat goes to a person or the queue. A colleague's does, unless
    they handed the chat over.
    """
    transcript, moves = conversation.transcript, conversation.lifecycle.moves
    moved_at, step, holder = moves[past - 1] if past else _WITH_THE_BOT
    if author and author == digest(holder):
        return True
    # Some platforms assign a chat to whoever replies, so the reply can come just before the assignment.
    for move in moves[past:] if author else ():
        if move.step == CLOSED or move.time > time + PARTING_SECONDS:
            break
        if move.agent_id is not None:
            if author == digest(move.agent_id):
                return True
            break
    if by_bot:
        return step in (AUTOMATED, CLOSED) and not any(
            moved_at < at <= time and turn < REACTION and not is_bot
            for at, turn, is_bot, _, _ in latest_first(transcript.turns)
        )
    if step == CLOSED or (step == AUTOMATED and time > moved_at + PARTING_SECONDS):
        return True
    if not author:
        return step != UNASSIGNED or time > moved_at + PARTING_SECONDS
    began_at = max((it.time for it in moves[:past] if it.step == CLOSED), default=-math.inf)
    earlier = {digest(it.agent_id) for it in moves[:past] if it.time > began_at}
    earlier.update(it[3] for it in latest_first(transcript.turns) if began_at < it[0] <= moved_at)
    return author not in earlier


def _handovers(conversation: Conversation, answered_at: float, answerer: int) -> Iterator[_Input]:
    signal, is_handed = conversation.active_signal, False
    # Platforms also unassign a chat that is over: when its agent goes home, or just before they close it.
    over_at = signal.at if signal and signal.kind == "close" else math.inf
    for time, step, agent_id in conversation.lifecycle.moves:
        if time < answered_at:
            continue
        if step == ASSIGNED and answerer in (_ANYONE, digest(agent_id)):
            answerer, is_handed = digest(agent_id) if answered_at > -math.inf else _NOBODY, False
            yield time, _TAKEN_BACK
        elif step == ASSIGNED or (step == REOPENED and time > answered_at):
            answerer, is_handed = _NOBODY, True
            yield time, _TRANSFERRED
        elif step == UNASSIGNED and time <= over_at:
            answerer, is_handed = _NOBODY if answerer == _ANYONE else answerer, True
            yield time, _QUEUED
        elif step == CLOSED and not is_handed:
            answerer = _ANYONE
