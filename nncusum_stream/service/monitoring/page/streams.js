// The list of streams, each with its conditions, its score and a sparkline.

import { badges, count, item, lastSeen, link, make, orNone, streamName } from "./parts.js";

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

const badRecords = (stream) => `Dead letters since its last good record: ${count(stream.bad_records)}`;

function streamItem(stream) {
  const score = stream.score === null ? "" : `score ${count(stream.score)} · `;
  const facts = `${score}${lastSeen(stream)} · ${count(stream.observations)} read · lag ${count(stream.lag)}`;
  const title = make("p", "", badges(stream.conditions), make("strong", "", streamName(stream)));
  const problem = stream.held_because ?? (stream.bad_records ? badRecords(stream) : null);
  const words = make("div", "", title, make("p", "faint", facts), ...(problem ? [make("p", "warning", problem)] : []));
  return item(`${stream.partition} ${stream.key}`, link("", stream, stream.alarm, words, sparkline(stream.statistic)));
}

function rejectedItem(rejected) {
  const title = make("p", "", badges(["bad records"]), make("strong", "", rejected.key));
  const problem = `It has sent no good record. Dead letters: ${count(rejected.bad_records)}`;
  return item(`${rejected.partition} ${rejected.key}`, title, make("p", "warning", problem));
}

export function streamItems(status, find) {
  const rejected = status.rejected_keys.filter(({ key }) => key.toLowerCase().includes(find.toLowerCase()));
  return orNone([...rejected.map(rejectedItem), ...status.streams.map(streamItem)]);
}
