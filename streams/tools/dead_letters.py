"""Read dead letters back, and resend them."""

import hashlib
from collections.abc import Sequence
from typing import Literal, NamedTuple

from aiokafka.errors import KafkaError
from pydantic import Base64Bytes, BaseModel, ValidationError

from ...models.errors import EbbtideError, explain
from ..kafka.clients import admin
from ..kafka.delivery import delivering
from ..kafka.metadata import describe_topics
from ..kafka.reading import read_topics
from ..kafka.topics import create_topics
from ..settings import Settings

_RESENT = "dead-letters-resent"
"""A compacted topic with a key for each letter that was resent, so that none counts twice by accident."""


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
    def identity(self) -> bytes:
        """A topic that was deleted and made again uses its positions anew."""
        return f"{self.position}:{hashlib.sha256(self.value_base64 or b'').hexdigest()[:16]}".encode()


class DeadLetters(NamedTuple):
    letters: list[DeadLetter]
    """Oldest first, and each once, though a worker may have written it again after a crash."""
    resent: set[bytes]
    unreadable: list[str]

    def why_not_resend(self, letter: DeadLetter, settings: Settings, *, again: bool = False) -> str | None:
        if letter.truncated:
            return "only its beginning was kept"
        if letter.topic not in settings.inputs():
            return "its topic is not an input in these settings; give the worker's --config"
        if letter.identity in self.resent and not again:
            return "it was resent before; --again repeats that"
        return None


async def read_dead_letters(settings: Settings) -> DeadLetters:
    topic, marks = settings.topic("dead-letters"), settings.topic(_RESENT)
    found = await read_topics(settings, [topic, marks])
    if topic not in found:
        raise EbbtideError(f"the topic {topic} does not exist; check --prefix, or start a worker")
    letters: dict[bytes, DeadLetter] = {}
    unreadable = []
    for record in found[topic]:
        try:
            letter = DeadLetter.model_validate_json(record.value or b"")
            letters.setdefault(letter.identity, letter)
        except ValidationError as error:
            unreadable.append(
                f"{topic}:{record.partition}:{record.offset}: {explain(error, show_values=False)}"
            )
    ordered = sorted(letters.values(), key=lambda letter: (letter.at, letter.offset))
    return DeadLetters(ordered, {record.key for record in found.get(marks, ()) if record.key}, unreadable)


async def resend(settings: Settings, letters: Sequence[DeadLetter]) -> None:
    """Each goes to its original topic with its key and bytes, and is marked only once it has arrived."""
    await _create_marks(settings)
    async with delivering(settings) as delivery:
        for letter in letters:
            await delivery.send(letter.topic, letter.key_base64, letter.value_base64)
        await delivery.confirm()
        for letter in letters:
            await delivery.send(settings.topic(_RESENT), letter.identity, b"{}")


async def _create_marks(settings: Settings) -> None:
    name = settings.topic(_RESENT)
    try:
        async with admin(settings) as client:
            if not await describe_topics(client, [name]):
                await create_topics(client, settings, {name: {"cleanup.policy": "compact"}}, {name: 1})
    except (KafkaError, EbbtideError) as error:
        raise EbbtideError(f"nothing was resent, for want of the topic {name}: {error}") from None
