"""Moves a pool through time. The generators pause between steps: change nothing else until they have ended.

- A timer fires only when the watermark is strictly past it, and timers fire in time order.
- While the pool is too silent to be believed, its timers stand still.
- Finished conversations, agents who have left and unused statistics are dropped in the end.
"""

import math
from collections.abc import Iterator
from functools import partial

from . import tasks
from .monitoring.feed_guard import expected_replies
from .pool import Pool

REPORT_EVERY_SECONDS = 10.0


def advancing(pool: Pool, watermark: float) -> Iterator[None]:
    """Fire what is due before `watermark`."""
    pool.set_watermark(watermark)
    if pool.residuals.unsent.earliest < watermark:
        yield from _sending_points(pool)
    if pool.mode.is_guarded:
        if not pool.silence.alarm:
            yield from _firing_before(pool, min(watermark, pool.silence.newest_at))
        _watch_silence(pool)
    if not pool.silence.alarm:
        yield from _firing_before(pool, watermark)
    if pool.mode.is_live:
        _report_and_tidy(pool)
    if pool.agents.last_events.earliest + pool.policies.settings.keep_agents_seconds < watermark:
        _forget_agents(pool)


def next_due(pool: Pool) -> float:
    """Until this time `advancing` has nothing to do, unless an event comes."""
    settings, clock, due = pool.policies.settings, pool.clock, math.inf
    keep_seconds = settings.keep_agents_seconds
    if not pool.silence.alarm:
        due = min(pool.schedule.earliest, pool.conversations.next_eviction(settings))
        if (forgetting := pool.agents.last_events.earliest + keep_seconds) < clock.newest_event_at:
            due = min(due, forgetting)
    if pool.mode.is_guarded:
        due = min(due, pool.silence.next_check(clock.watermark, settings, pool.conversations.open_count))
    if pool.mode.is_live:
        stats, quiet_at = pool.queue_stats, _quiet_at(pool)
        due = min(
            due,
            pool.residuals.unsent.earliest,
            pool.clocks.alarm_until if pool.clocks.alarm else math.inf,
            -math.inf if clock.awaited else math.inf,
            stats.with_news.earliest + REPORT_EVERY_SECONDS,
            stats.without_news.earliest + keep_seconds,
            quiet_at if quiet_at >= clock.watermark else math.inf,
        )
    return due


def is_disused(pool: Pool) -> bool:
    """Whether it has had no event for so long that nothing is left of it."""
    held = pool.conversations or pool.agents.by_id or pool.queue_stats.by_queue or pool.policies.published
    return not held and _quiet_at(pool) < pool.clock.watermark


def letting_go(pool: Pool, read_up_to: float, now: float) -> Iterator[None]:
    """Retire what was closed before a time, ahead of the watermark, so that a backlog cannot pile up."""
    conversations = pool.conversations
    while timer := conversations.closed.pop_before(read_up_to):
        closed_at, conversation_id = timer
        conversation = conversations[conversation_id]
        conversations.unsaved[conversation_id] = None
        pool.residuals.send_last_points(conversation)
        tasks.retire(pool, conversation, closed_at, now)
        pool.schedule.cancel(conversation)
        conversations.cache.trim()
        yield
    while conversations.keeps_too_many(pool.policies.settings):
        if (conversation := tasks.evict_oldest(pool)).lifecycle.phase == "closed":
            conversations.dropped.add(conversation)
        else:
            pool.agents.forget(conversation)
        yield


def _firing_before(pool: Pool, limit: float) -> Iterator[None]:
    """Dropping a conversation can move the deadlines of others, so it takes its turn among the timers."""
    while True:
        eviction_at = pool.conversations.next_eviction(pool.policies.settings)
        if due := pool.schedule.take_before(min(limit, math.nextafter(eviction_at, math.inf))):
            tasks.run(pool, *due, limit)
        elif eviction_at < limit:
            pool.agents.forget(tasks.evict_oldest(pool))
        else:
            return
        pool.conversations.cache.trim()
        yield


def _sending_points(pool: Pool) -> Iterator[None]:
    """Those of the messages that the watermark has passed."""
    watermark = pool.clock.watermark
    while timer := pool.residuals.unsent.pop_before(watermark):
        _, conversation_id = timer
        conversation = pool.conversations[conversation_id]
        end = conversation.transcript.count_before(watermark)
        if conversation.reported < end and conversation.held_until < watermark:
            pool.conversations.unsaved[conversation_id] = None
            pool.residuals.send_points(conversation, end)
        pool.residuals.note_messages(conversation)
        pool.conversations.cache.trim()
        yield


def _watch_silence(pool: Pool) -> None:
    was_on, watermark, conversations = pool.silence.alarm, pool.clock.watermark, pool.conversations
    expected = partial(expected_replies, conversations.each(), pool.deadlines)
    if pool.silence.check(watermark, pool.policies.settings, conversations.open_count, expected):
        pool.clock.is_unsaved = True
    if pool.silence.alarm != was_on:
        pool.residuals.send_alarms(watermark)


def _report_and_tidy(pool: Pool) -> None:
    clock, progress = pool.clock, pool.clock.watermark + pool.policies.settings.lateness_seconds
    pool.agents.forget_periods(pool.conversations.dropped.clear())
    if clock.watched_since == math.inf and clock.watermark > -math.inf:
        clock.watched_since, clock.is_unsaved = clock.watermark, True
    if pool.clocks.alarm and pool.clocks.alarm_until < clock.watermark:
        pool.clocks.alarm, clock.is_unsaved = None, True
        pool.residuals.send_alarms(clock.watermark)
    if clock.awaited and (passed := [name for name, it in clock.awaited.items() if it[0] < progress]):
        clock.is_unsaved = True
        for name in passed:
            del clock.awaited[name]
    pool.residuals.send_news(clock.watermark, clock.watermark - REPORT_EVERY_SECONDS)
    kept_from = clock.watermark - pool.policies.settings.keep_agents_seconds
    pool.queue_stats.drop_unused_since(kept_from)
    pool.results.forget_before(kept_from)


def _forget_agents(pool: Pool) -> None:
    """Time counts only while the pool has events, so that the end of a log sends nobody offline."""
    clock, keep_seconds = pool.clock, pool.policies.settings.keep_agents_seconds
    now = (
        clock.watermark if _quiet_at(pool) < clock.watermark else min(clock.watermark, clock.newest_event_at)
    )
    for agent in pool.agents.drop_those_gone_before(now - keep_seconds):
        if agent.version:
            pool.outbox.last_score(agent, max(agent.last_event_at + keep_seconds, agent.version / 1000))


def _quiet_at(pool: Pool) -> float:
    """When the whole pool is given up. Events that were old when they came count from their arrival."""
    clock = pool.clock
    return max(clock.newest_event_at, clock.watched_since) + pool.policies.settings.keep_agents_seconds
