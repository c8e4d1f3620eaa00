"""Reads records that were posted. They come on no topic, so their `kind` or the sources say what they are."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ..engine.events import EVENT_TYPES
from ..engine.inputs.decoding import Decoded, Decoder
from ..engine.inputs.mapping import Source
from ..engine.inputs.parsing import NOT_AN_OBJECT, parse_record
from ..engine.inputs.refusals import refusal_of
from ..engine.outputs import to_json
from ..models.errors import EbbtideError
from .backend import Inputs
from .fetched import FetchedRecord
from .intake import dead_letter, refusing_on_error
from .settings import RuntimeSettings

POSTED = "http"
"""In place of a topic's name."""

_NO_KIND = f"kind: must be one of {', '.join(EVENT_TYPES)}; other records need --preset or [[sources]]"
_DEAD_LETTER_BYTES = 1_000_000


@dataclass
class Posted(Inputs):
    ignored: int = 0
    """Records that no source takes."""
    refused: list[dict[str, Any]] = field(default_factory=list)
    """The index of each refused record, and the cause."""
    ignored_fields: list[dict[str, Any]] = field(default_factory=list)
    """The same for each wrong optional field of a record that was kept."""


class PostDecoder:
    def __init__(self, settings: RuntimeSettings) -> None:
        self._max_skew_seconds = settings.max_clock_skew_seconds
        self._own: dict[str, Decoder] = {it: Decoder([Source(kind=it)], settings.cues) for it in EVENT_TYPES}
        topics = dict.fromkeys(source.topic_name(settings.prefix) for source in settings.sources)
        self.by_topic = {topic: Decoder(settings.inputs()[topic], settings.cues) for topic in topics}
        self.runs_programs = any(decoder.runs_programs for decoder in self.by_topic.values())
        self._mapped_kinds = {it.kind for it in settings.sources if "kind" in it.where}

    def decoding(self, records: list[Any], topic: str | None, posted: Posted) -> Iterator[None]:
        """Fill `posted`, a record at each step. With a `topic`, only that topic's sources read them."""
        results, now = [], time.time()
        for record in records:
            results.append(self._decode(to_json(record), record, topic, now))
            yield
        if self.runs_programs and len(records) > 1 and not any(it.events for it in results):
            whole = self._decode(to_json(records), records, topic, now)
            if whole.events:  # the program is written for the list, and not for its items
                records, results = [records], [whole]
        for index, (record, decoded) in enumerate(zip(records, results, strict=True)):
            posted.events += decoded.events
            posted.ignored += decoded.passed_over
            posted.refusals += [it._replace(came_at=now) for it in decoded.refused]
            posted.ignored_fields += [{"index": index} | it._asdict() for it in decoded.ignored]
            if cause := decoded.cause:
                key, offset = topic.encode() if topic else None, int(now * 1e6) + index
                refused = FetchedRecord(POSTED, 0, offset, int(now * 1000), key, to_json(record))
                posted.refused.append({"index": index, "cause": cause})
                posted.dead_letters.append(dead_letter(refused, cause, _DEAD_LETTER_BYTES))

    def _decode(self, raw: bytes, record: Any, topic: str | None, now: float) -> Decoded:
        """The first decoder that finds events reads it. Failing that, the first refusal stands."""
        results = []
        for decoder in self._decoders_for(record, topic):
            results.append(refusing_on_error(decoder.decode, raw, now + self._max_skew_seconds))
            if results[-1].events:
                return results[-1]
        if not results:
            is_object = isinstance(record, dict)
            return Decoded(
                [],
                0,
                [_NO_KIND if is_object else NOT_AN_OBJECT],
                refused=refusal_of(record) if is_object else (),
            )
        return next((it for it in results if it.causes), results[0])

    def _decoders_for(self, record: Any, topic: str | None) -> list[Decoder]:
        if topic is not None:
            return [self.by_topic[topic]]
        kind = record.get("kind") if isinstance(record, dict) else None
        is_own = isinstance(kind, str) and kind in self._own and kind not in self._mapped_kinds
        return [*([self._own[str(kind)]] if is_own else []), *self.by_topic.values()]


def records_in(body: bytes) -> list[Any]:
    """A body is one JSON record, a list of them, or JSON Lines."""
    try:
        content = parse_record(body, any_size=True)
    except EbbtideError as error:
        lines, cause = [], str(error)
        for number, line in enumerate(body.splitlines(), 1):
            try:
                lines += [parse_record(line)] if line.strip() else []
            except EbbtideError as of_line:
                lines, cause = [], f"line {number}: {of_line}" if lines else cause
                break
        if lines:
            return lines
        raise EbbtideError(f"the body is neither JSON nor JSON Lines: {cause}") from None
    return content if isinstance(content, list) else [content]
