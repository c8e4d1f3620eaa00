import json
import random

import msgpack
import msgspec
import pytest

from ebbtide.engine.events import Assignment, Message, ModelUpdate, Presence
from ebbtide.engine.inputs.decoding import Decoder
from ebbtide.engine.inputs.mapping import Source
from ebbtide.engine.inputs.parsing import MAX_NESTING, MAX_RECORD_BYTES
from ebbtide.models import BUILT_IN, EbbtideError

NOW = 1_704_067_200
MESSAGE = {"conversation_id": 7, "timestamp": NOW, "sender": "customer"}
SAMPLES = {
    "messages": MESSAGE | {"id": "m", "text": "a secret", "sentiment": 0.5, "needs_reply": True, "pool": "p"},
    "assignments": {"conversation_id": "c", "timestamp": NOW, "action": "assigned", "agent_id": 3},
    "presence": {"agent_id": "a", "timestamp": NOW, "status": "away", "capacity": 4, "queues": ["q", 2]},
    "models": BUILT_IN["paper-sysbhp"].to_dict() | {"queue": "q", "closure": {"confidence": 0.95}},
}


def decode(raw, sources, latest):
    decoded = Decoder(sources).decode(raw, latest)
    if decoded.cause:
        raise EbbtideError(decoded.cause)
    return decoded.events[0]


def read(record, kind="messages"):
    raw = record if isinstance(record, bytes) else json.dumps(record).encode()
    return decode(raw, [Source(kind=kind)], latest=NOW + 300)


def nested(levels):
    return json.loads("[" * levels + "]" * levels)


def test_each_kind_is_read_and_text_becomes_a_count():
    model = BUILT_IN["paper-sysbhp"].to_dict() | {"closure": {"confidence": 0.95}}
    assert [read(record | {"unknown": [1]}, kind) for kind, record in list(SAMPLES.items())[:3]] == [
        Message("7", NOW, "customer", "m", 2, 0.5, None, True, None, "p", cues=0),
        Assignment("c", NOW, "assigned", "3"),
        Presence("a", NOW, "away", 4, ["q", "2"]),
    ]
    assert read(SAMPLES["models"], "models") == ModelUpdate(model, "q")


def test_a_model_may_be_named_or_withdrawn_but_is_never_a_path():
    assert read({"model": "paper-uhp", "pool": "p"}, "models").model == BUILT_IN["paper-uhp"].to_dict()
    assert read({"model": None, "queue": "q"}, "models") == ModelUpdate(None, "q")
    with pytest.raises(EbbtideError, match="one of paper-uhp"):
        read({"model": "model.json"}, "models")


@pytest.mark.parametrize(
    "record",
    [
        MESSAGE | {"agent_id": "", "queue": None, "pool": "", "words": None},
        MESSAGE | {"extra": nested(MAX_NESTING - 1)},
        MESSAGE | {"extra": "{[" * 100},
        b"\xef\xbb\xbf" + json.dumps(MESSAGE).encode(),
        b"\x00\x00\x00\x00\x2a" + json.dumps(MESSAGE).encode(),  # framed for a schema registry
    ],
)
def test_harmless_differences_are_accepted(record):
    assert read(record) == Message("7", NOW, "customer")


def test_a_text_cut_in_the_middle_of_an_emoji_still_counts():
    event = read(MESSAGE | {"id": "\U0001f600\\ud83d", "text": "thanks \U0001f600 \ud83d"})
    assert (event.words, event.id) == (3, "\U0001f600\\ud83d")


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (b"", "not valid JSON"),
        (b'{"text": "secret', "not valid JSON"),
        (b'{"text": "secret \xff"}', "not valid UTF-8 at byte 17"),
        (b"\x00\x00\x00\x00\x2a\x02secret", "Avro"),
        (b'["secret"]', "not a JSON object"),
        (b"[" * 100_000, "nesting"),
        (MESSAGE | {"extra": nested(MAX_NESTING)}, "nesting"),
        (MESSAGE | {"text": "x" * MAX_RECORD_BYTES}, "record size"),
        (MESSAGE | {"words": float("nan")}, "NaN"),
        (MESSAGE | {"words": float("-inf")}, "Infinity"),
        (MESSAGE | {"sender": "secret"}, "sender.*'customer'"),
        (MESSAGE | {"pool": ["secret"]}, "pool"),
        (MESSAGE | {"conversation_id": 1.5}, "conversation_id: must be a string or an integer"),
        (MESSAGE | {"conversation_id": ""}, "conversation_id: must be 1 to 256"),
        (MESSAGE | {"conversation_id": "x" * 257}, "conversation_id: must be 1 to 256"),
        (MESSAGE | {"timestamp": "secret"}, "timestamp: must be ISO 8601"),
        (MESSAGE | {"timestamp": NOW + 301}, "clock skew"),
        ({"text": "secret"}, "conversation_id.*timestamp.*sender"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause_and_quotes_no_value(record, cause):
    with pytest.raises(EbbtideError, match=cause) as refusal:
        read(record)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("assignments", {"agent_id": None}, "agent_id: required"),
        ("assignments", {"agent_id": 1.5}, "agent_id: must be"),
        ("models", {"closure": {"confidence": 1}}, "closure rule"),
        ("models", {"format": 9}, "format"),
        ("models", {"drift_baseline": {"format": 99}}, "baseline"),
    ],
)
def test_other_kinds_are_checked_too(kind, change, cause):
    with pytest.raises(EbbtideError, match=cause):
        read(SAMPLES[kind] | change, kind)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *(("messages", "words", it) for it in (-1, True, "secret")),
        ("messages", "sentiment", 1.01),
        ("messages", "text", ["secret"]),
        ("messages", "needs_reply", "no"),
        ("assignments", "queue", {"secret": 1}),
        ("presence", "capacity", -1),
        ("presence", "queues", ["q"] * 257),
    ],
)
def test_a_wrong_optional_field_is_named_and_the_event_is_kept(kind, name, value):
    decoded = Decoder([Source(kind=kind)]).read(SAMPLES[kind] | {name: value}, NOW + 300)
    assert (decoded.events, decoded.causes) == ([read(SAMPLES[kind] | {name: None}, kind)], [])
    assert [it.field for it in decoded.ignored] == [name]
    assert "secret" not in str(decoded.ignored[0])


