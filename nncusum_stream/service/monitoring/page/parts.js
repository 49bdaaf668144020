// Helpers that the page's modules share.
// Keys, feature names and messages are users' text, so they only ever become text nodes.
export const byId = (id) => document.getElementById(id);
export const count = (number) => Math.round(number).toLocaleString("en");
export const streamName = (item) => item.key ?? `partition ${item.partition}`;
export const badge = (state, text = state) => make("span", `state ${state}`, text);
export const localTime = (milliseconds) => new Date(milliseconds).toLocaleString();

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

// Make a link to a stream's charts: its latest rows, or those around the alarm of one row.
export function link(className, { partition, key }, row, ...children) {
  const where = new URLSearchParams({ partition, key: key ?? "" });
  if (row != null) where.set("row", row);
  return Object.assign(make("a", className, ...children), { href: `#${where}` });
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${count(Math.max(seconds, 0) / size)} ${unit}`;
}

export const lastSeen = ({ last_seen: at }) => (at ? `seen ${duration((Date.now() - at) / 1000)} ago` : "never seen");

const shown = new Map();

// Rebuild an element only if `facts` have changed, so that a selection or the focus is not lost.
export function update(id, facts, children) {
  const text = JSON.stringify(facts);
  if (shown.get(id) === text) return;
  shown.set(id, text);
  const focused = byId(id).contains(document.activeElement) && document.activeElement.href;
  byId(id).replaceChildren(...children());
  [...byId(id).querySelectorAll("a")].find((a) => a.href === focused)?.focus({ preventScroll: true });
}

export async function fetchJson(route, query) {
  // Use the path alone: a browser refuses a URL that carries the password.
  const url = new URL(`${route}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  return (await fetch(url, { signal: AbortSignal.timeout(20000) })).json();
}
