// What is seen at a glance: notices, totals and worker health.

import { badge, byId, empty, fact, html, idText, show, svg } from "./dom.js";
import { breaksPromise, realised } from "./fit.js";
import { ago, count, duration, inZone, number, percent, roughly } from "./format.js";

const WORKER_TONES = { healthy: "good", starting: "info", behind: "warn", silent: "bad", missing: "bad" };
const MOST_NAMED = 5;

export const notice = (tone, title, ...text) =>
  html("p", { class: `notice ${tone}` }, html("strong", {}, title), " ", ...text);

function named(queues) {
  if (queues.every(({ queue }) => queue == null)) return [];
  const names = queues.slice(0, MOST_NAMED).flatMap(({ queue }) => [", ", queue == null ? "none" : idText(queue)]);
  const more = queues.length > MOST_NAMED ? ` and ${queues.length - MOST_NAMED} more.` : ".";
  return [queues.length > 1 ? " Queues: " : " Queue: ", ...names.slice(1), more];
}

/** Their text never changes, since a screen reader announces each change. */
export function noticesOf({ workers, held, clock_error, queues, totals, connector }) {
  const any = (...states) => workers.some(({ state }) => states.includes(state));
  const drifting = queues.filter(({ alarm }) => alarm);
  const risky = queues.filter(({ risk }) => breaksPromise(risk));
  const unheard = any("silent", "missing") || (!workers.length && totals.agents > 0);
  return [
    unheard &&
      notice("bad", "A worker is not reporting.", "It has stopped, or Kafka is out of reach. Figures may be old."),
    connector?.problem &&
      notice("bad", `Out of step with ${connector.platform}, so nothing is closed.`, `Reason: ${connector.problem}.`),
    connector?.paused && notice("warn", "Closes and warnings are paused.", "Reminders go on. POST /resume ends the pause."),
    any("behind") && !connector?.problem && notice("warn", "A worker is behind its inputs.", "Signals wait until it has caught up."),
    held && notice("bad", "This pool has gone silent.", "Its feed may be down, so its signals are held."),
    clock_error &&
      notice("bad", "A producer's clock is wrong.", "Its messages are dated far from when they come, so closes are held."),
    drifting.length > 0 &&
      notice("warn", "Drift alarm.", "Conversations have moved away from the model: retrain it.", ...named(drifting)),
    risky.length > 0 &&
      notice("warn", "Risk above the promise.", "Messages follow more signals than chance explains.", ...named(risky)),
  ];
}

function loadBars(loads) {
  const most = Math.max(...loads, 1);
  const titles = loads.map((agents, load) => `${count(agents, "agent")} at load ${load}`);
  const bar = (agents, load) => {
    const height = 1 + (27 * agents) / most;
    return svg("rect", { x: 8 * load, y: 28 - height, width: 6, height }, svg("title", {}, titles[load]));
  };
  const shape = { viewBox: `0 0 ${8 * loads.length} 28`, preserveAspectRatio: "none" };
  return svg("svg", { class: "loads", ...shape, role: "img", "aria-label": titles.join(", ") }, ...loads.map(bar));
}

function overallRisk(queues) {
  const risks = queues.map(({ risk }) => risk).filter(({ signals }) => signals > 0);
  const total = (part) => risks.reduce((sum, risk) => sum + part(risk), 0);
  const signals = total((risk) => risk.signals);
  if (!signals) return null;
  return {
    realised: total((risk) => risk.premature) / signals,
    promised: total((risk) => risk.promised * risk.signals) / signals,
    lower_bound: risks.some((risk) => risk.lower_bound),
    basis: [...new Set(risks.map((risk) => risk.risk_basis).filter(Boolean))].sort().join(" and "),
  };
}

function waitingNote({ count: waiting, unassigned, since }, now) {
  if (!waiting) return "nobody is owed a reply";
  const parts = [
    since != null && `longest ${roughly(now - since)}`,
    unassigned > 0 && `${number(unassigned)} unassigned`,
  ];
  return parts.filter(Boolean).join("; ") || "owed a reply";
}

function renderHours({ hours: { rows, total }, now }) {
  const line = ({ queue, open, changes_at: at, timezone }) =>
    html(
      "li",
      {},
      queue == null ? total > 1 && "Other queues" : idText(queue),
      " ",
      badge(open ? "Open" : "Closed", open ? "good" : "info"),
      at != null && ` until ${inZone(at, timezone)}`,
      at != null && html("span", { class: "note" }, ` in ${duration(at - now)}`),
    );
  const more = total > rows.length && html("li", { class: "note" }, `and ${count(total - rows.length, "more queue")}`);
  byId("hours").hidden = !total;
  show(byId("hours"), ...rows.map(line), more);
}

function renderTotals({ totals, waiting, queues, now }) {
  const tile = (name, value, note, picture) =>
    html(
      "div",
      { class: "card" },
      html("dt", {}, name),
      html("dd", { class: "figure" }, value, picture),
      html("dd", { class: "note" }, note),
    );
  const risk = overallRisk(queues);
  const absent = totals.absent ? `, ${number(totals.absent)} absent` : "";
  const open = Math.max(totals.open ?? 0, totals.assigned);
  show(
    byId("totals"),
    tile(
      "Agents online",
      number(totals.online),
      `of ${number(totals.agents)}${absent}; room for ${number(totals.room)}`,
      totals.loads.length > 1 && loadBars(totals.loads),
    ),
    tile("Open conversations", number(open), `${number(totals.assigned)} with an agent`),
    tile("Customers waiting", number(waiting.count), waitingNote(waiting, now)),
    tile("Expected in 5 min", number(totals.expected_5min), `messages, ${number(totals.expected_30s)} in 30 s`),
    tile(
      "Premature signals",
      risk ? realised(risk) : "–",
      risk ? `${percent(risk.promised)} promised${risk.basis && `, as ${risk.basis} risk`}` : "no signal to judge yet",
    ),
  );
}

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
      it.age_seconds != null && fact("Reported", ago(it.age_seconds)),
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

function welcome({ workers, pools, pool, connector }) {
  if (connector && workers.length && !pools.length) {
    return [`Waiting for ${connector.platform}`, "Its chats and agents show here once they have been read.", ""];
  }
  if (!pools.length && !workers.length) {
    const text = "Nothing is on the output topics. Start a worker with the same broker and prefix as this service.";
    return ["Waiting for a worker", text, "ebbtide worker --bootstrap HOST:PORT"];
  }
  if (pools.length && !pools.includes(pool)) return ["No such pool", "No record names it. Choose another above.", ""];
  const text = "No conversation or agent has reached the worker. Send events to its input topics, or simulate some.";
  return ["Waiting for events", text, "ebbtide simulate --bootstrap HOST:PORT --live"];
}

export function renderOverview(state) {
  const isEmpty = !state.pools.includes(state.pool);
  document.body.dataset.content = isEmpty ? "empty" : "full";
  byId("welcome").hidden = !isEmpty;
  const parts = isEmpty ? welcome(state) : [];
  ["title", "text", "command"].forEach((part, index) => show(byId(`welcome-${part}`), parts[index] || null));
  renderHours(state);
  renderTotals(state);
  renderHealth(state);
}
