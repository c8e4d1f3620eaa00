// Everything is built from nodes and text, never from markup, so an id cannot be anything but text.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child != null && child !== false && child !== ""));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Give `parent` these children, keeping the nodes that it can: focus and selected text then survive. */
export function show(parent, ...children) {
  const wanted = [...filled(document.createDocumentFragment(), {}, children).childNodes];
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) update(old, node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  show(old, ...node.childNodes);
}

const END_LENGTH = 8;

function sharedEnd(first, second) {
  let length = 0;
  while (length < first.length && first.at(-1 - length) === second.at(-1 - length)) length += 1;
  return length;
}

/** A long id gives way in the middle, and keeps the last part that tells it from those it is `among`. */
export function idText(id, among = []) {
  if (id == null) return "–";
  const letters = [...id];
  const shared = Math.max(0, ...among.filter((other) => other !== id).map((other) => sharedEnd(letters, [...other])));
  const cut = Math.max(letters.length - END_LENGTH - (shared > END_LENGTH / 2 ? shared : 0), 0);
  const parts = cut > 2 ? [letters.slice(0, cut), letters.slice(cut)] : [letters];
  return html("bdi", { class: "id", title: id }, ...parts.map((part) => html("span", {}, part.join(""))));
}

export const badge = (text, tone = "") => html("span", { class: `badge ${tone}` }, text);
export const empty = (text) => html("p", { class: "empty" }, text);
export const fact = (name, ...value) => html("div", {}, html("dt", {}, name), html("dd", {}, ...value));

export function tile(name, figure, note) {
  const parts = [html("dd", { class: "figure" }, ...[figure].flat()), html("dd", { class: "note" }, ...[note].flat())];
  return html("div", { class: "card" }, html("dt", {}, name), ...parts);
}

/** A bar filled to `share`, with its value beside it. */
export function meter(share, text, tone = "") {
  const width = `${(100 * Math.min(Math.max(share || 0, 0), 1)).toFixed(1)}%`;
  const bar = svg("svg", { "aria-hidden": true }, svg("rect", { width, height: "100%" }));
  return html("span", { class: `meter ${tone}` }, bar, html("span", {}, text));
}

/** `choices` are [value, label] pairs. */
export function offer(select, choices, chosen) {
  show(select, ...choices.map(([value, label]) => html("option", { value }, label)));
  if (select.value !== chosen) select.value = chosen;
}
