"""Copies a platform's history to an archive, for `import` and `init`."""

import argparse
import sys
from contextlib import aclosing
from pathlib import Path

from tqdm import tqdm

from ..connectors.adapters import platform_of
from ..connectors.client import PlatformError
from ..connectors.history import past_chats
from ..connectors.platform import Platform
from ..models.errors import EbbtideError
from ..offline.archive.writer import ArchiveWriter, writing
from ..offline.loading import selection_of
from ..offline.log import log_of
from ..runtime.settings import RuntimeSettings
from ..runtime.tools.history import IMPORTED
from .loop import run_async

_OVERLAP_SECONDS = 60.0
_LINE_SECONDS = 10.0


def add_since(parser: argparse.ArgumentParser) -> None:
    meaning = "chats that changed since this date, or within an age like 30d (default: 90d)"
    parser.add_argument("--since", default="90d", metavar="TIME", help=meaning)


def import_history(settings: RuntimeSettings, since: str, folder: Path) -> None:
    """It carries on from where an earlier run ended."""
    start, platform = selection_of(since, None, None, None, None).since, platform_of(settings.connector)
    with writing(folder) as writer:
        try:
            chats = run_async(_copy(settings, platform, max(start, 0.0), writer))
        except PlatformError as error:
            raise EbbtideError(f"{error}. Run it again to carry on") from None
    counts = ", ".join(f"{count:,} {kind}" for kind, count in writer.written.items())
    print(f"Read {chats:,} chats, and added {counts or 'nothing'} to {folder}.", flush=True)
    for line in writer.manifest.losses:
        print(f"warning: {line}", file=sys.stderr)


async def _copy(settings: RuntimeSettings, platform: Platform, since: float, writer: ArchiveWriter) -> int:
    account, cursor = settings.connector.account_name, writer.manifest.cursor
    earlier = cursor.get(IMPORTED, {"account": account, "since": since, "until": since})
    if earlier["account"] != account or (cursor and IMPORTED not in cursor):
        raise EbbtideError(f"that archive was not imported from {account}; name a new folder")
    is_covered = earlier["since"] <= since <= earlier["until"]
    start = max(earlier["until"] - _OVERLAP_SECONDS, since) if is_covered else since
    covered = {"account": account, "since": earlier["since"] if is_covered else since}
    # A log file gets a line now and then, in place of a bar.
    gap = 0.1 if sys.stderr.isatty() else _LINE_SECONDS
    with tqdm(desc=f"reading {platform.name}", unit=" chats", leave=False, mininterval=gap) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        async with aclosing(platform.client):
            async for events, until, unread in past_chats(settings, platform, start, show):
                is_last = bar.n == (bar.total or 0)
                writer.commit(log_of(events), {IMPORTED: covered | {"until": until}}, unread, is_last)
        return int(bar.n)
