# Chatwoot: webhooks, the API's conversations and messages, and Debezium's rows of those two tables.
# From https://chatwoot.com/docs/product/features/webhooks and, in github.com/chatwoot/chatwoot,
# app/models/message.rb, app/listeners/webhook_listener.rb and app/presenters/conversations/.
#
# To set it up: Subscribe to `message_created`, `message_updated`, `conversation_created` and
# `conversation_updated`; failed deliveries and a customer's choices come as `message_updated`. Post
# automatic messages with a bot's token, or put `"automated": true` in their `content_attributes`.
# Conversation numbers repeat across accounts, so put your account's id in `main_account`. Debezium's rows
# use other ids than webhooks, so do not mix them, and run `ALTER TABLE conversations REPLICA IDENTITY FULL`
# in Postgres.

# Conversation numbers repeat across accounts. This account keeps its bare numbers, and any other's
# become ACCOUNT:NUMBER. Put your own account here, or null to prefix them all.
def main_account: 1;
# Set to true if your agent bot answers questions itself. Greetings and automations never count.
def bots_answer: false;

def conversation_id($account):
  if $account == null or "\($account)" == "\(main_account)" then . else "\($account):\(.)" end;
def account: .account.id // .account_id // .messages[0].account_id // .meta.team.account_id;
def attributes: if type == "string" then (fromjson? // {}) | attributes else objects // {} end;
def author: .sender.type // .sender_type // "" | ascii_downcase;
def has_failed: (.status | IN("failed", 3)) or (.content_attributes | attributes).external_error;
def is_bot: author | test("bot|captain");

def sender:
  (.content_attributes | attributes) as $content
  | (.message_type | tostring) as $type
  | if $type == "activity" or $type == "2" then "system"
    elif .private == true or .private == "true" or .private == "t" then "note"
    elif $type == "template" or $type == "3" then "bot"
    elif $type != "outgoing" and $type != "1" then "customer"
    elif .status == "failed" then "system"  # the customer never saw it
    elif is_bot or $content.automation_rule_id or (.additional_attributes | attributes).campaign_id then "bot"
    elif $content.automated then "bot"  # set this on whatever you post with a user's token
    elif author != "" or .sender.id or $content.external_echo then "agent"  # an echo was typed on a phone
    else "bot" end;

def message($conversation):
  sender as $sender
  | (.sender.id // .sender_id) as $author
  | (.content_attributes | attributes).is_reaction as $is_reaction
  | {kind: "messages", conversation_id: $conversation, timestamp: .created_at, id, sender: $sender,
     text: .content, queue: (.inbox.id // .inbox_id // .conversation.inbox_id),
     agent_id: (if $sender == "agent" or $sender == "note" then $author else null end),
     customer_id: (.contact.id // .conversation.meta.sender.id
                   // if $sender == "customer" then $author else null end),
     needs_reply: (if $sender == "customer" and $is_reaction then false else null end),
     answers: (if $sender == "agent" and $is_reaction then false
               elif bots_answer and $sender == "bot" and is_bot then true else null end)};

def seconds:
  numbers // (capture("(?<day>[0-9-]{10})[T ](?<time>[0-9:]{8})(?<rest>[.][0-9]+)?")
              | ("\(.day)T\(.time)Z" | fromdate) + ("0\(.rest // "")" | tonumber));

# What became of a message afterwards. A webhook dates that only by its conversation's last change.
def outcome($conversation):
  def changed_at:
    .updated_at
    // ([.conversation.updated_at, .conversation.timestamp, .created_at | values] | max_by(seconds));
  (select(has_failed and (.message_type | IN("incoming", 0) | not))
   | {kind: "assignments", conversation_id: $conversation, timestamp: changed_at,
      action: "undelivered", message_id: .id}),
  # A choice or a form makes no message of its own.
  (select(.content_attributes | attributes | (.submitted_values // .submitted_email | length) > 0)
   | {kind: "messages", conversation_id: $conversation, timestamp: changed_at, id: "\(.id):submitted",
      sender: "customer", needs_reply: (if .content_type | IN("input_csat", 9) then false else null end)});

def is_with_bot: .meta.assignee_type == "AgentBot" or .meta.assignee.type == "agent_bot";
def assignee: if is_with_bot then null else .meta.assignee.id // .assignee_id end;

# $changed maps each attribute that changed to its previous_value and current_value.
def changes($conversation; $changed):
  (if $changed.assignee_id then $changed.assignee_id.current_value else assignee end) as $agent
  | ($changed.status.current_value // .status) as $status
  | $changed.status.previous_value as $was
  | ($status == "open" and ($was | IN("resolved", "pending"))) as $is_opened
  | {kind: "assignments", conversation_id: $conversation, queue: .inbox_id,
     timestamp: (.updated_at // .timestamp // .last_activity_at),
     customer_id: (.meta.sender.id // .contact_id)}
  + if $status == "resolved" then select($changed.status) | {action: "closed"}
    else
      (select($changed.status)
       | if $status == "snoozed" then {action: "snoozed"}
         elif $was == "snoozed" then {action: "woken"}
         elif $status == "open" and ($was | IN("resolved", "unknown")) then {action: "reopened"}
         else empty end),
      # From pending, a bot hands it over.
      if $agent then select($changed.assignee_id or $was == "resolved" or $is_opened)
        | {action: "assigned", agent_id: $agent}
      else
        select($changed.assignee_id.previous_value or $is_opened
               or ($changed.team_id.current_value and $status == "open"))
        | {action: "unassigned"} end,
      (select(($changed.status and $status == "pending") or ($changed.assignee_id and is_with_bot))
       | select(bots_answer) | {action: "automated"})
    end;

def present_state: {status: {current_value: .status}, assignee_id: {current_value: assignee}};

def row:
  def named: if . then .status |= ["open", "resolved", "pending", "snoozed"][.] else . end;
  if .after.message_type then
    .op as $op | {sender_type: "User"} + .after
    | (select($op != "u") | message(.conversation_id)), outcome(.conversation_id)
  elif .source.table == "conversations" and .after then
    (.before | named) as $before | .after | named
    | changes(.id; {status, assignee_id, team_id} | with_entries(
        select(.value != $before[.key]) | .value = {previous_value: $before[.key], current_value: .value}))
  else empty end;

def record:
  account as $account
  | (.display_id // .id | conversation_id($account)) as $conversation
  | if .op then row
    elif .message_type then
      (.conversation.display_id // .conversation.id // .conversation_id | conversation_id($account)) as $id
      | (select(.event | IN(null, "message_created")) | message($id)),
        (select(.event != "message_created" or .content_attributes.external_error?) | outcome($id))
    elif .event == "conversation_created" then changes($conversation; present_state)
    elif .event == "conversation_updated" then changes($conversation; .changed_attributes // [] | add)
    elif .event | IN("conversation_status_changed", "conversation_resolved", "conversation_opened") then
      # Older versions do not say what the status was. Reopening one that was not closed only wakes it.
      changes($conversation; (.changed_attributes // [] | add) // {status: {previous_value: "unknown"}})
    elif .event then empty
    elif .messages then  # of an exported conversation's changes, only the last is dated
      (.messages[] | message($conversation), outcome($conversation)),
      changes($conversation; present_state)
    else .payload // .data // empty | (arrays[], objects) | record end;

record
