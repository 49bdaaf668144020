// One stream's charts. The URL's fragment names the stream, so that a notification can link to them.
import { badge, byId, count, fetchJson, lastSeen, link, make, streamName, update } from "./parts.js";

const HEIGHT = 170;
let plots = [];
let latestRequest = 0;

function colour(name) {
  const probe = document.body.appendChild(make("i", ""));
  probe.style.color = `var(--${name})`;
  const value = getComputedStyle(probe).color;
  probe.remove();
  return value;
}

function alarmMarkers(detail) {
  const x = (row) => (detail.times ?? detail.rows)[row - detail.rows[0]];
  return detail.alarms
    .flatMap((alarm) => [
      { at: x(alarm.change_index), text: "onset", ink: colour("ink"), dash: [2, 3], align: "right" },
      { at: x(alarm.index), text: "alarm", ink: colour("red"), dash: [6, 3], align: "left" },
    ])
    .filter((mark) => mark.at !== undefined);
}

function drawMarkers(plot, markers) {
  const { ctx, bbox } = plot;
  const scale = devicePixelRatio;
  ctx.save();
  for (const { at, text, ink, dash, align } of markers) {
    const x = plot.valToPos(at, "x", true);
    Object.assign(ctx, { strokeStyle: ink, fillStyle: ink, lineWidth: 1.5 * scale, textAlign: align });
    Object.assign(ctx, { textBaseline: "bottom", font: `${12 * scale}px system-ui` });
    ctx.setLineDash(dash.map((length) => length * scale));
    ctx.beginPath();
    ctx.moveTo(x, bbox.top - 12 * scale);
    ctx.lineTo(x, bbox.top + bbox.height);
    ctx.stroke();
    ctx.fillText(text, x + (align === "left" ? 4 : -4) * scale, bbox.top);
  }
  ctx.restore();
}

function formatValue(value) {
  if (value == null) return "–";
  const isExtreme = value !== 0 && (Math.abs(value) >= 1e7 || Math.abs(value) < 1e-4);
  const options = { maximumSignificantDigits: 7, notation: isExtreme ? "scientific" : "standard" };
  return value.toLocaleString("en", options);
}

function chart(detail, feature) {
  const name = /^\d+$/.test(feature.name) ? `feature ${feature.name}` : feature.name;
  const element = make("figure", "", make("figcaption", "", name));
  const line = { stroke: colour("line"), width: 1 };
  const axis = { stroke: colour("faint"), grid: line, ticks: line };
  const edge = { stroke: "transparent", points: { show: false }, value: (_, v) => formatValue(v) };
  const markers = alarmMarkers(detail);
  const options = {
    width: byId("charts").clientWidth,
    height: HEIGHT,
    padding: [16, 16, 0, 0],
    scales: { x: { time: Boolean(detail.times) } },
    cursor: { sync: { key: "stream" }, drag: { x: false }, points: { show: false }, y: false },
    axes: [
      { ...axis, size: detail.times ? 44 : 28, space: 90 },
      { ...axis, size: 72, values: (_, ticks) => ticks.map(formatValue) },
    ],
    series: [
      { label: detail.times ? "time" : "row" },
      { ...edge, label: "value", stroke: colour("blue"), width: 1.2, points: { size: 3, show: feature.values.includes(null) } },
      { ...edge, label: "expected from" },
      { ...edge, label: "to" },
    ],
    bands: [{ series: [3, 2], fill: colour("band") }],
    hooks: { draw: [(plot) => drawMarkers(plot, markers)] },
  };
  const data = [detail.times ?? detail.rows, feature.values, feature.low, feature.high];
  plots.push(new uPlot(options, data, element));
  return element;
}

function tabs(detail) {
  const tab = (row, text) => link(row === detail.shown ? "tab chosen" : "tab", detail, row, text);
  const alarms = detail.alarms.map(({ index }) => tab(index, `Alarm at row ${count(index)}`));
  return [tab(null, "Latest rows"), ...alarms];
}

function explanation(detail, requestedRow) {
  const alarm = detail.alarms.find(({ index }) => index === detail.explained);
  const lines = (alarm?.movements ?? []).map((text) => make("p", "", text));
  if (requestedRow !== null && detail.shown === null) {
    lines.unshift(make("p", "faint", "The rows of that event are not kept. These are the latest."));
  }
  if (!detail.features.length) lines.push(make("p", "faint", "No rows have been scored yet."));
  return lines;
}

function acceptCommand(command) {
  if (!command) return [];
  const code = make("code", "", command);
  const button = make("button", "", "Copy");
  button.addEventListener("click", () => {
    getSelection().selectAllChildren(code);
    navigator.clipboard?.writeText(command).then(() => (button.textContent = "Copied"), () => {});
  });
  return [make("p", "faint", "If this is normal too, say so:"), make("p", "command", code, button)];
}

function show(detail, requestedRow) {
  const accepted = detail.accepted_states ? ` · ${detail.accepted_states} accepted` : "";
  const facts = make("span", "faint", ` ${lastSeen(detail)}${accepted}`);
  byId("title").replaceChildren(badge(detail.state), streamName(detail), facts);
  const { partition, key, alarms, shown, explained, rows, features } = detail;
  update("tabs", [partition, key, alarms, shown], () => tabs(detail));
  update("explanation", [alarms, explained, requestedRow, features.length], () => explanation(detail, requestedRow));
  update("remedy", detail.accept, () => acceptCommand(detail.accept));
  update("charts", [partition, key, rows.at(-1), shown, explained, byId("charts").clientWidth], () => {
    for (const plot of plots.splice(0)) plot.destroy();
    return features.map((feature) => chart(detail, feature));
  });
}

export async function refreshDetail() {
  const where = new URLSearchParams(location.hash.slice(1));
  const request = ++latestRequest;
  byId("detail").hidden = !where.has("partition");
  if (byId("detail").hidden) return;
  const detail = await fetchJson("stream", where);
  if (request !== latestRequest) return;
  if (!detail.error) return show(detail, where.get("row"));
  byId("title").replaceChildren(detail.error);
  for (const id of ["tabs", "explanation", "charts", "remedy"]) update(id, null, () => []);
}
