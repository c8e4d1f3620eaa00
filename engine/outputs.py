"""What the engine sends out."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import msgspec
import orjson

Topic = Literal["closures", "shadow-closures", "scores", "residuals"]
SignalKind = Literal["close", "reply_owed", "warn", "revoked", "expired"]


def to_json(value: object) -> bytes:
    """Copied, since orjson leaves each result in a buffer of 4 KB or more, and many are held at once."""
    return bytes(memoryview(orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)))


def key_bytes(key: tuple[str | int | None, ...]) -> bytes:
    """The same bytes as `to_json` gives, for less."""
    return msgspec.json.encode(key)


class EncodedOutput(NamedTuple):
    topic: Topic
    kind: str | None
    key: bytes
    value: bytes


class Output(NamedTuple):
    topic: Topic
    key: tuple[str, ...]
    """The pool, then the conversation or the agent if the record is about one."""
    record: dict[str, Any]

    def encode(self) -> EncodedOutput:
        return EncodedOutput(self.topic, self.record.get("kind"), key_bytes(self.key), to_json(self.record))


Emit = Callable[[Output], None]


class Signal(msgspec.Struct, frozen=True, gc=False):
    """A signal that was sent, as its conversation remembers it."""

    kind: SignalKind
    id: str
    at: float
    p_done: float
    withheld: bool
    """It went to the shadow topic."""
    step: int = 1
    """Its place in a series of warnings or of reminders."""
