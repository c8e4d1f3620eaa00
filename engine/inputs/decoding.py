"""From a record's bytes to events, or to the reason why not. Message text ends here."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import msgspec
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ...models.errors import EbbtideError, explain
from ...models.model import BUILT_IN, parse_model
from ..closure.rule import rule_of
from ..events import (
    DEFAULT_POOL,
    MAX_ID_CHARACTERS,
    Action,
    Assignment,
    Event,
    Kind,
    Message,
    ModelUpdate,
    Presence,
    RefusedRecord,
    Sender,
    Status,
)
from ..monitoring.drift_baseline import baseline_of
from .cues import Cue, CueWords, warn_of_other_cues
from .mapping import REQUIRED, Source, folded
from .parsing import parse_record
from .refusals import refusal_in_bytes, refusal_of
from .text import TextReducer, reducer_for
from .times import iso, parse_time
from .unpacking import Found, Refused, Unpacker

MAX_QUEUES = 256
MAX_WORDS = 1_000_000
MAX_CUES = sum(Cue)
MAX_CAPACITY = 1_000_000
ANSWERING_SENDERS = ("agent", "bot")
_CAUSES_SHOWN = 3
_ENGLISH = CueWords()


def _identifier(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("must be a string or an integer")
    if not 0 < len(text := str(value)) <= MAX_ID_CHARACTERS:
        raise ValueError(f"must be 1 to {MAX_ID_CHARACTERS} characters long")
    return text


def _optional_identifier(value: object) -> str | None:
    return None if value is None or value == "" else _identifier(value)


Id = Annotated[str, BeforeValidator(_identifier)]
OptionalId = Annotated[str | None, BeforeValidator(_optional_identifier)]
Time = Annotated[float, BeforeValidator(parse_time)]


class _Record(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    pool: OptionalId = None


class _MessageRecord(_Record):
    conversation_id: Id
    timestamp: Time
    sender: Sender
    id: OptionalId = None
    words: float | None = Field(None, ge=0, le=MAX_WORDS)
    text: str | None = None
    sentiment: float | None = Field(None, ge=-1, le=1)
    agent_id: OptionalId = None
    needs_reply: bool | None = None
    queue: OptionalId = None
    customer_id: OptionalId = None
    answers: bool | None = None
    cues: int | None = Field(None, ge=0, le=MAX_CUES)


_PlainId = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_CHARACTERS)]


class _PlainMessage(msgspec.Struct, gc=False):
    """A message that needs no mending, checked several times faster. What it refuses goes to the above."""

    conversation_id: _PlainId
    timestamp: int | float | str
    sender: Sender
    id: _PlainId | None = None
    words: Annotated[float, msgspec.Meta(ge=0, le=MAX_WORDS)] | None = None
    text: str | None = None
    sentiment: Annotated[float, msgspec.Meta(ge=-1, le=1)] | None = None
    agent_id: _PlainId | None = None
    needs_reply: bool | None = None
    queue: _PlainId | None = None
    pool: _PlainId | None = None
    customer_id: _PlainId | None = None
    answers: bool | None = None
    cues: Annotated[int, msgspec.Meta(ge=0, le=MAX_CUES)] | None = None


def _message(valid: _MessageRecord | _PlainMessage, timestamp: float, reducer: TextReducer) -> Message:
    words, cues = (None, None) if valid.text is None else reducer.reduce(valid.text)
    fields = (
        valid.conversation_id,
        timestamp,
        valid.sender,
        valid.id,
        words if valid.words is None else valid.words,
        valid.sentiment,
        valid.agent_id,
        valid.needs_reply,
        valid.queue,
        valid.pool or DEFAULT_POOL,
        valid.customer_id,
        valid.answers if valid.sender in ANSWERING_SENDERS else None,
        cues if valid.cues is None else valid.cues,
    )
    return tuple.__new__(Message, fields)  # a third of the cost of the named tuple's own constructor


class _AssignmentRecord(_Record):
    conversation_id: Id
    timestamp: Time
    action: Action
    agent_id: OptionalId = None
    id: OptionalId = None
    queue: OptionalId = None
    customer_id: OptionalId = None
    message_id: OptionalId = None

    @model_validator(mode="after")
    def _names_an_agent(self) -> Self:
        if self.action == "assigned" and self.agent_id is None:
            raise ValueError("agent_id: required when the action is 'assigned'")
        return self

    def event(self) -> Assignment:
        pool = self.pool or DEFAULT_POOL
        return Assignment(
            self.conversation_id,
            self.timestamp,
            self.action,
            self.agent_id,
            self.id,
            self.queue,
            pool,
            self.customer_id,
            self.message_id if self.action == "undelivered" else None,
        )


class _PresenceRecord(_Record):
    agent_id: Id
    timestamp: Time
    status: Status
    capacity: int | None = Field(None, ge=0, le=MAX_CAPACITY)
    queues: list[Id] | None = Field(None, max_length=MAX_QUEUES)

    def event(self) -> Presence:
        pool = self.pool or DEFAULT_POOL
        return Presence(self.agent_id, self.timestamp, self.status, self.capacity, self.queues, pool)


class _ModelRecord(_Record):
    """A model file with `pool` and `queue` added, or those two beside a `model`: a file, a name or null."""

    queue: OptionalId = None
    model: dict[str, Any] | str | None

    @model_validator(mode="before")
    @classmethod
    def _wrap_a_bare_file(cls, record: dict[str, Any]) -> dict[str, Any]:
        if "model" in record and "form" not in record:
            return record
        content = {key: value for key, value in record.items() if key not in ("pool", "queue")}
        return {"pool": record.get("pool"), "queue": record.get("queue"), "model": content}

    def event(self) -> ModelUpdate:
        if self.model is None:
            return ModelUpdate(None, self.queue, self.pool or DEFAULT_POOL)
        if isinstance(self.model, str) and self.model not in BUILT_IN:
            raise EbbtideError(f"model: must be a model file's content or one of {', '.join(BUILT_IN)}")
        model = BUILT_IN[self.model] if isinstance(self.model, str) else parse_model(self.model)
        rule_of(model)
        baseline_of(model)
        return ModelUpdate(model.to_dict(), self.queue, self.pool or DEFAULT_POOL)


_RECORDS: dict[Kind, type[_MessageRecord | _AssignmentRecord | _PresenceRecord | _ModelRecord]] = {
    "messages": _MessageRecord,
    "assignments": _AssignmentRecord,
    "presence": _PresenceRecord,
    "models": _ModelRecord,
}


class Ignored(NamedTuple):
    """An optional field that was left out of an event, since its value was wrong."""

    field: str
    cause: str

    def __str__(self) -> str:
        return f"ignored {self.field}: {self.cause}"


def is_dispensable(kind: Kind, name: str) -> bool:
    """Without its pool, an event would go to some other conversation."""
    return kind != "models" and name != "pool" and name not in REQUIRED[kind]


def validate(
    kind: Kind,
    record: dict[str, Any],
    reducer: TextReducer | None = None,
    ignored: list[Ignored] | None = None,
) -> Event:
    """The event in a record that uses our field names. Causes never quote a value: it may be text.

    A wrong optional field must not cost a customer's message, so it is left out, and added to `ignored`.
    """
    reducer = reducer or reducer_for(_ENGLISH)
    if kind == "messages":
        try:
            plain = msgspec.convert(record, _PlainMessage)
            return _message(plain, parse_time(plain.timestamp), reducer)
        except ValueError:
            pass
    try:
        valid = _RECORDS[kind].model_validate(record)
    except ValidationError as error:
        if (mended := _mended(record)) is not None:
            return validate(kind, mended, reducer, ignored)
        faults = {str(it["loc"][0]): it["msg"] for it in error.errors() if it["loc"]}
        needed = ("agent_id",) if record.get("action") == "assigned" and kind == "assignments" else ()
        if not faults or not all(is_dispensable(kind, name) and name not in needed for name in faults):
            raise EbbtideError(explain(error, show_values=False)) from None
        # An `answers` that cannot be read may have said no, and in doubt a reply is owed.
        event = validate(
            kind, record | {name: False if name == "answers" else None for name in faults}, reducer
        )
        if ignored is not None:
            ignored += (Ignored(name, cause.removeprefix("Value error, ")) for name, cause in faults.items())
        return event
    if isinstance(valid, _MessageRecord):
        return _message(valid, valid.timestamp, reducer)
    return valid.event()


def _mended(record: dict[str, Any]) -> dict[str, Any] | None:
    """Respells labels such as `Agent`, and drops namesakes of our fields such as a survey's `answers`."""
    labels = {name: record[name] for name in ("sender", "action", "status") if name in record}
    changes: dict[str, Any] = {
        name: folded(it)
        for name, it in labels.items()
        if isinstance(it, str) and len(it) < 40 and folded(it) != it
    }
    if record.get("answers") is not None and (record | changes).get("sender") not in ANSWERING_SENDERS:
        changes["answers"] = None
    changes |= {name: None for name in ("answers", "cues") if isinstance(record.get(name), list | dict)}
    return record | changes if changes else None


