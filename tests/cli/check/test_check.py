import io
import json
import re
import sys

import pytest

from ebbtide.cli.main import main
from tests.streams.registry.stand_in import StandIn
from tests.support import ROOT, changed, write_config

MESSAGE = {"conversation_id": "c", "timestamp": 1704067200, "sender": "customer", "text": "top secret"}


def documented(language, number=0):
    page = (ROOT / "docs/connecting.md").read_text("utf-8")
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)[number]


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(sample, config="", *flags):
        (tmp_path / "sample.jsonl").write_bytes(sample if isinstance(sample, bytes) else sample.encode())
        (tmp_path / "ebbtide.toml").write_text(config, "utf-8")
        return main(["check", "sample.jsonl", "--config", "ebbtide.toml", *flags]), "".join(
            capsys.readouterr()
        )

    return run


def test_the_documented_example_and_its_remedy(check):
    sample, config = documented("json"), documented("toml")
    assert check(sample, config) == (1, documented("console").partition("\n")[2])
    status, output = check(sample, config.replace('admin = "agent"', 'admin = "agent", app = "bot"'))
    assert (status, output.splitlines()[-1]) == (0, "4 read, 1 passed over, 0 refused")


def test_a_wrong_optional_field_is_pointed_out_and_refuses_nothing(check):
    status, output = check(json.dumps(MESSAGE | {"sentiment": 7}))
    assert (status, output.splitlines()[-1]) == (0, "1 read, 0 passed over, 0 refused")
    assert "note: ignored sentiment" in output


def test_the_documented_program_and_word_lists(check):
    said = [
        {"id": 1, "sent_at": 5, "body": "Wo ist es"},
        {"id": 2, "sent_at": 6, "body": "Danke", "agent": "ida"},
    ]
    chat = json.dumps({"id": 7, "messages": said, "ended_at": 9})
    status, output = check(chat, documented("toml", 1) + documented("toml", 2))
    assert (status, re.findall(r'(?:cues|action)="(\w+)', output)) == (0, ["question", "thanks", "closed"])


def test_a_table_is_checked_row_by_row(check):
    table = "ticket,timestamp,sender\n1,5,customer\n1,6,robot\n"
    status, output = check(table, "", "--column", "conversation_id=ticket")
    assert (status, output.splitlines()[-1]) == (1, "1 read, 0 passed over, 1 refused")
    assert "row 3: refused: sender 'robot'" in output


def test_a_list_that_is_read_in_part_is_pointed_out(check):
    record = json.dumps({"conversation_id": 1, "sender": "agent", "parts": [{"at": 4}, {"at": 5}]})
    _, output = check(record, '[[sources]]\nkind = "messages"\nfields.timestamp = "parts.-1.at"')
    assert "one item of the list parts, so 1 more were not read" in output


def test_a_misspelt_optional_path_is_pointed_out(check):
    _, output = check(documented("json"), documented("toml").replace('"body"', '"bdoy"'))
    assert "anything at bdoy, which is mapped to text" in output


@pytest.mark.parametrize(
    "sample",
    [
        f"{json.dumps(MESSAGE)}\r\n\r\n" * 2,
        json.dumps(MESSAGE, indent=1) * 2,
        json.dumps([MESSAGE, MESSAGE], indent=1),
        (f"{json.dumps(MESSAGE)}\n" * 2).encode("utf-16"),
    ],
    ids=["lines", "pretty", "array", "utf-16"],
)
def test_samples_as_people_save_them(check, sample):
    status, output = check(sample)
    assert (status, output.count("words=2")) == (0, 2)


def test_without_a_mapping_each_kind_is_recognised(monkeypatch, capsys):
    records = [
        {"conversation_id": 1, "timestamp": 5, "action": "closed"},
        {"agent_id": 1, "timestamp": 5, "status": "away"},
        {"model": "paper-bhp"},
    ]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(json.dumps(records).encode())))
    assert main(["check", "-"]) == 0
    assert re.findall(r"read as (\w+)", capsys.readouterr().out) == ["assignments", "presence", "models"]


