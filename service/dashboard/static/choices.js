// What the reader has chosen. It lives in the address, so any view can be linked to and gone back from.

const DEFAULTS = {
  view: "now",
  pool: "",
  chat: "",
  agent: "",
  team_by: "load",
  period: "",
  by: "days",
  outcome: "",
  conversation: "",
  conversations_show: "all",
  queue: null,
  rows: "8",
};
const LASTING = ["pool", "rows"];

export function readChoices() {
  const given = Object.fromEntries([...new URLSearchParams(location.hash.slice(1))]);
  const linked = given.chat ?? given.conversation ?? given.search;
  if (!given.view && linked) Object.assign(given, { view: "chat", chat: linked });
  return Object.fromEntries(Object.entries(DEFAULTS).map(([name, usual]) => [name, given[name] ?? usual]));
}

export const changed = (choices) =>
  new URLSearchParams(Object.entries(choices).filter(([name, value]) => value !== DEFAULTS[name]));

/** The address after these changes. Another view starts afresh. */
export function addressWith(changes) {
  const now = readChoices();
  const kept = "view" in changes ? Object.fromEntries(LASTING.map((name) => [name, now[name]])) : now;
  return `#${changed({ ...kept, ...changes })}`;
}
