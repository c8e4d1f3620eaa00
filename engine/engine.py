"""The pools of one journal partition. Only those with an event or a timer due cost any time."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice
from operator import attrgetter
from typing import Any, Self

from ..models.model import Model, parse_model
from . import status, stored, tasks
from .events import Event, ModelUpdate
from .outputs import Emit
from .pool import Pool
from .scores import MAX_LISTED
from .settings import EngineSettings
from .state.cache import UnpackedLimit
from .state.codec import load_conversation
from .timers import Timers


class Engine:
    """A pure function of what is fed to it: events, settings and progress."""

    def __init__(
        self, settings: EngineSettings, emit: Emit, *, live: bool = True, limit: UnpackedLimit | None = None
    ) -> None:
        """Each output goes to `emit` as it is made. The engines of one process may share a `limit`."""
        self.settings = settings
        self.pools: dict[str, Pool] = {}
        self.watermark = -math.inf
        self._live = live
        self._emit = emit
        self._tally: Counter[str] = Counter()
        self._limit = limit or UnpackedLimit()
        self._changed = [stored.entry(("settings",), settings.engine_fields())]
        self._changed_pools: dict[str, Pool] = {}
        self._woken: dict[str, Pool] = {}
        """The pools that have had an event since the clock last moved."""
        self._with_points_left: dict[str, Pool] = {}
        """Those whose last advance left points to `sending_points`."""
        self._due = Timers()

    def pool(self, name: str) -> Pool:
        """A pool, for a caller that may change it."""
        if (pool := self._woken.get(name)) is None:
            pool = self._woken[name] = self.pools.get(name) or self._add_pool(name, {})
            pool.set_watermark(self.watermark)
        self._changed_pools[name] = pool
        return pool

    def apply(self, event: Event) -> None:
        self.apply_all((event,))

    def apply_all(self, events: Iterable[Event]) -> None:
        for name, run in groupby(events, attrgetter("pool")):
            pool = self.pool(name)
            for event in run:
                if not isinstance(event, ModelUpdate):
                    pool.apply(event)
                else:
                    pool.publish(event.queue, None if event.model is None else parse_model(event.model))
                    self._changed.append(stored.entry(("model", name, event.queue), event.model))

    def configure(self, settings: EngineSettings) -> None:
        if (fields := settings.engine_fields()) != self.settings.engine_fields():
            self.settings = settings
            self._changed.append(stored.entry(("settings",), fields))
            for name in self.pools:
                self.pool(name).configure(settings)

    def advance(self, progress: float) -> None:
        """Every input has been read up to the time `progress`."""
        for _ in chain(self.advancing(progress), self.sending_points()):
            pass

    def advancing(self, progress: float) -> Iterator[None]:
        """`advance` in small steps, but for the points that a busy pool leaves to `sending_points`."""
        self.watermark = max(self.watermark, progress - self.settings.lateness_seconds)
        names, self._woken = set(self._woken), {}
        while timer := self._due.pop_before(math.nextafter(self.watermark, math.inf)):
            _, name = timer
            names.add(name)
        for name in sorted(names):
            pool = self._changed_pools[name] = self.pools[name]
            yield from pool.advancing(self.watermark)
            if pool.leaves_points:
                self._with_points_left[name] = pool
            else:
                self._with_points_left.pop(name, None)
            if pool.is_disused:
                pool.clock_changed = True
                self._changed += stored.take_changes(pool)
                del self.pools[name], self._changed_pools[name]
                self._due.cancel(name)
            else:
                self._due.set(name, pool.next_due())

    @property
    def is_gathering_points(self) -> bool:
        """Whether `sending_points` would need fewer records if it waited."""
        pools = self._with_points_left | self._woken
        return any(pool.is_gathering_points(self.watermark) for pool in pools.values())

    def sending_points(self) -> Iterator[None]:
        """Send every point that is final, in small steps."""
        pools = self._with_points_left | self._woken
        for name in sorted(name for name, it in pools.items() if it.unsent_points.earliest < self.watermark):
            for conversation in tasks.sending_points(pool := self.pool(name)):
                self._changed.append(stored.take_conversation(pool, conversation))
                yield

    def letting_go(self, read_up_to: float, now: float) -> Iterator[None]:
        """While a backlog is read, retire the conversations that were closed before `read_up_to`.

        That time is only a guess at how far the inputs have been read, so it sends no signal.
        """
        for name in sorted(self._woken):
            yield from tasks.letting_go(self.pool(name), read_up_to, now)

    def score(self) -> None:
        """Send a score for each agent that changed."""
        for _ in self.scoring():
            pass

    def scoring(self) -> Iterator[None]:
        """`score` in small steps. Change nothing else until it has ended."""
        for _, pool in sorted(self._changed_pools.items()):
            for agent in pool.scoring():
                for name, conversation in islice(agent.held.items(), MAX_LISTED):
                    if name in pool.changed_conversations:
                        self._changed.append(stored.take_conversation(pool, conversation))
                yield

    def saving(self) -> Iterator[None]:
        """The work of `take_changes` in small steps. Score first, and change nothing between the two."""
        for pool in self._changed_pools.values():
            for entry in stored.take_changes(pool):
                self._changed.append(entry)
                yield

    @property
    def unsaved_conversations(self) -> int:
        return sum(len(pool.changed_conversations) for pool in self._changed_pools.values())

    def take_tally(self) -> Counter[str]:
        """Late events, duplicates and reopenings since the last call."""
        tally = self._tally.copy()
        self._tally.clear()
        return tally

    def take_changes(self) -> list[tuple[bytes, bytes | None]]:
        """The state that changed since the last call; None deletes a key. Score first.

        The watermark moves all the time, so it is left to the caller to store.
        """
        for _ in self.saving():
            pass
        changes, self._changed, self._changed_pools = self._changed, [], {}
        return changes

    def pool_statuses(self) -> dict[str, dict[str, Any]]:
        return status.pool_statuses(self.pools.values(), self.watermark)

    def totals(self) -> dict[str, int]:
        """Counts over all pools, those that `pool_statuses` has no room for too."""
        pools = self.pools.values()
        return {
            "pools": len(pools),
            "conversations": sum(pool.open_count for pool in pools),
            "waiting": sum(len(pool.waiting) for pool in pools),
            "held_pools": sum(pool.silence.alarm for pool in pools),
        }

    def conversation_state(
        self, pool: str, stored_value: bytes, conversation_id: str, at: float
    ) -> dict[str, Any] | None:
        """A stored conversation at a time, under its agent's present load. None once it has finished."""
        conversation = load_conversation(conversation_id, stored_value)
        if pool not in self.pools or conversation.lifecycle.is_finished:
            return None
        return status.conversation_state(self.pools[pool], conversation, at)

    @classmethod
    def restore(
        cls,
        settings: EngineSettings,
        state: Iterable[tuple[bytes, bytes]],
        watermark: float,
        emit: Emit,
        limit: UnpackedLimit | None = None,
    ) -> Self:
        """The engine that wrote `state`. `settings` apply only if it holds none."""
        fields, pools = stored.decode(state)
        engine = cls(settings if fields is None else EngineSettings.model_validate(fields), emit, limit=limit)
        engine.watermark = watermark
        for name, parts in pools.items():
            engine._add_pool(name, {queue: parse_model(content) for queue, content in parts["model"].items()})
            stored.restore(engine.pool(name), parts)
        return engine

    def _add_pool(self, name: str, published: dict[str | None, Model]) -> Pool:
        self.pools[name] = Pool(
            name, self.settings, published, self._emit, self._live, tally=self._tally, limit=self._limit
        )
        return self.pools[name]
