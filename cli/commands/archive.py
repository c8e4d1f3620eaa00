"""`ebbtide archive`."""

import argparse
import sys
from pathlib import Path

from ...offline.archive.writer import writing
from ...offline.log import log_of
from ...runtime.backend import KeptRecords
from ...runtime.tools.history import Cursor, HistorySource, ReadFrom
from ..copying import copy
from ..inputs import add_read_from
from ..kept import add_backend, kept_records
from ..options import settings_from
from ..presets import add_preset, with_preset

RECORDS_LOST = 4
"""The exit code of a run that finished, but found that records had been removed before it came."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the archive to make or add to"
    )
    add_backend(parser)
    add_read_from(parser)
    add_preset(parser)


def run(args: argparse.Namespace) -> int:
    settings = with_preset(settings_from(args), args)
    return RECORDS_LOST if archive(kept_records(args, settings), args.out, args.read_from).losses else 0


def archive(kept: KeptRecords, folder: Path, read_from: ReadFrom) -> HistorySource:
    """Bring the archive up to date, and say how that went."""
    with writing(folder) as writer:
        reader = kept.history(Cursor.load(writer.manifest.cursor), read_from)
        copy(reader, lambda log, last: writer.commit(log, reader.cursor.dump(), reader.losses, complete=last))
        if erasures := reader.cursor.erasures:
            writer.erase(erasures)
            erasures.clear()
            writer.commit(log_of([]), reader.cursor.dump(), [], complete=True)
    counts = ", ".join(f"{count:,} {kind}" for kind, count in writer.written.items())
    print(f"Added to {folder}: {counts}." if counts else f"{folder} is up to date.", flush=True)
    for kind, lines in (("note", reader.notes), ("warning", reader.losses)):
        for line in lines:
            print(f"{kind}: {line}", file=sys.stderr)
    return reader
