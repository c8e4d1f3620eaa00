# Tiledesk: webhooks, and the API's requests, each with its `messages` added.
# From github.com/Tiledesk/tiledesk-server 2.19.16: models/request.js, message.js and project_user.js.
#
# To set it up: Each webhook's body has a `token` that works on the API, so delete it before a topic keeps
# it. Put `"automated": true` in the `attributes` of automatic messages. A webhook does not say that a
# queued chat was reopened.

# Set to true if your bot answers questions itself.
def bots_answer: false;

def id_of: (objects | ._id) // strings;
def visitor: (.lead | objects | .lead_id) // .snapshot.lead.lead_id;
def about: {queue: ((.department | id_of) // null), customer_id: visitor};

# No field gives the writer's role. A member's id is an ObjectId, which few visitors' are.
def sender($request):
  ((.attributes | objects) // {}) as $attributes
  | (.sender | tostring) as $who
  | ($request | visitor) as $visitor
  | if $attributes.subtype == "private" then "note"
    elif $who == "system" or ($attributes.subtype | IN("info", "info/support")) then "system"
    elif ($who | startswith("bot_")) or $attributes.automated == true then "bot"
    elif $who == $visitor then
      # The widget opens a chat with this word, in the visitor's name.
      if .text == "welcome" and ($request.status == 50 or ._id == $request.messages[0]._id) then "system"
      else "customer" end
    elif $who | IN($request.participantsAgents[]?) then "agent"
    elif $visitor and ($who | test("^[0-9a-f]{24}$")) then "agent"
    else "customer" end;

def message($request):
  sender($request) as $sender
  | ($request | about)
  + {kind: "messages", conversation_id: .recipient, timestamp: .createdAt, id: ._id, sender: $sender, text,
     agent_id: (if $sender == "agent" or $sender == "note" then .sender else null end),
     answers: (if bots_answer and $sender == "bot" and (.sender | startswith("bot_")) then true else null end)};

def change: about + {kind: "assignments", conversation_id: .request_id, timestamp: .updatedAt};
def closing: change + {action: "closed", timestamp: (.closed_at // .updatedAt)};

# A record has the whole chat, and not what changed. In status 50 the visitor has only opened the widget.
def holder:
  select(.status | IN(100, 150, 200))
  | change
  + if (.participantsAgents | length) > 0 then {action: "assigned", agent_id: .participantsAgents[-1]}
    elif (.participantsBots | length) > 0 then {action: "automated"}
    else {action: "unassigned"} end;

def presence:
  {kind: "presence", agent_id: (.id_user | id_of), timestamp: .updatedAt,
   status: (if .status == "disabled" or .trashed then "offline" elif .user_available then "online" else "away" end),
   capacity: ((.max_assigned_chat | numbers | select(. >= 0)) // null)};

def record:
  if .hook then
    .hook.event as $event | .payload
    | if $event | test("^message[.](create|sent|received)") then message(.request // {})
      elif $event == "request.close" then closing
      elif $event | test("^request[.](create|update)") then holder
      elif $event == "project_user.update" then presence
      else empty end
  elif .request_id then
    . as $request | (.messages[]? | message($request)), if .status == 1000 then closing else holder end
  elif .recipient then error("a message does not say who wrote it; put it in the `messages` of its request")
  else .requests[]? | record end;

record
