"""What happened in one chat, in time order."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter

from ...engine.state.conversation import Conversation
from ...engine.state.lifecycle import AUTHORED, EXPIRED, RELEASED, Step
from ...engine.state.turns import REACTION, Turn, digest, earliest_first
from .activity import ACTION_OF
from .board import SignalRow
from .paging import Json

_LONGEST_RUN = 4


def story(conversation: Conversation, signals: Iterable[SignalRow], actions: list[Json]) -> list[Json]:
    """A signal that the connector has dealt with is told by the connector's entry."""
    dealt_with = {it["signal_id"] for it in actions}
    events = [
        *_messages(conversation),
        *_moves(conversation),
        *(it for name, it in _signals(conversation, signals).items() if name not in dealt_with),
        *(it | {"what": "action"} for it in actions),
    ]
    told: list[Json] = []
    for is_message, group in groupby(
        sorted(events, key=itemgetter("at")), lambda it: it["what"] == "message"
    ):
        run = list(group)
        told += _in_brief(run) if is_message else run
    return told


def _messages(conversation: Conversation) -> Iterator[Json]:
    authors = {digest(name): name for name in conversation.transcript.authors if name}
    for at, turn, by_bot, author, _ in earliest_first(conversation.transcript.turns):
        sender = "customer" if turn >= REACTION else "bot" if by_bot else "agent"
        kind = Turn(turn).name.lower()
        yield {"what": "message", "at": at, "sender": sender, "turn": kind, "agent_id": authors.get(author)}
    for at, _ in conversation.transcript.failures:
        yield {"what": "undelivered", "at": at}


def _moves(conversation: Conversation) -> Iterator[Json]:
    for at, step, agent_id, undone_at in conversation.changes:
        if step not in (AUTHORED, RELEASED):
            yield {"what": Step(step).name.lower(), "at": at, "agent_id": agent_id or None}
        if step not in (EXPIRED, RELEASED) and undone_at < math.inf:
            yield {"what": "reopened", "at": undone_at}


def _signals(conversation: Conversation, recent: Iterable[SignalRow]) -> dict[str, Json]:
    """The conversation remembers a few, however long ago they were sent."""
    kept = filter(None, (conversation.first_close, conversation.first_reminder, conversation.signal))
    found: list[tuple[str, str, float, bool]] = [(it.id, it.kind, it.at, it.withheld) for it in kept]
    found += [(it.id, it.kind, it.at, it.shadow) for it in recent]
    return {
        name: {
            "what": "action",
            "at": at,
            "action": ACTION_OF[kind],
            "outcome": "withheld" if held else "asked",
        }
        for name, kind, at, held in found
        if kind in ACTION_OF and kind != "expired"
    }


def _in_brief(messages: list[Json]) -> list[Json]:
    if len(messages) <= _LONGEST_RUN:
        return messages
    first, *middle, before_last, last = messages
    return [first, {"what": "messages", "at": middle[0]["at"], "count": len(middle)}, before_last, last]
