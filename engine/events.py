"""The events that the engine takes: validated, without text, and timed in epoch seconds."""

from typing import Any, Literal, NamedTuple

DEFAULT_POOL = "default"
MAX_ID_CHARACTERS = 256

Sender = Literal["customer", "agent", "bot", "note", "system"]
Action = Literal[
    "assigned", "unassigned", "snoozed", "woken", "closed", "reopened", "automated", "undelivered"
]
Status = Literal["online", "away", "offline"]
Kind = Literal["messages", "assignments", "presence", "models"]


class Message(NamedTuple):
    conversation_id: str
    timestamp: float
    sender: Sender
    id: str | None = None
    words: float | None = None
    sentiment: float | None = None
    agent_id: str | None = None
    needs_reply: bool | None = None
    queue: str | None = None
    pool: str = DEFAULT_POOL
    customer_id: str | None = None
    answers: bool | None = None
    """Whether it answers the customer. Left out, a bot's does not, and an agent's text decides."""
    cues: int | None = None
    """The bits of `inputs.cues.Cue` that the text had. None if there was no text."""


class Assignment(NamedTuple):
    conversation_id: str
    timestamp: float
    action: Action
    agent_id: str | None = None
    id: str | None = None
    queue: str | None = None
    pool: str = DEFAULT_POOL
    customer_id: str | None = None
    message_id: str | None = None
    """The message that was `undelivered`. Left out, it is the last answer before this time."""


class Presence(NamedTuple):
    agent_id: str
    timestamp: float
    status: Status
    capacity: int | None = None
    queues: list[str] | None = None
    pool: str = DEFAULT_POOL


class ModelUpdate(NamedTuple):
    model: dict[str, Any] | None
    """A model file's content. None withdraws the published model, so the settings apply again."""
    queue: str | None = None
    pool: str = DEFAULT_POOL


class RefusedRecord(NamedTuple):
    """What could be made out of a record that became a dead letter. It is no event, and is never archived."""

    conversation_id: str
    pool: str = DEFAULT_POOL
    id: str | None = None
    timestamp: float | None = None
    sender: str | None = None
    came_at: float = 0.0
    """When it reached Ebbtide's inputs."""


Event = Message | Assignment | Presence | ModelUpdate

EVENT_TYPES: dict[Kind, type[Event]] = {
    "messages": Message,
    "assignments": Assignment,
    "presence": Presence,
    "models": ModelUpdate,
}
KIND_OF: dict[type[Event], Kind] = {event_type: kind for kind, event_type in EVENT_TYPES.items()}
