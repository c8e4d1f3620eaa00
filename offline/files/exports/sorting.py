"""Tells several files apart by their headers: events of each kind, tickets, and strays."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import pyarrow as pa

from ....engine.events import Kind
from ....models.errors import EbbtideError
from ...archive.manifest import is_archive
from ...log import SCHEMAS
from ..chunks import Chunk
from ..columns import has_column
from ..formats import chunks_of
from ..options import Reading
from ..records import RecordChunk
from ..sources import FileSources
from .folders import DATA_SUFFIXES, Origin, may_hold_data
from .tickets import TICKET_COLUMNS, are_comments, are_tickets, requesters_in

Role = Kind | Literal["tickets", "stray"]


def sorted_out(
    origins: list[Origin], reading: Reading, notes: list[str]
) -> tuple[list[Origin], pa.Table | None]:
    """The origins to read, and the tickets' requesters. A file that is alone of its kind is always read."""
    counts = Counter(it.kind for it in origins)
    roles = [_role(it, reading) if counts[it.kind] > 1 else it.kind for it in origins]
    fitting = [it for it, role in zip(origins, roles, strict=True) if role == it.kind]
    series = {(it.kind, _series(it)) for it in fitting}
    kept, tickets, others = list[Origin](), list[Origin](), list[Origin]()
    for origin, role in zip(origins, roles, strict=True):
        if role == "tickets":
            tickets.append(origin)
        elif role == origin.kind or (role == "stray" and (origin.kind, _series(origin)) in series):
            kept.append(origin)  # one of a series that does not fit must stop the reading, not leave a hole
        elif role != "stray" and origin.kind == "messages" and role not in counts:
            kept.append(origin._replace(kind=role))
            notes.append(f"{origin.name}: read as {role}")
        else:
            others.append(origin)
    for kind in counts.keys() - {it.kind for it in kept}:  # reading one of them says what it lacks
        kept.append(max((it for it in origins if it.kind == kind), key=_likely_data))
    read = {it.name for it in kept}
    notes += [
        f"{it.name}: passed over, for want of the columns of {it.kind}"
        for it in others
        if it.name not in read
    ]
    chunks = (chunk for it in tickets for chunk in _chunks(it, reading))
    return kept, requesters_in(chunks) if tickets else None


def _series(origin: Origin) -> str:
    """What `chats-01.csv` and `chats-02.json` share."""
    return re.sub(r"\d+", "", Path(origin.name).name.partition(".")[0]) if may_hold_data(origin.name) else "."


def _likely_data(origin: Origin) -> bool:
    return Path(origin.name).suffix.lower() in DATA_SUFFIXES


def _chunks(origin: Origin, reading: Reading) -> Iterator[Chunk]:
    sources = FileSources(reading.sources, list(SCHEMAS), ())
    try:
        paths = {*sources.paths, *TICKET_COLUMNS}
        yield from chunks_of(origin.content, sources.unpacker, reading.encoding, paths, [])
    except (EbbtideError, pa.ArrowException) as error:
        raise EbbtideError(f"{origin.name}: {error}") from None


def _role(origin: Origin, reading: Reading) -> Role:
    if isinstance(origin.content, Path) and is_archive(origin.content):
        return origin.kind
    try:
        chunk = next(_chunks(origin, reading), None) if may_hold_data(origin.name) else None
    except EbbtideError:
        return origin.kind if _likely_data(origin) else "stray"
    role = "stray" if chunk is None else _role_by_header(chunk, origin, reading)
    return origin.kind if role == "stray" and isinstance(origin.content, pa.Table) else role


def _role_by_header(chunk: Chunk, origin: Origin, reading: Reading) -> Role:
    if any(it.program for it in reading.sources) and not (
        _likely_data(origin) or isinstance(chunk, RecordChunk)
    ):
        return "stray"  # any header may suit a program, even a README's first line
    if isinstance(chunk, RecordChunk) and not chunk.only_objects:
        return origin.kind if _likely_data(origin) else "stray"
    missing = {kind: FileSources(reading.sources, [kind], ()).missing_columns(chunk) for kind in SCHEMAS}
    if fits := [kind for kind in (origin.kind, *SCHEMAS) if not missing[kind]]:
        return fits[0]
    if are_comments(chunk.names, reading.sources):
        return "messages"
    if are_tickets(chunk.names):
        return "tickets"
    nearly = len(missing[origin.kind]) == 1 and any(
        has_column(chunk.names, it) for it in ("text", "words", "sender")
    )
    return origin.kind if nearly else "stray"
