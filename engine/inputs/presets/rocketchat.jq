# Rocket.Chat Omnichannel: webhooks, and the API's rooms and message history.
# From use-rocket.chat/omnichannel/webhooks.md in github.com/RocketChat/docs, and
# apps/meteor/app/livechat/server/hooks/sendToCRM.ts in github.com/RocketChat/Rocket.Chat.
#
# To set it up: Send webhooks for both visitors' and agents' messages, and when a chat is queued, taken,
# forwarded or closed. Holds are not reported.

# Bots are ordinary users here. Add the usernames of yours.
def is_bot:
  .bot or (.u.type | IN("bot", "app"))
  or (.u.username // .username // "" | . == "rocket.cat" or test("(^|[._-])bot$"));

def time: if type == "object" then .["$date"] end;  # as mongoexport writes it

# A webhook marks an agent's message with agentId. The API marks a visitor's with token.
def sender($room):
  if .closingMessage or .navigation or .t then "system"
  elif .token or (.u._id and .u._id == $room.visitor._id) then "customer"
  elif $room.visitor and .agentId == null then "customer"
  elif .private then "note"
  elif is_bot then "bot"
  else "agent" end;

def message($room):
  sender($room) as $sender
  | {kind: "messages", id: ._id, sender: $sender, text: .msg,
     agent_id: (if $sender == "agent" then .agentId // .u._id else null end)}
  + if $sender == "customer" and .u._id then {customer_id: .u._id} else {} end;

def change($room):
  {kind: "assignments"}
  + if .closingMessage or .t == "livechat-close" then select($room.closedAt == null) | {action: "closed"}
    elif .t == "omnichannel_placed_chat_on_hold" then {action: "snoozed"}
    elif .t == "omnichannel_on_hold_chat_resumed" then {action: "woken"}
    elif .transferData.transferredTo._id then {action: "assigned", agent_id: .transferData.transferredTo._id}
    elif .transferData then
      {action: "unassigned"} + (.transferData.nextDepartment._id | if . then {queue: .} else {} end)
    elif .t == "command" and .msg == "connected" and .u._id then {action: "assigned", agent_id: .u._id}
    else empty end;

def room:
  . as $room
  | {conversation_id: ._id, queue: .departmentId, customer_id: .visitor._id}
  + ((.servedBy | select(.ts)
      | {kind: "assignments", timestamp: (.ts | time), action: "assigned", agent_id: ._id}),
     (.messages[]? | {conversation_id: (.rid // $room._id), timestamp: (.ts | time)}
      + (message($room), change($room))),
     # These two webhooks carry no time of their own.
     (select(.servedBy == null and (.type | IN("LivechatSessionQueued", "LivechatSessionForwarded")))
      | {kind: "assignments", timestamp: (.lastMessageAt // .createdAt), action: "unassigned"}),
     (select(.closedAt) | {kind: "assignments", timestamp: (.closedAt | time), action: "closed"}));

if .rid then {messages: [.]} else (.rooms // [.])[] end
| .visitor //= (.v // if .type then {} else null end)
| room
