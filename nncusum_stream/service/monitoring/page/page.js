// Keys, feature names and messages are users' text, so they only ever become text nodes.
const byId = (id) => document.getElementById(id);
const count = (number) => Math.round(number).toLocaleString("en");
const streamName = (item) => item.key ?? `partition ${item.partition}`;
const TOP = 1.6; // of a chart, in thresholds

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const badge = (state, text = state) => make("span", `state ${state}`, text);

function chart(heights) {
  const y = (height) => TOP - Math.min(height, TOP - 0.05);
  const level = (name, height) => shape("path", { class: name, d: `M0 ${y(height)}H1` });
  const points = heights.map((height, i) => `${i / Math.max(heights.length - 1, 1)},${y(height)}`);
  return shape(
    "svg",
    { viewBox: `0 0 1 ${TOP + 0.05}`, preserveAspectRatio: "none", role: "img" },
    shape("title", {}, "The statistic, and its threshold"),
    level("zero", 0),
    level("threshold", 1),
    shape("polyline", { class: "statistic", points: points.join(" ") }),
  );
}

function streamRow(stream) {
  const facts = `${count(stream.observations)} read · lag ${count(stream.lag)}`;
  const title = make("p", "", badge(stream.state), make("strong", "", streamName(stream)));
  return make("li", "", make("div", "", title, make("p", "faint", facts)), chart(stream.statistic));
}

function alarmRow(alarm) {
  const time = alarm.timestamp === null ? "" : `${new Date(alarm.timestamp).toLocaleString()} · `;
  const since = alarm.kind === "change" ? "began near" : "normal since";
  const like = alarm.resembles == null ? "" : ` · like the change of row ${count(alarm.resembles)}`;
  const severity = alarm.severity ? ` · severity ${alarm.severity.toFixed(1)}` : "";
  return make(
    "li",
    "",
    make("p", "", badge(alarm.kind), make("strong", "", streamName(alarm))),
    make("p", "faint", `${time}row ${count(alarm.index)}, ${since} ${count(alarm.change_index)}${severity}${like}`),
    ...alarm.movements.slice(0, 3).map((text) => make("p", "", text)),
  );
}

function referenceLines({ reference: it, topics, states }) {
  const lines = [];
  if (it.version) {
    const kind = it.dependent ? "dependent" : "independent";
    lines.push(`Version ${it.version}: ${count(it.rows)} ${kind} rows of ${it.features} features.`);
    lines.push(`Method ${it.method}, one false alarm per ${count(it.arl)} observations.`);
  } else if (it.state !== "calibrating") {
    const needed = states["waiting for reference"];
    lines.push(needed ? `None yet. Send normal rows to ${topics.reference}:` : "Each stream learns its own.");
    if (needed) lines.push(make("code", "", "nncusum-stream send --reference FILE"));
  }
  if (it.state === "calibrating") lines.push(badge("calibrating"));
  const warnings = [...(it.problem ? [`Calibration failed: ${it.problem}`] : []), ...it.notes, ...it.warnings];
  return [
    ...lines.map((line) => make("p", "", line)),
    make("p", "faint", `${count(it.pool_rows)} rows in the pool`),
    ...warnings.map((text) => make("p", "warning", text)),
  ];
}

function fill(id, items) {
  byId(id).replaceChildren(...(items.length ? items : [make("li", "faint", "None")]));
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
  byId("find").hidden = states.reduce((sum, [, n]) => sum + n, 0) < 8 && !byId("find").value;
  fill("streams", status.streams.map(streamRow));
  const hidden = status.found - status.streams.length;
  byId("more").textContent = hidden
    ? `${count(hidden)} more. Changed streams come first; search for others.`
    : "Each chart shows the statistic over up to 3,000 observations. The dashed line is the threshold.";
  fill("alarms", status.alarms.slice(0, 10).map(alarmRow));
  byId("reference").replaceChildren(...referenceLines(status));
  const letters = Object.entries(status.dead_letters);
  fill("letters", letters.map(([cause, n]) => make("li", "", `${count(n)} ${cause}`)));
  const notices = status.partitions.flatMap((p) => p.notices.map((n) => `Partition ${p.partition}: ${n}`));
  byId("more").append(...[...status.notes, ...notices].map((text) => make("p", "warning", text)));
  showTroubles(status.troubles);
}

let latest = 0;

async function refresh() {
  const mine = ++latest;
  try {
    // Built from the path alone: a browser refuses a URL that carries the password.
    const url = new URL("status", location.origin + location.pathname);
    url.searchParams.set("find", byId("find").value);
    const status = await (await fetch(url, { signal: AbortSignal.timeout(20000) })).json();
    if (mine === latest) status.error ? showTroubles([status.error]) : show(status);
  } catch {
    showTroubles(["The worker does not answer. This is its last known state."]);
  }
}

byId("find").addEventListener("input", refresh);
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
