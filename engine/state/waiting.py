"""The customers who wait for a reply, and the agents who left one waiting."""

import math

from .conversation import Conversation
from .lifecycle import Handover
from .transcript import Transcript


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
