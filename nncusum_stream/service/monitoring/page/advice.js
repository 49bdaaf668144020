// What to do: commands to paste, the state of the reference, and the dead letters explained.

import { badge, count, item, make, orNone } from "./parts.js";

const quoted = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`);

// Make a command for this pipeline. Its own arguments come last, where they are easy to edit.
export function command(status, name, ...words) {
  const text = ["nncusum-stream", name, status.flags, ...words.map(quoted)].join(" ");
  const secrets = status.secret_variables.join(" and ");
  const note = secrets ? [make("span", "faint", `Set ${secrets} first.`)] : [];
  return make("p", "command", make("code", "", text), make("button", "", "Copy"), ...note);
}

document.addEventListener("click", ({ target }) => {
  if (!target.matches(".command button")) return;
  const code = target.previousSibling;
  getSelection().selectAllChildren(code);
  navigator.clipboard?.writeText(code.textContent).then(() => (target.textContent = "Copied"), () => {});
});

function missingReference(status) {
  const { pool_rows: rows, rows_needed: needed, problem } = status.reference;
  if (!status.states["waiting for reference"]) return ["Each stream learns its own."];
  if (needed && rows >= needed && !problem) return ["It is calibrated once its rows stop coming."];
  const lack = rows && rows < needed ? `It is too short: it has ${count(rows)} rows, and needs ${count(needed)}.` : "There is none yet.";
  return [
    `${lack} Nothing is watched until there is one, and observations wait in Kafka. Send a file of normal rows:`,
    command(status, "send", "--reference", "normal.csv"),
    "Or name a period that was normal:",
    command(status, "accept", "--since", "2h"),
  ];
}

export function referenceLines(status) {
  const { reference } = status;
  const lines = [];
  if (reference.version) {
    const kind = reference.dependent ? "dependent" : "independent";
    lines.push(`Version ${reference.version}: ${count(reference.rows)} ${kind} rows of ${reference.features} features.`);
    lines.push(`Method ${reference.method}, one false alarm per ${count(reference.arl)} observations.`);
  } else if (reference.state !== "calibrating") {
    lines.push(...missingReference(status));
  }
  if (reference.state === "calibrating") lines.push(make("p", "", badge("calibrating")));
  const failure = reference.problem ? [`Calibration failed: ${reference.problem}`] : [];
  return [
    ...lines.map((line) => (typeof line === "string" ? make("p", "", line) : line)),
    make("p", "faint", `${count(reference.pool_rows)} rows in the pool`),
    ...[...failure, ...reference.notes, ...reference.warnings].map((text) => make("p", "warning", text)),
  ];
}

function exampleLines(example) {
  if (!example) return [];
  const key = example.key ? `, key ${example.key}` : "";
  return [
    make("p", "faint", `For example, partition ${example.partition}, offset ${example.offset}${key}: ${example.error}`),
    make("code", "", example.value),
  ];
}

export function deadLetterItems(status) {
  const items = Object.entries(status.dead_letters).map(([cause, n]) =>
    item(
      cause,
      make("p", "", make("strong", "", `${count(n)} ${cause}`), `: ${status.dead_letter_advice[cause]}`),
      ...exampleLines(status.dead_letter_examples[cause]),
    ),
  );
  const kept = make("p", "faint", `No detector has read these records. They are kept in ${status.topics["dead-letters"]}:`);
  return orNone(items.length ? [...items, item("all", kept, command(status, "alarms", "--dead-letters", "--once"))] : []);
}
