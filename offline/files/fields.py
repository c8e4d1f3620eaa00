"""From cells to field values, by the rules of `engine.inputs.decoding`.

Each reader returns the values, and which cells break the rule. An empty cell becomes null and breaks none.
Files are forgiven their spelling (`"12"`, `0,5`, `TRUE`) where a topic is not.
"""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from ...engine.events import MAX_ID_CHARACTERS, Action, Presence, Sender, Status
from ...engine.inputs.decoding import (
    MAX_CAPACITY,
    MAX_CUES,
    MAX_QUEUES,
    MAX_WORDS,
    validate,
)
from ...engine.inputs.mapping import folded
from ...engine.inputs.text import TextReducer
from .chunks import Flags, mask

Read = tuple[pa.Array, Flags]

_NULLS = ("NULL", "null", r"\N")
_NOT_AVAILABLE = (*_NULLS, "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "<NA>")
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), False
)


class Field(NamedTuple):
    read: Callable[[pa.Array], Read]
    type: pa.DataType
    rule: str
    blanks: tuple[str, ...] = ()
    """How exports to CSV spell a missing value."""


def _is_number(values: pa.Array) -> bool:
    return any(test(values.type) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal))


def _all_wrong(values: pa.Array, kind: pa.DataType) -> Read:
    return pa.nulls(len(values), kind), np.ones(len(values), dtype=bool)


def _each_distinct(values: pa.Array, convert: Callable[[Any], Any], kind: pa.DataType) -> Read:
    """`convert` returns None for a value that breaks the rule."""
    if pa.types.is_nested(values.type):
        return _all_wrong(values, kind)
    coded = values.dictionary_encode()
    distinct = coded.dictionary.to_pylist()
    converted = [convert(value) for value in distinct]
    wrong = np.array([new is None and old != "" for old, new in zip(distinct, converted, strict=True)], bool)
    return pa.array(converted, kind).take(coded.indices), wrong[coded.indices.to_numpy()]


def _identifiers(values: pa.Array) -> Read:
    if pa.types.is_floating(values.type):
        # A data frame turns a column of integers into floats as soon as one is missing.
        numbers = values.cast(pa.float64()).to_numpy()
        wrong = ~(np.abs(numbers) < 2**53) | (numbers != np.round(numbers))
        return pa.array(np.where(wrong, 0, numbers).astype(np.int64)).cast(pa.string()), wrong
    if isinstance(values.type, pa.UuidType):
        values = pa.array(map(str, values.to_pylist()), pa.string())
    if values.type != pa.string() and not _is_number(values):
        return _all_wrong(values, pa.string())
    texts = values.cast(pa.string())
    lengths = pc.utf8_length(texts).to_numpy()
    return texts if lengths.all() else pc.if_else(lengths > 0, texts, None), lengths > MAX_ID_CHARACTERS


def _labels(known: tuple[str, ...], values: pa.Array) -> Read:
    def ours(value: object) -> str | None:
        return label if (label := folded(str(value))) in known else None

    return _each_distinct(values, ours, pa.string())


def _truths(values: pa.Array) -> Read:
    return _each_distinct(values, lambda value: _TRUTH.get(str(value).lower().removesuffix(".0")), pa.bool_())


def _numbers(lowest: float, highest: float, values: pa.Array) -> Read:
    if values.type == pa.string():
        try:
            values[:32].cast(pa.float64())  # a cast that fails throughout is slow
            numbers, wrong = values.cast(pa.float64()), np.zeros(len(values), dtype=bool)
        except pa.ArrowInvalid:
            numbers, wrong = _each_distinct(values, _spelled_number, pa.float64())
    elif _is_number(values):
        numbers, wrong = values.cast(pa.float64(), safe=False), np.zeros(len(values), dtype=bool)
    else:
        return _all_wrong(values, pa.float64())
    inside = pc.and_(pc.greater_equal(numbers, lowest), pc.less_equal(numbers, highest))
    return numbers, wrong | mask(pc.invert(inside))


