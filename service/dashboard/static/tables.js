import { badge, byId, empty, html, idText, meter, show } from "./dom.js";
import { ago, duration, moment, number, percent, roughly, toneOf } from "./format.js";

const POINTER_HOLD_MS = 2000;
const KEYBOARD_HOLD_MS = 10000;

/** A paged table. Its rows keep their places while somebody aims at one, by pointer or by keyboard. */
class Table {
  #heldUntil = 0;
  #shown = [];

  constructor(name, choose, cells) {
    const card = byId(name);
    this.cells = cells;
    this.body = card.querySelector("tbody");
    this.classes = [...card.querySelectorAll("th")].map((heading) => heading.className);
    this.empty = empty("");
    this.range = html("span");
    this.turns = [-1, 1].map((step) => {
      const label = `${step < 0 ? "Previous" : "Next"} page of ${name}`;
      const button = html("button", { type: "button", "aria-label": label }, step < 0 ? "‹" : "›");
      button.onclick = () => choose({ [`${name}_page`]: Math.max(this.page + step, 0) });
      return button;
    });
    card.append(this.empty, html("footer", {}, this.range, ...this.turns));
    this.body.onpointermove = () => this.#hold(POINTER_HOLD_MS);
    this.body.addEventListener("focusin", ({ target }) => {
      if (target.matches(":focus-visible")) this.#hold(KEYBOARD_HOLD_MS);
    });
    this.body.onkeydown = (event) => this.#move(event);
    this.body.onclick = ({ target }) => {
      const button = target.closest("tr")?.querySelector("button");
      if (!button || !(target.closest("button") || getSelection().isCollapsed)) return;
      const { choice, id } = button.dataset;
      choose({ [choice]: choice === "agent" && button.ariaPressed === "true" ? "" : id });
    };
  }

  release() {
    this.#heldUntil = 0;
  }

  render({ rows, total, page, first }, context, whenEmpty) {
    const fresh = new Map(rows.map((row) => [row.id, row]));
    const held = performance.now() < this.#heldUntil && this.#shown.length;
    this.#shown = held ? this.#shown.map((row) => fresh.get(row.id) ?? { ...row, gone: true }) : rows;
    this.#draw(context);
    this.page = page;
    this.empty.hidden = this.#shown.length > 0;
    show(this.empty, whenEmpty);
    show(this.range, total ? `${number(first + 1)}–${number(first + rows.length)} of ${number(total)}` : "");
    this.turns[0].ariaDisabled = page === 0;
    this.turns[1].ariaDisabled = first + rows.length >= total;
  }

  #draw(context) {
    const focused = document.activeElement.closest("tr");
    const inside = this.body.contains(focused);
    const place = inside ? this.#shown.findIndex((row) => row.id === focused.dataset.row) : -1;
    const cell = (content, column) => html("td", { class: this.classes[column] }, ...[content].flat());
    const line = (row) =>
      html("tr", { "data-row": row.id, class: row.gone ? "gone" : "" }, ...this.cells(row, context).map(cell));
    const current = Math.min(place < 0 ? (inside ? focused.sectionRowIndex : 0) : place, this.#shown.length - 1);
    const lines = this.#shown.map(line);
    // One stop for Tab in each table; the arrow keys move within it.
    lines.forEach((each, index) => (each.querySelector("button").tabIndex = index === current ? 0 : -1));
    show(this.body, ...lines);
    if (inside) this.#focus(current, { preventScroll: true }, false);
  }

  #focus(index, options, hold) {
    const before = this.#heldUntil;
    this.body.rows[index]?.querySelector("button").focus(options);
    if (!hold) this.#heldUntil = before;
  }

  #hold(milliseconds) {
    this.#heldUntil = Math.max(this.#heldUntil, performance.now() + milliseconds);
  }

  #move(event) {
    const at = event.target.closest("tr").sectionRowIndex;
    const to = { ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: this.body.rows.length - 1 }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    if (!this.body.rows[to]) return;
    event.target.tabIndex = -1;
    this.body.rows[to].querySelector("button").tabIndex = 0;
    this.#focus(to, {}, true);
  }
}

function chooser(choice, id, chosen) {
  const attributes = { type: "button", "data-choice": choice, "data-id": id, "aria-pressed": id === chosen };
  return html("button", attributes, idText(id));
}

/** Time left until the signal, or the signal if it has been sent. */
export function countdown({ signal, closes_at: at }, now) {
  if (signal && signal !== "warn") return badge(signal, toneOf(signal));
  if (at == null) return "–";
  return html("span", { class: "countdown" }, at > now ? duration(Math.ceil(at - now)) : "due");
}

function conversationCells(row, { now, conversation }) {
  const waited = row.waiting_since == null ? "" : ` ${roughly(now - row.waiting_since)}`;
  const warned = row.signal === "warn";
  return [
    [
      chooser("conversation", row.id, conversation),
      row.reply_owed ? badge(`waiting${waited}`, "warn") : warned && badge("warned", "info"),
    ],
    idText(row.agent_id),
    row.last_message_at == null ? "–" : roughly(now - row.last_message_at),
    meter(row.p_done, percent(row.p_done)),
    countdown(row, now),
  ];
}

function agentCells(row, { agent, most, now }) {
  const { concurrency: load, capacity } = row;
  const status = row.status === "absent" ? `absent ${roughly(now - row.seen_at)}` : row.status;
  const full = capacity != null && load >= capacity;
  return [
    [chooser("agent", row.id, agent), row.status !== "online" && badge(status)],
    meter(capacity ? load / capacity : 0, `${number(load)} / ${row.status === "bot" ? "–" : number(capacity)}`, full ? "warn" : "plain"),
    number(row.replies_owed),
    number(row.expected_30s, 1),
    meter(row.expected_5min / most, number(row.expected_5min, 1)),
  ];
}

function signalCells(row, { now }) {
  return [
    chooser("conversation", row.conversation_id, null),
    [badge(row.kind, toneOf(row.kind)), row.shadow && badge("shadow"), row.backfill && badge("backfill")],
    idText(row.agent_id),
    percent(row.p_done),
    roughly(row.idle_seconds),
    html("time", { datetime: moment(row.at), title: moment(row.at) }, ago(now - row.at)),
  ];
}

export class Tables {
  constructor(choose) {
    this.conversations = new Table("conversations", choose, conversationCells);
    this.agents = new Table("agents", choose, agentCells);
    this.signals = new Table("signals", choose, signalCells);
  }

  release() {
    for (const table of [this.conversations, this.agents, this.signals]) table.release();
  }

  render(state, choices) {
    const { now, totals } = state;
    const context = { now, conversation: state.conversation?.id, agent: choices.agent, most: totals.most_5min };
    const narrowed = choices.search || choices.agent;
    const unassigned = "Open conversations are listed once they have an agent.";
    const none = totals.open > 0 && !totals.assigned ? unassigned : "No conversation is open.";
    this.conversations.render(
      state.conversations,
      context,
      narrowed || choices.conversations_show !== "all" ? "No conversation matches." : none,
    );
    this.agents.render(state.agents, context, choices.search ? "No agent matches." : "No agent has a score yet.");
    this.signals.render(
      state.signals,
      context,
      narrowed || choices.signals_kind ? "No recent signal matches." : "No signal yet.",
    );
  }
}
