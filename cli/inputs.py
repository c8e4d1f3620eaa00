"""The arguments of every command that reads history."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

from ..engine.inputs.dates import DateOrder
from ..models.errors import EbbtideError
from ..offline.files.options import Repeats, TimeUnit
from ..offline.loading import load_log, selection_of
from ..offline.log import Log
from ..offline.selection import LEAD_IN_SECONDS, Selection, select
from .copying import read_topics
from .options import add_config, add_setting, settings_from, share
from .presets import add_preset, with_preset

_READING_FLAGS = ("preset", "column", "label", "date_order", "timezone", "time_unit", "encoding", "repeats")


def add_inputs(parser: argparse.ArgumentParser, *, kafka: bool = True, optional: bool = False) -> None:
    """With `kafka`, `--bootstrap` may stand for MESSAGES. With `optional`, ask `has_inputs` first."""
    parser.add_argument(
        "messages",
        type=Path,
        nargs="*",
        metavar="MESSAGES",
        help="CSV, JSON, Parquet or Excel files, a folder or a glob of them, or an archive"
        + " (optional)" * optional,
    )
    for flag, meaning in (
        ("--assignments", "assignments and closes"),
        ("--presence", "agents' status and capacity"),
    ):
        parser.add_argument(flag, type=Path, nargs="+", action="extend", metavar="FILE", help=meaning)
    parser.set_defaults(from_kafka=kafka)
    add_config(parser)
    group = parser.add_argument_group("which conversations")
    if kafka:
        add_setting(
            group, "--bootstrap", "bootstrap", metavar="HOST:PORT", help="read the topics, not a file"
        )
        add_setting(group, "--prefix", "prefix", metavar="P", help="of topic names (default: ebbtide.)")
        add_read_from(group)
    add_selection(group)
    group.add_argument(
        "--in-holdout",
        type=share,
        metavar="SHARE",
        help="only those that workers with this --holdout held out",
    )
    add_reading(parser)


def add_read_from(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--read-from",
        choices=["both", "journal", "inputs"],
        default="both",
        help="the journal, the input topics, or the journal and then what it lacks (default: both)",
    )


def add_selection(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--since", metavar="TIME", help="begun at this time or later: a date, or an age like 30d"
    )
    group.add_argument("--until", metavar="TIME", help="events before this time")
    group.add_argument("--pool", help="this pool")
    group.add_argument("--queue", help="this queue")


def add_reading(parser: argparse.ArgumentParser, *, skip_bad_rows: bool = True) -> None:
    group = parser.add_argument_group("how to read files")
    add_preset(group, topic=False)
    add = group.add_argument
    add("--column", action="append", metavar="OURS=THEIRS", help="such as conversation_id=ticket; repeatable")
    add("--label", action="append", metavar="THEIRS=OURS", help="such as visitor=customer; repeatable")
    add("--date-order", choices=get_args(DateOrder), help="of dates such as 05/09/2024")
    add("--timezone", metavar="NAME", help="of times with no offset (default: UTC)")
    add("--time-unit", choices=get_args(TimeUnit), help="of times that are numbers (default: by size)")
    add("--encoding", metavar="NAME", help="of text with no byte-order mark (default: detected)")
    add(
        "--repeats",
        choices=get_args(Repeats),
        default="auto",
        help="identical rows with no id (default: auto)",
    )
    if skip_bad_rows:
        add("--skip-bad-rows", action="store_true", help="go on without the rows that cannot be read")


def has_inputs(args: argparse.Namespace) -> bool:
    for files in (args.assignments, args.presence):
        if not args.messages and len(files or ()) > 1:  # as in `--assignments FILE MESSAGES`
            args.messages = [files.pop()]
    return bool(args.messages) or (args.from_kafka and "bootstrap" in settings_from(args).model_fields_set)


def log_from(args: argparse.Namespace, *, skip_bad_rows: bool = False) -> Log:
    """The log that the arguments name, with its notes printed. `skip_bad_rows` stands for the flag."""
    if not has_inputs(args):
        raise EbbtideError("name MESSAGES, a file or an archive" + ", or give --bootstrap" * args.from_kafka)
    if args.messages:
        log = load_log(
            args.messages,
            assignments=args.assignments,
            presence=args.presence,
            skip_bad_rows=skip_bad_rows or args.skip_bad_rows,
            since=args.since,
            until=args.until,
            pool=args.pool,
            queue=args.queue,
            in_holdout=args.in_holdout,
            **reading_options(args),
        )
        print_notes(log.notes)
        return log
    if args.assignments or args.presence:
        raise EbbtideError("--assignments and --presence go with a file of MESSAGES, not with the topics")
    selection = selection_from(args)
    log = read_topics(
        with_preset(settings_from(args), args), selection.since - LEAD_IN_SECONDS, args.read_from
    )
    print_notes(log.notes)
    chosen = select(log, selection)
    print_notes(chosen.notes[len(log.notes) :])
    return chosen


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `reading_of`, from the flags and the settings."""
    settings = settings_from(args)
    from_settings = {name: getattr(settings, name) for name in ("sources", "cues", "max_clock_skew_seconds")}
    return from_settings | {name: getattr(args, name) for name in _READING_FLAGS}


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def selection_from(args: argparse.Namespace) -> Selection:
    timezone, in_holdout = (getattr(args, it, None) for it in ("timezone", "in_holdout"))
    return selection_of(args.since, args.until, args.pool, args.queue, timezone, in_holdout)
