// Chats, agents and actions, in a team lead's words.

import { addressWith } from "./choices.js";
import { badge, html, idText } from "./dom.js";

let names = { agents: {}, queues: {} };
let platform = null;

export function learnNames(state) {
  names = state.names;
  platform = state.connector && capitalised(state.connector.platform);
}

const known = (table, key) => (Object.hasOwn(table, key) ? table[key] : undefined);
const named = (name, id, among) => (name ? html("bdi", { class: "name", title: id }, name) : idText(id, among));

export const agentName = (id, among) => named(known(names.agents, id), id, among);
export const queueName = (id) => named(known(names.queues, id), id);
export const queueText = (id) => known(names.queues, id) ?? id;
export const platformName = () => platform ?? "your platform";
export const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

export const link = (changes, ...children) => html("a", { href: addressWith(changes) }, ...children);
export const chatLink = (id, among, more = {}) => link({ view: "chat", chat: id, ...more }, idText(id, among));

export const listed = (words) => new Intl.ListFormat("en-GB").format(words);

const ACTIONS = {
  close: { done: "Closed", withheld: "Would close", noun: "Close", habit: "closes finished chats" },
  warn: { done: "Warned", withheld: "Would warn", noun: "Warning", habit: "warns silent customers" },
  remind: { done: "Reminded", withheld: "Would remind", noun: "Reminder", habit: "reminds agents" },
  assign: { done: "Assigned", withheld: "Would assign", noun: "Assignment", habit: "assigns chats" },
  reopen: { done: "Reopened", noun: "Reopening" },
};
const TONES = { done: "good", failed: "bad", skipped: "warn", asked: "info" };

export const habits = (actions) => listed(actions.map((it) => known(ACTIONS, it)?.habit ?? it));

/** Only the connector's word makes it done. A signal alone has asked. */
export function stepText({ action, outcome }) {
  const words = known(ACTIONS, action) ?? { noun: action };
  return known(words, outcome) ?? `${words.noun} ${outcome === "asked" ? "requested" : outcome}`;
}

export const stepBadge = (step) => badge(stepText(step), known(TONES, step.outcome));

const REASONS = [
  [/^`actions` does not name.*/, "the settings do not turn this on"],
  [/^`max_closes_per_minute`.*/, "the limit on closes a minute is reached"],
  [/^paused$/, "Ebbtide was paused"],
  [/^revoked: /, ""],
];

export const reasonText = (reason) => REASONS.reduce((text, [from, to]) => text.replace(from, to), reason);
