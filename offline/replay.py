"""Drives the live engine over a log, as if each event had come on time, so lateness plays no part."""

import math
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import orjson
from tqdm import tqdm

from ..engine.engine import Engine
from ..engine.mode import Mode
from ..engine.outputs import Output, Topic
from ..engine.section import DAY
from ..engine.settings import EngineSettings
from ..models.errors import EbbtideError
from .log import Log, events_of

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
    release = "on_signal" if releases_at_signal_unasked(log, settings) else settings.release
    topics, count = _topics(only), sum(map(len, log.tables))
    listed_per_change = math.inf if all_scores else min(_LISTED_PER_EVENT, _LISTED_IN_ALL / max(count, 1))
    is_scored, outputs = "scores" in topics, list[Output]()
    # So that the guard sees a silence grow, and scores show every state on the way.
    stops_at_timers = silence_guard or (is_scored and listed_per_change > 1)

    def emit(output: Output) -> None:
        if output.topic in topics:
            outputs.append(output)

    def advance(to: float) -> None:
        while stops_at_timers and engine.watermark < to and (due := engine.next_due()) < to:
            engine.advance(math.nextafter(max(due, engine.watermark), math.inf))
            if is_scored:
                engine.score(listed_per_change)
        engine.advance(to)

    mode = Mode(is_live=False, is_guarded=silence_guard, makes_residuals="residuals" in topics)
    engine = Engine(settings.model_copy(update={"release": release, "lateness_seconds": 0}), emit, mode=mode)
    now = 0.0
    for event in tqdm(events_of(log), "replay", count, leave=False, unit=" events", delay=2, disable=None):
        advance(now := event.timestamp)
        engine.apply(event)
        if is_scored:
            engine.score(listed_per_change)
        if outputs:
            yield from outputs
            outputs.clear()
    # Only scores could show that finished conversations are dropped, so the rest need not wait for that.
    run_on = math.inf if is_scored else DAY
    while engine.watermark < math.inf and (is_scored or engine.totals()["conversations"]):
        advance(now + run_on)
        run_on *= 2
    if is_scored or mode.makes_residuals:
        engine.send_what_is_left(now)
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
