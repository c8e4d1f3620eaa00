import json

import pytest

from tests.engine.inputs.presets.reading import Preset, at

CONNECT = Preset("amazon-connect")
PREFIX = "application/vnd.amazonaws.connect."


def item(role, item_type="MESSAGE", content_type="text/plain", **fields):
    base = {"AbsoluteTime": at(0), "Id": "m1", "Type": item_type, "ContentType": content_type}
    return base | {"ParticipantRole": role, "InitialContactId": "k1", "ContactId": "k2"} | fields


def chat_event(name, role=None, **fields):
    return item(role, "EVENT", f"{PREFIX}event.{name}", **fields)


def sns(message, visibility="ALL"):
    attributes = {"MessageVisibility": {"Type": "String", "Value": visibility}}
    return {"Type": "Notification", "Message": json.dumps(message), "MessageAttributes": attributes}


def contact_event(event_type, **detail):
    base = {"eventType": event_type, "contactId": "k2", "initialContactId": "k1", "channel": "CHAT"}
    return {"detail-type": "Amazon Connect Contact Event", "time": at(9), "detail": base | detail}


@pytest.mark.parametrize(
    ("record", "roles"),
    [
        (sns(item("CUSTOMER", "ATTACHMENT", None)), ["customer"]),
        (sns(item("CUSTOMER", content_type=f"{PREFIX}message.interactive.response")), ["customer"]),
        (item("CUSTOMER"), ["customer"]),
        ({"Records": [{"Sns": sns(item("CUSTOMER"))}]}, ["customer"]),
        ({"Records": [{"body": json.dumps(sns(item("AGENT")))}]}, ["agent"]),
        (sns(item("SUPERVISOR"), "AGENT"), ["note"]),
        (
            {
                "Messages": [
                    {
                        "Body": json.dumps(item("AGENT")),
                        "MessageAttributes": {"MessageVisibility": {"StringValue": "AGENT"}},
                    }
                ]
            },
            ["note"],
        ),
        (contact_event("QUEUED", contactId="k1"), ["unassigned"]),
        (contact_event("INITIATED", initiationMethod="TRANSFER"), ["unassigned", "reopened"]),
        (contact_event("DISCONNECTED", nextContactId="k3"), ["unassigned"]),
        (sns(item("SYSTEM", DisplayName="BOT")), ["bot"]),
        (sns(item("SYSTEM", DisplayName="SYSTEM_MESSAGE")), ["system"]),
        (sns(item("CUSTOM_BOT")), ["bot"]),
        (sns(chat_event("typing", "CUSTOMER")), []),
        (sns(item("CUSTOMER", "MESSAGEMETADATA", f"{PREFIX}event.message.metadata")), []),
        (sns(chat_event("participant.joined", "AGENT", DisplayName="Ida")), []),
        (sns(chat_event("transfer.succeeded")), ["unassigned", "reopened"]),
        (sns(chat_event("chat.ended")), ["closed"]),
        ({"Type": "SubscriptionConfirmation", "Message": "You have chosen to subscribe"}, []),
    ],
)
def test_streamed_items(record, roles):
    assert CONNECT.roles(record) == roles


def test_contact_events_follow_a_chat_across_a_transfer():
    agent = {"agentArn": "arn:ida", "connectedToAgentTimestamp": at(2)}
    assert CONNECT.lines(
        contact_event("INITIATED"),
        contact_event("QUEUED", queueInfo={"queueArn": "arn:sales", "enqueueTimestamp": at(1)}),
        contact_event("CONNECTED_TO_AGENT", agentInfo=agent),
        contact_event("CONNECTED_TO_AGENT", agentInfo=agent, channel="VOICE"),
        contact_event("DISCONNECTED"),
    ) == [
        "k1 09:00:01 unassigned",
        "k1 09:00:01 reopened",
        "k1 09:00:02 assigned by arn:ida",
        "k1 09:00:09 closed",
    ]


def test_a_contact_record_closes_the_chat_unless_it_was_transferred():
    agent = {"ARN": "arn:ida", "ConnectedToAgentTimestamp": at(0)}
    record = {"Channel": "CHAT", "ContactId": "k1", "Agent": agent, "DisconnectTimestamp": at(9)}
    assert CONNECT.roles(record) == ["assigned", "closed"]
    assert CONNECT.roles(record | {"NextContactId": "k2"}) == ["assigned", "unassigned"]


def test_agent_events():
    def agent_event(event_type, **status):
        slots = [{"Channel": "VOICE", "MaximumSlots": 1}, {"Channel": "CHAT", "MaximumSlots": 3}]
        profile = {"Concurrency": slots, "InboundQueues": [{"ARN": "arn:sales"}]}
        snapshot = {"AgentStatus": status, "Configuration": {"RoutingProfile": profile}}
        base = {"AgentARN": "arn:ida", "EventType": event_type, "EventTimestamp": at(0)}
        return base | {"CurrentAgentSnapshot": snapshot if status else None}

    events = CONNECT.events(
        agent_event("STATE_CHANGE", Name="Available", Type="ROUTABLE"),
        agent_event("HEART_BEAT", Name="Lunch", Type="CUSTOM"),
        agent_event("LOGOUT"),
    )
    assert [it.status for it in events] == ["online", "away", "offline"]
    assert (events[0].capacity, events[0].queues) == (3, ["arn:sales"])


def test_a_transcript_names_agents_as_a_stream_does_when_told_to():
    items = [
        chat_event("participant.joined", "CUSTOMER", DisplayName="Mary"),
        chat_event("participant.joined", "AGENT", DisplayName="Ida"),
        item("AGENT", DisplayName="Ida", Content="Hello"),
        chat_event("chat.ended"),
    ]
    lines = ["k1 09:00:00 assigned by Ida", "k1 09:00:00 agent by Ida #m1 1w", "k1 09:00:00 closed"]
    stored = [{key: value for key, value in it.items() if "ContactId" not in key} for it in items]
    assert CONNECT.lines({"InitialContactId": "k1", "ContactId": "k2", "Transcript": stored}) == lines
    assert Preset("amazon-connect", agents_by_name="true").lines(*map(sns, items)) == lines
