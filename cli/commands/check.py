"""`ebbtide check`."""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ...engine.events import EVENT_TYPES, KIND_OF
from ...engine.inputs.decoding import record_of
from ...engine.inputs.mapping import Source, preset_sources
from ...engine.outputs import to_json
from ...models.errors import EbbtideError
from ...offline.files.opening import copy_of, rereadable
from ...offline.loading import reading_of
from ...offline.log import SCHEMAS
from ...offline.paths import paths_in
from ...streams.settings import Settings
from ..check import samples
from ..check.files import Sample, of_files
from ..check.sample_check import SampleCheck
from ..inputs import add_reading, reading_options
from ..options import add_kafka, settings_from
from ..presets import with_preset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="records, an export, or - for standard input (default: the input topics, if a broker is named)",
    )
    add("--json", action="store_true", help="print each event read as a JSON line, and the rest as errors")
    add(
        "--topic",
        "--kind",
        metavar="T",
        help="the topic that the records are from, or a kind such as messages",
    )
    add("--limit", type=int, default=20, metavar="N", help="records to show of each outcome (default: 20)")
    add("--last", type=int, default=100, metavar="N", help="records to read of each partition (default: 100)")
    add_kafka(parser)
    add_reading(parser, skip_bad_rows=False)


def run(args: argparse.Namespace) -> int:
    settings, notes, counts = settings_from(args), list[str](), Counter[str]()
    live = not args.files and "bootstrap" in settings.model_fields_set
    report = sys.stderr if args.json else sys.stdout
    for place, finding in (_from_topics if live else _from_files)(args, settings, notes):
        counts[finding.outcome] += 1
        if args.json and (event := finding.event) is not None:
            print(to_json({"kind": KIND_OF[type(event)]} | record_of(event)).decode())
        elif place and counts[finding.outcome] <= args.limit:
            print(f"{place}: {finding}", file=report)
    for note in notes:
        print(f"note: {note}", file=report)
    print(
        f"{counts['read']} read, {counts['passed over']} passed over, {counts['refused']} refused",
        file=report,
    )
    return 1 if counts["refused"] or not counts["read"] else 0


def _check_of(sources: Sequence[Source], settings: Settings) -> SampleCheck:
    return SampleCheck(sources, settings.cues, time.time() + settings.max_clock_skew_seconds)


def _from_topics(args: argparse.Namespace, settings: Settings, notes: list[str]) -> samples.Findings:
    if args.last < 1:
        raise EbbtideError("--last must be at least 1")
    if args.preset:
        args.topic = settings.topic(args.topic) if args.topic in EVENT_TYPES else args.topic
        settings = with_preset(settings, args)
    inputs = settings.inputs()
    wanted = [_topic(args.topic, settings)] if args.topic else list(inputs)
    checks = {topic: _check_of(inputs[topic], settings) for topic in wanted}
    yield from samples.of_topics(settings, checks, args.last, notes)
    notes += [note for check in checks.values() for note in check.notes()]


def _from_files(args: argparse.Namespace, settings: Settings, notes: list[str]) -> samples.Findings:
    if not args.files and sys.stdin.isatty():
        raise EbbtideError("give a file of records, pipe them in, or name a broker with --bootstrap")
    sources, options = _sources_of_file(args, settings), reading_options(args)
    options.update(sources=sources, preset=None)
    reading = reading_of(**options)
    # The flags extend these sources; after them come one for each other kind, which a worker would not use.
    check = _check_of(reading.sources[: len(sources) or bool(args.column or args.label)], settings)
    kind = next(it.kind for it in reading.sources if it.kind in SCHEMAS) if args.topic else "messages"
    with _opened(named := paths_in(args.files or "-")) as paths:
        if sample := Sample.of(paths, settings, reading, check):
            _require_one_topic(args, settings)
        yield from of_files(
            {kind: paths}, reading, sample, notes, mapped=bool(sources), only_sample=bool(args.topic)
        )
    if paths != named:  # a copy's name means nothing to the user
        notes[:] = [note.removeprefix(f"{paths[0]}: ") for note in notes]


@contextmanager
def _opened(paths: list[Path]) -> Iterator[list[Path]]:
    """A pipe is read twice."""
    if len(paths) > 1:
        yield paths
        return
    with copy_of(sys.stdin.buffer) if paths == [Path("-")] else rereadable(paths[0]) as path:
        yield [path]


def _sources_of_file(args: argparse.Namespace, settings: Settings) -> list[Source]:
    if args.preset:
        return preset_sources(args.preset, settings.sources)
    return settings.inputs()[_topic(args.topic, settings)] if args.topic else settings.sources


def _require_one_topic(args: argparse.Namespace, settings: Settings) -> None:
    topics = list(dict.fromkeys(source.topic_name(settings.prefix) for source in settings.sources))
    filters_tell_kinds = all(source.where and not source.topic for source in settings.sources)
    if len(topics) > 1 and not (filters_tell_kinds or args.topic or args.preset):
        raise EbbtideError(f"say with --topic which one the records are from: {', '.join(topics)}")


def _topic(name: str, settings: Settings) -> str:
    if name in settings.inputs():
        return name
    if name in EVENT_TYPES:
        return settings.topic(name)
    raise EbbtideError(f"{name} is not an input topic; those are {', '.join(settings.inputs())}")
