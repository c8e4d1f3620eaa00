"""From folders, globs and lists to single files and tables, each with the kind that it is read for."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from ....engine.events import Kind
from ....models.errors import EbbtideError
from ...archive.manifest import is_archive
from ...log import SCHEMAS
from ...paths import listed, paths_in
from ..tables import Files, as_arrow

DATA_SUFFIXES = {
    *(".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".ods"),
    *(".gz", ".bz2", ".xz", ".zst"),
}
_PERHAPS_DATA = {"", ".json", ".txt", ".log", ".dat", ".zip"}


class Origin(NamedTuple):
    name: str
    content: Path | pa.Table
    kind: Kind


def may_hold_data(name: str) -> bool:
    suffix = Path(name).suffix.lower()
    return suffix in DATA_SUFFIXES | _PERHAPS_DATA or suffix[1:].isdecimal()


def origins_of(given: Mapping[Kind, Files | None], notes: list[str]) -> list[Origin]:
    """A folder of messages also supplies the kinds that are not given."""
    others = [kind for kind in SCHEMAS if given.get(kind) is None]
    origins: list[Origin] = []
    for kind, files in given.items():
        if kind == "messages" and not listed(files):
            raise EbbtideError("name at least one file or table of messages")
        for number, item in enumerate(items := listed(files), 1):
            if isinstance(item, str | os.PathLike):
                kinds: list[Kind] = [kind, *others] if kind == "messages" else [kind]
                origins += [it for path in paths_in(item) for it in _within(path, kinds, notes)]
            else:
                name = f"table {number} of {kind}" if len(items) > 1 else f"the table of {kind}"
                origins.append(Origin(name, as_arrow(item), kind))
    return origins


def _within(path: Path, kinds: list[Kind], notes: list[str]) -> Iterator[Origin]:
    if is_archive(path):
        yield from (Origin(str(path), path, kind) for kind in kinds)
    elif not path.is_dir() or _is_partitioned_parquet(path):
        yield Origin(str(path), path, kinds[0])
    else:
        for child, kind in _children(path, kinds, notes):
            yield from _within(child, [kind], notes)


def _is_partitioned_parquet(folder: Path) -> bool:
    """The names of its folders hold a column."""
    suffixes = {path.suffix for path in folder.glob("*=*/**/[!._]*") if path.is_file()}
    return bool(suffixes) and suffixes <= {"", ".parquet", ".parq", ".pq"}


def _children(folder: Path, kinds: list[Kind], notes: list[str]) -> list[tuple[Path, Kind]]:
    """Those named `messages.*` and so on, or else its files, or else its folders."""
    every = sorted(it for it in folder.iterdir() if not it.name.startswith((".", "~$", "__", "_SUCCESS")))
    chosen = [(it, kind) for kind in kinds for it in every if it.name.startswith(f"{kind}.")]
    if any(kind == kinds[0] for _, kind in chosen):
        left = [it for it in every if it.name.startswith(kinds[0]) and (it, kinds[0]) not in chosen]
    else:
        files, left = [it for it in every if it.is_file()], [it for it in every if it.is_dir()]
        if not any(it.suffix.lower() in (*DATA_SUFFIXES, ".json") for it in files):
            files, left = files + [it for it in left if any(it.iterdir())], []
        if not files:
            raise EbbtideError(f"{folder} holds no files")
        chosen = [(it, kinds[0]) for it in files]
    notes += [f"{it}: passed over; name it too if it belongs to the log" for it in left]
    return chosen
