// What is on every view: the mode, the pause switch, and whatever is wrong.

import { badge, byId, html, show } from "./dom.js";
import { clock } from "./format.js";
import { isHeld } from "./table.js";
import { capitalised, habits, link, platformName, queueName } from "./words.js";

export const notice = (tone, title, ...text) =>
  html("p", { class: `notice ${tone}` }, html("strong", {}, title), " ", ...text);

/** Why nothing is closed just now: a title and a remark, or nothing. */
export function outOfStep({ worker_states: workers, held, clock_error: clockError, connector, pools }) {
  const any = (...states) => workers.some((state) => states.includes(state));
  if (any("silent", "missing") || (!workers.length && pools.length)) {
    return ["A worker is not reporting.", "It has stopped, or Kafka is out of reach. What you see may be old."];
  }
  if (connector?.problem) {
    return [`Out of step with ${platformName()}.`, `${capitalised(connector.problem)}. Nothing is closed meanwhile, and what you see may be old.`];
  }
  if (held) return ["No messages are coming in.", "The feed may be down, so Ebbtide holds its closes back."];
  if (clockError) return ["A sender’s clock is wrong.", "Its messages are dated far from when they come, so nothing is closed."];
  if (any("behind", "starting")) return ["Ebbtide is catching up.", "Closes and reminders wait until it has read everything."];
  return null;
}

function modes(state) {
  const { connector, shadow, workers } = state;
  const found = [
    outOfStep(state) && ["Out of step", "bad"],
    connector?.paused && ["Paused", "warn"],
    shadow === "all" && ["Shadow mode", "info"],
  ].filter(Boolean);
  if (found.length) return found;
  if (!workers.length || shadow == null) return [["Waiting", ""]];
  if (connector && !connector.actions.length) return [["Watching only", "info"]];
  return [[shadow === "some" ? "Partly live" : "Live", "good"]];
}

export function modeText(state) {
  const { connector, shadow } = state;
  if (shadow === "all") return `Ebbtide only watches, and changes nothing on ${platformName()}.`;
  if (outOfStep(state)) return "Nothing is being closed.";
  if (connector?.paused) return "No chat is closed, warned or assigned. Reminders are not paused.";
  const but = shadow === "some" ? " Some queues are in shadow mode." : "";
  if (!connector) return shadow == null ? "" : `Ebbtide tells your platform when to close a chat or remind an agent.${but}`;
  if (!connector.actions.length) return "The settings turn no action on.";
  return `Ebbtide ${habits(connector.actions)} on ${platformName()}.${but}`;
}

function driftNotice(queues) {
  const names = queues.flatMap(({ queue }) => (queue == null ? [] : [", ", queueName(queue)])).slice(1);
  const where = names.length ? [" in ", ...names] : [];
  const advice = [". Ask your analyst to retrain it: see ", link({ view: "model" }, "Model"), "."];
  return notice("warn", "Chats have changed.", "They no longer go as Ebbtide learned", ...where, ...advice);
}

/** Their text never changes, since a screen reader announces each change. */
function noticesOf(state) {
  const trouble = outOfStep(state);
  const stopped = "Ebbtide closes, warns and assigns nothing until you resume. Reminders are not paused, and nor is this page.";
  const over = ["Somebody wrote again after more closes than chance explains. See ", link({ view: "results" }, "Results"), "."];
  return [
    trouble && notice("bad", ...trouble),
    state.connector?.paused && notice("warn", "Closing is paused.", stopped),
    state.is_over_limit && notice("warn", "More chats come back than you allowed.", ...over),
    state.drifting.length > 0 && driftNotice(state.drifting),
    state.problem && notice("warn", "Part of this view cannot be read just now.", `${capitalised(state.problem)}.`),
  ];
}

function failureNotice(failure, state) {
  const since = state ? ` What you see is from ${clock(state.now)}.` : "";
  if (failure.status === 401) {
    return notice("bad", "Signed out.", "Reload this page, and give the token as the password.", since);
  }
  const cause = failure.status ? `Ebbtide answers with status ${failure.status}.` : "Ebbtide does not answer.";
  return notice("bad", "Disconnected.", cause, since, " Trying again every second.");
}

function refusalNotice({ isPaused, status }) {
  const cause = status ? `Ebbtide answered with status ${status}.` : "Ebbtide did not answer.";
  return notice("bad", `${isPaused ? "Pausing" : "Resuming"} did not go through.`, cause, " Try again.");
}

function welcome({ workers, pools, connector }) {
  if (pools.length) return ["No such pool", "Choose another above."];
  if (connector && workers.length) {
    return [`Waiting for ${platformName()}`, "Its chats and agents show here once they have been read."];
  }
  if (!workers.length) {
    const text = "Start a worker with the same broker and prefix as this service.";
    return ["Waiting for a worker", text, "ebbtide worker --bootstrap HOST:PORT"];
  }
  return ["No chats yet", "Connect your platform, or send Ebbtide its events.", "ebbtide init PLATFORM --url URL"];
}

function renderWelcome(state, view) {
  const isEmpty = !state.pools.includes(state.pool) && ["now", "model"].includes(view);
  const [title, text, command] = isEmpty ? welcome(state) : [];
  byId("welcome").hidden = !isEmpty;
  const last = html("p", { class: "note" }, "This page fills in by itself.");
  show(byId("welcome"), html("h2", {}, title), html("p", {}, text), command && html("code", {}, command), last);
  return isEmpty;
}

/** False if there is nothing yet for the view to show. */
export function renderHead(state, choices, failure, refusal) {
  const isRefused = refusal && refusal.isPaused !== state.connector?.paused;
  const notices = [isRefused && refusalNotice(refusal), ...(failure ? [failureNotice(failure, state)] : noticesOf(state))];
  document.body.classList.toggle("disconnected", Boolean(failure));
  show(byId("mode"), ...(failure ? [["Disconnected", "bad"]] : modes(state)).map((it) => badge(...it)));
  show(byId("mode-text"), !failure && modeText(state));
  if (!isHeld()) show(byId("notices"), ...notices); // they would push the rows down
  if (!state) return false;
  byId("pause").hidden = !state.connector;
  byId("pause").className = state.connector?.paused ? "primary" : "";
  show(byId("pause"), state.connector?.paused ? "Resume closing" : "Pause closing");
  return !renderWelcome(state, choices.view);
}
