"""The conversations behind a workload, as closure rules and routing's limits read them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...engine.settings import EngineSettings
from ...engine.state.turns import ANSWER, QUESTION
from ...models.array_layout import AGENT, SENDER
from ...models.batch import Conversations
from ...models.jit import Floats, Ints
from ...models.model import Model
from ..history import History
from ..tuning.silences import Silences, silences_of


@dataclass(frozen=True, eq=False)
class Source:
    history: History
    """Of one pool."""
    is_recorded: bool = True
    """From a log, not invented."""
    solved: dict[Any, Any] = field(default_factory=dict)
    """Closure rules' waits, which cost more to solve than a run does."""

    @classmethod
    def of_invented(cls, conversations: Conversations, settings: EngineSettings) -> Self:
        count, by_agent = len(conversations), conversations.rows[:, SENDER] == AGENT
        history = History(
            conversations=conversations,
            ids=np.full(count, ""),
            pools=np.full(count, None),
            queues=np.full(count, None),
            customers=np.full(count, -1),
            closed=np.zeros(count, np.bool_),
            first_closes=np.full(count, np.inf),
            turns=np.where(by_agent, ANSWER, QUESTION).astype(np.int8),
            message_cues=np.full(len(by_agent), -1),
            closed_since=np.full(len(by_agent), np.inf),
            resolution_seconds=0.001,
            end=float(conversations.last_times.max()),
            settings=settings,
        )
        return cls(history, is_recorded=False)

    @property
    def pool(self) -> Any:
        return self.history.pools[0]

    @cached_property
    def silences(self) -> Silences:
        return silences_of(self.history)

    @cached_property
    def queue_names(self) -> list[str | None]:
        return list(dict.fromkeys(self.history.queues))

    @cached_property
    def queues(self) -> Ints:
        """Per conversation: its place in `queue_names`."""
        places = {name: place for place, name in enumerate(self.queue_names)}
        return np.array([places[name] for name in self.history.queues])

    @cached_property
    def close_delays(self) -> Floats | None:
        """From each conversation's last message to the platform's close, if the log has closes."""
        it, closed = self.history.conversations, self.history.closed
        delays = np.maximum(it.observed_until - it.last_times, 0)
        return np.where(closed, delays, np.median(delays[closed])) if closed.any() else None


def by_model(history: History, model: Model) -> list[tuple[Model, Ints]]:
    """Each model that some of one pool's conversations close by, with their indices."""
    own = {queue: model.for_queue(history.pools[0], queue) for queue in dict.fromkeys(history.queues)}
    owners = np.array([id(own[queue]) for queue in history.queues])
    models = {id(it): it for it in own.values()}
    return [(it, np.flatnonzero(owners == key)) for key, it in models.items()]
