// What came of it, by the reader's own days and weeks. Each figure says what it rests on.

import { badge, byId, empty, html, meter, show, tile } from "./dom.js";
import { clock, count, dayText, duration, hours, number, percent } from "./format.js";
import { Table } from "./table.js";
import { link } from "./words.js";

const FEW = 30; // below this, a share is given as the counts themselves
const VERDICTS = { over: ["More than allowed", "bad"], near: ["Near the limit", "warn"], as_allowed: ["As allowed", "good"] };

const range = ({ low, high }) => `between ${percent(low)} and ${percent(high)}`;
const noLimit = (limited) => (limited ? "Only some had a limit." : "Your rule names no limit.");
const allowance = ({ allowed, limited }) => (allowed == null ? noLimit(limited) : `You allowed ${percent(allowed).replace(".0%", "%")}.`);
const returned = (it) => `Of ${count(it.judged, "chat")} that Ebbtide found finished, somebody wrote again in ${number(it.came_back)}.`;

function share(it) {
  if (!it.judged) return "–";
  const figure = it.judged < FEW ? `${number(it.came_back)} of ${number(it.judged)}` : percent(it.came_back / it.judged);
  return it.is_hidden ? `${figure} or more` : figure;
}

function doubts(it) {
  return [
    it.is_hidden && "Closing hid some who came back, as those chats have no customer id.",
    it.verdict === "too_few" && `That is too few to be sure: the true share could be ${range(it)}.`,
    it.may_rise && "More may yet come back.",
    it.is_added && "Those who come back after your old timeout are not counted.",
  ].filter(Boolean);
}

function closedTile(it, isWithheld) {
  if (isWithheld) return tile("Would have closed", number(it.judged), "Ebbtide was only watching these when it found them finished.");
  const unlike = it.closed === it.judged ? "" : " “Came back” has another total: each chat once, when it was found, and no old backlog.";
  return tile("Chats closed", number(it.closed), `Closed on the platform after Ebbtide found them finished.${unlike}`);
}

function cameBackTile(it) {
  if (!it.judged) return tile("Came back", "–", "No close to judge. Chats that were stale when Ebbtide first read them are left out.");
  const verdict = it.verdict in VERDICTS && badge(...VERDICTS[it.verdict]);
  const note = [returned(it), allowance(it), ...doubts(it)].join(" ");
  return tile("Came back", [share(it), it.may_rise && !it.is_hidden && html("small", {}, "so far"), verdict], note);
}

function answers({ reminded, answered, unanswered }, wereSent) {
  const within = (seconds) => answered.reduce((sum, [limit, some]) => sum + ((limit ?? Infinity) <= seconds ? some : 0), 0);
  const open = reminded - within(Infinity) - unanswered;
  const lines = [
    ["in 1 min", within(60)],
    ["in 5 min", within(300)],
    ["in 15 min", within(900)],
    ["in all", within(Infinity)],
  ];
  const rest = [unanswered > 0 && `${number(unanswered)} ended with no answer.`, open > 0 && `${number(open)} still waiting.`];
  const line = ([name, some]) => html("span", { class: "share" }, html("span", {}, name), meter(some / reminded, number(some)));
  return [wereSent ? "Answered after the first reminder:" : "Answered anyway, after it was due:", ...lines.map(line), rest.filter(Boolean).join(" ")];
}

function remindedTile(it, isWithheld, { connector }) {
  const wereSent = !isWithheld && (!connector || connector.actions.includes("remind"));
  const name = wereSent ? "Reminders" : "Would have reminded";
  return tile(name, [number(it.reminded), html("small", {}, it.reminded === 1 ? "waiting customer" : "waiting customers")], it.reminded ? answers(it, wereSent) : "None in this time.");
}

function freedTile(it, isWithheld, timeout) {
  const name = isWithheld ? "Would have freed" : "Agents’ time freed";
  if (it.freed_seconds == null) {
    return tile(name, "Not known", "Ebbtide does not know your old timeout. Give it as present_timeout_seconds, under [rule] in the settings.");
  }
  const old = timeout == null ? "your old timeout" : `your old timeout of ${duration(timeout)}`;
  const part = it.timed < it.judged ? ` Only ${number(it.timed)} of these chats have such a timeout.` : "";
  const note = `How much sooner chats left agents’ lists than under ${old}, added up. It is room for other chats, not working time.`;
  return tile(name, hours(it.freed_seconds), note + part);
}

