"""Decides which source reads each row of a file. One file may hold several kinds of event."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...engine.events import Kind
from ...engine.inputs.mapping import REQUIRED, Source
from ...engine.inputs.unpacking import Unpacker
from ..log import SCHEMAS
from .chunks import Chunk, Flags
from .columns import accepted, all_paths, missing_columns
from .records import RecordChunk, UnpackedChunk

_BY_KIND = [Source(kind=kind, where={"kind": kind}) for kind in SCHEMAS]


class Share(NamedTuple):
    """The rows of a chunk that one source reads."""

    kind: Kind
    source: Source
    rows: Flags


class FileSources:
    """The file was given for the `named` kinds. The `optional` ones are read where rows say that they are."""

    def __init__(
        self, sources: Sequence[Source], named: Collection[Kind], optional: Collection[Kind]
    ) -> None:
        self.named, self._optional = named, optional
        plain = [source for source in sources if source.program is None and source.kind in SCHEMAS]
        plain += [Source(kind=kind) for kind in SCHEMAS if all(source.kind != kind for source in plain)]
        self._plain = [self._heeding_kind(it) for it in plain if it.kind in (*named, *optional) or it.topic]
        self._plain_unpacker = Unpacker(self._plain)
        topics = {source.topic for source in sources if source.program is not None}
        beside_programs = [
            it for it in sources if it.program is not None or (it.topic in topics and (it.topic or it.where))
        ]
        self.unpacker = Unpacker(beside_programs) if topics else self._plain_unpacker
        # A user's program may be meant for records in our own names, but a preset is not.
        ours_need_no_program = "messages" not in named or all(source.jq is None for source in sources)
        self._instead_of_programs = [
            source
            for source in self._plain
            if source not in beside_programs
            and (source.kind in named or "kind" in source.where)
            and (ours_need_no_program or _renames_required_fields(source))
        ]
        self._runs_programs: bool | None = None if topics else False
        self.paths = all_paths((*named, *optional), self._plain)
        self.passed_over = 0
        self.unread: Counter[str] = Counter()

    @property
    def runs_programs(self) -> bool:
        """Known once a chunk has been divided."""
        return bool(self._runs_programs)

    def _heeding_kind(self, source: Source) -> Source:
        """A source with no filter of its own goes by a `kind` column, if the file has one."""
        if source.where or source.unless or source.topic:
            return source
        if source.kind in self.named:
            return source.model_copy(update={"unless": {"kind": [it for it in SCHEMAS if it != source.kind]}})
        return source.model_copy(update={"where": {"kind": source.kind}})

    def divide(self, chunk: Chunk) -> tuple[Chunk, list[Share]]:
        """The chunk with one event to a row, and who reads which rows. Rows that nobody reads are counted."""
        if self._runs_programs_on(chunk):
            chunk = self._unpacked(chunk, self.unpacker)
            shares = [Share(cast(Kind, it.kind), it, accepted(it, chunk)) for it in _BY_KIND]
        else:
            nested = not chunk.untyped and self._plain_unpacker.indexes_lists
            if nested or (isinstance(chunk, RecordChunk) and not chunk.only_objects):
                chunk = self._unpacked(chunk, self._plain_unpacker)
            shares = list(self._shares(chunk))
        read = np.logical_or.reduce([share.rows for share in shares], initial=False)
        self.passed_over += len(chunk.lines) - len(chunk.broken) - int(np.count_nonzero(read))
        return chunk, [share for share in shares if share.rows.any()]

    def _runs_programs_on(self, chunk: Chunk) -> bool:
        """Not if the file begins with the columns of a plain mapping, perhaps another topic's."""
        if self._runs_programs is None:
            first = chunk.records()[0] if isinstance(chunk, RecordChunk) else dict.fromkeys(chunk.names)
            names = first if isinstance(first, dict) else ()
            self._runs_programs = all(missing_columns(source, names) for source in self._instead_of_programs)
        return self._runs_programs

    def missing_columns(self, chunk: Chunk) -> list[str]:
        """What a header lacks, if no source can read it."""
        if self._runs_programs_on(chunk) or any(self._optional_sources(chunk)):
            return []
        return min(
            (missing_columns(self._sources_of(kind, chunk)[0], chunk.names) for kind in self.named), key=len
        )

    def _unpacked(self, chunk: Chunk, unpacker: Unpacker) -> Chunk:
        unpacked = UnpackedChunk(chunk, unpacker)
        self.passed_over += unpacked.passed_over
        self.unread += unpacked.unread
        return unpacked

    def _shares(self, chunk: Chunk) -> Iterator[Share]:
        """As on a topic, a row goes to the first source that takes it."""
        whole = np.ones(len(chunk.lines), dtype=bool)
        whole[list(chunk.broken)] = False
        left_over, optional = whole.copy(), list(self._optional_sources(chunk))
        for kind in self.named:
            free = whole.copy()
            for source in self._sources_of(kind, chunk):
                rows = free & accepted(source, chunk)
                for earlier in self._plain[: self._plain.index(source)] if source in self._plain else ():
                    if (
                        earlier.kind != kind
                        and earlier.topic == source.topic
                        and (source.topic or earlier in optional)
                    ):
                        rows &= ~accepted(earlier, chunk)
                free &= ~rows
                left_over &= ~rows
                yield Share(kind, source, rows)
        for source in optional:
            rows = left_over & accepted(source, chunk)
            left_over &= ~rows
            yield Share(cast(Kind, source.kind), source, rows)

    def _sources_of(self, kind: Kind, chunk: Chunk) -> list[Source]:
        """The mapped sources whose columns are there. A file in our own names needs none."""
        mapped, ours = [it for it in self._plain if it.kind == kind], self._heeding_kind(Source(kind=kind))
        usable = [source for source in mapped if not missing_columns(source, chunk.names)]
        return usable or (mapped if missing_columns(ours, chunk.names) else [ours])

    def _optional_sources(self, chunk: Chunk) -> Iterator[Source]:
        """Those whose columns are there, and that share the messages' topic or have a filter."""
        topics = {source.topic for source in self._plain if source.kind in self.named} - {None}
        for source in self._plain:
            can_tell = source.topic in topics or bool(source.where)
            if source.kind in self._optional and can_tell and not missing_columns(source, chunk.names):
                yield source


def _renames_required_fields(source: Source) -> bool:
    return any(name not in source.paths(name) for name in REQUIRED[cast(Kind, source.kind)])
