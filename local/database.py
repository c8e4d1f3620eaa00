"""The SQLite file. It stands in for topics: logs of records, and tables that keep each key's latest value."""

import secrets
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from ..models.errors import EbbtideError
from ..runtime.fetched import FetchedRecord

FORMAT = 1
FILE_NAME = "ebbtide.sqlite"

_APPLICATION_ID = int.from_bytes(b"Ebbt")
_SCHEMA = (
    "CREATE TABLE identity (id TEXT NOT NULL)",
    "CREATE TABLE ends (topic TEXT PRIMARY KEY, offset INTEGER NOT NULL, bytes INTEGER NOT NULL)",
    """CREATE TABLE records (
        topic TEXT NOT NULL, offset INTEGER NOT NULL, at REAL NOT NULL, bytes_before INTEGER NOT NULL,
        value BLOB NOT NULL, PRIMARY KEY (topic, offset))""",
    """CREATE TABLE latest (
        topic TEXT NOT NULL, key BLOB NOT NULL, value BLOB NOT NULL, PRIMARY KEY (topic, key))""",
)
_READ_BYTES = 1 << 20
_TRIMMED_AT_ONCE = 20_000
_FREE_PAGES_KEPT = 256


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Keeps a second `ebbtide run` out of the folder. The lock ends with the process."""
    if folder.is_file():
        raise EbbtideError(f"{folder} is a file; --data-dir names a folder")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    with (
        explaining_errors(folder),
        closing(sqlite3.connect(folder / "lock", 0.5, isolation_level=None)) as lock,
    ):
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise EbbtideError(
                f"another `ebbtide run` is using {folder}; stop it, or give another --data-dir"
            ) from None
        yield


@contextmanager
def explaining_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise EbbtideError(f"cannot use {folder / FILE_NAME}: {cause_of(error)}") from None


def is_disk_full(error: sqlite3.Error) -> bool:
    """A quota or a limit on file size shows only as a failed write."""
    codes = sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE
    return getattr(error, "sqlite_errorcode", None) in codes


def cause_of(error: sqlite3.Error) -> str:
    return f"the disk is full, or takes no writes ({error})" if is_disk_full(error) else str(error)


class Database:
    """For one thread at a time. Other processes may have the file open too."""

    def __init__(self, folder: Path, *, may_create: bool = False) -> None:
        path = folder / FILE_NAME
        if not (may_create or path.is_file()):
            raise EbbtideError(f"{folder} has no {FILE_NAME}; give the --data-dir of `ebbtide run`")
        self._connection = sqlite3.connect(path, 10.0, isolation_level=None, check_same_thread=False)
        self._execute = self._connection.execute
        try:
            self.is_new = not self._value("SELECT count(*) FROM sqlite_master")
            if self.is_new and may_create:
                self._create()
            self._check_format(path)
            # Each commit reaches the disk before it returns, so that it also outlives a power cut.
            self._connection.executescript("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16000000")
            self._execute("PRAGMA secure_delete = ON")
            (self.id,) = self._execute("SELECT id FROM identity").fetchone()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Every write goes inside one."""
        self._execute("BEGIN IMMEDIATE")
        with self._connection:
            yield

    # Logs

    def span(self, topic: str) -> range:
        """The offsets that are kept."""
        end, _ = self._end(topic)
        return range(
            self._value("SELECT coalesce(min(offset), ?) FROM records WHERE topic = ?", end, topic), end
        )

    def take_offsets(self, topic: str, count: int, size: int = 0) -> tuple[int, int]:
        """Move a topic's end. Returns the offset and the count of bytes at which it stood."""
        offset, before = self._end(topic)
        self._execute("REPLACE INTO ends VALUES (?, ?, ?)", (topic, offset + count, before + size))
        return offset, before

    def append(self, topic: str, values: Sequence[bytes]) -> None:
        if values:
            (first, size), now, rows = (
                self.take_offsets(topic, len(values), sum(map(len, values))),
                time.time(),
                [],
            )
            for offset, value in enumerate(values, first):
                rows.append((topic, offset, now, size, value))
                size += len(value)
            self._connection.executemany("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)

    def read(self, topic: str, start: int, limit: int = -1) -> list[FetchedRecord]:
        """The next records: about a megabyte of them at most."""
        query = (
            "SELECT offset, at, value FROM records WHERE topic = ? AND offset >= ? ORDER BY offset LIMIT ?"
        )
        records, size = [], 0
        with closing(self._execute(query, (topic, start, limit))) as rows:
            for offset, at, value in rows:
                records.append(FetchedRecord(topic, 0, offset, int(1000 * at), None, value))
                if (size := size + len(value)) > _READ_BYTES:
                    break
        return records

    def read_all(self, topic: str, start: int = 0) -> list[FetchedRecord]:
        records: list[FetchedRecord] = []
        while more := self.read(topic, records[-1].offset + 1 if records else start):
            records += more
        return records

    def records_holding(self, topic: str, part: bytes) -> list[tuple[int, bytes]]:
        query = "SELECT offset, value FROM records WHERE topic = ? AND instr(value, ?)"
        return self._execute(query, (topic, part)).fetchall()

    def rewrite(self, topic: str, offset: int, value: bytes | None) -> None:
        """None deletes the record."""
        if value is None:
            self._execute("DELETE FROM records WHERE topic = ? AND offset = ?", (topic, offset))
        else:
            self._execute(
                "UPDATE records SET value = ? WHERE topic = ? AND offset = ?", (value, topic, offset)
            )

    def trim(self, topic: str, oldest: float, most_bytes: int, needed_from: float) -> None:
        """Drop a log's oldest records: those from before a time, or beyond a size, unless they are needed."""
        _, size = self._end(topic)
        query = "SELECT offset, at, bytes_before FROM records WHERE topic = ? ORDER BY offset LIMIT ?"
        last = -1
        with closing(self._execute(query, (topic, _TRIMMED_AT_ONCE))) as rows:
            for offset, at, bytes_before in rows:
                if offset >= needed_from or (at >= oldest and size - bytes_before <= most_bytes):
                    break
                last = offset
        self._execute("DELETE FROM records WHERE topic = ? AND offset <= ?", (topic, last))

    def give_back_space(self) -> None:
        """A little at a time. Call it outside a transaction."""
        if (spare := self._value("PRAGMA freelist_count") - _FREE_PAGES_KEPT) > _FREE_PAGES_KEPT:
            self._connection.executescript(f"PRAGMA incremental_vacuum({min(spare, 10 * _FREE_PAGES_KEPT)})")

    def empty_the_log(self) -> None:
        """SQLite's own, which holds earlier copies of pages. Call it outside a transaction."""
        if self._value("PRAGMA wal_checkpoint(TRUNCATE)"):
            raise EbbtideError("another process keeps reading the file, so old copies remain; try again")

    # Tables

    def put(self, topic: str, changes: Iterable[tuple[bytes, bytes | None]]) -> None:
        """None deletes a key."""
        latest = dict(changes).items()
        self._connection.executemany(
            "INSERT INTO latest VALUES (?, ?, ?) "
            "ON CONFLICT (topic, key) DO UPDATE SET value = excluded.value",
            [(topic, key, value) for key, value in latest if value is not None],
        )
        self._connection.executemany(
            "DELETE FROM latest WHERE topic = ? AND key = ?",
            [(topic, key) for key, value in latest if value is None],
        )

    def get(self, topic: str, keys: Iterable[bytes]) -> dict[bytes, bytes]:
        query = "SELECT key, value FROM latest WHERE topic = ? AND key = ?"
        return dict(row for key in keys for row in self._execute(query, (topic, key)))

    def keys_holding(self, topic: str, part: bytes) -> list[bytes]:
        """Those whose value holds it."""
        query = "SELECT key FROM latest WHERE topic = ? AND instr(value, ?)"
        return [key for (key,) in self._execute(query, (topic, part))]

    def table(self, topic: str) -> dict[bytes, bytes]:
        return dict(self._execute("SELECT key, value FROM latest WHERE topic = ?", (topic,)))

    def _end(self, topic: str) -> tuple[int, int]:
        return self._execute("SELECT offset, bytes FROM ends WHERE topic = ?", (topic,)).fetchone() or (0, 0)

    def _value(self, query: str, *parameters: object) -> int:
        return int(self._execute(query, parameters).fetchone()[0])

    def _create(self) -> None:
        self._connection.executescript("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL")
        with self.transaction():
            for statement in _SCHEMA:
                self._execute(statement)
            self._execute("INSERT INTO identity VALUES (?)", (secrets.token_hex(8),))
            self._execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._execute(f"PRAGMA user_version = {FORMAT}")

    def _check_format(self, path: Path) -> None:
        if self._value("PRAGMA application_id") != _APPLICATION_ID:
            raise EbbtideError(f"{path} is not a file that `ebbtide run` wrote")
        if (version := self._value("PRAGMA user_version")) != FORMAT:
            raise EbbtideError(f"{path} has format {version}; this release reads format {FORMAT}")
