// Everything is built from nodes and text, never from markup, so an id cannot be anything but text.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child != null && child !== false));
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

export const idText = (id) => (id == null ? "–" : html("bdi", { class: "id", title: id }, id));
export const badge = (text, tone = "") => html("span", { class: `badge ${tone}` }, text);
export const empty = (text) => html("p", { class: "empty" }, text);
export const fact = (name, ...value) => html("div", {}, html("dt", {}, name), html("dd", {}, ...value));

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
