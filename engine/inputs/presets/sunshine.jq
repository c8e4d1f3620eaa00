# Sunshine Conversations (Zendesk messaging): v2 webhooks, and the API's pages of messages.
# From openapi.yaml in github.com/zendesk/sunshine-conversations-api-spec.
#
# To set it up: It reports no assignments, so a chat belongs to the agent who wrote last. Subscribe to the
# `switchboard:*` events for handovers, to `conversation:message:delivery:failure` and to `user:merge`. A
# merge closes the discarded conversation, and leaves a reply owed in the other. An unknown integration is
# taken for an agent, so add your bots to `names_a_bot`. A page of messages needs its `conversationId`.

# Set to true if your AI agent answers questions itself, and you receive the switchboard's events.
# Triggers never count.
def bots_answer: false;

# Zendesk puts the agent's id here, and leaves it empty or "__trigger" on automatic messages.
def zendesk_agent: .metadata["__zendesk_msg.agent.id"];
def is_automatic: (zendesk_agent | IN("", "__trigger")) or .source.type == "zd:surveys";
def names_a_bot: any(.integrationType, .name | strings; test("bot|ultimate"; "i"));
def is_bot($in_control):
  any(.author.subtypes[]?; test("^(AI|bot)$"; "i"))
  or (zendesk_agent == null and .source.type != "zd:agentWorkspace"
      and any({name: .source.type}, $in_control; names_a_bot));

def message($conversation):
  is_bot($conversation.activeSwitchboardIntegration) as $is_bot
  | {kind: "messages", conversation_id: $conversation.id, timestamp: .received, id,
     text: (.content.text // .content.htmlText)}
  + if .author.type != "business" then
      {sender: "customer", customer_id: (.author.userId // .author.user.id),
       needs_reply: (if .source.type == "zd:surveys" then false else null end)}
    elif is_automatic then {sender: "bot"}
    elif $is_bot then {sender: "bot", answers: (bots_answer // null)}
    else {sender: "agent", agent_id: (zendesk_agent // .author.displayName)} end;

def event:
  .payload.conversation as $conversation
  | {conversation_id: $conversation.id, timestamp: .createdAt} as $base
  | if .type == "conversation:message" then
      .payload.message | .received //= $base.timestamp | message($conversation)
    elif .type == "conversation:postback" then  # the customer pressed a button
      $base + {kind: "messages", id, sender: "customer", text: .payload.postback.text,
               customer_id: .payload.user.id}
    elif .type == "conversation:message:delivery:failure" then
      $base + {kind: "assignments", action: "undelivered", message_id: .payload.message.id}
    elif .type // "" | test("^switchboard:(pass|offer|accept)Control") then
      ($conversation | .pendingSwitchboardIntegration // .activeSwitchboardIntegration) as $next
      | $base + {kind: "assignments"}
        + if ($next | names_a_bot) and (.type | endswith(":failure") | not) then {action: "automated"}
          else {action: ("unassigned", "reopened")} end
    elif .type == "user:merge" then  # whatever the customer was waiting for, they now wait for it in the other
      .id as $id | .payload.mergedConversations | select(.discarded.id)
      | $base + ({kind: "assignments", conversation_id: .discarded.id, action: "closed"},
                 {kind: "messages", conversation_id: (.surviving.id | values), id: $id, sender: "customer"})
    elif .type == "switchboard:releaseControl" or .type == "conversation:remove" then
      $base + {kind: "assignments", action: "closed"}
    else empty end;

def page:
  (.conversation.id // .conversationId // .id
   // first(.links[]? | strings | capture("/conversations/(?<id>[^/]+)/messages").id)
   // error("a page of messages does not name its conversation; add conversationId to it")) as $id
  | .messages[] | message({id: $id});

if .events then .events[] | event
elif .payload then event
elif .messages then page
elif .conversations then .conversations[] | select(.messages) | page
elif .received and .conversationId then message({id: .conversationId})
else empty end
