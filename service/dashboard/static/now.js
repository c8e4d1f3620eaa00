// The first screen of a shift.

import { badge, byId, html, meter, show, tile } from "./dom.js";
import { count, duration, inZone, number } from "./format.js";
import { outOfStep } from "./head.js";
import { Table } from "./table.js";
import { agentName, capitalised, chatLink, link, platformName, queueName, stepBadge } from "./words.js";

const STANDINGS = { ready: ["Has room", "good"], just_picked: ["Just got one", "good"], ignoring: ["Not answering", "bad"], full: ["Full", "warn"] };

const waited = (row, now) => html("b", {}, duration(row.waiting_since && now - row.waiting_since));
const step = (row) => (row.step ? stepBadge(row.step) : "");

function closesIn({ signal, closes_at: at }, now) {
  if (at == null || signal === "expired") return "–";
  return html("b", {}, at > now ? duration(Math.ceil(at - now)) : "due");
}

function agentCells(row, { now, agent, ids }) {
  const { load, capacity, concurrency, status, replies_owed: owed } = row;
  const name = link({ agent: row.id === agent ? "" : row.id }, agentName(row.id, ids));
  if (row.id === agent) name.ariaCurrent = "true";
  const weighed = `${number(load, Number.isInteger(load) ? 0 : 1)}${status === "bot" ? "" : ` of ${number(capacity)}`}`;
  const bar = meter(capacity ? load / capacity : 0, weighed, load >= capacity ? "warn" : "");
  bar.title = count(concurrency, "open chat");
  const longest = row.waiting_since == null ? "" : `, longest ${duration(now - row.waiting_since)}`;
  const standing = status === "online" ? badge(...STANDINGS[row.standing]) : badge(capitalised(status));
  return [name, standing, owed ? `${number(owed)}${longest}` : "0", bar];
}

const tables = {
  waiting: new Table("waiting", (row, { now, ids }) => [chatLink(row.id, ids), agentName(row.agent_id), step(row), waited(row, now)]),
  queue: new Table("queue", (row, { now, ids }) => [
    chatLink(row.id, ids),
    row.queue == null ? "" : queueName(row.queue),
    row.priority ? badge(`Priority ${row.priority}`, row.priority > 0 ? "info" : "") : "",
    waited(row, now),
  ]),
  quiet: new Table("quiet", (row, { now, ids }) => [
    chatLink(row.id, ids),
    agentName(row.agent_id),
    step(row) || (row.withheld ? badge("Stays open") : ""),
    closesIn(row, now),
  ]),
  team: new Table("team", agentCells),
};

function renderHours({ hours: { rows, total } }) {
  const line = ({ queue, open, changes_at: at, timezone }) =>
    html(
      "li",
      {},
      queue == null ? total > 1 && "Other queues" : queueName(queue),
      " ",
      badge(open ? "Open" : "Closed", open ? "good" : "info"),
      at != null && ` until ${inZone(at, timezone)}`,
    );
  const more = total > rows.length && html("li", { class: "note" }, `and ${count(total - rows.length, "more queue")}`);
  byId("hours").hidden = !total;
  show(byId("hours"), ...rows.map(line), more);
}

/** Only the front of a long queue is listed, and chats with a bot are not. */
const unassigned = ({ totals, queue }) => Math.max(totals.queued ?? 0, queue.total);

function renderTotals(state) {
  const { totals, queue, now } = state;
  const longest = (since) => (since == null ? "" : `longest ${duration(now - since)}`);
  show(
    byId("totals"),
    tile("Customers waiting", number(totals.waiting), totals.waiting ? longest(totals.waiting_since) : "everybody is answered"),
    tile("With no agent", number(unassigned(state)), queue.total ? longest(queue.since) : "the queue is empty"),
    tile("Open chats", number(totals.open), `${number(totals.assigned)} with an agent`),
    tile("Agents online", `${number(totals.online)} of ${number(totals.agents)}`, `${number(totals.with_room)} with room`),
  );
}

function whoAssigns({ connector, shadow }) {
  if (!connector) return "Your platform follows this if it asks Ebbtide to route.";
  if (!connector.actions.includes("assign")) return `This is advice: ${platformName()} does the assigning.`;
  return shadow === "all" || connector.paused || connector.problem ? "Ebbtide is not assigning just now." : "";
}

function renderNext(state) {
  const { agent_id: agent, reason } = state.next;
  const title = html("span", { class: "note" }, "Next chat");
  const why = state.totals.online ? "Nobody who can take it has room." : "No agent is online.";
  const text = agent == null ? [html("b", {}, "Waits."), ` ${why}`] : [html("b", {}, agentName(agent)), ` ${reason}.`];
  show(byId("next"), title, html("span", {}, ...text, " ", agent != null && html("span", { class: "note" }, whoAssigns(state))));
}

function whetherItCloses(state) {
  const { connector, shadow } = state;
  if (shadow === "all") return "Shadow mode: none is closed";
  if (connector?.paused) return "Paused: none is closed";
  if (outOfStep(state)) return "Out of step: none is closed";
  return connector && !connector.actions.includes("close") ? "Closing is not turned on" : "If nobody writes";
}

export function renderNow(state, { agent }) {
  const context = { now: state.now, agent };
  renderHours(state);
  renderTotals(state);
  renderNext(state);
  show(byId("quiet-note"), whetherItCloses(state));
  byId("only").hidden = !agent;
  show(byId("only"), "Only the chats of ", agentName(agent), ". ", link({ agent: "" }, "Show everybody’s"));
  tables.waiting.render(state.waiting, context, `No customer is waiting on ${agent ? "this" : "an"} agent.`);
  const why = ": being assigned, with a bot, or far back";
  tables.queue.render({ ...state.queue, why, unlisted: unassigned(state) - state.queue.total }, context, "Nobody is in the queue.");
  tables.quiet.render(state.quiet, context, "No chat is waiting to close.");
  tables.team.render(state.team, context, "No agent has been seen yet.");
}
