# Intercom: webhook notifications, and conversations as the API returns them, with their parts.
# From https://developers.intercom.com/docs/references/2.16/webhooks/webhook-models and
# version 2.14 of github.com/intercom/Intercom-OpenAPI.
#
# To set it up: Subscribe to `conversation.user.*`, `conversation.admin.*`, `conversation.operator.replied`
# and `admin.away_mode_updated`, and to `ticket.*` if you use tickets. A reply that an app posts is taken
# for automatic, even in a teammate's name, so list the apps through which people write in
# `apps_that_answer`. Lists and searches leave out the replies, so export each conversation by its id, which
# gives its last 500 parts.

# Whatever is posted through the API, a warning of Ebbtide's among it, may be automatic although it names a
# teammate. List the app_package_code of each app through which people write their replies.
def apps_that_answer: [];

def is_bot:
  .type == "bot" or .type == "team" or .from_ai_agent or (.email // "" | test("^operator\\+.*@intercom"));

# A reply can ride on a part that also assigns, opens, snoozes or closes.
def sender:
  if .part_type | startswith("note") then "note"
  elif .author | is_bot then "bot"
  elif .author.type != "admin" then "customer"
  elif .delivered_as | IN("automated", "campaigns_initiated", "operator_initiated") then "bot"
  elif .app_package_code // "" | . != "" and (IN(apps_that_answer[]) | not) then "bot"
  elif .part_type | test("comment|reply|assign|open|close|snooze") then "agent"
  else "system" end;

# The customer pressed a button or filled in a form.
def is_choice: (.author.type | IN("user", "lead", "contact")) and (.part_type | test("quick_reply|attribute"));

def message:
  select(.part_type == "comment" or is_choice or (.body // "") != "" or (.attachments | length) > 0)
  | select(.part_type | startswith("conversation_rating") | not)
  | sender as $sender
  | {kind: "messages", id, sender: $sender, text: .body,
     agent_id: (if .author.type == "admin" and $sender != "bot" then .author.id else null end),
     # Only Fin's own answers count, not its greetings or "someone will be with you".
     answers: (if $sender == "bot" and .author.is_ai_answer then true else null end)}
  + if $sender == "customer" and .author.id then {customer_id: .author.id} else {} end;

def assignment:
  {kind: "assignments"} + (
    (.part_type
     | if . == "close" then {action: "closed"}
       elif . == "snoozed" then {action: "snoozed"}
       elif . == "open" or test("reopen") then {action: "reopened"}
       elif test("unsnooze") then {action: "woken"}
       else empty end),
    (select(.part_type != "close") | .author as $by | .assigned_to | objects
     | if is_bot and .type != "team" then  # when a person hands it back, the bot owes a reply
         (select($by.type == "admin" and ($by | is_bot | not)) | {action: "unassigned"}), {action: "automated"}
       elif .type == "admin" and .id and "\(.id)" != "0" then {action: "assigned", agent_id: .id}
       elif .type == "team" then {action: "unassigned", queue: .id}
       else {action: "unassigned"} end));

def events(chosen_parts):
  {conversation_id: .id, queue: (.team_assignee_id | if "\(.)" == "0" then null else . end),
   customer_id: (.contacts.contacts[0].id // .user.id)}
  + (chosen_parts | .part_type //= "comment" | {timestamp: .created_at} + (message, assignment));

def parts: (.conversation_parts.conversation_parts // .ticket_parts.ticket_parts // [])[];
def opening: {created_at} + (.source // .conversation_message | objects);
def assignee:
  if .admin_assignee_id and "\(.admin_assignee_id)" != "0" then {type: "admin", id: .admin_assignee_id}
  else .assignee // {type: "nobody_admin"} end;

# Who has it, where no part says so.
def first_assignment:
  select(.state != "closed" and assignee.type == "admin" and all(parts; .assigned_to == null))
  | {created_at, part_type: "assignment", assigned_to: assignee};

def part_of_topic($topic):
  {"admin.closed": {part_type: "close"}, "closed": {part_type: "close"}, "deleted": {part_type: "close"},
   "admin.opened": {part_type: "open"},
   "admin.snoozed": {part_type: "snoozed"},
   "admin.unsnoozed": {part_type: "unsnoozed"},
   "admin.assigned": {part_type: "assignment", assigned_to: assignee},
   "admin.open.assigned": {part_type: "assignment", assigned_to: assignee},
   "team.assigned": {part_type: "assignment", assigned_to: assignee},
   "user.replied": {part_type: "comment"},
   "contact.replied": {part_type: "comment"}}[$topic | sub("^[a-z]+[.]"; "")] // empty;

def notification:
  .topic as $topic | .created_at as $sent_at | .data.item
  | if .id then . else .ticket // .conversation // (.id = .conversation_id) end
  | if $topic | test("^admin\\.(away_mode_updated|logged_in|logged_out|removed_from_workspace)") then
      {kind: "presence", agent_id: .id, timestamp: $sent_at,
       status: (if $topic | test("logged_out|removed") then "offline"
                elif .away_mode_enabled then "away" else "online" end)}
    elif $topic | test("^(conversation|ticket)\\.") | not then empty
    elif $topic | endswith(".created") then events(opening, first_assignment, parts)
    elif [parts] != [] then
      # A conversation can have a team and a teammate at once, and the part names only one.
      assignee as $assignee
      | events(
          (parts
           | if .assigned_to.type == "team" and $assignee.type == "admin" then .assigned_to = $assignee end),
          (select(all(parts; .part_type != "close"))
           | {created_at: $sent_at} + (part_of_topic($topic) | select(.part_type == "close"))))
    else events({created_at: $sent_at} + part_of_topic($topic)) end;

def exported:
  if .conversation_parts == null and .statistics.count_conversation_parts > 0
  then error("lists and searches leave out the replies in a conversation; retrieve each one by its id")
  else events(opening, first_assignment, parts,
    (select(.state == "closed" and all(parts; .part_type != "close"))
     | {part_type: "close", created_at: (.statistics.last_close_at // .updated_at)})) end;

if .topic then notification
else (.conversations // [.])[]
  | select(.id and (.source or .conversation_message or .conversation_parts)) | exported
end
