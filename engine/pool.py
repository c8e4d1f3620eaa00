"""A pool of agents and their conversations. It has no I/O and no clock: time comes in through `advancing`.

- An event takes effect at once, in any order. `transitions` says what it does to its conversation.
- A timer fires only when the watermark is strictly past it, and timers fire in time order.
- While the pool is too silent to be believed, its timers stand still.
- Finished conversations, agents who have left and unused statistics are dropped in the end.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from functools import partial

from ..models.model import Model
from . import tasks
from .closure.rule_selection import RuleSelector
from .events import Assignment, Message, Presence
from .monitoring.feed_guard import expected_replies
from .outputs import Emit
from .plain_turns import take_plain_turn
from .settings import EngineSettings
from .state.agent import Agent
from .state.cache import UnpackedLimit
from .transitions import Transitions

REPORT_EVERY_SECONDS = 10.0
MOST_PROMPT_POINTS = 10_000
"""While more conversations than this have points to send, they wait for `Engine.sending_points`.

In a burst, each conversation then gets one record for several messages, and is stored once for them.
"""


class Pool(Transitions):
    def __init__(
        self,
        name: str,
        settings: EngineSettings,
        published: dict[str | None, Model],
        emit: Emit,
        live: bool,
        *,
        guarded: bool | None = None,
        tally: Counter[str] | None = None,
        limit: UnpackedLimit | None = None,
    ) -> None:
        """`live` is False in a replay, which unless `guarded` holds no signal and marks no backfill."""
        policies = RuleSelector(settings, name, published)
        super().__init__(name, policies, emit, live, tally, limit)
        self.name = name
        self.published = published
        self.clock_changed = False
        """Whether the silence guard, or one of the next two times, has changed since it was stored."""
        self.newest_event_at = -math.inf
        self.watched_since = math.inf
        """The first watermark that a worker gave it."""
        self._guarded = live if guarded is None else guarded
        self._forget_after = settings.keep_agents_seconds
        self._queues_with_new_models: set[str] = set()

    def configure(self, settings: EngineSettings) -> None:
        """Take up new settings. Open conversations carry on under them."""
        self.settings, policies = settings, RuleSelector(settings, self.name, self.published)
        self._forget_after = settings.keep_agents_seconds
        self.deadlines.policies = self.queue_stats.policies = self.returns.policies = policies
        for queue in list(self.queue_stats.by_queue):
            self.queue_stats.adopt(queue)
        self.set_watermark(self.watermark)
        for agent_id, agent in sorted(self.agents.by_id.items()):
            agent.unlisted = None
            if agent.version:
                self.agents.touch(agent_id)
        for conversation in self.each_conversation():
            self.reconsider(conversation)

    def publish(self, queue: str | None, model: Model | None) -> None:
        """Use a model for a queue, or with no queue for the pool. None withdraws it."""
        if model is None:
            self.published.pop(queue, None)
        else:
            self.published[queue] = model
        if queue is None:
            self.configure(self.settings)
        else:
            self.deadlines.policies.rebuild(queue)
            self.queue_stats.adopt(queue)
            self._queues_with_new_models.add(queue)

    def apply(self, event: Message | Assignment | Presence) -> None:
        if isinstance(event, Message):
            self.hear(event.timestamp)
            if take_plain_turn(self, event):
                return
            self.take_message(event)
        else:
            if event.timestamp > self.newest_event_at:
                self.newest_event_at, self.clock_changed = event.timestamp, True
            if isinstance(event, Assignment):
                self.take_assignment(event)
            else:
                self.agents.note_presence(event)
        if self.live:
            self.cache.trim()

    def hear(self, time: float) -> None:
        """Note that there was a message, whatever becomes of it."""
        self.clock_changed = True
        if time > self.newest_event_at:
            self.newest_event_at = time
        if self.silence.hear(time):
            self.restart_waits_after_outage(time)

    def set_watermark(self, watermark: float) -> None:
        self.watermark = watermark
        if self._guarded:
            self.outbox.backfill_before = watermark - self.settings.backfill_after_seconds

    def advance(self, watermark: float) -> None:
        """`advancing` for a replay, which comes here for every event and seldom has anything due.

        Dropping a finished conversation can move the deadlines of others. So it is done in time order among
        the timers, and the signals do not depend on the size of the steps.
        """
        if self._guarded:
            deque(self.advancing(watermark), 0)
            return
        if (
            self._tidying_due < watermark
            or self.watermark + self.settings.retain_finished_seconds < watermark
        ):
            while self.schedule.earliest < math.inf and (step := self._after_next_eviction) < watermark:
                deque(self.advancing(step), 0)
            deque(self.advancing(watermark), 0)
        self.watermark = watermark
        if self.schedule.earliest < watermark:
            deque(self._run_tasks_before(watermark), 0)

    def advancing(self, watermark: float) -> Iterator[None]:
        """Fire what is due before `watermark`, the time up to which every event is taken to be in.

        It pauses after each task. Change nothing else until it has ended.
        """
        self.set_watermark(max(watermark, self.watermark))
        self._review_queues_with_new_models()
        if self._prompt_points_due < self.watermark:
            yield from (None for _ in tasks.sending_points(self))
        if self._guarded:
            if not self.silence.alarm:
                yield from self._fire_before(min(self.watermark, self.silence.newest_at))
            self._watch_silence()
        if not self.silence.alarm:
            yield from self._fire_before(self.watermark)
        if self.live:
            self.agents.forget_periods(self.dropped.clear())
            if self.watched_since == math.inf and self.watermark > -math.inf:
                self.watched_since, self.clock_changed = self.watermark, True
            self.report(self.watermark, self.watermark - REPORT_EVERY_SECONDS)
            self.queue_stats.drop_unused_since(self.watermark - self._forget_after)
        self._forget_agents()

    def next_due(self) -> float:
        """Until this time `advancing` has nothing to do, unless an event comes."""
        if self._queues_with_new_models:
            return -math.inf
        due = math.inf if self.silence.alarm else min(self.schedule.earliest, self._tidying_due)
        if self._guarded:
            due = min(due, self.silence.next_check(self.watermark, self.settings, self.open_count))
        if self.live:
            stats, quiet_at = self.queue_stats, self._quiet_at
            due = min(
                due,
                self._prompt_points_due,
                stats.with_news.earliest + REPORT_EVERY_SECONDS,
                stats.without_news.earliest + self._forget_after,
                quiet_at if quiet_at >= self.watermark else math.inf,
            )
        return due

    @property
    def leaves_points(self) -> bool:
        """Whether so many conversations have points to send that `advancing` sends none."""
        return len(self.unsent_points) > MOST_PROMPT_POINTS

    def is_gathering_points(self, watermark: float) -> bool:
        """Whether many conversations have points to send, of which some are final and some not yet."""
        return self.leaves_points and self.unsent_points.earliest < watermark <= self.silence.newest_at

    @property
    def is_disused(self) -> bool:
        """Whether it has had no event for so long that nothing is left of it."""
        held = self.conversations or self.agents.by_id or self.queue_stats.by_queue or self.published
        return not held and self._quiet_at < self.watermark

    def score(self, listed_per_change: float = math.inf) -> None:
        """Send each score that is out of date, unless its agent holds too many conversations.

        `listed_per_change` bounds the conversations that scores list for each change, so that under a heavy
        load several changes share one score.
        """
        for _ in self.scoring(listed_per_change):
            pass

    def scoring(self, listed_per_change: float = math.inf) -> Iterator[Agent]:
        self._review_queues_with_new_models()
        for agent in self.agents.take_unscored(listed_per_change):
            self.outbox.score(agent)
            self.cache.trim()
            yield agent

    def report(self, at: float, not_since: float = math.inf) -> None:
        """Send a `fit` record for each queue that has news."""
        for queue in self.queue_stats.take_with_news(not_since):
            self.report_queue(queue, at)

    @property
    def _quiet_at(self) -> float:
        """When the whole pool is given up. Events that were old when they came count from their arrival."""
        return max(self.newest_event_at, self.watched_since) + self._forget_after

    @property
    def _prompt_points_due(self) -> float:
        return math.inf if self.leaves_points else self.unsent_points.earliest

    @property
    def _tidying_due(self) -> float:
        """When a finished conversation or an agent is next to be dropped."""
        due = self.retired.earliest + self.settings.retain_finished_seconds
        forgetting = self.agents.last_events.earliest + self._forget_after
        return forgetting if forgetting < self.newest_event_at and forgetting < due else due

    @property
    def _after_next_eviction(self) -> float:
        """No later than just after it, even if that conversation is yet to finish."""
        retired_at = min(self.retired.earliest, max(self.schedule.earliest, self.watermark))
        due = retired_at + self.settings.retain_finished_seconds
        return math.nextafter(max(due, self.watermark), math.inf)

    def _fire_before(self, limit: float) -> Iterator[None]:
        yield from self._run_tasks_before(limit)
        yield from self._evict(self.watermark)

    def _run_tasks_before(self, limit: float) -> Iterator[None]:
        for conversation, at, task in self.schedule.due_before(limit):
            tasks.run(self, conversation, at, task, limit)
            yield
            if task == "retire" and not self.live and len(self.retired) > self.settings.retain_finished_count:
                yield from self._evict(at)

    def _evict(self, now: float) -> Iterator[None]:
        for conversation in tasks.evict(self, now):
            self.agents.forget(conversation)
            yield

    def _forget_agents(self) -> None:
        """Time counts only while the pool has events, so that the end of a log sends nobody offline."""
        is_quiet = self._quiet_at < self.watermark
        now = self.watermark if is_quiet else min(self.watermark, self.newest_event_at)
        for agent in self.agents.drop_those_gone_before(now - self._forget_after):
            if agent.version:
                self.outbox.last_score(
                    agent, max(agent.last_event_at + self._forget_after, agent.version / 1000)
                )

    def _review_queues_with_new_models(self) -> None:
        """Left until it is needed, so that models for many queues cost one pass over the conversations."""
        if self._queues_with_new_models:
            queues, self._queues_with_new_models = self._queues_with_new_models, set()
            for conversation in self.each_conversation():
                if conversation.queue in queues:
                    self.reconsider(conversation)

    def _watch_silence(self) -> None:
        was_on = self.silence.alarm
        expected = partial(expected_replies, self.each_conversation(), self.deadlines)
        self.clock_changed |= self.silence.check(self.watermark, self.settings, self.open_count, expected)
        if self.silence.alarm != was_on:
            for queue in sorted(self.queue_stats.by_queue, key=lambda queue: queue or "") or [None]:
                self.report_queue(queue, self.watermark)
