"""Runs `ebbtide` with traps on either side of SQLite's commits, so that the product needs no switches."""

import os
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

from ebbtide.cli.main import main
from ebbtide.local.database import Database

_transaction = Database.transaction


def _spring(when, written):
    for trap in (Path(f"{when}-{what}") for what in written):
        if trap.exists():
            trap.unlink()
            os.kill(os.getpid(), signal.SIGKILL)


@contextmanager
def _trapped(database):
    if not hasattr(database, "id"):  # the file is being made
        with _transaction(database):
            yield
        return
    with _transaction(database):
        ends = {"events": database.span("http"), "signals": database.span("closures")}
        yield
        now = {"events": database.span("http"), "signals": database.span("closures")}
        _spring("before", written := [what for what in ends if now[what].stop > ends[what].stop])
    _spring("after", written)


if __name__ == "__main__":
    Database.transaction = _trapped
    sys.exit(main())
