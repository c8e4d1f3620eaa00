"""The pools of one journal partition. Only those with an event or a timer due cost any time."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import Any, Self

from ..models.model import Model, parse_model
from . import erasure, passing_time, status, stored, transitions
from .closure.outages import Outage
from .closure.rule_selection import RuleSelector
from .events import Event, ModelUpdate, RefusedRecord
from .mode import LIVE, Mode
from .outputs import Emit
from .pool import Pool, Shared
from .settings import EngineSettings
from .state.cache import UnpackedLimit
from .state.codec import load_conversation
from .timers import Timers


class Engine:
    """A pure function of what is fed to it: events, settings and progress.

    The methods that are generators do long work in small steps. Change nothing else until one has ended.
    """

    def __init__(
        self, settings: EngineSettings, emit: Emit, *, mode: Mode = LIVE, limit: UnpackedLimit | None = None
    ) -> None:
        """Each output goes to `emit` as it is made. The engines of one process may share a `limit`."""
        self.settings = settings
        self.pools: dict[str, Pool] = {}
        self.watermark = -math.inf
        self._shared = Shared(mode, emit, (limit or UnpackedLimit()) if mode.is_live else None)
        self._changes = [stored.entry(("settings",), settings.engine_fields())]
        self._woken: dict[str, Pool] = {}
        """The pools that have had an event since the clock last moved."""
        self._unscored: dict[str, Pool] = {}
        self._unsaved: dict[str, Pool] = {}
        self._new_models: defaultdict[str, set[str]] = defaultdict(set)
        """By pool, the queues whose conversations are yet to be looked at under a new model."""
        self._due = Timers()

    def pool(self, name: str) -> Pool:
        """A pool, for a caller that may change it."""
        if (pool := self._woken.get(name)) is None:
            pool = self._woken[name] = self.pools.get(name) or self._add_pool(name, {})
            pool.set_watermark(self.watermark)
        self._unscored[name] = self._unsaved[name] = pool
        return pool

    def apply(self, event: Event, read_at: float = math.inf) -> None:
        """`read_at` is when intake read it, by Ebbtide's own clock."""
        if isinstance(event, ModelUpdate):
            self._publish(event)
        else:
            transitions.apply(self.pool(event.pool), event, read_at)

    def note_refusal(self, refused: RefusedRecord, read_at: float = math.inf) -> None:
        transitions.take_refusal(self.pool(refused.pool), refused, read_at)

    def erase(self, customer_digest: str) -> None:
        for name in self.pools:
            erasure.erase(self.pool(name), customer_digest)

    def configure(self, settings: EngineSettings) -> None:
        """Take up new settings. Open conversations carry on under them."""
        if (fields := settings.engine_fields()) != self.settings.engine_fields():
            self.settings = settings
            self._changes.append(stored.entry(("settings",), fields))
            for name in self.pools:
                self._reconfigure(self.pool(name))

    def note_outage(self, outage: Outage) -> None:
        """No events could be taken for a while, so closes are put off."""
        self._shared.outages.add(outage)
        self._changes.append(stored.entry(("outages",), [it._asdict() for it in self._shared.outages]))

    def advance(self, progress: float) -> None:
        """Every input has been read up to the time `progress`."""
        deque(self.advancing(progress), 0)

    def advancing(self, progress: float) -> Iterator[None]:
        self._take_up_new_models()
        self.watermark = max(self.watermark, progress - self.settings.lateness_seconds)
        names, self._woken = set(self._woken), {}
        while self._due.earliest <= self.watermark and self._due:
            names.add(self._due.pop())
        for name in sorted(names):
            pool = self._unscored[name] = self._unsaved[name] = self.pools[name]
            yield from passing_time.advancing(pool, self.watermark)
            if passing_time.is_disused(pool):
                self._drop_pool(pool)
            else:
                self._due.set(name, passing_time.next_due(pool))

    def next_due(self) -> float:
        """No timer fires until the watermark has passed this time, unless an event comes."""
        self._take_up_new_models()
        for name, pool in self._woken.items():
            self._due.set(name, passing_time.next_due(pool))
        return self._due.earliest

    def letting_go(self, read_up_to: float, now: float) -> Iterator[None]:
        """While a backlog is read, retire the conversations that were closed before `read_up_to`.

        That time is only a guess at how far the inputs have been read, so it sends no signal.
        """
        for name in sorted(self._woken):
            yield from passing_time.letting_go(self.pool(name), read_up_to, now)

    def score(self, listed_per_change: float = math.inf) -> None:
        """Send a score for each agent that changed.

        `listed_per_change` bounds the conversations that scores list for each change, so that under a heavy
        load several changes share one score.
        """
        deque(self.scoring(listed_per_change), 0)

    def scoring(self, listed_per_change: float = math.inf) -> Iterator[None]:
        self._take_up_new_models()
        pools, self._unscored = self._unscored, {}
        for _, pool in sorted(pools.items()):
            for agent in pool.agents.take_unscored(listed_per_change):
                pool.outbox.score(agent)
                pool.conversations.cache.trim()
                yield

    def send_what_is_left(self, at: float) -> None:
        """For the end of a log: the scores that were shared, and each queue's last `fit` record."""
        self._unscored = self.pools.copy()
        self.score()
        for pool in self.pools.values():
            pool.residuals.send_news(at)

    def saving(self) -> Iterator[None]:
        """The work of `take_changes`. Score first, and change nothing between the two."""
        for pool in self._unsaved.values():
            for entry in stored.take_changes(pool):
                self._changes.append(entry)
                yield

    @property
    def unsaved_conversations(self) -> int:
        return sum(len(pool.conversations.unsaved) for pool in self._unsaved.values())

    def take_changes(self) -> list[stored.Change]:
        """The state that changed since the last call; None deletes a key. Score first.

        The watermark moves all the time, so it is left to the caller to store.
        """
        deque(self.saving(), 0)
        changes, self._changes, self._unsaved = self._changes, [], {}
        return changes

    def take_tally(self) -> Counter[str]:
        """Late events, duplicates and reopenings since the last call."""
        tally = self._shared.tally.copy()
        self._shared.tally.clear()
        return tally

    def pool_statuses(self) -> dict[str, dict[str, Any]]:
        return status.pool_statuses(self.pools.values(), self.watermark)

    def take_queue_news(self) -> bool:
        """Whether anybody has joined or left a queue since the last call. Ask before `take_changes`."""
        has_news = False
        for pool in self._unsaved.values():
            has_news |= pool.conversations.waiting.has_queue_changed
            pool.conversations.waiting.has_queue_changed = False
        return has_news

    def totals(self) -> dict[str, int]:
        """Counts over all pools, those that `pool_statuses` has no room for too."""
        pools = self.pools.values()
        return {
            "pools": len(pools),
            "conversations": sum(pool.conversations.open_count for pool in pools),
            "waiting": sum(len(pool.conversations.waiting) for pool in pools),
            "held_pools": sum(pool.silence.alarm or pool.clocks.alarm is not None for pool in pools),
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
        common, pools = stored.decode(state)
        if "settings" in common:
            settings = EngineSettings.from_stored(common["settings"])
        engine = cls(settings, emit, limit=limit)
        engine.watermark = watermark
        engine._shared.outages += [Outage(**it) for it in common.get("outages", ())]
        for name, parts in pools.items():
            engine._add_pool(name, {queue: parse_model(content) for queue, content in parts["model"].items()})
            stored.restore(engine.pool(name), parts)
        return engine

    def _add_pool(self, name: str, published: dict[str | None, Model]) -> Pool:
        self.pools[name] = Pool(name, RuleSelector(self.settings, name, published), self._shared)
        return self.pools[name]

    def _drop_pool(self, pool: Pool) -> None:
        self._changes += stored.take_last_changes(pool)
        del self.pools[pool.name], self._unscored[pool.name], self._unsaved[pool.name]
        self._due.cancel(pool.name)

    def _publish(self, update: ModelUpdate) -> None:
        pool, queue = self.pool(update.pool), update.queue
        pool.policies.publish(queue, None if update.model is None else parse_model(update.model))
        self._changes.append(stored.entry(("model", pool.name, queue), update.model))
        if queue is None:
            self._reconfigure(pool)
        else:
            self._adopt(pool, [queue])
            self._new_models[pool.name].add(queue)

    def _reconfigure(self, pool: Pool) -> None:
        pool.policies.configure(self.settings)
        pool.set_watermark(self.watermark)
        self._adopt(pool, list(pool.queue_stats.by_queue))
        pool.agents.touch_all()
        for conversation in pool.conversations.each():
            transitions.derive(pool, conversation, conversation.lifecycle)

    def _adopt(self, pool: Pool, queues: list[str | None]) -> None:
        for queue in queues:
            if pool.queue_stats.adopt(queue):
                pool.results.note_new_rule(self.watermark)

    def _take_up_new_models(self) -> None:
        """Left until it is needed, so that models for many queues cost one pass over the conversations."""
        while self._new_models:
            name, queues = self._new_models.popitem()
            for conversation in (pool := self.pools[name]).conversations.each():
                if conversation.queue in queues:
                    transitions.derive(pool, conversation, conversation.lifecycle)