def _spelled_number(text: str) -> float | None:
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if "_" not in text and not re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):  # 1,234 has two possible_dates
        with suppress(ValueError):
            return float(text.replace(",", "."))
    return None


def _whole_numbers(highest: int, values: pa.Array) -> Read:
    numbers, wrong = _numbers(0, highest, values)
    wrong |= mask(pc.not_equal(numbers, pc.floor(numbers)))
    return pc.if_else(wrong, None, numbers).cast(pa.int64()), wrong


def _texts(values: pa.Array) -> Read:
    is_text = values.type == pa.string()
    return (values, np.zeros(len(values), dtype=bool)) if is_text else _all_wrong(values, pa.string())


def words_and_cues(texts: pa.Array, reducer: TextReducer) -> tuple[pa.Array, pa.Array]:
    coded = texts.dictionary_encode()
    reduced = np.array(reducer.reduce_all(coded.dictionary.to_pylist()), dtype=np.int64)
    words, cues = (pa.array(column).take(coded.indices) for column in reduced)
    return words.cast(pa.float64()), cues


def _queue_lists(values: pa.Array) -> Read:
    lists = [_queues(value) for value in values.to_pylist()]
    return pa.array(lists, pa.list_(pa.string())), np.array([each is None for each in lists], dtype=bool)


def _queues(value: Any) -> list[str] | None:
    with suppress(ValueError):
        if isinstance(value, dict):
            value = orjson.loads(value.get("json", b""))
        elif isinstance(value, str):
            value = orjson.loads(value) if value.startswith("[") else re.split(r"\s*[,;|]\s*", value)
        event = validate("presence", {"agent_id": "a", "timestamp": 0, "status": "online", "queues": value})
        return event.queues if isinstance(event, Presence) else None
    return None


def _identifier_field(blanks: tuple[str, ...]) -> Field:
    rule = f"must be a string or an integer, 1 to {MAX_ID_CHARACTERS} characters long"
    return Field(_identifiers, pa.string(), rule, blanks)


def _label_field(known: tuple[str, ...]) -> Field:
    rule = f"must be {', '.join(known[:-1])} or {known[-1]}; map other labels with --label THEIRS=OURS"
    return Field(partial(_labels, known), pa.string(), rule)


def _number_field(lowest: int, highest: int) -> Field:
    rule = f"must be a number from {lowest} to {highest}"
    return Field(partial(_numbers, lowest, highest), pa.float64(), rule, _NOT_AVAILABLE)


def _whole_number_field(highest: int) -> Field:
    rule = f"must be a whole number from 0 to {highest}"
    return Field(partial(_whole_numbers, highest), pa.int64(), rule, _NOT_AVAILABLE)


FIELDS = {
    "conversation_id": _identifier_field(_NULLS),
    "id": _identifier_field(_NOT_AVAILABLE),
    "message_id": _identifier_field(_NOT_AVAILABLE),
    "agent_id": _identifier_field(_NOT_AVAILABLE),
    "customer_id": _identifier_field(_NOT_AVAILABLE),
    "queue": _identifier_field(_NULLS),
    "pool": _identifier_field(_NULLS),
    "sender": _label_field(get_args(Sender)),
    "action": _label_field(get_args(Action)),
    "status": _label_field(get_args(Status)),
    "words": _number_field(0, MAX_WORDS),
    "sentiment": _number_field(-1, 1),
    "text": Field(_texts, pa.string(), "must be a string"),
    "needs_reply": Field(_truths, pa.bool_(), "must be true or false", _NOT_AVAILABLE),
    "answers": Field(_truths, pa.bool_(), "must be true or false", _NOT_AVAILABLE),
    "cues": _whole_number_field(MAX_CUES),
    "capacity": _whole_number_field(MAX_CAPACITY),
    "queues": Field(
        _queue_lists, pa.list_(pa.string()), f"must be a list of at most {MAX_QUEUES} names", _NULLS
    ),
}
