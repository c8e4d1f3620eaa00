// Asks once a second for the view that is on show.

import { renderActivity } from "./activity.js";
import { renderChat } from "./chat.js";
import { addressWith, changed, readChoices } from "./choices.js";
import { byId, offer } from "./dom.js";
import { renderHead } from "./head.js";
import { followed, renderModel } from "./model.js";
import { renderNow } from "./now.js";
import { renderResults } from "./results.js";
import { pages, release, whenTurned } from "./table.js";
import { learnNames } from "./words.js";

const FORMAT = 2;
const POLL_MS = 1000;
const TIMEOUT_MS = 8000;
const TYPING_MS = 250;
const VIEWS = {
  now: { path: "now", render: renderNow },
  chat: { path: "chat", render: renderChat },
  results: { path: "results", render: renderResults },
  activity: { path: "activity", render: renderActivity },
  model: { path: "state", render: renderModel },
};

const selects = [...document.querySelectorAll("select[data-choice]")];
let choices, state, shown, failure, refusal, timer, asking, typing;
let isNewChoice = false;

// Without credentials, which `fetch` refuses in an address.
const address = (path) => new URL(path, location.origin + location.pathname);

function readAddress() {
  choices = readChoices();
  if (!Object.hasOwn(VIEWS, choices.view)) choices.view = "now";
  for (const select of selects) {
    select.value = choices[select.dataset.choice];
    if (select.selectedIndex < 0) select.selectedIndex = 0;
    choices[select.dataset.choice] = select.value;
  }
  if (document.activeElement !== byId("search")) byId("search").value = choices.chat;
  pages.clear();
  ask();
}

function choose(changes, { isStep = false } = {}) {
  history[isStep ? "pushState" : "replaceState"](null, "", addressWith(changes));
  readAddress();
}

function ask() {
  isNewChoice = true;
  refresh();
}

async function fetchState(signal) {
  const query = changed({ ...choices, ...Object.fromEntries(pages) });
  if (choices.view === "results") query.set("zone", Intl.DateTimeFormat().resolvedOptions().timeZone);
  if (choices.view === "model" && !choices.conversation && followed) query.set("conversation", followed);
  const response = await fetch(address(`dashboard/${VIEWS[choices.view].path}?${query}`), { signal });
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
  if (!document.hidden) timer = setTimeout(refresh, POLL_MS);
  failure = outcome.error;
  if (outcome.answer) take(outcome.answer);
  render();
}

function take(answer) {
  const hasMoved = shown && (shown.view !== choices.view || shown.chat !== choices.chat);
  [state, shown] = [answer, choices];
  // Only now, or a table that was entered while the answer was on its way would hold its old rows.
  if (isNewChoice) release();
  isNewChoice = false;
  learnNames(state);
  if (!hasMoved) return;
  if (document.activeElement.closest("main")) document.querySelector("main").focus({ preventScroll: true });
  scrollTo(0, 0);
}

function render() {
  const hasContent = renderHead(state, shown, failure, refusal);
  for (const tab of document.querySelectorAll("[data-view]")) {
    tab.href = addressWith({ view: tab.dataset.view });
    tab.ariaCurrent = tab.dataset.view === choices.view ? "page" : null;
  }
  if (!state) return;
  byId("rows").hidden = ["chat", "results"].includes(shown.view);
  const pools = [...new Set([...state.pools, state.pool])];
  offer(byId("pool"), pools.map((name) => [name, name]), state.pool);
  byId("pool").parentElement.hidden = pools.length < 2;
  for (const name of Object.keys(VIEWS)) byId(name).hidden = name !== shown.view || !hasContent;
  if (hasContent) VIEWS[shown.view].render(state, shown);
}

function search() {
  clearTimeout(typing);
  const chat = byId("search").value;
  choose(chat.trim() ? { view: "chat", chat } : { view: "now" }, { isStep: choices.view !== "chat" });
}

async function setPause(isPaused) {
  const answer = await fetch(address(isPaused ? "pause" : "resume"), { method: "POST" }).catch(() => null);
  refusal = answer?.ok ? null : { isPaused, status: answer?.status };
  ask();
}

for (const select of selects) select.onchange = () => choose({ [select.dataset.choice]: select.value });
byId("pool").onchange = ({ target }) => choose({ pool: target.value, queue: null, agent: "", conversation: "" });
byId("fit-queue").onchange = ({ target }) => choose({ queue: target.value });
byId("pause").onclick = () => setPause(!state.connector.paused);
byId("search").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(search, TYPING_MS);
};
byId("find").onsubmit = (event) => {
  event.preventDefault();
  const links = shown?.chat === byId("search").value ? document.querySelectorAll("#chat:not([hidden]) .matches a") : [];
  if (links.length === 1) links[0].click();
  else search();
};
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select") || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  byId("search").select();
  byId("search").focus();
});
addEventListener("hashchange", readAddress);
addEventListener("resize", () => state && render());
document.addEventListener("visibilitychange", () => document.hidden || refresh());
whenTurned(ask);

readAddress();
