// One chat: open, closed or unknown.

import { badge, byId, fact, html, idText, show } from "./dom.js";
import { explain } from "./explain.js";
import { clock, count, duration, number } from "./format.js";
import { agentName, chatLink, link, platformName, queueName, reasonText, stepText } from "./words.js";

const PHASES = {
  open: ["Open", "good"],
  queued: ["In the queue", "warn"],
  snoozed: ["Snoozed", "info"],
  closed: ["Closed", ""],
  expired: ["No longer followed", ""],
};
const MOVES = {
  unassigned: "Put in the queue",
  snoozed: "Snoozed",
  woken: "The wait started again",
  expired: "Ebbtide stopped following it",
  closed: "Closed on the platform",
  automated: "Handed to the bot",
  reopened: "Reopened",
  undelivered: "A reply was not delivered",
};
const TURNS = { answer: "answered", promise: "promised to come back", aside: "wrote, without answering", reaction: "wrote, needing no reply" };

function happening(event) {
  const { what, agent_id: agent } = event;
  if (what === "messages") return [`${count(event.count, "more message")}`];
  if (what === "assigned") return ["Assigned to ", agentName(agent)];
  if (what === "action") {
    const why = event.reason ? ` (${reasonText(event.reason)})` : "";
    return [html("b", {}, "Ebbtide: ", stepText(event).toLowerCase()), why];
  }
  if (what !== "message") return [MOVES[what]];
  const who = event.sender === "agent" && agent != null ? agentName(agent) : `The ${event.sender}`;
  return [who, ` ${TURNS[event.turn] ?? "wrote"}`];
}

function story({ story: events, messages }, now) {
  const kind = (event) => event.sender ?? (event.what === "action" ? "ours" : "move");
  const line = (event) => html("li", { class: kind(event) }, html("time", {}, clock(event.at, now)), html("span", {}, ...happening(event)));
  const told = events.reduce((sum, event) => sum + (event.what === "message") + (event.count ?? 0), 0);
  const earlier = messages > told ? `The first ${number(messages - told)} messages are not listed. ` : "";
  return html(
    "section",
    { class: "card" },
    html("header", {}, html("h2", {}, "What happened")),
    html("ol", { class: "story" }, ...events.map(line)),
    html("p", { class: "note" }, `${earlier}Ebbtide keeps no text.`),
  );
}

function summary(chat, state) {
  const { now } = state;
  const [sentence, more] = explain(chat, state);
  const isWaiting = chat.waiting_since != null && chat.phase === "open";
  const outside = { class: "button", href: state.link, target: "_blank", rel: "noreferrer" };
  return html(
    "section",
    { class: "card summary" },
    html("header", {}, html("h2", {}, html("bdi", { class: "whole" }, chat.id)), isWaiting ? badge("Customer waiting", "warn") : badge(...PHASES[chat.phase])),
    html("p", { id: "sentence" }, sentence),
    html("p", { id: "because" }, more),
    html(
      "dl",
      { class: "facts" },
      fact("Agent", chat.agent_id == null ? "nobody" : agentName(chat.agent_id)),
      chat.queue != null && fact("Queue", queueName(chat.queue)),
      chat.opened_at != null && fact("Opened", clock(chat.opened_at, now)),
      chat.last_message_at != null && fact("Last message", `${duration(now - chat.last_message_at)} ago`),
      fact("Messages", number(chat.messages)),
    ),
    html(
      "p",
      { class: "links" },
      state.link && html("a", outside, `Open on ${platformName()}`),
      link({ view: "model", conversation: chat.id }, "See the model’s view"),
    ),
  );
}

function matches({ chats, agents, total }, { pool }) {
  const ids = chats.map(({ id }) => id);
  const where = (it) => it.pool !== pool && html("span", { class: "note" }, "in pool ", idText(it.pool));
  const chat = (it) => html("li", {}, chatLink(it.id, ids, { pool: it.pool }), it.agent_id != null && agentName(it.agent_id), where(it));
  const agent = (it) => html("li", {}, link({ view: "now", pool: it.pool, agent: it.agent_id }, agentName(it.agent_id)), badge("Agent"), where(it));
  const more = total > chats.length && html("li", { class: "note" }, `and ${count(total - chats.length, "more chat")}`);
  return html("ul", { class: "matches" }, ...agents.map(agent), ...chats.map(chat), more);
}

function unknown(state, text) {
  const isNear = state.matches.chats.length + state.matches.agents.length > 0;
  const why = "Check the id. A chat is also unknown before its first message, after its customer is erased, and some weeks after it ends.";
  const elsewhere = state.searched_all_pools ? "" : " If it is in another pool, choose that above.";
  const sentence = state.problem ? "Ebbtide cannot look this chat up just now." : "Unknown: Ebbtide has no chat with this id.";
  return html(
    "section",
    { class: "card summary" },
    html("header", {}, html("h2", {}, html("bdi", { class: "whole" }, text)), !state.problem && !isNear && badge("Unknown")),
    html("p", { id: "sentence" }, isNear && !state.problem ? "No chat has exactly this id, but these match:" : sentence),
    isNear ? matches(state.matches, state) : !state.problem && html("p", { id: "because" }, why, elsewhere),
  );
}

export function renderChat(state, choices) {
  const { chat } = state;
  show(byId("chat"), ...(chat ? [summary(chat, state), story(chat, state.now)] : [unknown(state, choices.chat)]));
}
