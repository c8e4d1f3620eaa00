import pytest

from tests.engine.inputs.presets.reading import Preset, at

SUNSHINE = Preset("sunshine")
BUSINESS = {"type": "business"}
AGENT_ID = "__zendesk_msg.agent.id"


def webhook(event_type, in_control="zd:agentWorkspace", **payload):
    conversation = {"id": "s1", "activeSwitchboardIntegration": {"integrationType": in_control}}
    event = {
        "id": "e1",
        "type": event_type,
        "createdAt": at(1),
        "payload": {"conversation": conversation} | payload,
    }
    return {"events": [event]}


def message(author, in_control="zd:agentWorkspace", **fields):
    said = {"id": "m1", "received": at(0), "author": author} | fields
    return webhook("conversation:message", in_control, message=said)


@pytest.mark.parametrize(
    ("record", "roles"),
    [
        (message({"type": "user"}, "zd:answerBot", content={"type": "image"}), ["customer"]),
        (webhook("conversation:postback", postback={"text": "Yes"}), ["customer"]),
        (message(BUSINESS | {"subtypes": ["AI"]}), ["bot"]),
        (message(BUSINESS, source={"type": "zd:answerBot"}), ["bot"]),
        (message(BUSINESS, "ultimate", source={"type": "api:conversations"}), ["bot"]),
        (message(BUSINESS, source={"type": "zd:agentWorkspace"}, metadata={AGENT_ID: "__trigger"}), ["bot"]),
        (message(BUSINESS, metadata={AGENT_ID: ""}), ["bot"]),
        (message(BUSINESS, "zd:answerBot", metadata={AGENT_ID: "21"}), ["agent"]),
        (webhook("conversation:typing"), []),
        (webhook("conversation:message:delivery:user", message={"id": "m1"}), []),
        (webhook("conversation:message:delivery:failure", message={"id": "m1"}), ["undelivered"]),
        (webhook("switchboard:passControl"), ["unassigned", "reopened"]),
        (webhook("switchboard:passControl", "zd:answerBot"), ["automated"]),
        (webhook("switchboard:passControl:failure", "zd:answerBot"), ["unassigned", "reopened"]),
        (webhook("user:merge", mergedUsers={}), []),
        (webhook("switchboard:releaseControl"), ["closed"]),
    ],
)
def test_events(record, roles):
    assert SUNSHINE.roles(record) == roles


def test_ids():
    customer, agent, named = SUNSHINE.events(
        message({"type": "user", "userId": "u1"}),
        message(BUSINESS | {"displayName": "Ida"}, metadata={AGENT_ID: "21"}),
        message(BUSINESS | {"displayName": "Ida"}),
    )
    assert (customer.customer_id, agent.agent_id, named.agent_id) == ("u1", "21", "Ida")


def test_a_bot_answers_only_when_told_to_and_a_trigger_never():
    records = [message(BUSINESS | {"subtypes": ["AI"]}), message(BUSINESS, metadata={AGENT_ID: "__trigger"})]
    assert [it.answers for it in SUNSHINE.events(*records)] == [None, None]
    assert [it.answers for it in Preset("sunshine", bots_answer="true").events(*records)] == [True, None]


def test_a_page_of_messages_must_name_its_conversation():
    page = {"messages": [{"id": "m1", "received": at(0), "author": {"type": "user"}}]}
    links = {"prev": "https://example.com/v2/apps/a/conversations/s1/messages?page[before]=m1"}
    assert (
        SUNSHINE.lines(page | {"conversationId": "s1"}, page | {"links": links})
        == ["s1 09:00:00 customer #m1"] * 2
    )
    assert "add conversationId" in SUNSHINE.decode(page).cause
