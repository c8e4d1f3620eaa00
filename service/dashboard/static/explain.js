// One chat in a sentence or two: what Ebbtide did or will do, when, and why.

import { clock, count, duration, percent } from "./format.js";
import { outOfStep } from "./head.js";
import { platformName, reasonText } from "./words.js";

const USUAL_DELAY_SECONDS = 90;
const DEEDS = {
  close: { own: "close it", asked: "close it" },
  warn: { own: "ask the customer whether they are still there", asked: "warn the customer" },
  remind: { own: "send a reminder", asked: "send a reminder" },
};

function when({ at, is_rough: isRough }, now) {
  if (at <= now) return "as soon as it can";
  return `at ${isRough ? "about " : ""}${clock(at, now)}, in ${duration(Math.ceil(at - now))}`;
}

/** Why a silence of this length ends a chat. */
function whyOver({ rule }, silence, pDone, tense) {
  const length = silence == null ? "" : ` for ${duration(silence)}`;
  const silent = `it ${tense} been silent${length}`;
  if (rule.name === "timeout") return `${silent}, which meets your timeout`;
  if (rule.name === "nudges") return `the agent wrote ${count(rule.nudges, "time")} with no answer, and ${silent}`;
  return `${silent}, so Ebbtide ${tense === "had" ? "rated" : "rates"} it ${percent(Math.min(pDone, 0.99), 0)} likely to be over`;
}

/** What keeps Ebbtide from doing it, or nothing. */
function obstacle(action, chat, state) {
  const { connector } = state;
  if (chat.rule.shadow || (connector && state.shadow === "all")) return "shadow mode is on";
  if (chat.withheld) return "it is in the holdout: the chats that are left alone, to count who comes back";
  if (connector && !connector.actions.includes(action)) return "the settings do not turn that on";
  if (connector?.paused && action !== "remind") return "closing is paused";
  return outOfStep(state) ? "Ebbtide is out of step" : null;
}

function plan(action, chat, state) {
  const { own, asked } = DEEDS[action];
  const hindrance = obstacle(action, chat, state);
  const verb = hindrance ? "would" : "will";
  const deed = state.connector ? own : `tell your platform to ${asked}`;
  return `Ebbtide ${verb} ${deed} ${when(chat.next, state.now)}${hindrance ? `, but ${hindrance}` : ""}.`;
}

function whyWaiting(chat, now) {
  const length = duration(now - chat.waiting_since);
  if (chat.phase === "queued") return `The customer has waited ${length}, and no agent has the chat yet.`;
  const despite = chat.customer_wrote_last || !chat.messages ? "" : ", since nothing that was written after that settled it";
  return `The customer has waited ${length} for a reply${despite}.`;
}

function givingUp({ next }, now) {
  return next.at == null ? "" : `If nothing happens, it stops following the chat at ${clock(next.at, now)}.`;
}

function whileWaiting(chat, state) {
  const { next, signal } = chat;
  const isReminded = signal?.kind === "reply_owed";
  const hindrance = signal?.outcome === "withheld" && obstacle("remind", chat, state);
  const past = hindrance ? `Ebbtide would have sent a reminder, but ${hindrance}.` : "No further reminder is due.";
  const then = next.action === "remind" ? plan("remind", chat, state) : isReminded ? past : "";
  return [`${whyWaiting(chat, state.now)} Ebbtide will not close it while they wait.`, then];
}

function afterItsClose(chat, state) {
  const { signal } = chat;
  const [at, why] = [clock(signal.signalled_at, state.now), whyOver(chat, signal.silent_seconds, signal.p_done, "had")];
  const hindrance = obstacle("close", chat, state) ?? (signal.reason && signal.outcome !== "done" && reasonText(signal.reason));
  if (signal.outcome === "done") return [`Ebbtide closed it at ${clock(signal.at, state.now)}.`, `Why: ${why}.`];
  const later = signal.outcome === "withheld" ? "" : " The close stays due unless somebody writes.";
  if (hindrance) return [`Ebbtide would have closed it at ${at}, but ${hindrance}.`, `Why: ${why}.${later}`];
  const asked = state.connector ? `Ebbtide found it finished at ${at}, and is about to close it.` : `Ebbtide told your platform at ${at} to close it, and has not heard that it did.`;
  return [asked, `Why: ${why}.`];
}

function nobodyWaited({ rule, customer_wrote_last: wroteLast }) {
  if (rule.when_reply_owed === "close") return wroteLast ? "The customer wrote last, and your settings close such chats too. " : "";
  return wroteLast ? "The customer’s last message needed no reply. " : "Nobody was owed a reply. ";
}

function finished(chat, state) {
  const { signal } = chat;
  const at = clock(chat.finished_at, state.now);
  const after = chat.came_back ? "Somebody wrote again after Ebbtide first found it finished." : "Ebbtide does nothing more unless somebody writes.";
  if (chat.phase === "expired") return [`Ebbtide stopped following it at ${at}: it was idle, and nobody closed it.`, after];
  if (signal?.kind === "expired") {
    const who = signal.outcome === "done" ? "by Ebbtide, as it had long been idle" : `on ${platformName()}, after it had long been idle`;
    return [`Closed at ${at} ${who}.`, after];
  }
  if (signal?.kind !== "close" || (signal.signalled_at > chat.finished_at && signal.outcome !== "done")) {
    return [`Closed at ${at} on ${platformName()}, not by Ebbtide.`, `${chat.customer_wrote_last ? "The customer wrote last. " : ""}${after}`];
  }
  const why = whyOver(chat, signal.silent_seconds, signal.p_done, "had");
  const delay = chat.finished_at - signal.signalled_at > USUAL_DELAY_SECONDS ? `The close had been due since ${clock(signal.signalled_at, state.now)}. ` : "";
  if (signal.outcome === "done") return [`Closed at ${at} by Ebbtide, because ${why}.`, `${delay}${nobodyWaited(chat)}${after}`];
  const found = `at ${clock(signal.signalled_at, state.now)}, because ${why}`;
  const part = { withheld: "would have closed it", asked: "had asked for that" }[signal.outcome] ?? "had found it finished";
  return [`Closed at ${at} on ${platformName()}. Ebbtide ${part} ${found}.`, `${nobodyWaited(chat)}${after}`];
}

function beforeItsClose(chat, state) {
  const { next } = chat;
  const closesAt = next.action === "close" ? next.at : next.closes_at;
  const silence = closesAt && closesAt - chat.last_message_at;
  const why = whyOver(chat, silence, next.p_done, closesAt > state.now ? "will then have" : "has");
  const then = next.action === "warn" && closesAt ? `The close is due at ${clock(closesAt, state.now)}. ` : "";
  const owed = chat.waiting_since == null ? "nobody is owed a reply, and " : "your settings close chats that are owed a reply, and ";
  return [`If nobody writes, ${plan(next.action, chat, state)}`, `${then}Why: ${owed}${why}.`];
}

/** The main sentence, and what to add to it. */
export function explain(chat, state) {
  const { next, signal } = chat;
  if (!next) return finished(chat, state);
  if (signal?.kind === "close") return afterItsClose(chat, state);
  if (["close", "warn"].includes(next.action)) return beforeItsClose(chat, state);
  if (chat.waiting_since != null) return whileWaiting(chat, state);
  const why = { snoozed: "It is snoozed", queued: "It is in the queue" }[chat.phase] ?? (chat.messages ? "Your rule gives it no closing time" : "Nobody has written yet");
  return [`${why}, so Ebbtide leaves it open.`, givingUp(chat, state.now)];
}
