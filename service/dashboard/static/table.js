// Paged tables. While somebody aims at a row, by pointer or by keyboard, no row on the page moves.

import { byId, empty, html, show } from "./dom.js";
import { number } from "./format.js";

const HOLD_MS = 30000; // a pointer that was left there must not keep a new customer off the list
const TOUCH_HOLD_MS = 3000;

/** The page that each table has been turned to. */
export const pages = new Map();
const holds = { pointer: 0, keyboard: 0 };
let generation = 0;
let turned;

export const isHeld = () => performance.now() < Math.max(holds.pointer, holds.keyboard);
export const whenTurned = (listener) => (turned = listener);

/** The reader has asked for other rows. */
export function release() {
  generation += 1;
  holds.pointer = holds.keyboard = 0;
}

export class Table {
  #shown = [];
  #generation = -1;

  /** `cells(row, context)` gives a row's contents. The first holds its link. */
  constructor(name, cells) {
    const card = byId(name);
    const [table, title] = [card.querySelector("table"), card.querySelector("h2")];
    title.id = `${name}-title`;
    for (const it of [card, table]) it.setAttribute("aria-labelledby", title.id);
    this.cells = cells;
    this.headings = [...table.querySelectorAll("th")];
    this.body = table.createTBody();
    this.empty = empty("");
    this.range = html("span");
    this.turns = [-1, 1].map((step) => {
      const button = html("button", { type: "button", "aria-label": step < 0 ? "Previous page" : "Next page" });
      button.append(step < 0 ? "‹" : "›");
      button.onclick = () => turned(pages.set(`${name}_page`, Math.max(this.page + step, 0)));
      return button;
    });
    card.append(this.empty, html("footer", {}, this.range, ...this.turns));
    this.#listen(table);
  }

  render({ rows, total, page = 0, first = 0, unlisted = 0, why = "" }, context, whenEmpty) {
    const fresh = new Map(rows.map((row) => [row.id, row]));
    const held = isHeld() && this.#generation === generation;
    const isBehind = held && rows.some((row, index) => row.id !== this.#shown[index]?.id);
    this.#shown = held ? this.#shown.map((row) => fresh.get(row.id) ?? { ...row, gone: true }) : rows;
    this.#generation = generation;
    this.#draw(context);
    this.page = page;
    this.empty.hidden = this.#shown.length > 0;
    show(this.empty, total || unlisted > 0 ? "" : whenEmpty);
    const range = total > rows.length && `${number(first + 1)}–${number(first + rows.length)} of ${number(total)}`;
    const rest = unlisted > 0 && `${range ? ", and " : ""}${number(unlisted)} not listed${why}`;
    show(this.range, ...(isBehind ? ["Held still while you choose"] : [range, rest]));
    this.turns[0].ariaDisabled = page === 0;
    this.turns[1].ariaDisabled = first + rows.length >= total;
    for (const turn of this.turns) turn.hidden = total <= rows.length;
  }

  #listen(table) {
    table.onpointermove = table.onpointerdown = ({ pointerType }) => {
      holds.pointer = performance.now() + (pointerType === "touch" ? TOUCH_HOLD_MS : HOLD_MS);
    };
    table.onpointerleave = ({ pointerType }) => pointerType === "touch" || (holds.pointer = 0);
    this.body.addEventListener("focusin", ({ target }) => {
      if (target.matches(":focus-visible") && !this.isDrawing) holds.keyboard = performance.now() + HOLD_MS;
    });
    this.body.addEventListener("focusout", () => this.isDrawing || (holds.keyboard = 0));
    this.body.onkeydown = (event) => this.#move(event);
    this.body.onclick = ({ target }) => {
      if (!target.closest("a") && getSelection().isCollapsed) target.closest("tr")?.querySelector("a").click();
    };
  }

  #draw(context) {
    const focused = document.activeElement.closest("tr");
    const inside = this.body.contains(focused);
    const place = inside ? this.#shown.findIndex((row) => `${row.id}` === focused.dataset.row) : -1;
    const ids = this.#shown.map((row) => `${row.conversation_id ?? row.id}`);
    const cell = (content, column) => {
      const { className, textContent } = this.headings[column];
      return html("td", { class: className, "data-label": textContent }, ...[content].flat());
    };
    const cells = (row) => this.cells(row, { ...context, ids }).map(cell);
    const lines = this.#shown.map((row) => html("tr", { "data-row": row.id, class: row.gone ? "gone" : "" }, ...cells(row)));
    const current = Math.min(place < 0 ? (inside ? focused.sectionRowIndex : 0) : place, lines.length - 1);
    // One stop for Tab in each table; the arrow keys move within it.
    lines.forEach((each, index) => (each.querySelector("a").tabIndex = index === current ? 0 : -1));
    this.isDrawing = true;
    show(this.body, ...lines);
    if (inside) this.body.rows[current]?.querySelector("a").focus({ preventScroll: true });
    this.isDrawing = false;
  }

  #move(event) {
    const at = event.target.closest("tr").sectionRowIndex;
    const to = { ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: this.body.rows.length - 1 }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    const link = this.body.rows[to]?.querySelector("a");
    if (!link) return;
    [event.target.tabIndex, link.tabIndex] = [-1, 0];
    link.focus();
  }
}
