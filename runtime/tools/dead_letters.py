"""Read dead letters back, and resend them."""

import hashlib
from collections.abc import Sequence
from typing import Literal, NamedTuple

from pydantic import Base64Bytes, BaseModel, ValidationError

from ...models.errors import EbbtideError, explain
from ..backend import KeptRecords
from ..fetched import FetchedRecord
from ..posting import POSTED, PostDecoder, Posted, records_in
from ..settings import RuntimeSettings

RESENT = "dead-letters-resent"
"""A mark for each letter that was resent, so that none counts twice by accident. On Kafka it is the key."""


class DeadLetter(BaseModel):
    format: Literal[1]
    topic: str
    partition: int
    offset: int
    cause: str
    at: str
    key_base64: Base64Bytes | None = None
    value_base64: Base64Bytes | None = None
    value: str | None = None
    size: int
    truncated: bool

    @property
    def position(self) -> str:
        return f"{self.topic}:{self.partition}:{self.offset}"

    @property
    def source_topic(self) -> str | None:
        """The topic whose sources read it. A record that was posted has one only if its request named one."""
        if self.topic != POSTED:
            return self.topic
        return self.key_base64.decode() if self.key_base64 else None

    @property
    def identity(self) -> bytes:
        """A topic that was deleted and made again uses its positions anew."""
        return f"{self.position}:{hashlib.sha256(self.value_base64 or b'').hexdigest()[:16]}".encode()


class DeadLetters(NamedTuple):
    letters: list[DeadLetter]
    """Oldest first, and each once, though a worker may have written it again after a crash."""
    resent: set[bytes]
    unreadable: list[str]

    def why_not_resend(
        self, letter: DeadLetter, settings: RuntimeSettings, *, again: bool = False
    ) -> str | None:
        if letter.truncated:
            return "only its beginning was kept"
        if (topic := letter.source_topic) is not None and topic not in settings.inputs():
            return "its topic is not an input in these settings; give the worker's --config"
        if letter.identity in self.resent and not again:
            return "it was resent before; --again repeats that"
        return None


async def read_dead_letters(kept: KeptRecords, settings: RuntimeSettings) -> DeadLetters:
    topic, records = settings.topic("dead-letters"), await kept.read("dead-letters")
    if records is None:
        raise EbbtideError(f"the topic {topic} does not exist; check --prefix, or start a worker")
    letters: dict[bytes, DeadLetter] = {}
    unreadable = []
    for record in records:
        try:
            letter = DeadLetter.model_validate_json(record.value or b"")
            letters.setdefault(letter.identity, letter)
        except ValidationError as error:
            unreadable.append(
                f"{topic}:{record.partition}:{record.offset}: {explain(error, show_values=False)}"
            )
    ordered = sorted(letters.values(), key=lambda letter: (letter.at, letter.offset))
    return DeadLetters(
        ordered, {it.key or it.value or b"" for it in await kept.read(RESENT) or ()}, unreadable
    )


async def resend(kept: KeptRecords, settings: RuntimeSettings, letters: Sequence[DeadLetter]) -> None:
    """Each goes to its original topic with its key and bytes. One that was posted is read again here."""
    decoder, posted, records = PostDecoder(settings), Posted(), []
    for it in letters:
        if it.topic == POSTED:
            list(decoder.decoding(records_in(it.value_base64 or b""), it.source_topic, posted))
        else:
            records.append(
                FetchedRecord(it.topic, it.partition, it.offset, -1, it.key_base64, it.value_base64)
            )
    await kept.resend(records, posted, [letter.identity for letter in letters])
