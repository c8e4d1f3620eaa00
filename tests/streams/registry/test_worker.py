"""A worker on real Kafka, whose registry goes away and comes back."""

import base64
import json
import time

from ebbtide.cli.main import main
from ebbtide.offline.files import read_log
from tests.streams.registry.stand_in import message_classes
from tests.support import changed, wait_for

AVRO = {
    "type": "record",
    "name": "Message",
    "fields": [
        {"name": "conversation_id", "type": "long"},
        {"name": "timestamp", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "sender", "type": {"type": "enum", "name": "Sender", "symbols": ["customer", "agent"]}},
    ],
}
PROTO = {
    "message.proto": """syntax = "proto3";
        message Message { int64 conversation_id = 1; double timestamp = 2; string sender = 3;
                          bool needs_reply = 4; }"""
}


def test_signals_wait_for_the_registry_and_only_an_unknown_id_is_a_dead_letter(
    stand_in, settings, topics, start_worker, capsys, tmp_path
):
    def message(conversation, sender, seconds_ago):
        return {"conversation_id": conversation, "timestamp": now - seconds_ago, "sender": sender}

    def avro(record):
        return stand_in.avro(AVRO, record | {"timestamp": int(1000 * record["timestamp"])})

    now, stand_in.sources, stand_in.authorization = time.time(), PROTO, "Bearer s3cret"
    unknown = b"\0" + (999).to_bytes(4) + b"\x02"
    values = [
        message(1, "customer", 900),
        avro(message(1, "agent", 850)),
        message(1, "customer", 840),
        stand_in.json({"title": "Message", "type": "object"}, message(2, "customer", 900)),
        message(2, "agent", 800),
        unknown,
        # Unless this is read, conversation 2 looks answered.
        stand_in.protobuf(message_classes(PROTO)("Message")(**message(2, "customer", 700))),
    ]
    topics.send("messages", values, partition=0)
    answer = message(1, "agent", 800) | {"timestamp": int(1000 * (now - 800))}
    value, header = stand_in.with_header("avro", AVRO, answer)
    topics.send("messages", [value], partition=0, headers={"__value_schema_id": header})
    stand_in.answer = 503, b""
    registry = {"url": stand_in.url, "token": "s3cret"}
    worker = start_worker(changed(settings, registry=registry, rule={"timeout_seconds": 600}), wait=False)

    wait_for(lambda: "schema registry" in worker.get("/ready")[1], "/ready to name the registry")
    wait_for(lambda: worker.metric("ebbtide_restarts_total", part="intake") >= 3, "intake to keep trying")
    assert worker.get("/live")[0] == 200
    assert topics.read("closures") == topics.read("dead-letters") == []

    stand_in.answer = None
    signals = topics.collect("closures", 2)
    assert sorted((it["conversation_id"], it["kind"]) for it in signals) == [
        ("1", "close"),
        ("2", "reply_owed"),
    ]
    [letter] = topics.collect("dead-letters", 1)
    assert letter["cause"] == "schema 999: the registry does not know this id"
    assert base64.b64decode(letter["value_base64"]) == unknown
    assert "s3cret" not in worker.log()
    assert not any(b"s3cret" in record.value() for record in topics.raw("journal"))

    config = ["--config", str(worker.folder / "ebbtide.toml")]
    assert main(["check", *config, "--json"]) == 1
    assert [json.loads(text)["sender"] for text in capsys.readouterr().out.splitlines()].count(
        "customer"
    ) == 4
    assert main(["archive", *config, "--read-from", "inputs", "--out", str(tmp_path / "archive")]) == 0
    assert len(read_log(tmp_path / "archive").messages) == 7
