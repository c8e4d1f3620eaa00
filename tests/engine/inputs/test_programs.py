import json

import pytest
from pydantic import ValidationError

from ebbtide.engine.events import Assignment, Message
from ebbtide.engine.inputs import programs
from ebbtide.engine.inputs.decoding import Decoder
from ebbtide.engine.inputs.mapping import Source
from ebbtide.engine.inputs.programs import MAX_EVENTS

EVENT = '{kind: "messages", conversation_id: .chat, timestamp: 5, sender: "customer"}'
BIG = 1234567890123456789


def decode(program, record, **keys):
    return Decoder([Source(jq=program, **keys)]).decode(json.dumps(record).encode(), 100)


def test_one_record_gives_events_of_several_kinds_between_its_filter_and_its_defaults():
    program = EVENT + ', {kind: "assignments", conversation_id: .chat, timestamp: 6, action: "done"} # end'
    keys = {"where": {"type": "a"}, "values": {"action": {"done": "closed"}}, "defaults": {"pool": "shop"}}
    assert decode(program, {"chat": 1, "type": "a"}, **keys).events == [
        Message("1", 5, "customer", pool="shop"),
        Assignment("1", 6, "closed", pool="shop"),
    ]
    assert decode(program, {"chat": 1, "type": "b"}, **keys)[:3] == ([], 1, [])
    assert decode("empty", {})[:3] == ([], 1, [])


@pytest.mark.parametrize(
    "path", [".id", ".id | tostring", '"\\(.id)"', ".text | fromjson | .id", "[.id] | max"]
)
@pytest.mark.parametrize("number", [BIG, 2**64 - 1, -(2**63)])
def test_64_bit_ids_keep_every_digit(path, number):
    record = {"id": number, "text": json.dumps({"id": number})}
    (event,) = decode(f"{{chat: ({path})}} | {EVENT}", record).events
    assert event.conversation_id == str(number)


@pytest.mark.parametrize("program", [EVENT, f".[] | {EVENT}", f"map({EVENT})", f"objects | {EVENT}"])
def test_a_program_may_be_written_for_a_list_or_for_its_items(program):
    decoded = decode(program, [{"chat": 1}, {"chat": 2}])
    assert ([it.conversation_id for it in decoded.events], decoded.cause) == (["1", "2"], None)


def test_a_bad_event_costs_no_other_of_its_record():
    decoded = decode(f".chats[] | {EVENT}", {"chats": [{"chat": 1}, {}, {"chat": 3}]})
    assert [it.conversation_id for it in decoded.events] == ["1", "3"]
    assert decoded.cause.startswith("conversation_id: ")
    assert decoded.cause.endswith("(1 of the record's 3 events refused)")


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (f'{EVENT}, error("no author")', "jq: no author"),
        (".text + 1", "jq: string and number (1) cannot be added"),
        ("{a: .text} - 1", "cannot be subtracted"),
        (".text | fromjson", "jq: Invalid"),
        (".text | fromdate", "does not match format"),
        (".text | tonumber", "cannot be parsed"),
        (".text[]", "Cannot iterate over string"),
        (".text.author", '"author"'),
        (".text", "not a JSON object"),
        (".", "needs a kind"),
        ("halt", "halted"),
        (f"range({MAX_EVENTS + 1}) as $n | {EVENT}", "limit of 10,000 events"),
        (f". as $record | repeat($record) | {EVENT}", "limit of 10,000 events"),
        ('"x" * (1e9 + .chat)', "memory"),
    ],
)
def test_a_failure_gives_no_event_names_the_cause_and_quotes_no_text(program, cause):
    decoded = decode(program, {"chat": 1, "text": "secret (or so) and more words than jq shows"})
    assert decoded.events == []
    assert cause in decoded.cause
    assert "secret" not in decoded.cause


def test_a_program_that_never_ends_is_stopped_and_the_next_record_is_read(monkeypatch):
    monkeypatch.setattr(programs, "MAX_CPU_SECONDS", 1)
    program = f"until(.chat; .) | {EVENT}"
    assert "CPU seconds" in decode(program, {}).cause
    assert len(decode(program, {"chat": 1}).events) == 1


def test_a_record_is_not_blamed_for_a_process_that_was_killed():
    assert decode(EVENT, {"chat": 1}).events
    programs.shared_program(EVENT)._child._process.kill()
    assert decode(EVENT, {"chat": 1}).events


def test_a_program_cannot_see_the_environment(monkeypatch):
    monkeypatch.setenv("PASSWORD", "secret")
    assert decode("error([env.PASSWORD, $ENV.PASSWORD] | tojson)", {}).cause == "jq: [null,null]"


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"jq": ".a |\n| .b"}, "syntax error.*line 2"),
        ({"jq": ".", "preset": "twilio"}, "not both"),
        ({"jq_file": "no-such-file.jq"}, "no-such-file.jq"),
        ({"preset": "zendesk"}, "chatwoot"),
        ({"topic": "t"}, "needs a kind"),
    ],
)
def test_a_mistake_in_a_source_is_found_before_any_record(keys, complaint):
    with pytest.raises(ValidationError, match=complaint):
        Source(**keys)


def test_after_a_record_has_looped_the_next_get_far_less_time(monkeypatch):
    monkeypatch.setattr(programs, "MAX_CPU_SECONDS", 0.3)
    program = programs.Program("if .loops then until(false; .) else . end")
    for limit in ("0.3", "0.05", "0.05"):
        with pytest.raises(programs.RecordOverLimit, match=f"limit of {limit} CPU seconds"):
            program.run({"loops": True})
        assert program.run({"loops": False}) == [{"loops": False}]
