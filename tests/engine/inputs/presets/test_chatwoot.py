import json

import pytest

from tests.engine.inputs.presets.reading import NINE, Preset, at, records_of

CHATWOOT = Preset("chatwoot")
IDA = {"id": 21, "type": "user"}
BOT = {"id": 4, "type": "agent_bot"}


def message(message_type, **fields):
    conversation = {"id": 7, "meta": {"sender": {"id": 5}}}
    base = {"event": "message_created", "id": 1, "created_at": at(0), "conversation": conversation}
    return base | {"message_type": message_type, "inbox": {"id": 3}} | fields


def update(event="conversation_updated", assignee=None, **changes):
    changed = [{name: {"previous_value": old, "current_value": new}} for name, (old, new) in changes.items()]
    status = changes.get("status", (None, "open"))[1]
    record = {"event": event, "id": 7, "status": status, "meta": {"assignee": assignee}, "updated_at": NINE}
    return record | {"changed_attributes": changed or None}


@pytest.mark.parametrize(
    ("record", "senders"),
    [
        (message("incoming", content=None, attachments=[{}], content_attributes="not JSON"), ["customer"]),
        (message("outgoing", sender=IDA), ["agent"]),
        (message("outgoing", sender=None, content_attributes={"external_echo": True}), ["agent"]),
        (message("outgoing", sender=IDA, private=True), ["note"]),
        (message("outgoing", sender=IDA, status="failed"), ["system"]),
        (message("outgoing", sender=BOT), ["bot"]),
        (message("outgoing", sender={"id": 2, "type": "captain_assistant"}), ["bot"]),
        (message("outgoing", sender=None), ["bot"]),
        (message("outgoing", sender=IDA, content_attributes={"automation_rule_id": 9}), ["bot"]),
        (message("outgoing", sender=IDA, additional_attributes={"campaign_id": 9}), ["bot"]),
        (message("template", content_type="input_csat"), ["bot"]),
        (message("outgoing", sender=IDA, content_attributes={"automated": True}), ["bot"]),
        (message("outgoing", sender=IDA, event=None, status="failed"), ["system", "undelivered"]),
        (message("outgoing", sender=IDA, event="message_updated"), []),
        (
            message("template", event="message_updated", content_attributes={"submitted_email": "a"}),
            ["customer"],
        ),
        (message("activity"), ["system"]),
        (message("incoming", event="message_updated"), []),
        ({"event": "conversation_typing_on", "conversation": {"id": 7}}, []),
    ],
)
def test_who_wrote(record, senders):
    assert CHATWOOT.roles(record) == senders


def test_a_message_names_its_inbox_and_its_customer_whoever_wrote_it():
    [event] = CHATWOOT.events(message("outgoing", sender=IDA))
    assert (event.queue, event.customer_id, event.agent_id) == ("3", "5", "21")


@pytest.mark.parametrize(
    ("record", "actions"),
    [
        (update("conversation_created", IDA), ["assigned"]),
        (update("conversation_created"), []),
        (update("conversation_created", BOT), []),
        (update(assignee=IDA, status=("resolved", "open")), ["reopened", "assigned"]),
        (update(assignee=IDA, status=("open", "resolved"), assignee_id=(None, 21)), ["closed"]),
        (update(assignee=IDA, status=("snoozed", "resolved")), ["closed"]),
        (update(assignee=IDA, assignee_id=(None, 21)) | {"status": "resolved"}, []),
        (update(status=("pending", "open")), ["unassigned"]),
        (update(assignee=IDA, status=("pending", "open")), ["assigned"]),
        (update(team_id=(None, 2)), ["unassigned"]),
        (update(assignee=IDA, team_id=(None, 2)), []),
        (update("conversation_status_changed") | {"status": "resolved"}, ["closed"]),
        (update("conversation_status_changed") | {"status": "snoozed"}, ["snoozed"]),
        (update("conversation_status_changed"), ["reopened"]),
        (update(), []),
    ],
)
def test_what_changed(record, actions):
    assert CHATWOOT.roles(record) == actions


