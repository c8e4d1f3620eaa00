"""A pool's conversations by id, and the lists of those that wait, have ended or are still to be stored."""

import math
from collections.abc import Iterator

from ..settings import EngineSettings
from ..timers import Timers
from .cache import ConversationCache, UnpackedLimit
from .conversation import Conversation
from .dropped import DroppedConversations
from .waiting import WaitingCustomers


class ConversationTable(dict[str, Conversation]):
    def __init__(self, limit: UnpackedLimit | None) -> None:
        self.unsaved: dict[str, None] = {}
        """The ids of those that have changed since they were stored."""
        self.cache = ConversationCache(self.unsaved, limit)
        self.waiting = WaitingCustomers()
        self.closed = Timers()
        """Those that the platform has closed, until they are retired."""
        self.dropped = DroppedConversations()
        self._retired = Timers()
        self._last_retired_at = -math.inf

    @property
    def open_count(self) -> int:
        return len(self) - len(self._retired)

    def add(self, conversation: Conversation) -> None:
        self[conversation.id] = conversation
        self.cache.add(conversation)

    def each(self) -> Iterator[Conversation]:
        """Those that the caller unpacks are packed again on the way, if memory is short."""
        for conversation in self.values():
            yield conversation
            self.cache.trim()

    def note_phase(self, conversation: Conversation) -> None:
        lifecycle = conversation.lifecycle
        if conversation.retired_at is not None and not lifecycle.is_finished:
            conversation.retired_at = None
            self._retired.cancel(conversation.id)
        if lifecycle.phase == "closed" and conversation.retired_at is None:
            self.closed.set(conversation.id, lifecycle.changed_at)
        else:
            self.closed.cancel(conversation.id)

    def retire(self, conversation: Conversation, at: float) -> None:
        """From `at` on it is kept only in case it reopens."""
        conversation.retired_at, conversation.deadlines = at, None
        self._last_retired_at = max(self._last_retired_at, at)
        self._retired.bring_forward(conversation.id, at)
        self.closed.cancel(conversation.id)

    def keeps_too_many(self, settings: EngineSettings) -> bool:
        return len(self._retired) > settings.retain_finished_count

    def next_eviction(self, settings: EngineSettings) -> float:
        """When the oldest retired one is dropped: at its age limit, or to make room for the newest."""
        if self.keeps_too_many(settings):
            return math.nextafter(self._last_retired_at, -math.inf)
        return self._retired.earliest + settings.retain_finished_seconds

    def evict_oldest(self) -> Conversation:
        self.remove(conversation := self[self._retired.pop()])
        return conversation

    def remove(self, conversation: Conversation) -> None:
        del self[conversation.id]
        self.waiting.set(conversation, None)
        self.closed.cancel(conversation.id)
        self._retired.cancel(conversation.id)
        self.cache.remove(conversation)
        self.unsaved[conversation.id] = None
