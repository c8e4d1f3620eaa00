"""The choice between Kafka and the folder of `ebbtide run`, for commands that work on either."""

import argparse
from pathlib import Path

from ..local.kept_records import LocalRecords
from ..models.errors import EbbtideError
from ..runtime.backend import KeptRecords
from ..streams.settings import Settings
from .options import add_kafka, is_given


def add_backend(parser: argparse.ArgumentParser) -> None:
    add_kafka(parser)
    parser.add_argument(
        "--data-dir", type=Path, metavar="DIR", help="that of `ebbtide run`, in place of Kafka"
    )


def kept_records(args: argparse.Namespace, settings: Settings) -> KeptRecords:
    if args.data_dir is None:
        from ..streams.tools.kept_records import KafkaRecords  # a folder needs no Kafka client

        return KafkaRecords(settings)
    if is_given(args, "bootstrap"):
        raise EbbtideError("give --data-dir or --bootstrap, not both")
    return LocalRecords(args.data_dir)
