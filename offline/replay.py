"""Drives the live engine over a log, as if each event had come on time, so lateness plays no part."""

import math
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import orjson
from tqdm import tqdm

from ..engine.outputs import Output, Topic
from ..engine.pool import Pool
from ..engine.settings import EngineSettings
from ..models.errors import EbbtideError
from .log import Log, events_of
from .look_ahead import can_look_ahead, looking_ahead

TOPICS: tuple[str, ...] = get_args(Topic)

_LISTED_IN_ALL = 500_000
_LISTED_PER_EVENT = 20
_BUFFER_BYTES = 1 << 20
_WRITTEN_IF_ANY = ("shadow-closures", "dead-letters")


def releases_at_signal_unasked(log: Log, settings: EngineSettings) -> bool:
    """With no closes to go by, load would pile up for a day. A worker cannot know that none will come."""
    return not len(log.assignments) and "release" not in settings.model_fields_set


def replay(
    log: Log,
    settings: EngineSettings,
    *,
    all_scores: bool = False,
    silence_guard: bool = False,
    only: Collection[str] | None = None,
) -> Iterator[Output]:
    """The outputs of every topic, or of those in `only`, with the clock run on until nothing is due.

    A score lists its agent's conversations, so in a long log, or under a heavy load, several changes share
    one score unless `all_scores` is set.
    """
    if releases_at_signal_unasked(log, settings):
        settings = settings.model_copy(update={"release": "on_signal"})
    topics, count = _topics(only), sum(map(len, log.tables))
    listed_per_change = math.inf if all_scores else min(_LISTED_PER_EVENT, _LISTED_IN_ALL / max(count, 1))
    is_scored = "scores" in topics
    needs_only_signals = not (is_scored or "residuals" in topics or silence_guard)
    stops_at_timers = silence_guard or (listed_per_change > 1 and not needs_only_signals)
    pools: dict[str, Pool] = {}
    outputs: list[Output] = []

    def emit(output: Output) -> None:
        if output.topic in topics:
            outputs.append(output)

    def stop_at_timers(pool: Pool, watermark: float) -> None:
        """So that the guard sees a silence grow, and scores show every state on the way."""
        while (due := pool.next_due()) < watermark:
            pool.advance(min(math.nextafter(max(due, pool.watermark), math.inf), watermark))
            if is_scored:
                pool.score(listed_per_change)
            if pool.watermark == watermark:
                return

    now = 0.0
    progress = tqdm(events_of(log), "replay", count, leave=False, unit=" events", delay=2, disable=None)
    events = iter(progress.iterable if progress.disable else progress)
    if needs_only_signals and can_look_ahead(settings):
        events = looking_ahead(events, log, settings, pools)
    for event in events:
        if (pool := pools.get(event.pool)) is None:
            pool = pools[event.pool] = Pool(event.pool, settings, {}, emit, False, guarded=silence_guard)
            pool.makes_residuals = "residuals" in topics
        now = event.timestamp
        if stops_at_timers:
            stop_at_timers(pool, now)
        pool.advance(now)
        pool.apply(event)
        if is_scored:
            pool.score(listed_per_change)
        if outputs:
            yield from outputs
            outputs.clear()
    for pool in pools.values():
        if stops_at_timers:
            stop_at_timers(pool, math.inf)
        if needs_only_signals:  # so the finished conversations need not be dropped one by one
            while (due := pool.schedule.earliest) < math.inf:
                pool.advance(math.nextafter(max(due, pool.watermark), math.inf))
            continue
        pool.advance(math.inf)
        pool.score()
        pool.report(now)
    yield from outputs


def write_replay(
    log: Log,
    settings: EngineSettings,
    folder: Path,
    *,
    all_scores: bool = False,
    silence_guard: bool = False,
    only: Collection[str] | None = None,
) -> Counter[str]:
    """Write a JSON Lines file per topic. Returns the count of each topic's records and each signal kind."""
    topics = _topics(only)
    folder.mkdir(parents=True, exist_ok=True)
    counts: Counter[str] = Counter()
    options = orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY
    with ExitStack() as stack:
        files = {
            topic: stack.enter_context((folder / f"{topic}.jsonl").open("wb", _BUFFER_BYTES))
            for topic in (*topics, "dead-letters")
        }
        for row in log.refused:
            files["dead-letters"].write(orjson.dumps(row._asdict(), option=options))
            counts["dead-letters"] += 1
        outputs = replay(log, settings, all_scores=all_scores, silence_guard=silence_guard, only=only)
        for topic, _, record in outputs:
            files[topic].write(orjson.dumps(record, option=options))
            counts[topic] += 1
            if topic == "closures":
                counts[record["kind"]] += 1
    for name in files.keys() & _WRITTEN_IF_ANY:
        if not counts[name]:
            (folder / f"{name}.jsonl").unlink()
    return counts


def _topics(only: Collection[str] | None) -> set[str]:
    """`closures` brings `shadow-closures` with it, so that no signal is left out in shadow mode."""
    topics = set(TOPICS if only is None else only)
    if unknown := topics.difference(TOPICS):
        raise EbbtideError(f"there is no output {min(unknown)!r}; choose from {', '.join(TOPICS)}")
    return topics | {"shadow-closures"} if "closures" in topics else topics
