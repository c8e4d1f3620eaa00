// What the connector did or skipped, and the decisions behind that.

import { badge, byId, fact, html, show } from "./dom.js";
import { clock, count, duration } from "./format.js";
import { modeText } from "./head.js";
import { Table } from "./table.js";
import { agentName, capitalised, chatLink, platformName, reasonText, stepBadge } from "./words.js";

const ACTION_OF = { close: "close", warn: "warn", reply_owed: "remind" };

function actionCells(row, { now, ids }) {
  const why = row.agent_id != null && row.outcome === "done" ? [agentName(row.agent_id), ` ${row.reason}`] : capitalised(reasonText(row.reason));
  return [chatLink(row.conversation_id, ids), stepBadge(row), why, clock(row.at, now)];
}

function decision({ kind, shadow, idle_seconds: idle }) {
  const silent = idle == null ? "" : `Silent for ${duration(idle)}`;
  if (kind === "revoked") return [badge("Called off"), "Somebody wrote, or it changed hands"];
  if (!Object.hasOwn(ACTION_OF, kind)) return [badge(kind === "expired" ? "Given up" : kind), silent];
  const step = stepBadge({ action: ACTION_OF[kind], outcome: shadow ? "withheld" : "asked" });
  return [step, kind === "reply_owed" ? "The customer waits" : silent];
}

const actions = new Table("actions", actionCells);
const decisions = new Table("decisions", (row, { now, ids }) => [chatLink(row.conversation_id, ids), ...decision(row), clock(row.at, now)]);

function connectorParts({ connector, now }) {
  const { paused, read_until: readUntil, due, unread } = connector;
  const effect = paused
    ? "After “Resume closing”, each chat that is still due is checked again before anything is done."
    : "“Pause closing” stops closes, warnings and assignments at once, for everybody, until somebody resumes. Reminders are not paused.";
  return [
    html("p", {}, effect),
    html(
      "dl",
      { class: "facts" },
      fact(`${platformName()} last read`, readUntil ? `${duration(now - Date.parse(readUntil) / 1000)} ago` : "not yet"),
      fact("Yet to be done", count(due ?? 0, "chat")),
      unread > 0 && fact("Cannot be read", count(unread, "chat")),
    ),
  ];
}

export function renderActivity(state, { outcome }) {
  const { connector, now } = state;
  const without = "No connector is set up, so there is nothing to pause here: your platform acts on these decisions itself.";
  show(byId("switch"), html("h2", {}, modeText(state) || "Ebbtide has no chats yet."), ...(connector ? connectorParts(state) : [html("p", {}, without)]));
  byId("actions").hidden = !connector;
  show(byId("actions-title"), `What it did on ${platformName()}`);
  actions.render(state.actions, { now }, outcome ? `Nothing ${outcome} lately.` : "Nothing yet.");
  decisions.render(state.decisions, { now }, "Nothing yet.");
}
