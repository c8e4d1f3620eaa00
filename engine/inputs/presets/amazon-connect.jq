# Amazon Connect: chat messages from SNS, contact events, agent events, contact records and transcripts.
# From sns-payload, contact-events and agent-event-stream-model in
# github.com/awsdocs/amazon-connect-admin-guide, and the participant service's GetTranscript.
#
# To set it up: Streamed messages carry no lasting agent id, so stream contact events too, or set
# `agents_by_name`. With neither, agents have no load and a transferred chat never gets `close`. If the
# first contact of a transfer disconnects after the second is queued, the chat looks closed until someone
# writes or the next agent connects. Transcripts, Contact Lens's among them, name agents by display name, so
# do not mix them with contact records.

# Contact events name an agent by ARN, but messages give only a display name. Set this to true
# if you stream messages alone, and no two agents share a name. Transcripts always go by name.
def agents_by_name: false;
# Set to true if your Lex or custom bot answers questions itself, and you stream contact events too.
def bots_answer: false;

# A transfer starts a new contact, so the first one's id names the conversation.
def conversation_id:
  .InitialContactId // .ContactId // (.CustomerMetadata | .InitialContactId // .ContactId);

# The end of the first contact may have been taken for the end of the chat.
def transferred: {action: ("unassigned", "reopened")};

def sender:
  if .ParticipantRole == "AGENT" or .ParticipantRole == "SUPERVISOR" then
    (if .MessageVisibility == "AGENT" then "note" else "agent" end)
  elif .ParticipantRole == "CUSTOM_BOT" then "bot"
  elif .ParticipantRole == "SYSTEM" then (if .DisplayName == "BOT" then "bot" else "system" end)
  else "customer" end;

def item($by_name):
  (if $by_name and .ParticipantRole == "AGENT" then .DisplayName else null end) as $agent
  | (.ContentType // "" | ltrimstr("application/vnd.amazonaws.connect.")) as $content
  | {conversation_id: conversation_id, timestamp: .AbsoluteTime}
  + if .Type == "MESSAGE" or .Type == "ATTACHMENT" or (.Type == null and ($content | startswith("text/"))) then
      {kind: "messages", id: .Id, sender: sender, agent_id: $agent,
       text: (if $content | startswith("message.interactive") then null else .Content end),
       answers: (if bots_answer and sender == "bot" then true else null end)}
    elif $content == "event.chat.ended" or .Type == "CHAT_ENDED" then {kind: "assignments", action: "closed"}
    elif $content == "event.transfer.succeeded" or .Type == "TRANSFER_SUCCEEDED" then
      {kind: "assignments"} + transferred
    elif $agent and ($content == "event.participant.joined" or .Type == "PARTICIPANT_JOINED") then
      {kind: "assignments", action: "assigned", agent_id: $agent}
    else empty end;

def contact_event:
  .time as $time | .detail | select(.channel // "CHAT" | ascii_upcase == "CHAT")
  | {kind: "assignments", conversation_id: (.initialContactId // .contactId), queue: .queueInfo.queueArn,
     customer_id: (.customerId // .customerEndpoint.address)}
  + if .eventType == "QUEUED" then
      {timestamp: (.queueInfo.enqueueTimestamp // $time)}
      + if (.initialContactId // .contactId) != .contactId then transferred else {action: "unassigned"} end
    elif .eventType == "INITIATED" and (.initiationMethod // "" | contains("TRANSFER")) then
      {timestamp: (.initiationTimestamp // $time)} + transferred
    elif .eventType == "CONNECTED_TO_AGENT" then
      {action: "assigned", agent_id: (.agentInfo.agentArn // .AgentInfo.AgentArn),
       timestamp: (.agentInfo.connectedToAgentTimestamp // $time)}
    elif .eventType == "DISCONNECTED" then
      {action: (if .nextContactId then "unassigned" else "closed" end),
       timestamp: (.disconnectTimestamp // $time)}
    else empty end;

def contact_record:
  select(.Channel == "CHAT")
  | {kind: "assignments", conversation_id: conversation_id, queue: .Queue.ARN,
     customer_id: (.CustomerId // .CustomerEndpoint.Address)}
  + ((.Agent | select(.ConnectedToAgentTimestamp)
      | {action: "assigned", agent_id: .ARN, timestamp: .ConnectedToAgentTimestamp}),
     if .NextContactId then
       {action: "unassigned", timestamp: (.TransferCompletedTimestamp // .DisconnectTimestamp)}
     else {action: "closed", timestamp: .DisconnectTimestamp} end);

def agent_event:
  .CurrentAgentSnapshot as {AgentStatus: $status, NextAgentStatus: $next,
                            Configuration: {RoutingProfile: $profile}}
  | {kind: "presence", agent_id: .AgentARN, timestamp: .EventTimestamp,
     status: (if .EventType == "LOGOUT" then "offline"
              elif $status.Type == "OFFLINE" or $status.Name == "Offline" then "offline"
              elif $next.Name then "away"  # routing is paused until their chats end
              elif $status.Type == "ROUTABLE" or $status.Name == "Available" then "online" else "away" end),
     capacity: [$profile.Concurrency[]? | select(.Channel == "CHAT") | .MaximumSlots][0],
     queues: ($profile.InboundQueues | if . then map(.ARN) end)};

def record:
  if .Records then  # a Lambda's batch, from SNS, SQS or Kinesis
    .Records[]
    | .Sns // {MessageVisibility: .messageAttributes.MessageVisibility.stringValue}
              + (.body // (.kinesis.data | @base64d) | fromjson)
    | record
  elif .Messages then  # what SQS's ReceiveMessage gives
    .Messages[] | {MessageVisibility: .MessageAttributes.MessageVisibility.StringValue} + (.Body | fromjson)
    | record
  elif .Type == "SubscriptionConfirmation" then empty
  elif .Message then
    {MessageVisibility: .MessageAttributes.MessageVisibility.Value} + (.Message | objects // fromjson)
    | record
  elif .Transcript then
    conversation_id as $id | .Transcript[] | .InitialContactId = ($id // conversation_id) | item(true)
  elif .AbsoluteTime then item(agents_by_name)
  elif .detail.eventType then contact_event
  elif .AgentARN and .EventType then agent_event
  elif .DisconnectTimestamp then contact_record
  else empty end;

record
