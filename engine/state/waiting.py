"""The customers who wait for a reply, and the agents who left one waiting."""

import math

from .conversation import Conversation
from .lifecycle import AUTOMATED, Handover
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
        self.queued: dict[str, tuple[float, str | None]] = {}
        """Since when, and in which queue, each waits to be given to an agent."""
        self.has_queue_changed = False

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
        place = (since, conversation.queue) if since is not None and _needs_an_agent(conversation) else None
        if place != self.queued.get(name):
            self.has_queue_changed = True
            if place:
                self.queued[name] = place
            else:
                del self.queued[name]


def _needs_an_agent(conversation: Conversation) -> bool:
    """It was put in the queue, or nobody has it: no agent, and no bot that was given it or has answered."""
    lifecycle = conversation.lifecycle
    if lifecycle.phase != "open" or lifecycle.agent_id is not None:
        return lifecycle.phase == "queued"
    is_with_bot = bool(lifecycle.moves) and lifecycle.moves[-1].step == AUTOMATED
    return not is_with_bot and conversation.transcript.agent_at <= lifecycle.ended_at
