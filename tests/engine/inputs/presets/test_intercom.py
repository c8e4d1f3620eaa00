import pytest

from tests.engine.inputs.presets.reading import NINE, Preset

INTERCOM = Preset("intercom")
IDA, MARY, FIN = {"type": "admin", "id": "21"}, {"type": "lead", "id": "u1"}, {"type": "bot", "id": "9"}
TEAM = {"type": "team", "id": "5"}


def part(part_type, author, body=None, seconds=0, **fields):
    base = {"id": f"p{seconds}", "part_type": part_type, "created_at": NINE + seconds}
    return base | {"author": author, "body": body} | fields


def conversation(*parts, **fields):
    source = {"id": "s1", "author": MARY, "body": "<p>Hello there</p>", "delivered_as": "customer_initiated"}
    base = {"type": "conversation", "id": "410", "created_at": NINE, "source": source}
    return base | {"conversation_parts": {"conversation_parts": parts}} | fields


def notification(topic, item):
    return {"type": "notification_event", "topic": topic, "created_at": NINE + 1, "data": {"item": item}}


@pytest.mark.parametrize(
    ("said", "roles"),
    [
        (part("comment", MARY, attachments=[{}]), ["customer"]),
        (part("comment", None, "Hi"), ["customer"]),
        (part("open", MARY, "Back again"), ["customer", "reopened"]),
        (part("conversation_rating_remark_added", MARY, "Great"), []),
        (part("conversation_attribute_updated_by_user", MARY), ["customer"]),
        (part("comment", IDA, "Hi"), ["agent"]),
        (part("assignment", IDA, "Let me look", assigned_to=IDA), ["agent", "assigned"]),
        (part("close", IDA, "Goodbye"), ["agent", "closed"]),
        (part("note", IDA, "A regular"), ["note"]),
        (part("note_and_reopen", IDA, "Not done"), ["note", "reopened"]),
        (part("conversation_summary", IDA, "In short"), ["system"]),
        (part("comment", FIN, "We reply in an hour"), ["bot"]),
        (part("comment", IDA | {"email": "operator+abc@intercom.io"}, "Rate us"), ["bot"]),
        (part("snoozed", IDA), ["snoozed"]),
        (part("timer_unsnooze", FIN), ["woken"]),
        (part("assign_and_unsnooze", IDA, assigned_to=IDA), ["woken", "assigned"]),
        (part("assignment", FIN, assigned_to=TEAM), ["unassigned"]),
        (part("away_mode_assignment", IDA, assigned_to={"type": "nobody_admin", "id": None}), ["unassigned"]),
        (part("default_assignment", FIN, assigned_to=FIN), ["automated"]),
        (part("assignment", IDA, assigned_to=FIN), ["unassigned", "automated"]),
    ],
)
def test_a_webhook_gives_its_part_and_not_the_opening_message_again(said, roles):
    assert INTERCOM.roles(notification("conversation.admin.replied", conversation(said))) == roles


def test_a_new_conversation_gives_its_opening_message():
    assert INTERCOM.lines(notification("conversation.user.created", conversation())) == [
        "410 09:00:00 customer #s1 2w"
    ]
    campaign = {"id": "s1", "author": IDA, "body": "Sale", "delivered_as": "automated"}
    assert INTERCOM.roles(conversation(source=campaign)) == ["bot"]


def test_moving_to_a_team_keeps_the_teammate_who_still_holds_it():
    moved = conversation(part("assignment", IDA, assigned_to=TEAM), admin_assignee_id=21, team_assignee_id=5)
    [event] = INTERCOM.events(notification("conversation.admin.assigned", moved))
    assert (event.action, event.agent_id, event.queue) == ("assigned", "21", "5")


def test_a_webhook_without_parts_is_read_by_its_topic():
    topics = ["admin.assigned", "admin.snoozed", "admin.unsnoozed", "user.replied", "admin.closed", "read"]
    records = [notification(f"conversation.{it}", conversation(admin_assignee_id=21)) for it in topics]
    assert INTERCOM.roles(*records) == ["assigned", "snoozed", "woken", "customer", "closed"]


def test_an_apps_message_is_an_answer_only_if_the_app_is_listed():
    record = notification(
        "conversation.admin.replied", conversation(part("comment", IDA, "Hi", app_package_code="desk"))
    )
    assert INTERCOM.roles(record) == ["bot"]
    assert Preset("intercom", apps_that_answer='["desk"]').roles(record) == ["agent"]


def test_load_follows_an_assignee_and_an_end_that_no_part_names():
    held = conversation(admin_assignee_id=21)
    assert (
        INTERCOM.roles(notification("conversation.user.created", held), held) == ["customer", "assigned"] * 2
    )
    assert INTERCOM.lines(
        notification("ticket.closed", {"ticket": {"id": "431"}}),
        notification("conversation.deleted", {"conversation_id": "410"}),
    ) == ["431 09:00:01 closed", "410 09:00:01 closed"]


def test_presence():
    assert INTERCOM.lines(
        notification("admin.away_mode_updated", IDA | {"away_mode_enabled": True}),
        notification("admin.away_mode_updated", IDA | {"away_mode_enabled": False}),
        notification("admin.logged_out", IDA),
        notification("ping", {"type": "ping"}),
    ) == ["09:00:01 away by 21", "09:00:01 online by 21", "09:00:01 offline by 21"]


def test_an_export():
    whole = conversation(
        part("comment", FIN | {"from_ai_agent": True, "is_ai_answer": False}, "One moment", 1),
        part("comment", FIN | {"from_ai_agent": True, "is_ai_answer": True}, "Try this", 2),
        part("assignment", IDA, "Hi", 3, assigned_to=IDA),
        state="closed",
        statistics={"last_close_at": NINE + 9},
        contacts={"contacts": [{"id": "u1"}]},
    )
    assert INTERCOM.lines({"conversations": [whole]}) == [
        "410 09:00:00 customer #s1 2w",
        "410 09:00:01 bot #p1 2w",
        "410 09:00:02 bot answers #p2 2w",
        "410 09:00:03 agent by 21 #p3 1w",
        "410 09:00:03 assigned by 21",
        "410 09:00:09 closed",
    ]
    assert {event.customer_id for event in INTERCOM.events(whole)} == {"u1"}


def test_a_conversation_listed_without_its_replies_is_refused():
    listed = conversation(conversation_parts=None, statistics={"count_conversation_parts": 4})
    assert "retrieve each one" in INTERCOM.decode(listed).cause
