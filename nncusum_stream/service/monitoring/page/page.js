// The overview, refreshed every second. While it is out of date, it says so and no badge is green.

import { deadLetterItems, referenceLines } from "./advice.js";
import { showDetailWith } from "./detail.js";
import { incidentItems } from "./incidents.js";
import { badge, byId, count, fetchJson, keepRefreshing, make } from "./parts.js";
import { render } from "./render.js";
import { streamItems } from "./streams.js";

const findText = () => byId("find").value.trim();
let lastStatus = null;

function stateCounts(status) {
  const counts = { ...status.states };
  if (status.rejected_keys.length) counts["bad records"] = (counts["bad records"] ?? 0) + status.rejected_keys.length;
  return Object.entries(counts).sort();
}

function notes(status) {
  const hidden = status.found - status.streams.length;
  const hint = hidden
    ? `${count(hidden)} more. Search or sort to see them.`
    : "Choose a stream to see its features. Each line is its statistic over up to 3,000 observations, and the dashed one the threshold.";
  const notices = status.partitions.flatMap((p) => p.notices.map((text) => `Partition ${p.partition}: ${text}`));
  return [make("p", "faint", hint), ...[...status.notes, ...notices].map((text) => make("p", "warning", text))];
}

function troubles(status) {
  if (!status.workers.length) return ["No worker is alive, so nothing is being watched.", ...status.troubles];
  const unwatched = status.states.unwatched && !status.troubles.length;
  return unwatched ? ["Some partitions have no worker yet, so their streams are not being watched."] : status.troubles;
}

function show(status) {
  const { open, open_count: openCount, past } = status.incidents;
  const workers = status.workers.length;
  render(byId("name"), [status.name]);
  render(byId("states"), stateCounts(status).map(([state, n]) => badge(state, `${count(n)} ${state}`)));
  render(byId("workers"), [status.is_stale ? "" : `${workers} worker${workers === 1 ? "" : "s"} alive`]);
  render(byId("streams"), streamItems(status, findText()));
  render(byId("more"), notes(status));
  render(byId("open"), incidentItems(open, status));
  render(byId("unlisted"), openCount > open.length ? [`${count(openCount - open.length)} more are open.`] : []);
  render(byId("past"), incidentItems(past, status));
  render(byId("reference"), referenceLines(status));
  render(byId("letters"), deadLetterItems(status));
  showDetailWith(status);
}

// Return the status with every stream that looked well marked as unknown.
function asStale(status) {
  const unknown = (state) => (state === "watching" ? "unknown" : state);
  return {
    ...status,
    is_stale: true,
    states: Object.fromEntries(Object.entries(status.states).map(([state, n]) => [unknown(state), n])),
    streams: status.streams.map((stream) => ({ ...stream, conditions: stream.conditions.map(unknown) })),
  };
}

async function refresh(isLatest) {
  const query = { find: findText(), sort: byId("sort").value };
  const answer = await fetchJson("status", query).catch(() => ({ error: "The worker does not answer" }));
  if (!isLatest()) return;
  const outage = answer.error ?? answer.outage;
  lastStatus = answer.error ? lastStatus : answer;
  const problems = outage ? [`${outage}. What follows is the last known state.`] : troubles(answer);
  const changed = lastStatus?.states.changed ? `${lastStatus.states.changed} changed · ` : "";
  document.title = `${problems.length ? "Trouble · " : ""}${changed}${lastStatus?.name ?? ""} · nncusum-stream`;
  document.body.classList.toggle("stale", Boolean(outage));
  render(byId("troubles"), problems.map((text) => make("li", "", text)));
  if (lastStatus) show(outage ? asStale(lastStatus) : lastStatus);
}

byId("controls").addEventListener("input", keepRefreshing(refresh));
