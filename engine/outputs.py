"""What the engine sends out."""

from typing import Any, Literal, NamedTuple

import orjson

Topic = Literal["closures", "shadow-closures", "scores", "residuals"]
SignalKind = Literal["close", "reply_owed", "warn", "revoked", "expired"]


def to_json(value: object) -> bytes:
    """Copied, since orjson leaves each result in a buffer of 4 KB or more, and many are held at once."""
    return bytes(memoryview(orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)))


class Output(NamedTuple):
    topic: Topic
    key: tuple[str, ...]
    """The pool, then the conversation or the agent if the record is about one."""
    record: dict[str, Any]

    def encode(self) -> tuple[bytes, bytes]:
        return to_json(self.key), to_json(self.record)


class Signal(NamedTuple):
    """A signal that was sent, as its conversation remembers it."""

    kind: SignalKind
    id: str
    at: float
    p_done: float
    withheld: bool
    """It went to the shadow topic."""
