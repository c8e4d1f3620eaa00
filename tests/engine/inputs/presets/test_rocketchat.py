import pytest

from tests.engine.inputs.presets.reading import Preset, at

ROCKETCHAT = Preset("rocketchat")


def said(user, seconds=0, **fields):
    return {"_id": f"m{seconds}", "u": {"_id": user, "username": user}, "ts": at(seconds)} | fields


def webhook(event_type, *messages, **fields):
    base = {"_id": "room1", "type": event_type, "createdAt": at(0), "visitor": {"_id": "v1"}}
    return base | {"messages": messages} | fields


@pytest.mark.parametrize(
    ("record", "roles"),
    [
        (webhook("Message", said("v1", agentId="v1")), ["customer"]),  # after the visitor is renamed
        (webhook("Message", said("v2"), visitor=None), ["customer"]),
        (webhook("Message", said("rocket.cat", agentId="rocket.cat")), ["bot"]),
        (webhook("Message", said("v1", navigation={"page": {}})), ["system"]),
        (webhook("Message", said("ida", agentId="ida", closingMessage=True)), ["system", "closed"]),
        (webhook("Message", said("ida", agentId="ida", private=True)), ["note"]),
        (webhook("Message", said("ida", t="command", msg="connected")), ["system", "assigned"]),
        (
            webhook("Message", said("ida", t="livechat_transfer_history", transferData={"scope": "queue"})),
            ["system", "unassigned"],
        ),
        (webhook("LivechatSessionStart"), []),
        (webhook("LivechatSessionQueued"), ["unassigned"]),
        (webhook("LivechatSessionTaken", servedBy={"_id": "ida", "ts": at(1)}), ["assigned"]),
        (webhook("LivechatSessionForwarded", oldServedBy={"_id": "ida", "ts": at(1)}), ["unassigned"]),
        ({"type": "LivechatOfflineMessage", "visitor": {}, "message": "Call me"}, []),
    ],
)
def test_webhooks(record, roles):
    assert ROCKETCHAT.roles(record) == roles


def test_a_finished_session_is_a_whole_transcript():
    messages = (
        said("v1", 2),
        said("ida", 3, agentId="ida"),
        said("ida", 9, agentId="ida", closingMessage=True),
    )
    room = {"servedBy": {"_id": "ida", "ts": at(1)}, "closedAt": at(8), "departmentId": "sales"}
    record = webhook("LivechatSession", *messages, **room)
    assert ROCKETCHAT.lines(record) == [
        "room1 09:00:01 assigned by ida",
        "room1 09:00:02 customer #m2",
        "room1 09:00:03 agent by ida #m3",
        "room1 09:00:09 system #m9",
        "room1 09:00:08 closed",
    ]
    assert {(it.queue, it.customer_id) for it in ROCKETCHAT.events(record)} == {("sales", "v1")}


def test_the_apis_history_and_rooms():
    history = [
        said("v1", token="t"),
        said("ida") | {"ts": {"$date": at(1)}},
        said("ida", t="omnichannel_placed_chat_on_hold"),
        said("ida", t="omnichannel_on_hold_chat_resumed"),
        said("ida", t="livechat_transfer_history", transferData={"transferredTo": {"_id": "omar"}}),
        said("omar", t="livechat-close"),
    ]
    history = [it | {"rid": "room1"} for it in history]
    roles = ROCKETCHAT.roles({"messages": history, "success": True})
    assert [it for it in roles if it != "system"] == [
        "customer",
        "agent",
        "snoozed",
        "woken",
        "assigned",
        "closed",
    ]
    assert ROCKETCHAT.roles(*history) == roles
    room = {"_id": "room1", "v": {"_id": "v1"}, "closedAt": at(8)}
    assert ROCKETCHAT.lines({"rooms": [room]}) == ["room1 09:00:08 closed"]
