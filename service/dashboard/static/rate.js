// One conversation. Between messages each term's mass decays, and the rate is mass times decay.

import { badge, byId, empty, fact, html, show, svg } from "./dom.js";
import { duration, number, percent, toneOf } from "./format.js";
import { Plot, label, line, pathOf, rounded } from "./plot.js";
import { agentName, chatLink, queueName } from "./words.js";

const HOUR = 3600;
const MOST_DECADES = 5;
const MOST_TRACED_MASS = 30; // more than this shows that the load did change

const sum = (values) => values.reduce((total, value) => total + value, 0);
const massesAt = ({ start, masses, decays }, time) =>
  masses.map((mass, index) => mass * Math.exp(-decays[index] * Math.max(time - start, 0)));
const rateAt = (piece, time) => HOUR * sum(massesAt(piece, time).map((mass, index) => mass * piece.decays[index]));
const logOf = (rate) => Math.log10(Math.max(rate, 1e-12));
const inBrief = (rate) => number(rate, rate >= 100 ? 0 : rate >= 1 ? 1 : 2);

function decadeText(power) {
  if (power < -3 || power > 5) return `1e${power}`;
  return power >= 3 ? `${10 ** (power - 3)}k` : number(10 ** power, Math.max(-power, 0));
}

/** The rate between two times, sampled most finely just after each jump, where it falls fastest. */
function curve(plot, pieces, from, to) {
  return pieces.flatMap((piece, index) => {
    const start = Math.max(piece.start, from);
    const end = Math.min(pieces[index + 1]?.start ?? to, to);
    if (end <= start) return [];
    const steps = Math.ceil((plot.x(end) - plot.x(start)) / 4) + 2;
    return Array.from({ length: steps + 1 }, (_, step) => {
      const time = start + (end - start) * (step / steps) ** 2;
      return [plot.x(time), plot.y(logOf(rateAt(piece, time)))];
    });
  });
}

/** A conversation first seen some time after a message is traced back to it, as if the load had not changed. */
function tracedBack({ pieces, messages, open }) {
  const [first] = pieces;
  const start = messages[0] ?? open?.last_message_at ?? first.start;
  if (start >= first.start) return pieces;
  const grown = (mass, index) => mass * Math.exp(Math.min(first.decays[index] * (first.start - start), 700));
  const masses = first.masses.map(grown);
  return sum(masses) > MOST_TRACED_MASS ? pieces : [{ ...first, start, masses }, ...pieces];
}

/** When the rule is or was met, and the rate at that time. */
function thresholdOf({ open, signals, pieces }) {
  const last = signals.findLast((signal) => signal.kind !== "expired");
  const at = open ? open.closes_at : ["close", "reply_owed"].includes(last?.kind) ? last.at : null;
  const piece = at == null ? null : pieces.findLast((it) => it.start <= at);
  return piece ? { at, rate: rateAt(piece, at) } : null;
}

function frame(container, { pieces, open, signals }, threshold, now) {
  const ended = Math.max(pieces.at(-1).start, signals.at(-1)?.at ?? 0);
  const present = open ? Math.max(now, pieces.at(-1).start) : ended;
  const last = Math.max(present, threshold?.at ?? 0);
  const span = Math.max(last - pieces[0].start, 10);
  const to = pieces[0].start + 1.08 * span;
  const high = Math.ceil(2 * Math.max(...pieces.map((piece) => logOf(rateAt(piece, piece.start))))) / 2;
  const ends = pieces.map((piece, index) => logOf(rateAt(piece, pieces[index + 1]?.start ?? last)));
  const floor = Math.min(high - MOST_DECADES, threshold ? logOf(threshold.rate) - 0.5 : high);
  const low = Math.max(Math.floor(2 * Math.min(...ends, high - 1) - 0.8) / 2, floor);
  const decades = [];
  const every = Math.ceil((high - low) / 6);
  for (let power = Math.ceil(low); power <= high; power += every) decades.push([power, decadeText(power)]);
  return { plot: new Plot(container, [pieces[0].start - 0.02 * span, to], [low, high]), present, decades };
}

function dot(kind, x, y, title) {
  return svg("circle", { class: kind, cx: rounded(x), cy: rounded(y), r: 4.5 }, svg("title", {}, title));
}

function thresholdMarks(plot, { at, rate }) {
  const y = plot.y(logOf(rate));
  return [
    line("threshold", plot.left, y, plot.right, y),
    label(`threshold ${inBrief(rate)}`, plot.left + 6, y - 6, "start", "threshold"),
    dot("crossing", plot.x(at), y, "The rule is met"),
  ];
}

