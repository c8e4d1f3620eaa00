import pytest

from tests.engine.inputs.presets.reading import NINE, Preset, at

LIVECHAT = Preset("livechat")
IDA, MARY, BOT = "ida@example.com", "b7eff798-f8df-4364-8059-649c35c9ed0c", "5c9871d5372c824cbf22d860a707a578"


def said(author, seconds=0, **fields):
    return {"id": f"e{seconds}", "type": "message", "author_id": author, "created_at": at(seconds)} | fields


def webhook(action, **payload):
    return {"action": action, "payload": {"chat_id": "LC1", "thread_id": "T1"} | payload}


@pytest.mark.parametrize(
    ("event", "roles"),
    [
        (said(MARY), ["customer"]),
        (said(MARY, type="file"), ["customer"]),
        (said(MARY, type="filled_form", form_type="ask_for_email"), ["customer"]),
        (said(MARY, type="filled_form", form_type="postchat"), []),
        (said(None, type="system_message", system_message_type="routing.assigned_inactive"), ["unassigned"]),
        (said(None, type="system_message", system_message_type="chat_transferred"), ["unassigned"]),
        (said(IDA), ["agent"]),
        (said(IDA, visibility="agents"), ["note"]),
        (said(IDA, properties={"lc2": {"welcome_message": True}}), ["bot"]),
        (said(BOT, type="rich_message"), ["bot"]),
        (said(None, type="system_message", system_message_type="routing.idle"), []),
        (said(None, type="system_message", system_message_type="manual_archived_agent"), ["closed"]),
    ],
)
def test_a_lone_event(event, roles):
    assert LIVECHAT.roles(webhook("incoming_event", event=event)) == roles


def test_undated_webhooks_are_read_once_the_receiver_dates_them():
    records = [
        webhook("user_added_to_chat", user={"id": IDA, "type": "agent"}),
        webhook(
            "user_added_to_chat", user={"id": "boss@example.com", "type": "agent", "visibility": "agents"}
        ),
        webhook("chat_transferred", transferred_to={"group_ids": [2]}),
        webhook("chat_transferred", transferred_to={"agent_ids": [IDA]}),
        webhook("chat_deactivated"),
        webhook("routing_status_set", agent_id=IDA, status="not_accepting_chats"),
        webhook("routing_status_set", agent_id=BOT, status="accepting_chats"),
    ]
    assert LIVECHAT.roles(*records) == []
    dated = [record | {"received_at": NINE} for record in records]
    assert LIVECHAT.roles(*dated) == ["assigned", "unassigned", "assigned", "closed", "away"]


def test_a_resumed_chat_its_agent_and_a_pressed_button():
    thread = {"active": True, "created_at": at(0), "previous_thread_id": "T0", "user_ids": [IDA]}
    users = [{"id": "omar@example.com", "type": "agent"}, {"id": IDA, "type": "agent"}]
    records = [
        webhook("incoming_chat", chat={"id": "LC1", "users": users, "thread": thread}),
        webhook("incoming_rich_message_postback", user_id=MARY),
    ]
    assert LIVECHAT.lines(*(it | {"received_at": NINE} for it in records)) == [
        f"LC1 09:00:00 {it}" for it in ("reopened", f"assigned by {IDA}", "customer")
    ]


def test_version_3_chats_tell_roles_by_their_users():
    users = [{"id": "mary@example.com", "type": "customer"}, {"id": IDA, "type": "agent"}]
    thread = {
        "active": False,
        "access": {"group_ids": [2]},
        "events": [said("mary@example.com"), said(IDA, 5)],
    }
    chat = {"id": "LC1", "users": users, "thread": thread}
    lines = ["LC1 09:00:00 customer #e0", f"LC1 09:00:05 agent by {IDA} #e5", "LC1 09:00:05 closed"]
    assert LIVECHAT.lines({"chats": [chat]}) == lines
    assert (
        LIVECHAT.lines(webhook("incoming_chat", chat=chat | {"thread": thread | {"active": True}}))
        == lines[:2]
    )
    assert {(it.queue, it.customer_id) for it in LIVECHAT.events(chat)} == {("2", "mary@example.com")}


def test_version_2_events_hold_attachments_and_whispers():
    events = [
        {"type": "message", "user_type": "agent", "agent_id": IDA, "welcome_message": True},
        {"type": "attachment", "user_type": "visitor", "text": "Mary uploaded the attachment."},
        {"type": "message", "user_type": "supervisor", "agent_id": "boss@example.com"},
        {"type": "event", "user_type": "visitor", "text": "Mary closed the chat."},
    ]
    chat = {"id": "LC1", "group": [0], "pending": True, "ended_timestamp": NINE}
    assert LIVECHAT.lines(chat | {"events": [it | {"timestamp": NINE} for it in events]}) == [
        "LC1 09:00:00 bot",
        "LC1 09:00:00 customer",
        "LC1 09:00:00 note by boss@example.com",
    ]
