import json

import pytest

from tests.engine.inputs.presets.reading import NINE, Preset, at

TWILIO = Preset("twilio")
TASK = json.dumps({"conversationSid": "CH01", "customerAddress": "+15550142"})


def event(name, **data):
    return {"specversion": "1.0", "type": f"com.twilio.{name}", "data": data}


def message(author, **fields):
    data = {"ConversationSid": "CH01", "MessageSid": "IM1", "Author": author, "DateCreated": at(0)}
    return event("conversations.message.added", **data | fields)


def routed(name, **fields):
    payload = {"timestamp": at(0), "task_attributes": TASK, "worker_name": "ida", "task_queue_name": "Sales"}
    return event(f"taskrouter.{name}", payload=payload | fields)


@pytest.mark.parametrize(
    ("record", "sender"),
    [
        (message("messenger:123"), "customer"),
        (message("FX" + "0" * 32), "customer"),
        (message("7f3c2a10-1b2c-4d5e-8f90-a1b2c3d4e5f6"), "customer"),
        (message("mary@example.com", MessageSubject="Refund"), "customer"),
        (message("mary@example.com", Source="EMAIL"), "customer"),
        (message(None), "customer"),
        (message("ida@example.com"), "agent"),
        (message("abbot"), "agent"),
        (message("CH" + "0" * 32), "bot"),
        (message("Concierge Bot"), "bot"),
        (message("ida", Source="API"), "bot"),
        (message("ida", Source="API", ParticipantSid="MB1"), "agent"),
        (message("ida", Attributes='{"automated": true}'), "bot"),
    ],
)
def test_who_wrote(record, sender):
    assert TWILIO.roles(record) == [sender]


def test_conversations_and_taskrouter_agree_on_the_agents_name():
    attributes = json.dumps({"contact_uri": "client:ida_40example_2Ecom"})
    events = TWILIO.events(
        message("ida_40example_2Ecom"),
        routed("reservation.accepted", worker_attributes=attributes),
        routed("reservation.accepted", worker_name="ida@example.com"),
        message("agent_40"),
    )
    assert [it.agent_id for it in events] == ["ida@example.com"] * 3 + ["agent_40"]
    assert (events[1].conversation_id, events[1].queue, events[1].customer_id) == (
        "CH01",
        "Sales",
        "+15550142",
    )


@pytest.mark.parametrize(
    ("record", "roles"),
    [
        (routed("task-queue.entered"), ["unassigned", "reopened"]),
        (routed("task.transfer-initiated"), ["unassigned"]),
        (routed("reservation.created"), []),
        (routed("reservation.timeout"), []),
        (routed("reservation.accepted", task_attributes='{"call_sid": "CA1"}'), []),
        (routed("reservation.completed", task_assignment_status="assigned"), []),
        (routed("task.completed", task_completed_reason="Transferred"), []),
        (routed("task.completed"), ["closed"]),
        (routed("task.canceled"), ["unassigned"]),
        (routed("worker.activity.update", worker_activity_name="Chats", worker_available=True), ["online"]),
        (routed("worker.activity.update", worker_activity_name="Break", worker_available=False), ["away"]),
        (routed("worker.activity.update", worker_activity_name="Offline"), ["offline"]),
    ],
)
def test_taskrouter(record, roles):
    assert TWILIO.roles(record) == roles


def test_failed_deliveries():
    def receipt(status):
        data = {"ConversationSid": "CH01", "MessageSid": "IM1", "DateUpdated": at(3), "Status": status}
        return event("conversations.delivery.updated", **data)

    listed = {"sid": "IM1", "conversation_sid": "CH01", "author": "ida", "date_created": at(2)}
    events = TWILIO.events(receipt("read"), receipt("failed"), listed | {"delivery": {"undelivered": "all"}})
    assert [getattr(it, "message_id", None) for it in events] == ["IM1", None, "IM1"]


def test_a_parked_conversation_is_snoozed_and_a_quiet_one_is_not():
    def state(old, new, reason):
        data = {"ConversationSid": "CH01", "StateUpdated": at(0), "StateFrom": old, "StateTo": new}
        return event("conversations.conversation-state.updated", Reason=reason, **data)

    assert TWILIO.roles(state("active", "inactive", "TIMER")) == []
    assert TWILIO.roles(
        state("active", "inactive", "API"),
        state("inactive", "active", "EVENT"),
        state("active", "closed", "TIMER"),
    ) == ["snoozed", "woken", "closed"]


def test_webhooks_and_the_apis_lists():
    said = {
        "ConversationSid": "CH01",
        "MessageSid": "IM1",
        "Author": "+1555",
        "Body": "Hi",
        "DateCreated": at(0),
    }
    listed = {"sid": "IM2", "conversation_sid": "CH01", "author": "ida", "body": "Hi", "date_created": at(2)}
    logged = {"event_type": "task.completed", "event_date": at(3), "event_data": {"task_attributes": TASK}}
    assert TWILIO.lines(
        said | {"EventType": "onMessageAdded"},
        said | {"EventType": "onMessageUpdated"},
        {
            "EventType": "reservation.accepted",
            "TaskAttributes": TASK,
            "WorkerName": "ida",
            "Timestamp": str(NINE + 1),
        },
        {"messages": [listed], "meta": {}},
        {"events": [logged]},
        {"conversations": [{"sid": "CH01", "state": "closed", "date_updated": at(4)}]},
    ) == [
        "CH01 09:00:00 customer #IM1 1w",
        "CH01 09:00:01 assigned by ida",
        "CH01 09:00:02 agent by ida #IM2 1w",
        "CH01 09:00:03 closed",
        "CH01 09:00:04 closed",
    ]
