// Helpers that the page's modules share.
// Keys, feature names and messages are users' text, so they only ever become text nodes.

const TIMEOUT_MS = 8000; // longer than the worker waits for Kafka or Redis

export const byId = (id) => document.getElementById(id);
export const count = (number) => Math.round(number).toLocaleString("en");
export const streamName = (item) => item.key || `partition ${item.partition}`;
export const badge = (state, text = state) => make("span", `state ${state}`, text);
export const badges = (states) => make("span", "badges", ...states.map((state) => badge(state)));

export function clockTime(milliseconds) {
  const [date, time] = [{ dateStyle: "medium" }, { timeStyle: "long" }].map((style) =>
    new Date(milliseconds).toLocaleString(undefined, style),
  );
  return `${date}, ${time}`; // the long style names the zone
}

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

// Make an item of a list, which keeps its node from one refresh to the next.
export function item(id, ...children) {
  const element = make("li", "", ...children);
  element.dataset.id = id;
  return element;
}

export const orNone = (items) => (items.length ? items : [make("li", "faint", "None")]);

// Make a link to a stream's charts: its latest rows, or those around the alarm of one row.
export function link(className, { partition, key }, row, ...children) {
  const where = new URLSearchParams({ partition, key: key ?? "" });
  if (row != null) where.set("row", row);
  return Object.assign(make("a", className, ...children), { href: `#${where}`, draggable: false });
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${count(Math.max(seconds, 0) / size)} ${unit}`;
}

export const lastSeen = ({ last_seen: at }) => (at ? `seen ${duration((Date.now() - at) / 1000)} ago` : "never seen");

export async function fetchJson(route, query) {
  // Use the path alone: a browser refuses a URL that carries the password.
  const url = new URL(`${route}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  return (await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
}

// Run `refresh` every second, and return a function that runs it at once.
// Its argument tells whether a later run has begun, whose answer must not be overwritten.
export function keepRefreshing(refresh) {
  let runs = 0;
  const now = () => {
    const run = ++runs;
    return refresh(() => run === runs);
  };
  const again = () => now().finally(() => setTimeout(again, 1000));
  again();
  document.addEventListener("visibilitychange", now);
  return now;
}
