# LiveChat: version 3 webhooks and archives, and version 2 archives.
# From management/webhooks, agent-chat-api/data-structures and rest-api/_archives.md in
# github.com/livechat/livechat-public-docs.
#
# To set it up: Only its message webhooks carry a timestamp, so have your receiver add a top-level
# `received_at`. Without it, presence and pressed buttons are passed over, and handovers and closes are
# known only from system messages. A pre-chat form counts as the customer's first message.

# Set to true if your bot answers questions itself, and your receiver adds received_at (see below).
def bots_answer: false;

def is_bot_id: test("^[0-9a-f]{32}$");

def v2_chat:
  {conversation_id: .id, queue: ([.group] | flatten[0]), customer_id: (.visitor.id // .visitor_id)}
  + ((if .events | length > 0 then .events else .messages // [] end | .[]
      | select(.type | IN("message", "attachment", "rich_message", null))
      | {kind: "messages", timestamp, text: (if .type == "attachment" then null else .text end)}
      + if .user_type == "supervisor" then {sender: "note", agent_id}
        elif .user_type != "agent" then {sender: "customer"}
        elif .welcome_message or (.agent_id // "" | is_bot_id) then {sender: "bot"}
        else {sender: "agent", agent_id} end),
     (select(.ended_timestamp and (.pending | not))
      | {kind: "assignments", timestamp: .ended_timestamp, action: "closed"}));

# A lone event does not list the chat's users. Agents' ids are e-mail addresses, and customers' are UUIDs.
def role($users):
  . as $id | first($users[]? | select(.id == $id) | .type) // null
  | if . == "customer" then "customer"
    elif $id | is_bot_id then "bot"
    elif . == "agent" or ($id | contains("@")) then "agent"
    else "customer" end;

def is_message:
  (.type | IN("message", "file", "rich_message"))
  or (.type == "filled_form" and (.form_type | IN("postchat", null) | not));
def ends_chat: .system_message_type // "" | test("archived|customer_banned");

# These name the next agent only by display name, so the chat waits for whoever writes next.
def hands_over: .system_message_type // "" | test("^(routing[.](un)?assigned|chat_transferred)");

def event($users):
  (.author_id // "" | role($users)) as $role
  | {timestamp: (.created_at // .timestamp)}
  + if ends_chat then {kind: "assignments", action: "closed"}
    elif hands_over then {kind: "assignments", action: "unassigned"}
    elif is_message then
      {kind: "messages", id, text}
      + if $role == "customer" then {sender: "customer", customer_id: .author_id}
        elif .visibility == "agents" or .recipients == "agents" then {sender: "note", agent_id: .author_id}
        elif .properties.lc2.welcome_message then {sender: "bot"}  # sent in the agent's name
        elif $role == "bot" then {sender: "bot", answers: (bots_answer // null)}
        else {sender: "agent", agent_id: .author_id} end
    else empty end;

def v3_chat:
  .users as $users
  | {conversation_id: .id, queue: (.thread.access // .access).group_ids[0],
     customer_id: [$users[]? | select(.type == "customer") | .id][0]}
  + (.thread // .threads[] | .events //= []
     | (.events[] | event($users)),
       (select(.active != false and .created_at and .previous_thread_id)
        | {kind: "assignments", timestamp: .created_at, action: "reopened"}),
       (select(.active != false and .queue)
        | {kind: "assignments", timestamp: (.queue.queued_at // .created_at | values), action: "unassigned"}),
       (select(.active == false and .events != [] and all(.events[]; ends_chat | not))
        | {kind: "assignments", timestamp: .events[-1].created_at, action: "closed"}));

# These webhooks carry no time. They are read only if your receiver adds one, as received_at.
def undated($action):
  def person: select(contains("@"));
  if $action == "routing_status_set" then
    {kind: "presence", agent_id: (.agent_id | person),
     status: ({accepting_chats: "online", offline: "offline"}[.status // "" | gsub(" "; "_")] // "away")}
  elif $action | IN("agent_deleted", "agent_suspended") then
    {kind: "presence", agent_id: (.id | person), status: "offline"}
  elif $action == "incoming_rich_message_postback" then  # the customer pressed a button
    {kind: "messages", conversation_id: .chat_id, sender: "customer", customer_id: .user_id}
  else {kind: "assignments", conversation_id: .chat_id, queue: .transferred_to.group_ids[0]}
    + if $action == "chat_deactivated" then {action: "closed"}
      elif $action == "chat_transferred" then
        first(.transferred_to.agent_ids[]? | person | {action: "assigned", agent_id: .})
        // {action: "unassigned"}
      elif $action == "incoming_chat" then
        .chat | select(.thread.queue == null) | .id as $id | .thread.user_ids as $present
        | first(.users[]? | select(.type == "agent" and .visibility != "agents" and .present != false)
                | .id | select($present == null or IN($present[])) | person)
        | {conversation_id: $id, action: "assigned", agent_id: .}
      elif $action == "user_added_to_chat" and .user.type == "agent" and .user.visibility != "agents" then
        {action: "assigned", agent_id: (.user.id | person)}
      else empty end
  end;

def chat: if .thread or .threads then v3_chat elif .id then v2_chat else empty end;

if .action == "incoming_event" then .payload | {conversation_id: .chat_id} + (.event | event([]))
elif .action then
  (select(.action == "incoming_chat") | .payload.chat | chat),
  (select(.received_at) | .action as $action | {timestamp: .received_at} + (.payload | undated($action)))
elif .chat then {visitor} + .chat | chat
else (.chats // [.])[] | chat end
