"""`ebbtide erase`."""

import argparse
import math
from pathlib import Path

from ...engine.erasure import digest_of
from ...models.errors import EbbtideError
from ...offline.archive.manifest import is_archive
from ...offline.archive.writer import writing
from ...offline.display.words import counted
from ..kept import add_backend, kept_records
from ..loop import run_async
from ..options import settings_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--customer", required=True, metavar="ID", help="as the events' customer_id has it")
    parser.add_argument(
        "--archive",
        type=Path,
        action="append",
        default=[],
        metavar="DIR",
        help="erase from this archive too; it may be repeated",
    )
    add_backend(parser)


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args)
    if not args.customer:
        raise EbbtideError("--customer is empty")
    if absent := [folder for folder in args.archive if not is_archive(folder)]:
        raise EbbtideError(f"{absent[0]} is not an archive; nothing was erased")
    if args.archive and args.data_dir is None and "bootstrap" not in settings.model_fields_set:
        print("No --data-dir or --bootstrap was given, so the live state is left as it is.")
    else:
        print(run_async(kept_records(args, settings).erase(args.customer)))
    for folder in args.archive:
        with writing(folder) as writer:
            count = writer.erase({digest_of(args.customer): math.inf})
        print(f"Erased {counted(count, 'conversation')} from {folder}.")