def test_bad_lines_spoil_no_others_and_neither_text_nor_escapes_are_shown(check):
    lines = [json.dumps(MESSAGE | change).encode() for change in ({"sender": "\x1b[2J\x9b"}, {"id": "\x9b"})]
    status, output = check(b"\n".join([b'{"text": "secret', b'{"a": "\xff"}', *lines]))
    assert (status, output.splitlines()[-1]) == (1, "1 read, 0 passed over, 3 refused")
    assert "line 2: refused: not valid UTF-8" in output
    assert not re.search("secret|\x1b|\x9b", output)


def test_a_bad_item_of_an_array_spoils_no_other(check):
    _, output = check(json.dumps([MESSAGE, MESSAGE | {"words": float("nan")}], indent=1))
    assert output.endswith("1 read, 0 passed over, 1 refused\n")


def test_a_refusal_past_the_limit_of_lines_shown_still_fails(check):
    status, output = check(f"{json.dumps(MESSAGE)}\n" * 50 + "{}", "", "--limit=2")
    assert (status, re.findall(r"^line (\d+)", output, re.MULTILINE)) == (1, ["1", "2", "51"])


@pytest.mark.parametrize(
    ("sample", "complaint"),
    [
        ("conversation_id,timestamp\n1,2", "has no column sender"),
        ('[\n {\n  "a": 1\n  "b": 2\n }\n]', "not valid JSON at line 4"),
    ],
)
def test_a_mistake_in_the_whole_sample_is_named_once(check, sample, complaint):
    status, output = check(sample)
    assert (status, output.count("\n")) == (2, 1)
    assert complaint in output


def test_an_empty_sample_proves_nothing(check):
    assert check("")[0] == 1


def test_with_several_mapped_topics_one_must_be_named(check):
    config = documented("toml") + '[[sources]]\nkind = "presence"\ntopic = "staff"'
    assert check("{}", config) == (
        2,
        "ebbtide check: say with --topic which one the records are from: chat-events, staff\n",
    )
    assert "refused as presence" in check("{}", config, "--topic=staff")[1]
    assert "not an input topic" in check("{}", config, "--topic=stuff")[1]


def test_the_newest_records_of_the_topics_are_sampled(settings, topics, tmp_path, capsys):
    topics.send("theirs", [b"too old", MESSAGE, None, b"{"], partition=1)
    theirs = settings.topic("theirs")
    config = write_config(
        changed(settings, sources=[{"kind": "messages", "topic": theirs}]), tmp_path / "c.toml"
    )
    assert main(["check", "--config", str(config), "--last=3"]) == 1
    output = capsys.readouterr().out
    assert f"{theirs}:1:3: refused: not valid JSON" in output
    assert f"{settings.topic('messages')} does not exist" in output
    assert output.endswith("1 read, 1 passed over, 1 refused\n")
    assert not topics.partitions("messages")


def test_records_framed_for_a_schema_registry(check, settings, topics, tmp_path, capsys):
    types = {"conversation_id": "string", "timestamp": "long", "sender": "string", "text": "string"}
    schema = {
        "type": "record",
        "name": "M",
        "fields": [{"name": name, "type": it} for name, it in types.items()],
    }
    with StandIn() as registry:
        framed = registry.avro(schema, MESSAGE)
        status, output = check(framed, f'[registry]\nurl = "{registry.url}"')
        assert (status, output.count("words=2")) == (0, 1)
        topics.send("messages", [framed, MESSAGE, b"\0\0\0\1\0unknown"], partition=0)
        config = write_config(changed(settings, registry={"url": registry.url}), tmp_path / "c.toml")
        assert main(["check", "--config", str(config)]) == 1
    output = capsys.readouterr().out
    assert "refused: schema 256" in output
    assert output.endswith("2 read, 0 passed over, 1 refused\n")
