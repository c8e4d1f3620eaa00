"""Whether a conversation's customer is waiting for a reply, and since when.

A reply is owed:

- when the customer wrote last and needs one, wherever the conversation is;
- when an agent has put the conversation back in the queue;
- after a transfer, until the new agent writes. A word from the agent who handed it over settles nothing.

During a snooze, only what the customer has written since it began counts.
"""

import math

from .conversation import Conversation
from .lifecycle import Handover
from .transcript import Transcript


def waiting_since(conversation: Conversation, close_on_thanks: bool) -> float | None:
    transcript, lifecycle = conversation.transcript, conversation.lifecycle
    if lifecycle.is_finished:
        return None
    snoozed, since = lifecycle.phase == "snoozed", math.inf
    if transcript.reply_owed and not (close_on_thanks and transcript.ends_on_thanks):
        settled_at = max(transcript.agent_at, transcript.needed_no_reply_at, lifecycle.ended_at)
        if not snoozed:
            since = _first_message_after(transcript, settled_at)
        elif transcript.customer_at >= lifecycle.snoozed_at:
            since = _first_message_after(transcript, max(settled_at, math.nextafter(lifecycle.snoozed_at, 0)))
    if lifecycle.handed_at > -math.inf and not snoozed and _awaits_next_agent(conversation):
        handovers = (it.lost_at for it in lifecycle.handovers if it.lost_at >= transcript.agent_at)
        since = min(since, next(handovers, lifecycle.handed_at))
    return since if since < math.inf else None


def lapses_of(conversation: Conversation) -> tuple[Handover, ...]:
    """The latest handover from each agent, if they had not written since they were given the conversation."""
    transcript, lifecycle = conversation.transcript, conversation.lifecycle
    latest = {it.agent_id: it for it in lifecycle.handovers if it.agent_id != lifecycle.agent_id}
    return tuple(it for it in latest.values() if not _wrote(transcript, it))


def _wrote(transcript: Transcript, holding: Handover) -> bool:
    if transcript.authors.get(holding.agent_id, -math.inf) >= holding.given_at:
        return True
    later = transcript.after(math.nextafter(holding.given_at, 0)) if None in transcript.authors else ()
    return any(not by_customer and time <= holding.lost_at for time, by_customer in later)


def _first_message_after(transcript: Transcript, time: float) -> float:
    later = transcript.after(time)
    return later[0][0] if later else transcript.customer_at


def _awaits_next_agent(conversation: Conversation) -> bool:
    transcript, lifecycle = conversation.transcript, conversation.lifecycle
    holder, authors = lifecycle.agent_id, transcript.authors
    if transcript.customer_at <= lifecycle.ended_at:  # no customer has written, so none is waiting
        return False
    if not lifecycle.handovers and transcript.agent_at >= lifecycle.handed_at:
        return False
    earlier = [it for it in lifecycle.handovers if it.agent_id != holder]
    if transcript.agent_at >= lifecycle.handed_at:
        gone = {it.agent_id for it in earlier}
        if any(time >= lifecycle.handed_at and author not in gone for author, time in authors.items()):
            return False
    if holder is None:
        # Platforms also unassign a chat that is over: when its agent goes home, or just before they close it.
        signal = conversation.active_signal
        was_closed = signal is not None and signal.kind == "close" and signal.at < lifecycle.handed_at
        return not was_closed and (transcript.needs_reply or transcript.customer_at < transcript.agent_at)
    if not earlier:
        return bool(authors) and transcript.agent_at not in (authors.get(holder), authors.get(None))
    # Some platforms assign a chat to whoever replies, so the reply can come just before the assignment.
    return not authors.get(holder) == transcript.agent_at > earlier[-1].given_at


class WaitingCustomers:
    """A pool's conversations in which a reply is owed."""

    def __init__(self) -> None:
        self.since: dict[str, float] = {}
        self.unassigned: set[str] = set()

    def __len__(self) -> int:
        return len(self.since)

    def set(self, conversation: Conversation, since: float | None) -> None:
        name = conversation.id
        if since != conversation.waiting_since:
            conversation.waiting_since = since
            if since is None:
                del self.since[name]
            else:
                self.since[name] = since
        if since is not None and conversation.lifecycle.agent_id is None:
            self.unassigned.add(name)
        elif self.unassigned:
            self.unassigned.discard(name)
