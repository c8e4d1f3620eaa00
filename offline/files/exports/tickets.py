"""Zendesk's two tables. A comment is the customer's if its author is its ticket's requester."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....engine.inputs.mapping import Source
from ....models.errors import EbbtideError
from ....models.jit import Ints
from ..chunks import Cells, Chunk, cells_of, locate, mask
from ..columns import has_column
from ..fields import FIELDS

_AUTHOR, _REQUESTER, _TICKET = ("author_id", "user_id"), ("requester_id",), ("ticket_id", "id")
_THEIR_NAMES = {
    "conversation_id": ("ticket_id",),
    "timestamp": ("created_at", "created"),
    "text": ("plain_body", "body", "html_body"),
}
TICKET_COLUMNS = (*_AUTHOR, *_REQUESTER, *_TICKET, *(it for names in _THEIR_NAMES.values() for it in names))
READ_AS_COMMENTS = (
    "read as Zendesk's comments: those by a ticket's requester are the customer's, and others an agent's"
)
_ZENDESK_ITSELF = "-1"


def _first(paths: Iterable[str], names: Collection[str]) -> str | None:
    return next((path for path in paths if has_column(names, path)), None)


def are_tickets(names: Collection[str]) -> bool:
    return bool(_first(_REQUESTER, names) and _first(_TICKET, names) and not _first(_AUTHOR, names))


def are_comments(names: Collection[str], sources: Sequence[Source]) -> bool:
    """Not if a column, or the user's mapping, says who sent each."""
    if not (has_column(names, "ticket_id") and (author := _first(_AUTHOR, names))):
        return False
    mapped = [source for source in sources if source.kind == "messages" or source.program is not None]
    return not any(_tells_the_sender(it, names, author) for it in mapped or [Source(kind="messages")])


def _tells_the_sender(source: Source, names: Collection[str], author: str) -> bool:
    if source.program is not None or "sender" in source.defaults:
        return True
    path = _first(source.paths("sender"), names)
    return bool(path and (locate(path, names) != locate(author, names) or source.values.get("sender")))


def requesters_in(chunks: Iterable[Chunk]) -> pa.Table:
    """Each ticket's requester."""
    parts = [
        pa.table({"ticket": _ids(chunk, _TICKET), "requester": _ids(chunk, _REQUESTER)}) for chunk in chunks
    ]
    return pa.concat_tables(parts).drop_null().combine_chunks()


def _ids(chunk: Chunk, paths: Iterable[str]) -> pa.Array:
    """As text, so that tables of different formats match."""
    ids = np.full(len(chunk.lines), None)
    for cells in chunk.column(_first(paths, chunk.names) or "") or ():
        texts = pc.replace_substring_regex(FIELDS["agent_id"].read(cells.values)[0], r"^(-?\d+)\.0$", r"\1")
        ids[cells.rows] = texts.to_numpy(zero_copy_only=False)
    return pa.array(ids, pa.string())


class CommentChunk:
    """A chunk of comments that also has our columns."""

    def __init__(self, chunk: Chunk, requesters: pa.Table | None) -> None:
        self._chunk, self.lines, self.untyped = chunk, chunk.lines, chunk.untyped
        author, requester = _ids(chunk, _AUTHOR), _requester_of_each(chunk, requesters)
        by_customer, by_zendesk = mask(pc.equal(author, requester)), mask(pc.equal(author, _ZENDESK_ITSELF))
        senders = pa.array(["agent", "customer", "system"]).take(np.where(by_zendesk, 2, by_customer))
        ours = {
            "sender": senders,
            "agent_id": pc.if_else(by_customer | by_zendesk, None, author),
            "customer_id": requester,
        }
        self._ours = {name: it for name, it in ours.items() if not has_column(chunk.names, name)}
        self._theirs = {
            name: path
            for name, paths in _THEIR_NAMES.items()
            if (path := _first((name, *paths), chunk.names))
        }
        self.names = list(dict.fromkeys([*chunk.names, *self._ours, *self._theirs]))
        unknown = "its ticket has no requester_id in the table of tickets, so its sender is unknown"
        self.broken = (
            dict.fromkeys(np.flatnonzero(mask(requester.is_null())).tolist(), unknown)
            | dict.fromkeys(np.flatnonzero(mask(author.is_null())).tolist(), "author_id: missing")
            | chunk.broken
        )

    def column(self, path: str) -> list[Cells] | None:
        if path in self._ours:
            return [cells_of(np.arange(len(self.lines)), self._ours[path])]
        return self._chunk.column(self._theirs.get(path, path))

    def originals(self, rows: Ints) -> list[str]:
        return self._chunk.originals(rows)

    def records(self) -> list[Any]:
        return self._chunk.records()


def _requester_of_each(chunk: Chunk, requesters: pa.Table | None) -> pa.Array:
    if _first(_REQUESTER, chunk.names):
        return _ids(chunk, _REQUESTER)
    if requesters is None:
        raise EbbtideError(
            "looks like Zendesk's comments, which do not say who the customer is. Name the table of tickets "
            "too, with its id and requester_id, or the folder of both. If a column says who wrote, name it "
            "with --column sender=THEIRS, and its values with --label"
        )
    places = pc.index_in(_ids(chunk, ["ticket_id"]), requesters["ticket"].combine_chunks())
    return requesters["requester"].combine_chunks().take(places)
