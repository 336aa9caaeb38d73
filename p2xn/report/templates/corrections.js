// The table of corrections: a row [action, value] for each peak, with those already applied.
const corrections = new Map(data.corrections.map(([peak, ...row]) => [peak, row]));
let isExported = true;

// Without a `row`, the peaks' corrections are taken back.
function correct(peaks, row) {
  for (const peak of [peaks].flat()) if (row) corrections.set(peak, row); else corrections.delete(peak);
  isExported = false;
  listCorrections();
}

function listCorrections() {
  const list = byId("correction-list"), isGone = label => ["drop", "merge"].includes(corrections.get(label)?.[0]);
  list.replaceChildren();
  for (const [peak, [action, value]] of corrections) {
    const what = { drop: "drop", merge: `merge into ${value}`, rename: value ? `rename to ${value}` : "take its name away" }[action];
    add(add(list, "li", {}, `${peak}: ${what} `), "button", {}, "Undo").onclick = () => correct(peak);
  }
  byId("undo-all").hidden = corrections.size < 2;
  rows.forEach((row, i) => row.classList.toggle("gone", isGone(data.peaks[i].label)));
}

function correctionsCsv() {
  // As in every table that p2xn writes, an apostrophe keeps a spreadsheet from running a name.
  const cell = text => `"${text.replace(/(^|[;\t])(?=[ "]*[=+\-@])/g, "$1'").replaceAll('"', '""')}"`;
  const lines = Array.from(corrections, ([peak, [action, value]]) => [data.results, peak, action, cell(value)].join());
  return ["\ufeffresults,peak,action,value", ...lines, ""].join("\r\n");
}

byId("rename").onclick = () => correct(chosen.label, ["rename", byId("new-name").value.trim()]);
byId("drop").onclick = () => correct(chosen.label, ["drop", ""]);
byId("drop-shown").onclick = () => {
  // A peak that is merged, or that others are merged into, stays.
  const merged = new Set([...corrections].flatMap(([peak, [action, into]]) => action === "merge" ? [peak, into] : []));
  correct(data.peaks.filter((peak, i) => !rows[i].hidden && !merged.has(peak.label)).map(peak => peak.label), ["drop", ""]);
};
byId("undo-all").onclick = () => correct([...corrections.keys()]);
byId("merge").onclick = () => {
  const field = byId("merge-into"), wanted = field.value.trim().toLowerCase();
  const other = data.peaks.find(peak => peak.label.toLowerCase() === wanted && peak !== chosen);
  field.setCustomValidity(other ? "" : "Give another peak's label, such as P3.");
  if (field.reportValidity()) correct(chosen.label, ["merge", other.label]);
};
byId("export").onclick = () => {
  const href = URL.createObjectURL(new Blob([correctionsCsv()], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "corrections.csv" }).click();
  isExported = true;
};
addEventListener("beforeunload", event => isExported || event.preventDefault());
listCorrections();