/** A wait that runs on past closing time is not met at any particular rate. */
function runsPastClosing({ open }, { rows }) {
  const hours = open && (rows.find((it) => it.queue === open.queue) ?? rows.find((it) => it.queue == null));
  if (!hours || open.closes_at == null || (open.signal && open.signal !== "warn")) return false;
  return !hours.open || (hours.changes_at != null && hours.changes_at < open.closes_at);
}

function picture(container, seen, now, paused) {
  const conversation = { ...seen, pieces: tracedBack(seen) };
  const seenFrom = seen.pieces[0].start;
  const { pieces, messages, signals, open } = conversation;
  const threshold = paused ? null : thresholdOf(conversation);
  const { plot, present, decades } = frame(container, conversation, threshold, now);
  const heightAt = (time) => plot.y(logOf(rateAt(pieces.findLast((it) => it.start <= time), time)));
  const traced = curve(plot, pieces, plot.from, seenFrom);
  const past = curve(plot, pieces, seenFrom, present);
  const area = past.length ? [[past[0][0], plot.bottom], ...past, [past.at(-1)[0], plot.bottom]] : [];
  const aim = threshold ? `; the rule is met at ${inBrief(threshold.rate)}` : "";
  return plot.picture(
    `The rate is ${inBrief(rateAt(pieces.at(-1), present))} messages an hour${aim}`,
    ...plot.levels(decades),
    ...plot.times(now),
    traced.length > 0 && svg("path", { class: "traced", d: pathOf(traced) }, svg("title", {}, "Traced back")),
    past.length > 0 && svg("path", { class: "area", d: pathOf(area) }),
    past.length > 0 && svg("path", { class: "rate", d: pathOf(past) }),
    open && svg("path", { class: "ahead", d: pathOf(curve(plot, pieces, present, plot.to)) }),
    ...messages
      .filter((time) => time >= plot.from)
      .map((time) => line("message", plot.x(time), plot.bottom - 7, plot.x(time), plot.bottom)),
    ...(threshold ? thresholdMarks(plot, threshold) : []),
    ...signals
      .filter(({ at }) => at >= pieces[0].start && at <= plot.to)
      .map(({ at, kind }) => dot(`signal ${toneOf(kind)}`, plot.x(at), heightAt(at), kind)),
    open && line("now", plot.x(present), plot.top, plot.x(present), plot.bottom),
    open && dot("present", plot.x(present), heightAt(present), "Now"),
  );
}

/** Time left until the signal, or the signal if it has been sent. */
export function countdown({ signal, closes_at: at }, now) {
  if (signal && signal !== "warn") return badge(signal, toneOf(signal));
  if (at == null) return "–";
  return html("b", { class: "countdown" }, at > now ? duration(Math.ceil(at - now)) : "due");
}

function facts({ open, pieces, signals }, now, paused) {
  const piece = pieces.at(-1);
  if (!open) {
    const last = signals.at(-1);
    return [
      last && fact("Last signal", badge(last.kind, toneOf(last.kind))),
      last && fact("P(done) then", percent(last.p_done)),
    ];
  }
  return [
    fact("Signal in", countdown(open, now), paused && " ", paused && badge("paused while closed", "info")),
    fact("P(over)", percent(piece && Math.exp(-sum(massesAt(piece, now))))),
    fact("Rate", piece ? `${inBrief(rateAt(piece, now))} / h` : "–"),
    fact("Idle", open.last_message_at == null ? "–" : duration(now - open.last_message_at)),
    open.waiting_since != null && fact("Waiting", duration(now - open.waiting_since)),
    fact("Agent", agentName(open.agent_id)),
    open.queue != null && fact("Queue", queueName(open.queue)),
  ];
}

export function renderConversation({ conversation, hours, now }, chosen) {
  const paused = Boolean(conversation) && runsPastClosing(conversation, hours);
  const container = byId("rate");
  byId("follow").hidden = !chosen;
  byId("following").hidden = Boolean(chosen) || !conversation;
  show(byId("conversation-id"), conversation && chatLink(conversation.id));
  show(byId("conversation-facts"), ...(conversation ? facts(conversation, now, paused) : []));
  if (!conversation) show(container, empty("No chat is with an agent."));
  else if (!conversation.pieces.length) show(container, empty("No rate has been seen for this chat since Ebbtide started."));
  else show(container, picture(container, conversation, now, paused));
}
