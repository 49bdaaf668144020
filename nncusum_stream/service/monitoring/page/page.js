// The overview: the streams, recent alarms, the reference and dead letters, refreshed every second.
import { refreshDetail } from "./detail.js";
import { badge, byId, count, duration, fetchJson, lastSeen, link, localTime, make, streamName, update } from "./parts.js";

const TOP = 1.6; // the top of a sparkline, as a multiple of the threshold

function svgElement(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function sparkline(statistics) {
  const y = (statistic) => TOP - Math.min(statistic, TOP - 0.05);
  const level = (name, statistic) => svgElement("path", { class: name, d: `M0 ${y(statistic)}H1` });
  const points = statistics.map((statistic, i) => `${i / Math.max(statistics.length - 1, 1)},${y(statistic)}`);
  return svgElement(
    "svg",
    { viewBox: `0 0 1 ${TOP + 0.05}`, preserveAspectRatio: "none", role: "img" },
    svgElement("title", {}, "The statistic, and its threshold"),
    level("zero", 0),
    level("threshold", 1),
    svgElement("polyline", { class: "statistic", points: points.join(" ") }),
  );
}

const severity = (item) => (item.severity ? ` · severity ${item.severity.toFixed(1)}` : "");

function streamRow(stream) {
  const facts = `${lastSeen(stream)}${severity(stream)} · ${count(stream.observations)} read · lag ${count(stream.lag)}`;
  const title = make("p", "", badge(stream.state), make("strong", "", streamName(stream)));
  const words = make("div", "", title, make("p", "faint", stream.held_because ?? facts));
  return make("li", "", link("", stream, stream.alarm, words, sparkline(stream.statistic)));
}

function alarmRow(alarm) {
  const isSilence = alarm.triggered_by === "silence";
  const isChange = alarm.kind === "change";
  const time = alarm.timestamp === null ? "" : `${localTime(alarm.timestamp)} · `;
  const like = alarm.resembles == null ? "" : ` · like the change of row ${count(alarm.resembles)}`;
  const rows = `row ${count(alarm.index)}, ${isChange ? "began near" : "normal since"} ${count(alarm.change_index)}`;
  const silence = isChange ? `sent nothing for ${duration(alarm.threshold)}` : "sends again";
  const lines = [
    make("p", "", badge(alarm.kind), make("strong", "", streamName(alarm))),
    make("p", "faint", time + (isSilence ? silence : `${rows}${severity(alarm)}${like}`)),
    ...alarm.movements.slice(0, 3).map((text) => make("p", "", text)),
  ];
  return make("li", "", link("", alarm, isChange && !isSilence ? alarm.index : null, ...lines));
}

function referenceLines({ reference, topics, states }) {
  const lines = [];
  if (reference.version) {
    const kind = reference.dependent ? "dependent" : "independent";
    lines.push(`Version ${reference.version}: ${count(reference.rows)} ${kind} rows of ${reference.features} features.`);
    lines.push(`Method ${reference.method}, one false alarm per ${count(reference.arl)} observations.`);
  } else if (reference.state !== "calibrating") {
    const needed = states["waiting for reference"];
    lines.push(needed ? `None yet. Send normal rows to ${topics.reference}:` : "Each stream learns its own.");
    if (needed) lines.push(make("code", "", "nncusum-stream send --reference FILE"));
    if (needed) lines.push("Or name a period that was normal:", make("code", "", "nncusum-stream accept --since 2h"));
  }
  if (reference.state === "calibrating") lines.push(badge("calibrating"));
  const warnings = [...(reference.problem ? [`Calibration failed: ${reference.problem}`] : []), ...reference.notes, ...reference.warnings];
  return [
    ...lines.map((line) => make("p", "", line)),
    make("p", "faint", `${count(reference.pool_rows)} rows in the pool`),
    ...warnings.map((text) => make("p", "warning", text)),
  ];
}

function fillList(id, facts, row) {
  update(id, facts, () => (facts.length ? facts.map(row) : [make("li", "faint", "None")]));
}

function showTroubles(texts) {
  byId("troubles").replaceChildren(...texts.map((text) => make("li", "", text)));
}

function show(status) {
  const states = Object.entries(status.states);
  const changed = status.states.changed ? `${status.states.changed} changed · ` : "";
  document.title = `${changed}${status.name} · nncusum-stream`;
  byId("name").textContent = status.name;
  byId("states").replaceChildren(...states.map(([state, n]) => badge(state, `${count(n)} ${state}`)));
  const workers = status.workers.length;
  byId("workers").textContent = `${workers} worker${workers === 1 ? "" : "s"} alive`;
  byId("controls").hidden = states.reduce((sum, [, n]) => sum + n, 0) < 2 && !byId("find").value;
  fillList("streams", status.streams.map((stream) => ({ ...stream, age: lastSeen(stream) })), streamRow);
  const hidden = status.found - status.streams.length;
  byId("more").textContent = hidden
    ? `${count(hidden)} more. Search or sort to see them.`
    : "Click a stream to see its features. Each line is its statistic over up to 3,000 observations, and the dashed one the threshold.";
  fillList("alarms", status.alarms.slice(0, 10), alarmRow);
  update("reference", [status.reference, status.states], () => referenceLines(status));
  const letters = Object.entries(status.dead_letters);
  fillList("letters", letters, ([cause, n]) => make("li", "", `${count(n)} ${cause}`));
  const notices = status.partitions.flatMap((p) => p.notices.map((n) => `Partition ${p.partition}: ${n}`));
  byId("more").append(...[...status.notes, ...notices].map((text) => make("p", "warning", text)));
  showTroubles(status.troubles);
}

let latestRequest = 0;

async function refresh() {
  const request = ++latestRequest;
  try {
    const query = { find: byId("find").value, sort: byId("sort").value };
    const [status] = await Promise.all([fetchJson("status", query), refreshDetail()]);
    if (request === latestRequest) status.error ? showTroubles([status.error]) : show(status);
  } catch {
    showTroubles(["The worker does not answer. This is its last known state."]);
  }
}

byId("controls").addEventListener("input", refresh);
addEventListener("hashchange", () => refresh().then(() => scrollTo(0, 0)));
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
