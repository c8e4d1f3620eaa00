// A queue's `fit` record: the risk, the dial and the drift alarm.

import { byId, empty, fact, html, idText, meter, offer, show, svg } from "./dom.js";
import { count, number, percent } from "./format.js";
import { Plot, label, line, pathOf } from "./plot.js";
import { queueText } from "./words.js";

const UNIT = 58; // the dial's radius where the messages seen equal those expected
const RIM = 88;
const BASES = { shadow: "shadow close", holdout: "held-out close" };
const RISK_BASES = {
  total: "The promise is the total risk: it covers every return.",
  added: "The promise is only the risk added to the old timeout's own, which is unknown.",
};

/** Beyond chance: the whole interval lies above the promise. */
const breaksPromise = ({ promised, interval, signals }) =>
  signals > 0 && promised != null && interval[0] > promised;

const realised = (risk) => `${risk.lower_bound && risk.realised != null ? "≥ " : ""}${percent(risk.realised)}`;

function riskPicture(container, { risks, risk }, now) {
  const points = [...risks, { ...risks.at(-1), at: Math.max(now, risks.at(-1).at) }];
  const most = Math.max(2 * (risk.promised ?? 0), 1.25 * risk.realised, 1.05 * risk.interval[1], 0.01);
  const step = [0.005, 0.01, 0.02, 0.05, 0.1, 0.25].find((it) => 4 * it >= most) ?? 0.25;
  const steps = Math.min(Math.ceil(most / step), 4);
  const end = points.at(-1).at;
  const plot = new Plot(container, [Math.min(points[0].at, end - 10), end], [0, steps * step]);
  const along = (name) =>
    points.filter((point) => point[name] != null).map((point) => [plot.x(point.at), plot.y(point[name])]);
  const ticks = Array.from({ length: steps + 1 }, (_, n) => [n * step, percent(n * step, step < 0.01 ? 1 : 0)]);
  const promised = along("promised");
  return plot.picture(
    `Realised risk ${realised(risk)}, against ${percent(risk.promised)} promised`,
    ...plot.levels(ticks),
    ...plot.times(now),
    svg("path", { class: "area", d: pathOf([...along("low"), ...along("high").reverse()]) }),
    promised.length > 0 && svg("path", { class: "threshold", d: pathOf(promised) }),
    svg("path", { class: "rate", d: pathOf(along("realised")) }),
  );
}

function riskNote({ signals, premature, basis, risk_basis: riskBasis, lower_bound: partial, asked }) {
  const noun = Object.hasOwn(BASES, basis) ? BASES[basis] : "first close";
  return [
    `A message followed ${number(premature)} of ${count(signals, noun)}.`,
    Object.hasOwn(RISK_BASES, riskBasis) && ` ${RISK_BASES[riskBasis]}`,
    partial && " Closes by the platform hide some returns, so this is a lower bound.",
    asked != null && ` The threshold now asks for ${percent(asked)}.`,
  ];
}

function renderRisk(fit, now) {
  const container = byId("risk-plot");
  const risk = fit?.risk;
  const measured = risk?.realised != null && fit.risks.length > 0;
  const value = (kind, text) => html("span", { class: `key ${kind}` }, text);
  show(
    byId("risk-facts"),
    risk && fact("Promised", value("threshold", percent(risk.promised))),
    risk?.risk_basis != null && fact("Basis", risk.risk_basis),
    measured && fact("Realised", value("rate", realised(risk))),
    measured && fact("95% interval", value("area", risk.interval.map((end) => percent(end)).join("–"))),
  );
  show(byId("risk-note"), ...(measured ? riskNote(risk) : []));
  show(container, measured ? riskPicture(container, fit, now) : empty("No close to judge yet."));
}

/** Clockwise from twelve. */
const polar = (turn, radius) => [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)];

function arc(from, to, radius) {
  return Array.from({ length: 5 }, (_, step) => polar(from + ((to - from) * step) / 4, radius));
}

function wedges(bins) {
  const radius = (messages, { expected }) => Math.min((UNIT * messages) / Math.max(expected, 1e-9), RIM);
  const turns = (index, gap = 0) => [(index + gap) / bins.length, (index + 1 - gap) / bins.length];
  const ring = (edge) => bins.flatMap((bin, index) => arc(...turns(index), radius(bin[edge], bin)));
  const wedge = (bin, index) =>
    svg(
      "path",
      {
        class: bin.observed < bin.low || bin.observed > bin.high ? "wedge outside" : "wedge",
        d: `${pathOf([[0, 0], ...arc(...turns(index, 0.05), radius(bin.observed, bin))])}Z`,
      },
      svg("title", {}, `${number(bin.observed)} seen, ${number(bin.expected, 1)} expected`),
    );
  const band = svg("path", { class: "band", d: `${pathOf(ring("high"))}Z${pathOf(ring("low"))}Z` });
  return [band, ...bins.map(wedge)];
}

function dialPicture(bins, hands) {
  const outside = bins.filter((bin) => bin.observed < bin.low || bin.observed > bin.high).length;
  const description = `Dial: ${outside} of ${bins.length} sectors outside the 99% band, and ${count(hands.length, "hand")}`;
  const mark = (text, index) => {
    const [x, y] = polar(index / 4, RIM + 9);
    return label(text, x, y + 4, "middle");
  };
  return svg(
    "svg",
    { viewBox: "-105 -105 210 210", role: "img", "aria-label": description },
    svg("circle", { class: "rule", r: RIM }),
    ...(bins.length ? wedges(bins) : []),
    svg("circle", { class: "expected", r: UNIT }),
    svg(
      "g",
      { opacity: Math.min(2.5 / Math.sqrt(hands.length), 0.9) }, // many hands must not hide the sectors
      ...hands.map((hand) => line("hand", 0, 0, ...polar(hand, RIM))),
    ),
    ...["0", "¼", "½", "¾"].map(mark),
  );
}

function statistic([name, { level }]) {
  const title = name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
  return fact(title, meter(level, percent(level, 0), level >= 1 ? "bad" : "plain"));
}

function renderDial({ fit, conversation, last_dial: last }) {
  const bins = fit?.conversations ? fit.dial.bins : [];
  const owner = conversation?.hands.length ? conversation : last && { ...last, id: last.conversation_id };
  const drift = byId("drift");
  drift.hidden = !bins.length;
  drift.className = `badge ${fit?.alarm ? "bad" : "good"}`;
  show(drift, fit?.alarm ? "Drift alarm" : "No alarm");
  show(byId("dial"), bins.length || owner ? dialPicture(bins, owner?.hands ?? []) : empty("No residual yet."));
  show(byId("statistics"), ...Object.entries(bins.length ? fit.statistics : {}).map(statistic));
  show(
    byId("dial-note"),
    bins.length > 0 && `Seen against expected in ${count(fit.conversations, "conversation")}, with the 99% band. `,
    bins.length > 0 && "The alarm rings at 100%, once 300 conversations have been seen. ",
    ...(owner ? ["Hands: ", idText(owner.id), "."] : []),
  );
}

export function renderFit(state) {
  const { fit, queues, now } = state;
  const select = byId("fit-queue");
  select.hidden = queues.every(({ queue }) => queue == null);
  const choices = queues.map(({ queue, alarm, risk }) => [
    queue ?? "",
    `${queue == null ? "No queue" : queueText(queue)}${alarm || breaksPromise(risk) ? " (alarm)" : ""}`,
  ]);
  offer(select, choices, fit?.queue ?? "");
  renderDial(state); // first, as it sets the height of the row
  renderRisk(fit, now);
}