ODD_VALUES = [
    *(None, True, 0, -1, -0.0, 2**63, 2**64, 10**400, 1e308, 5e-324, float("nan"), float("inf")),
    *("", " ", "\0", "\ud800", "²", "٣", "9" * 5000, "0001-01-01T00:00+23:59", "9999-12-31T23:59:59-23:59"),
    *([], {}, [None], [[]], {"": {}}, {"format": 1}, nested(40), "paper-bhp", "learned", "agent", "closed"),
]
ODD_KEYS = ["model", "closure", "drift_baseline", "marks", "name", "words", "label", "self", "__class__", ""]


def with_odd_value(value, draw):
    if not isinstance(value, dict) or draw.random() < 0.1:
        return draw.choice(ODD_VALUES)
    key = draw.choice([*value, *value, *ODD_KEYS])
    return value | {key: with_odd_value(value.get(key), draw)}


def with_odd_bytes(raw, draw):
    start = draw.randrange(len(raw))
    inserted = draw.choice([draw.randbytes(2), b"", b'"', b"\\", b"\\ud83d", b"{", b"e999", raw[:start]])
    return raw[:start] + inserted + raw[start + draw.randrange(4) :]


@pytest.mark.parametrize("kind", SAMPLES)
def test_fuzzed_records_give_a_storable_event_or_a_refusal(kind):
    draw, outcomes = random.Random(kind), []
    mapped = Source(
        kind=kind, unless={"a.0": 1}, fields={"pool": ["name.0", "pool"]}, values={"pool": {"0": 1}}
    )
    for _ in range(6000):
        record = SAMPLES[kind]
        for _ in range(draw.randrange(3)):
            record = with_odd_value(record, draw)
        raw = json.dumps(record).encode()
        raw = with_odd_bytes(raw, draw) if draw.random() < 0.4 else raw
        try:
            event = decode(raw, [draw.choice([Source(kind=kind), mapped])], NOW + 300)
        except EbbtideError as error:
            outcomes.append("refused")
            cause = str(error)
            assert 0 < len(cause.encode()) < 2000
        else:
            outcomes.append("read")
            assert msgpack.unpackb(msgpack.packb(event)) == json.loads(json.dumps(event, allow_nan=False))
    assert min(outcomes.count("read"), outcomes.count("refused")) > 1000


@pytest.mark.parametrize("name", [*Message._fields, "text", "other"])
def test_the_quick_check_of_a_message_agrees_with_the_one_that_explains(name, monkeypatch):
    values = [
        None,
        True,
        0,
        1,
        -1,
        0.5,
        1.0,
        4096,
        1e7,
        1e12,
        2**63,
        "",
        "bot",
        "Ok?",
        "17",
        "é" * 257,
        [],
        {},
    ]
    base = {"conversation_id": "c", "timestamp": 1.5, "sender": "bot"}
    records, decoder = (
        [json.dumps(base | {name: it}).encode() for it in values],
        Decoder([Source(kind="messages")]),
    )
    quickly = [decoder.decode(raw, 1e10) for raw in records]
    monkeypatch.setattr(msgspec, "convert", lambda *_: float("refused"))
    assert repr(quickly) == repr([decoder.decode(raw, 1e10) for raw in records])
