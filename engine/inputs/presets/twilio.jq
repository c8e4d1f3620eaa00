# Twilio Conversations and TaskRouter: Event Streams, webhooks turned into JSON, and the API's lists.
# From https://www.twilio.com/docs/events/event-types (conversations/ and taskrouter/) and
# https://www.twilio.com/docs/taskrouter/api/event/reference.
#
# To set it up: A message does not say whether an agent wrote it. Phone numbers, channel addresses and
# generated web chat identities are customers. Studio is a bot, and so is a message with `"automated": true`
# in its attributes, or one posted through the API by no participant. Anyone else is an agent, so add your
# customers' own names to `is_customer`. A task needs `conversationSid` in its attributes. A canceled task
# leaves its chat in the queue, so subscribe to the conversation's state changes, and to its delivery
# receipts.

# Twilio does not say who is an agent. A customer writes from an address (+1555..., whatsapp:...),
# or has a generated web chat identity. If yours have identities of your own making, add them here.
def is_customer:
  (.author // "") == ""
  or (.author | test("^(\\+|\\d{5,}$|(?!client:)[a-z]+:)"))
  or (.author | test("^(FX[0-9a-f]{31,32}$|[0-9a-f]{8}(-[0-9a-f]{4}){3}-)"))
  or (.source | IN("SMS", "WHATSAPP", "MESSENGER", "EMAIL"))
  or (.messagesubject and (.author | contains("@")));
# Studio writes under the conversation's or the flow's SID. So may any program, through the API, under a
# name that is no participant's.
def is_bot:
  (.author | test("^((CH|FW)[0-9a-f]{32}|(chat)?bot|.*[ _-]bot|studio)$"; "i"))
  or (.source == "API" and (.participantsid // "") == "");

# The three sources spell the same fields as ConversationSid and conversation_sid.
def plain_keys: with_entries(.key |= (ascii_downcase | split("_") | join("")));
def attributes: if type == "string" then (try fromjson catch {}) else . end | objects // {};
# Flex writes ida@example.com as ida_40example_2Ecom.
def identity:
  ltrimstr("client:") | if test("_(2D|2E|5F)") then gsub("_(?<hex>[2-7][0-9A-F])"; "%\(.hex)" | @urid) end;

def message:
  (if .author == "system" then "system" elif is_customer then "customer"
   elif is_bot or (.attributes | attributes).automated then "bot" else "agent" end) as $sender
  | {kind: "messages", conversation_id: .conversationsid, timestamp: .datecreated, id: (.messagesid // .sid),
     sender: $sender, text: (.messagebody // .body),
     agent_id: (if $sender == "agent" then .author | identity else null end),
     customer_id: (if $sender == "customer" then .author else null end)};

def failure($time):
  {kind: "assignments", conversation_id: .conversationsid, timestamp: (.dateupdated // $time // .datecreated),
   action: "undelivered", message_id: (.messagesid // .sid)};
def receipt: select(.status // .deliverystatus | IN("failed", "undelivered")) | failure(.timestamp);

def state:
  {kind: "assignments", conversation_id: .conversationsid, timestamp: .stateupdated}
  + if .stateto == "closed" then {action: "closed"}
    elif .stateto == "inactive" and .reason != "TIMER" then {action: "snoozed"}  # parked, not just quiet
    elif .stateto == "active" and .statefrom == "inactive" then {action: "woken"}
    elif .stateto == "active" and .statefrom == "closed" then {action: "reopened"}
    else empty end;

# The name under which this worker writes messages.
def worker:
  (.workerattributes | attributes | .contact_uri | strings | select(startswith("client:")))
  // .workername // .workersid | identity;

def taskrouter($event):
  (.taskattributes | attributes) as $task
  | {timestamp: (.timestampms // .timestamp)}
  + if $event | IN("worker.activity.update", "worker.activity", "worker.deleted") then
      {kind: "presence", agent_id: worker,
       status: (if $event == "worker.deleted" or .workeractivityname == "Offline" then "offline"
                elif .workeravailable != null then 
                  {"true": "online"}["\(.workeravailable)" | ascii_downcase] // "away"
                elif .workeractivityname | IN("Available", "Idle") then "online" else "away" end)}
    else  # a task with no conversation is a call
      {kind: "assignments", conversation_id: ($task.conversationSid // $task.channelSid // empty),
       queue: .taskqueuename, customer_id: ($task.customerAddress // $task.from)}
      + if $event == "reservation.accepted" then {action: "assigned", agent_id: worker}
        elif $event == "task-queue.entered" then {action: ("unassigned", "reopened")}
        elif $event == "task.transfer-initiated" then {action: "unassigned"}
        elif .taskcompletedreason // .reason // "" | test("transfer"; "i") then empty
        # A task that was given up leaves its conversation active, with nobody on it.
        elif $event | IN("task.canceled", "task.system-deleted") then {action: "unassigned"}
        elif $event == "task.completed" then
          {action: (if .taskcompletedreason // .reason // "" | test("TTL") then "unassigned" else "closed" end)}
        elif $event == "reservation.completed" and (.taskassignmentstatus | IN("completed", null)) then
          {action: "closed"}
        else empty end
    end;

def event($type):
  if $type | IN("conversations.message.added", "onMessageAdded") then message
  elif $type | IN("conversations.delivery.updated", "onDeliveryUpdated") then receipt
  elif $type | IN("conversations.conversation-state.updated", "onConversationStateUpdated") then state
  elif $type | IN("conversations.conversation.removed", "onConversationRemoved") then
    {conversationsid, stateto: "closed", stateupdated: (.dateremoved // .timestamp)} | state
  elif $type | test("^(taskrouter\\.)?(task|reservation|worker)") then
    taskrouter($type | ltrimstr("taskrouter."))
  else empty end;

if .specversion or (.type and .data) then
  (.type | ltrimstr("com.twilio.")) as $type
  | {timestamp: (.data.timestamp // .time)} + (.data.payload // .data) | plain_keys | event($type)
elif .EventType then plain_keys | event(.eventtype)
else
  (.messages // .conversations // .events // .delivery_receipts // [.])[] | plain_keys
  | if .eventdata then
      .eventtype as $type | {timestamp: (.eventdatems // .eventdate)} + (.eventdata | plain_keys)
      | event($type)
    elif .conversationsid and has("author") then
      message, (select(any(.delivery | objects | .failed, .undelivered; IN("some", "all"))) | failure(null))
    elif .conversationsid and .messagesid then receipt
    elif .state == "closed" then {conversationsid: .sid, stateto: .state, stateupdated: .dateupdated} | state
    else empty end
end
