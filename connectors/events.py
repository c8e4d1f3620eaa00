"""From a chat as the platform has it to events. Message text ends here."""

import asyncio
from operator import attrgetter
from typing import NamedTuple

from ..engine.events import Assignment, Message
from ..engine.inputs.decoding import validate
from ..engine.inputs.presets import program_of
from ..engine.inputs.programs import shared_program
from ..engine.inputs.text import as_read, reducer_for
from ..models.errors import EbbtideError
from ..runtime.settings import RuntimeSettings
from .client import PlatformError
from .moves import Standing, moves_of
from .platform import Chat

ChatEvent = Message | Assignment

_PHASE_ACTIONS = ("closed", "reopened", "snoozed", "woken")


class ChatEvents(NamedTuple):
    """Each list is in time order."""

    recorded: list[ChatEvent]
    """What the platform has a record of. It is the same at each reading."""
    own: list[ChatEvent]
    """Our notes and warnings, which are no news."""


class ChatDecoder:
    def __init__(self, settings: RuntimeSettings) -> None:
        connector, program = settings.connector, program_of(settings.connector.platform or "")
        if connector.bots_answer:
            program = program.replace("def bots_answer: false;", "def bots_answer: true;")
        self._program = shared_program(program)
        self._reducer = reducer_for(settings.cues)
        # By their text, since not every platform keeps a mark on a message.
        texts = connector.remind_text, connector.warn_text
        self._own_texts = {*map(as_read, texts), *(" ".join(it.split()) for it in texts)}

    async def decode(self, chat: Chat) -> ChatEvents:
        try:
            return await asyncio.to_thread(self._decode, chat)
        except EbbtideError:  # its cause may quote the chat
            raise PlatformError("the preset cannot read one of a chat's messages") from None

    def _decode(self, chat: Chat) -> ChatEvents:
        found, known = ChatEvents([], []), _fields_of(chat)
        for record in self._program.run(chat.record):
            event = validate(record["kind"], record | known, self._reducer)
            if isinstance(event, Message):
                is_own = event.sender != "customer" and as_read(str(record.get("text"))) in self._own_texts
                (found.own if is_own else found.recorded).append(event)
            elif isinstance(event, Assignment) and (chat.tells_moves or event.action == "undelivered"):
                found.recorded.append(event)
        found.recorded.sort(key=attrgetter("timestamp"))
        return found


def inferred(chat: Chat, was: Standing, events: ChatEvents, fresh: list[ChatEvent]) -> list[ChatEvent]:
    """The assignments since `was` of which the platform has no record. `fresh` are the records since then."""
    recorded = {it.action for it in fresh if isinstance(it, Assignment)}
    messages = [it for it in events.recorded if isinstance(it, Message)]
    return [
        Assignment(chat.id, round(time, 6), action, agent_id, None, chat.queue, customer_id=chat.customer_id)
        for time, action, agent_id in moves_of(chat, was, messages)
        if action not in recorded and (action in _PHASE_ACTIONS or not chat.tells_moves)
    ]


def identity(event: ChatEvent) -> str:
    """The same at each reading, and different from any other's in its chat."""
    if isinstance(event, Message):
        return event.id or f"{event.sender}:{event.timestamp}"
    return f"{event.action}:{event.timestamp}:{event.agent_id or event.message_id or ''}"


def _fields_of(chat: Chat) -> dict[str, str]:
    fields = {"conversation_id": chat.id, "queue": chat.queue, "customer_id": chat.customer_id}
    return {name: value for name, value in fields.items() if value}