def record_of(event: Event) -> dict[str, Any]:
    """The event as a record on Ebbtide's own topics."""
    record = {name: value for name, value in event._asdict().items() if value is not None}
    if "timestamp" in record:
        record["timestamp"] = iso(record["timestamp"])
    if isinstance(words := record.get("words"), float) and words.is_integer():
        record["words"] = int(words)
    return record


class Decoded(NamedTuple):
    """What became of one record. Some of its items may be read although others are refused."""

    events: list[Event]
    passed_over: int
    """The record, or those of its items, that no source took."""
    causes: list[str]
    unread: int = 0
    """Items of lists in the record, of which the mapping reads only one position."""
    ignored: Sequence[Ignored] = ()
    """The wrong optional fields of the events that were kept."""
    refused: Sequence[RefusedRecord] = ()
    """The conversations that the refusals name."""

    @property
    def cause(self) -> str | None:
        """The causes in one text, for a dead letter."""
        if not self.causes:
            return None
        text = "; ".join(list(dict.fromkeys(self.causes))[:_CAUSES_SHOWN])
        total = len(self.causes) + len(self.events)
        return f"{text} ({len(self.causes)} of the record's {total} events refused)" if total > 1 else text


class Decoder:
    """Reads the records of one topic. `latest` is the newest timestamp to believe."""

    def __init__(self, sources: Sequence[Source], cues: CueWords | None = None) -> None:
        self.unpacker, self._sources = Unpacker(sources), sources
        self.runs_programs = self.unpacker.runs_programs
        self._cues, self._reducer = cues, reducer_for(cues or _ENGLISH)

    def decode(self, raw: bytes, latest: float) -> Decoded:
        try:
            decoded = self.read(parse_record(raw), latest)
        except EbbtideError as error:
            decoded = Decoded([], 0, [str(error)])
        if decoded.causes and not (decoded.events or decoded.refused):
            return decoded._replace(refused=refusal_in_bytes(raw, self._sources))
        return decoded

    def read(self, record: Any, latest: float) -> Decoded:
        """`record` is a JSON value."""
        events, passed_over, causes, unread, ignored = [], 0, [], 0, list[Ignored]()
        refused: list[RefusedRecord] = []
        for piece in self.unpacker.unpack(record):
            if isinstance(piece, Found):
                try:
                    events.append(self.event_of(piece, latest, ignored))
                except EbbtideError as error:
                    causes.append(str(error))
                    refused += refusal_of(piece.mapper.translate(piece.record))
                if self.unpacker.indexes_lists:
                    unread += sum(self.unpacker.unread_items(piece).values())
            elif isinstance(piece, Refused):
                causes.append(piece.cause)
            else:
                passed_over += 1
        return Decoded(events, passed_over, causes, unread, ignored, refused)

    def event_of(self, found: Found, latest: float, ignored: list[Ignored] | None = None) -> Event:
        own: list[Ignored] = []
        event = validate(found.kind, found.mapper.translate(found.record), self._reducer, own)
        if isinstance(event, ModelUpdate):
            if event.model and self._cues:
                warn_of_other_cues(event.model, self._cues)
        elif event.timestamp > latest:
            raise EbbtideError(
                f"timestamp: {iso(event.timestamp)} is in the future, past the allowed clock skew; "
                "check the producer's clock"
            )
        if own and ignored is not None:
            ignored += own
        return event
