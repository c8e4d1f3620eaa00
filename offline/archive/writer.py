"""Adds events to an archive so that a crash at any point loses nothing and repeats nothing.

A commit has three steps:

1. Write its parts to the staging folder. After a crash here they are deleted, and copied again.
2. Replace the manifest, which holds the commit's number and the cursor. This step commits.
3. Move the parts into place. After a crash here readers find them in staging, and the next run moves them.
"""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...engine.erasure import digest_of
from ...engine.events import Kind
from ...engine.section import DAY
from ...models.errors import EbbtideError
from ..log import SCHEMAS, Log, coded, holds, joined, retries, times_of
from .manifest import (
    MANIFEST,
    STAGING,
    Manifest,
    Part,
    as_stored,
    is_archive,
    parts_in,
    read_manifest,
    read_part,
)

_LOCK, _DRAFT = "_lock", "_rewritten"
_LOSSES_KEPT = 20


@contextmanager
def writing(folder: Path) -> Iterator["ArchiveWriter"]:
    """Makes the archive if need be, and keeps other writers out. The lock ends with the process."""
    if folder.is_file() or (not is_archive(folder) and any((folder / kind).exists() for kind in SCHEMAS)):
        raise EbbtideError(f"{folder} holds other data and no {MANIFEST}; name a new folder or an archive")
    (folder / STAGING).mkdir(parents=True, exist_ok=True)
    with (folder / _LOCK).open("ab") as lock:
        try:
            _lock_exclusively(lock)
        except (BlockingIOError, PermissionError):
            raise EbbtideError(
                f"another run is writing to {folder}; try again when it has finished"
            ) from None
        yield ArchiveWriter(folder)


def _lock_exclusively(lock: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


class ArchiveWriter:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.written: Counter[Kind] = Counter()
        if not is_archive(folder):
            self._store(Manifest())
        self.manifest = read_manifest(folder)
        self._move_staged_parts()

    def commit(self, log: Log, cursor: dict[str, Any], losses: Iterable[str], complete: bool) -> None:
        """`cursor` must point just past the events of `log`."""
        number = self.manifest.commits + 1
        for kind, table in zip(SCHEMAS, log.tables, strict=True):
            days, starts, counts = np.unique(times_of(table) // DAY, return_index=True, return_counts=True)
            for day, start, count in zip(days, starts, counts, strict=True):
                self._stage(Part(kind, int(day), number), table.slice(start, count))
        _sync_folder(self._folder / STAGING)
        known = list(dict.fromkeys((*self.manifest.losses, *losses)))[-_LOSSES_KEPT:]
        self._store(Manifest(commits=number, complete=complete, losses=known, cursor=cursor))
        self._move_staged_parts()

    def erase(self, digests: Mapping[str, float]) -> int:
        """Remove the conversations that each customer had by their time. After a crash, run it again."""
        parts = [it for it in parts_in(self._folder, "*/date=*/*") if it.kind != "presence"]
        erased, naming = set[tuple[str, str]](), set[Part]()
        for part in parts:
            table = read_part(self._folder, part)
            for name in coded(table["customer_id"])[1].to_pylist():
                if (until := digests.get(digest_of(name))) is not None:
                    own = table.filter(holds(table["customer_id"], name) & (times_of(table) <= until))
                    erased.update(_conversations_in(own))
                    naming.add(part)
        # Those that name the customer go last, since only they show which conversations were theirs.
        for part in sorted(parts, key=naming.__contains__) if erased else ():
            table = read_part(self._folder, part)
            if not all(is_kept := [it not in erased for it in _conversations_in(table)]):
                with _durable(draft := self._folder / STAGING / _DRAFT) as stream:
                    pq.write_table(as_stored(table.filter(is_kept)), stream, compression="zstd")
                os.replace(draft, self._folder / part.place)
                _sync_folder((self._folder / part.place).parent)
        return len(erased)

    def _stage(self, part: Part, table: pa.Table) -> None:
        if len(table := self._without_known_ids(part, table)):
            with _durable(self._folder / STAGING / part.name) as stream:
                pq.write_table(as_stored(table), stream, compression="zstd")
            self.written[part.kind] += len(table)

    def _without_known_ids(self, part: Part, table: pa.Table) -> pa.Table:
        """An upstream retry may come a run later. It carries its first time, so only that day is searched."""
        if "id" not in table.column_names or not len(ids := table["id"].drop_null().combine_chunks()):
            return table
        earlier = (read_part(self._folder, it) for it in parts_in(self._folder / part.place.parent, "*"))
        suspects = [it.filter(pc.is_in(it["id"], ids)) for it in earlier]
        if not (count := sum(map(len, suspects))):
            return table
        return table.filter(~retries(joined([*suspects, table]))[count:])

    def _store(self, manifest: Manifest) -> None:
        with _durable(draft := self._folder / STAGING / MANIFEST) as stream:
            stream.write(manifest.model_dump_json().encode())
        os.replace(draft, self._folder / MANIFEST)
        _sync_folder(self._folder)
        self.manifest = manifest

    def _move_staged_parts(self) -> None:
        for part in list(parts_in(self._folder / STAGING, "*")):
            staged, place = self._folder / STAGING / part.name, self._folder / part.place
            if part.commit > self.manifest.commits:
                staged.unlink()
                continue
            place.parent.mkdir(parents=True, exist_ok=True)
            os.replace(staged, place)
            _sync_folder(place.parent)


def _conversations_in(table: pa.Table) -> Iterator[tuple[str, str]]:
    return zip(table["pool"].to_pylist(), table["conversation_id"].to_pylist(), strict=True)


@contextmanager
def _durable(path: Path) -> Iterator[IO[bytes]]:
    with path.open("wb") as stream:
        yield stream
        stream.flush()
        os.fsync(stream.fileno())


def _sync_folder(path: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