function block(it, isWithheld, state, hasTitle) {
  const title = isWithheld ? "What would have happened, in the chats that Ebbtide only watched" : "What Ebbtide did";
  const tiles = [closedTile(it, isWithheld), cameBackTile(it), remindedTile(it, isWithheld, state), freedTile(it, isWithheld, state.results.timeout_seconds)];
  return html("section", { class: isWithheld ? "withheld" : "live" }, hasTitle && html("h2", {}, title), html("dl", { class: "tiles" }, ...tiles));
}

const groupsOf = (period, shadow) => (shadow === "all" ? ["withheld", "live"] : ["live", "withheld"]).filter((name) => period[name]);

function advice(it) {
  const likely = `The true share is likely ${range(it)}.`;
  return {
    over: ["Not yet: more come back than you allowed.", "bad", `${likely} Ask for a longer wait or a new tuning first.`],
    hidden: ["Shadow mode cannot tell.", "warn", "Your platform closes these chats before their customers could be seen to return. Send a customer id, or go live with the holdout setting, which leaves some chats open."],
    too_few: ["Not enough to go on yet.", "info", `The true share could be anywhere ${range(it)}. Keep watching.`],
    too_brief: ["Not enough to go on yet.", "info", `${likely} That is from less than a day, so keep watching through every shift.`],
    no_limit: ["There is enough to decide.", "good", `${likely} Go live if you can accept that.`],
    near: ["There is enough to decide.", "warn", `${likely} That may be a little over your limit. Go live if you can accept that.`],
    as_allowed: ["There is enough to go live.", "good", `${likely} To go live, turn the platform’s own auto-close off, and set shadow = false.`],
  }[it.verdict];
}

function renderTrial({ results: { trial }, shadow, now }) {
  const [title, tone, next] = trial.judged ? advice(trial) : ["Not enough to go on yet.", "info", "Ebbtide has found no chat finished under the present rule."];
  const seen = trial.judged ? [`Counted from ${clock(trial.since, now)}.`, returned(trial), allowance(trial)] : [];
  byId("trial").hidden = shadow !== "all" && shadow !== "some";
  byId("trial").className = `card ${tone}`;
  show(byId("trial"), html("span", { class: "note" }, "Ready to go live?"), html("h2", {}, title), html("p", {}, [...seen, next].join(" ")));
}

function nameOf(period, { days, weeks }) {
  const recent = ["Today", "Yesterday"][days.indexOf(period)] ?? ["This week", "Last week"][weeks.indexOf(period)];
  return recent ?? `${period.days > 1 ? "From " : ""}${dayText(period.first)}`;
}

function periodLink(period, { results, chosen }) {
  const it = link({ period: period === results.days[0] ? "" : period.id }, nameOf(period, results));
  if (period === chosen) it.ariaCurrent = "true";
  return it;
}

const closes = (period, shadow) => {
  const [group] = groupsOf(period, shadow);
  return group === "withheld" ? period.withheld.judged : (period.live?.closed ?? 0);
};

const history = new Table("history", (period, context) => {
  const [group] = groupsOf(period, context.shadow);
  const [it, closed] = [period[group], closes(period, context.shadow)];
  const name = [periodLink(period, context), group === "withheld" && badge("would have")];
  if (!it) return [name, "–", "–", "–", "–"];
  const back = html("span", { class: it.verdict === "over" ? "over" : "" }, share(it));
  return [name, meter(closed / context.most, number(closed), group === "withheld" ? "plain" : ""), back, number(it.reminded), hours(it.freed_seconds)];
});

export function renderResults(state, choices) {
  const { results, shadow } = state;
  for (const part of ["periods", "history", "results-note"]) byId(part).hidden = !results;
  if (!results) return show(byId("figures"), empty("The results cannot be read just now."));
  const { days, weeks } = results;
  const chosen = [...days, ...weeks].find(({ id }) => id === choices.period) ?? days[0];
  const groups = groupsOf(chosen, shadow);
  const all = results[choices.by];
  const rows = all.slice(0, all.findLastIndex((period) => period.live || period.withheld) + 1);
  const context = { results, chosen, shadow, most: Math.max(...rows.map((period) => closes(period, shadow))) };
  const blocks = groups.map((name) => block(chosen[name], name === "withheld", state, groups.length > 1 || name === "withheld"));
  renderTrial(state);
  show(byId("periods"), ...[...new Set([days[0], days[1], weeks[0], weeks[1], chosen])].map((it) => periodLink(it, context)));
  show(byId("figures"), ...(blocks.length ? blocks : [html("div", { class: "card" }, empty("No close or reminder is on record for this time."))]));
  history.render({ rows, total: rows.length }, context, "Nothing yet.");
  show(byId("results-note"), `Days are those of ${results.zone}. A chat that comes back counts on the day that it was found finished.`);
}
