// Asks for the state once a second. What the reader has chosen lives in the address, so a view can be shared.

import { byId, idText, offer, show } from "./dom.js";
import { renderFit } from "./fit.js";
import { clock } from "./format.js";
import { notice, noticesOf, renderOverview } from "./overview.js";
import { renderConversation } from "./rate.js";
import { Tables } from "./tables.js";

const FORMAT = 2;
const POLL_MS = 1000;
const TIMEOUT_MS = 8000;
const LINGER_SECONDS = 4;
const FIRST_PAGES = { agents_page: 0, conversations_page: 0, signals_page: 0 };
const DEFAULTS = {
  pool: "",
  queue: null,
  search: "",
  agent: "",
  conversation: "",
  agents_by: "work",
  conversations_show: "all",
  signals_kind: "",
  rows: "8",
  ...FIRST_PAGES,
};
const SHARED = Object.keys(DEFAULTS).filter((name) => !(name in FIRST_PAGES));

const selects = [...document.querySelectorAll("select[data-choice]")];
const tables = new Tables(choose);
let choices, state, failure, followed, timer, asking;
let paused = false;
let rowsChosen = false;

function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  choices = { ...DEFAULTS, ...Object.fromEntries([...given].filter(([name]) => SHARED.includes(name))) };
  for (const select of selects) {
    select.value = choices[select.dataset.choice];
    if (select.selectedIndex < 0) select.selectedIndex = 0;
    choices[select.dataset.choice] = select.value;
  }
  byId("search").value = choices.search;
}

function changedChoices(names) {
  const changed = names.filter((name) => choices[name] !== DEFAULTS[name]);
  return new URLSearchParams(changed.map((name) => [name, choices[name]]));
}

// Without credentials, which `fetch` refuses in an address.
const address = (path) => new URL(path, location.origin + location.pathname);

function choose(changes) {
  const narrows = ["pool", "search", "rows"].some((name) => name in changes);
  if ("agent" in changes) Object.assign(choices, { conversations_page: 0, signals_page: 0 });
  Object.assign(choices, narrows ? FIRST_PAGES : {}, changes);
  history.replaceState(null, "", `#${changedChoices(SHARED)}`);
  if (!("conversation" in changes)) rowsChosen = true;
  if (changes.conversation) byId("conversation").scrollIntoView({ block: "nearest" });
  if ("pool" in changes || "conversation" in changes) followed = null;
  refresh();
}

/** With none chosen, stay on one conversation until just after its signal. */
function worthFollowing({ conversation, now }) {
  const open = conversation?.open;
  return open?.closes_at != null && now < open.closes_at + LINGER_SECONDS ? conversation.id : null;
}

async function fetchState(signal) {
  const query = changedChoices(Object.keys(DEFAULTS));
  if (!choices.conversation && followed) query.set("conversation", followed);
  const response = await fetch(address(`dashboard/state?${query}`), { signal });
  if (!response.ok) throw Object.assign(new Error(), { status: response.status });
  const answer = await response.json();
  if (answer.format !== FORMAT) location.reload(); // the service was upgraded
  return answer;
}

async function refresh() {
  clearTimeout(timer);
  asking?.abort();
  const request = (asking = new AbortController());
  const timeout = setTimeout(() => request.abort(), TIMEOUT_MS);
  const outcome = await fetchState(request.signal).then(
    (answer) => ({ answer }),
    (error) => ({ error }),
  );
  clearTimeout(timeout);
  if (request !== asking) return;
  if (!paused && !document.hidden) timer = setTimeout(refresh, POLL_MS);
  failure = outcome.error;
  if (outcome.answer) {
    [state, followed] = [outcome.answer, worthFollowing(outcome.answer)];
    // Only now, or a table that was entered while the answer was on its way would hold its old rows.
    if (rowsChosen) tables.release();
    rowsChosen = false;
  }
  render();
}

function failureNotice() {
  const since = state ? ` What you see is from ${clock(state.now)}.` : "";
  if (failure.status === 401) {
    return notice("bad", "Signed out.", "Reload this page, and give the token as the password.", since);
  }
  const cause = failure.status ? `The service answers with status ${failure.status}.` : "The service does not answer.";
  return notice("bad", "Disconnected.", cause, since, " Trying again every second.");
}

function linkState() {
  if (failure) return ["Disconnected", "bad"];
  if (paused) return ["Paused", "info"];
  if (!state.pools.length) return ["Waiting", "info"];
  return state.stale_reason && state.pools.includes(state.pool) ? ["Stale", "warn"] : ["Live", "good"];
}

function renderLink() {
  const [text, tone] = linkState();
  byId("link").className = `badge ${tone}`;
  show(byId("link"), text);
  document.body.classList.toggle("disconnected", Boolean(failure));
  show(byId("notices"), ...(failure ? [failureNotice()] : noticesOf(state)));
}

function render() {
  renderLink();
  if (!state) return;
  const pools = [...new Set([...state.pools, state.pool])];
  offer(byId("pool"), pools.map((name) => [name, name]), state.pool);
  byId("all-agents").hidden = !choices.agent;
  show(byId("all-agents"), "Agent ", idText(choices.agent), " ×");
  byId("all-agents").ariaLabel = `Stop showing only agent ${choices.agent}`;
  renderOverview(state);
  tables.render(state, choices);
  renderConversation(state, choices.conversation);
  renderFit(state);
}

/** For a button that hides itself: the focus must go somewhere near. */
function clearing(name) {
  return () => {
    byId("conversations").querySelector("select").focus({ preventScroll: true });
    choose({ [name]: "" });
  };
}

for (const select of selects) {
  const name = select.dataset.choice;
  select.onchange = () => choose({ [name]: select.value, [`${name.split("_")[0]}_page`]: 0 });
}
byId("pool").onchange = ({ target }) => choose({ pool: target.value, queue: null, agent: "", conversation: "" });
byId("queue").onchange = ({ target }) => choose({ queue: target.value });
byId("search").oninput = ({ target }) => choose({ search: target.value });
byId("all-agents").onclick = clearing("agent");
byId("follow").onclick = clearing("conversation");
byId("pause").onclick = ({ target }) => {
  paused = !paused;
  show(target, paused ? "Resume" : "Pause");
  refresh();
};
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select") || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  byId("search").focus();
});
addEventListener("hashchange", () => {
  readAddress();
  refresh();
});
addEventListener("resize", () => state && render());
document.addEventListener("visibilitychange", () => paused || document.hidden || refresh());

readAddress();
refresh();