def test_a_bot_answers_only_when_told_to_and_a_chat_can_then_go_back_to_it():
    records = [message("outgoing", sender=BOT), message("template"), update(status=("open", "pending"))]
    assert CHATWOOT.lines(*records) == ["7 09:00:00 bot #1"] * 2
    assert Preset("chatwoot", bots_answer="true").lines(*records) == [
        "7 09:00:00 bot answers #1",
        "7 09:00:00 bot #1",
        "7 09:00:00 automated",
    ]


def test_reactions_and_ratings_neither_ask_nor_answer():
    reaction, rating = {"is_reaction": True}, {"submitted_values": {"csat_survey_response": {"rating": 5}}}
    theirs, ours, rated = CHATWOOT.events(
        message("incoming", content_attributes=reaction),
        message("outgoing", sender=IDA, content_attributes=reaction),
        message("template", event="message_updated", content_type="input_csat", content_attributes=rating),
    )
    assert (theirs.needs_reply, ours.answers, rated.needs_reply) == (False, False, False)


def test_a_choice_is_never_dated_before_its_question():
    chosen = {"content_attributes": {"submitted_values": [{"value": "a"}]}, "created_at": at(0.5)}
    record = message(
        "outgoing", event="message_updated", conversation={"id": 7, "updated_at": NINE}, **chosen
    )
    assert CHATWOOT.lines(record) == ["7 09:00:00.5 customer #1:submitted"]


def test_messages_and_changes_of_another_account_agree_on_the_id():
    change = update(status=("open", "resolved")) | {"messages": [{"account_id": 2}]}
    events = CHATWOOT.events(message("incoming", account={"id": 2}), change)
    assert [event.conversation_id for event in events] == ["2:7", "2:7"]


def test_every_account_can_be_prefixed():
    records = map(json.loads, records_of("chatwoot-two-accounts.jsonl"))
    events = Preset("chatwoot", main_account="null").events(*records)
    assert [event.conversation_id for event in events] == ["1:7", "2:7", "2:7"]


def test_the_apis_pages():
    messages = [
        {"id": 1, "conversation_id": 7, "message_type": 0, "created_at": NINE, "content": "Hi"},
        {"id": 2, "conversation_id": 7, "message_type": 1, "created_at": NINE + 5, "sender": IDA},
    ]
    lines = ["7 09:00:00 customer #1 1w", "7 09:00:05 agent by 21 #2"]
    assert CHATWOOT.lines({"meta": {}, "payload": messages}) == lines
    conversation = {"id": 7, "status": "resolved", "timestamp": NINE + 9, "messages": messages}
    assert CHATWOOT.lines({"data": {"payload": [conversation]}}) == [*lines, "7 09:00:09 closed"]


def test_debeziums_rows():
    def change(table, op, before, after):
        return {"op": op, "source": {"table": table}, "before": before, "after": after}

    said = {"id": 1, "conversation_id": 52, "message_type": 1, "created_at": NINE * 10**6, "sender_id": 4}
    row = {"id": 52, "status": 0, "assignee_id": 21, "updated_at": NINE * 10**6}
    assert CHATWOOT.lines(
        change("messages", "c", None, said | {"sender_type": "AgentBot", "content_attributes": '"{}"'}),
        change("messages", "u", said, said),
        change("messages", "d", said, None),
        change("conversations", "r", None, row),
        change("conversations", "u", row, row | {"priority": 2}),
        change("conversations", "u", row | {"status": 3}, row),
        change("conversations", "u", row, row | {"status": 1}),
        change("messages", "u", said, said | {"status": 3}),
    ) == [f"52 09:00:00 {it}" for it in ("bot #1", "assigned by 21", "woken", "closed", "undelivered")]
