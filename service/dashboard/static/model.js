// For the analyst: the rate, the risk, the dial, and the workers.

import { addressWith } from "./choices.js";
import { badge, byId, empty, fact, html, idText, meter, show } from "./dom.js";
import { renderFit } from "./fit.js";
import { duration, number, percent } from "./format.js";
import { countdown, renderConversation } from "./rate.js";
import { Table } from "./table.js";
import { agentName, link } from "./words.js";

const LINGER_SECONDS = 4;
const WORKER_TONES = { healthy: "good", starting: "info", behind: "warn", silent: "bad", missing: "bad" };

/** With none chosen, the plot stays on one conversation until just after its signal. */
export let followed = null;

const conversations = new Table("conversations", (row, { now, ids, plotted }) => {
  const name = link({ conversation: row.id }, idText(row.id, ids));
  if (row.id === plotted) name.ariaCurrent = "true";
  return [name, duration(row.last_message_at && now - row.last_message_at), meter(row.p_done, percent(row.p_done)), countdown(row, now)];
});

const agents = new Table("agents", (row, { most, ids }) => [
  link({ view: "now", agent: row.id }, agentName(row.id, ids)),
  number(row.concurrency),
  number(row.expected_30s, 1),
  meter(row.expected_5min / most, number(row.expected_5min, 1)),
]);

function worker(it) {
  const lag = it.lag_seconds;
  return html(
    "div",
    { class: "worker" },
    html("h3", {}, it.state === "missing" ? "No owner" : idText(it.worker), badge(it.state, WORKER_TONES[it.state])),
    html(
      "dl",
      { class: "facts" },
      fact("Partitions", it.partitions.map((partition) => `#${partition}`).join(", ")),
      it.age_seconds != null && fact("Reported", `${duration(it.age_seconds)} ago`),
      lag != null && fact("Lag", lag < 10 ? `${number(lag, 1)} s` : duration(lag)),
      it.conversations != null && fact("Open", number(it.conversations)),
    ),
  );
}

function renderHealth({ workers, fit, stale_reason: reason, skipped }) {
  const troubledFirst = workers.toSorted((a, b) => (a.state === "healthy") - (b.state === "healthy"));
  show(byId("workers"), ...(workers.length ? troubledFirst.map(worker) : [empty("No worker has reported.")]));
  show(
    byId("service"),
    fact("Routing", reason ? `By load alone: ${reason}` : "By fresh scores"),
    fit?.model != null && fact("Model", idText(fit.model)),
    fit?.rule != null && fact("Rule", fit.rule),
    skipped > 0 && fact("Unreadable records", number(skipped)),
  );
}

export function renderModel(state, choices) {
  const { now, conversation, totals } = state;
  const closesAt = conversation?.open?.closes_at;
  followed = !choices.conversation && closesAt != null && now < closesAt + LINGER_SECONDS ? conversation.id : null;
  byId("follow").href = addressWith({ conversation: "" });
  conversations.render(state.conversations, { now, plotted: conversation?.id }, "No such chat is with an agent.");
  agents.render(state.agents, { most: totals.most_5min }, "No agent has been seen yet.");
  renderHealth(state);
  renderConversation(state, choices.conversation);
  renderFit(state);
}
