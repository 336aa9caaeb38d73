// Sorting, filtering and choosing a peak. The data's layout is set in _evidence.py.
const rows = Array.from(byId("compounds").tBodies[0].rows);
const headingCells = Array.from(byId("compounds").tHead.rows[0].cells), headings = headingCells.map(cell => cell.textContent);
const cellText = (i, heading) => rows[i].cells[headings.indexOf(heading)]?.textContent ?? "";
const titleOf = i => `${data.peaks[i].label} ${cellText(i, "Name") || cellText(i, "Target")}`;
// With this few peaks, each is labelled on the map, and the map can be low.
const FEW = 30;

const cellValue = (i, heading) => parseFloat(rows[i].cells[headings.indexOf(heading)]?.dataset.value);

let chosen, dots = [];

function makeSortable(table) {
  const cells = Array.from(table.tHead.rows[0].cells), body = table.tBodies[0];
  const collator = new Intl.Collator("en", { numeric: true });
  cells.forEach((heading, column) => onActivate(heading, () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const keyed = Array.from(body.rows, row => {
      const cell = row.cells[column];
      return [row, "value" in cell.dataset ? parseFloat(cell.dataset.value) : cell.textContent || NaN];
    });
    // Empty cells go last either way.
    keyed.sort(([, a], [, b]) => Number.isNaN(a) || Number.isNaN(b) ? Number.isNaN(a) - Number.isNaN(b)
      : sign * (typeof a === "number" ? a - b : collator.compare(a, b)));
    body.replaceChildren();
    for (const [row] of keyed) body.append(row);
  }));
}

function onActivate(element, action) {
  element.tabIndex = 0;
  element.addEventListener("click", action);
  element.addEventListener("keydown", event => event.key === "Enter" && action());
}

// Columns are [heading, values, format]; those without a format hold text.
function fillTable(parent, columns) {
  parent.replaceChildren();
  const table = add(parent, "table", { class: "sortable" });
  const head = add(add(table, "thead"), "tr"), body = add(table, "tbody");
  for (const [heading, , format] of columns) add(head, "th", { class: format ? "number" : "" }, heading);
  columns[0][1].forEach((_, i) => {
    const row = add(body, "tr");
    for (const [, values, format] of columns) {
      if (!format) add(row, "td", { class: "text" }, values[i]);
      else add(row, "td", { class: "number", "data-value": values[i] }, Number.isFinite(values[i]) ? format(values[i]) : "");
    }
  });
  makeSortable(table);
}

function drawOverview() {
  byId("overview").replaceChildren();
  const { groups } = data, isPair = groups?.isPair;
  // Without a second dimension the area is the height, and it spans decades.
  const isArea = data.axes[1].includes("area"), least = 1e-6 * extent(data.peaks.map(peak => peak.area), 0)[1];
  const placeOf = ({ place: [a, b] }) => [a, isArea ? Math.log10(Math.max(b, least)) : b];
  const [across, up] = data.axes.map((label, i) => ({ label, range: extent(data.peaks.map(peak => placeOf(peak)[i]), 0.08) }));
  if (isArea) up.text = tick => readable(10 ** tick, 2);
  const few = rows.length <= FEW, largest = extent(data.peaks.map(peak => peak.area), 0)[1];
  const caption = groups ? "coloured by its fold change; small if it does not differ" : "sized by area; hollow if flagged";
  const { figure, svg, x, y } = chart(byId("overview"), `Every peak at its median position, ${caption}`, across, up, [1100, few ? 200 : 340]);
  if (groups) legend(figure, isPair ? [0, 1].map(n => [`● higher in ${groups.sets[n][0]}`, COLOURS[n]]) : [["● a large change", VERMILION]]);
  // Small peaks are drawn last, so that they can be clicked.
  for (const [i, peak] of [...data.peaks.entries()].sort(([, a], [, b]) => b.area - a.area)) {
    const { label, area, test } = peak, [a, b] = placeOf(peak);
    const at = { cx: x(a), cy: y(b), r: test ? (test.differs ? 5.5 : 2.5) : 2.5 + 8 * Math.sqrt(Math.max(area / largest, 0) || 0) };
    dots[i] = draw(svg, "circle", { ...at, class: test ? "compared" : cellText(i, "Flags") ? "flagged" : "" });
    if (test) dots[i].style.fill = changeColour(test.change, isPair);
    if (few) draw(svg, "text", { x: at.cx + at.r + 3, y: at.cy + 4 }, label);
    dots[i].classList.toggle("chosen", peak === chosen);
    linkDot(dots[i], i);
  }
}

const valueOf = (name, peak, sample) => unpack(data.columns[name], Float32Array, peak * data.samples.length + sample, 1)[0];

function valuesOf(index) {
  const count = data.samples.length;
  const columns = Object.entries(data.columns).map(([name, text]) => [name, unpack(text, Float32Array, index * count, count)]);
  const flags = Array.from(unpack(data.flagCodes, Uint16Array, index * count, count), code => data.flagWords[code]);
  const normalised = data.groups && unpack(data.groups.values, Float32Array, index * count, count);
  return { ...Object.fromEntries(columns), flags, normalised };
}

// As NIST MS Search imports it: whole masses, and a base peak of 999.
function mspOf(index) {
  const [masses, heights] = data.peaks[index].spectrum, sums = new Map(), rt1 = cellValue(index, "rt1 (s)");
  masses.forEach((mz, i) => sums.set(Math.ceil(mz - 0.649), heights[i] + (sums.get(Math.ceil(mz - 0.649)) ?? 0)));
  const top = Math.max(...sums.values()), ions = [...sums].sort(([a], [b]) => a - b);
  return [`Name: ${titleOf(index).replace(/\s+/g, " ").trim()}`, ...Number.isFinite(rt1) ? [`Comments: rt1_s=${rt1.toFixed(3)}`] : [],
    `Num Peaks: ${ions.length}`, ...ions.map(([mz, height]) => `${mz} ${Math.max(Math.round(999 * height / top), 1)}`), ""].join("\n");
}

function copySpectrum() {
  const field = byId("msp");
  field.hidden = false;
  field.select();
  navigator.clipboard?.writeText(field.value).catch(() => document.execCommand("copy"));
}

function show(index) {
  const peak = chosen = data.peaks[index], values = valuesOf(index), charts = byId("charts");
  for (const element of document.querySelectorAll(".chosen")) element.classList.remove("chosen");
  for (const element of [rows[index], dots[index], volcano[index]]) element?.classList.add("chosen");
  byId("evidence-title").textContent = `Evidence for ${titleOf(index)}`;
  if (data.results) byId("new-name").value = cellText(index, "Name");
  Object.assign(byId("msp"), { value: mspOf(index), hidden: true });
  byId("quantifier").textContent = `Suggested quantifier ion: m/z ${cellText(index, "Quantifier m/z")}.`;

  byId("signals").replaceChildren();
  const others = [...new Set(peak.signals.flatMap(signal => signal.neighbours.map(([name]) => name)))];
  for (const signal of peak.signals) {
    const i = data.samples.indexOf(signal.sample), amount = values.detected[i] ? `area ${readable(values.area[i])}` : "not detected";
    drawSignal(byId("signals"), peak.label, `${signal.sample}: ${amount} ${values.flags[i].replaceAll(";", " ")}`, others, signal);
  }
  charts.replaceChildren();
  drawSpectrum(charts, peak);
  if (data.groups) drawGroups(charts, "Its values by group", data.groups, data.samples, values);
  if (peak.map) drawElution(charts, peak.map, unpack(peak.map.values, Uint8Array));
  drawAreas(charts, data.samples, values);
  if (peak.curve) drawCurve(charts, peak.curve);

  const fixed = digits => value => value.toFixed(digits), hit = i => peak.hits.map(row => row[i]);
  byId("hits").replaceChildren();
  if (peak.hits.length) fillTable(byId("hits"), [[cellText(index, "Name") ? "Library hit" : "Nearest entries, of which none names this peak", hit(0)], ["Match", hit(1), fixed(0)], ["Reverse", hit(2), fixed(0)],
    ["Coverage", hit(3), share => `${Math.round(100 * share)}%`], ["Library RI", hit(4), fixed(0)]]);
  fillTable(byId("values").lastChild, [
    ["Sample", data.samples],
    ["Concentration", peak.curve && values.concentration, readable],
    ["Area", values.area, readable],
    ["Error", values.area_error, value => readable(value, 2)],
    ["S/N", values.signal_to_noise, fixed(1)],
    ["Detected", values.detected, value => value ? "yes" : "no"],
    [inUnit("rt1 (s)"), values.rt1_s, timeText],
    ["rt2 (s)", values.rt2_s, fixed(2)],
    ["RI", values.retention_index, fixed(0)],
    ["Flags", values.flags.map(words => words.replaceAll(";", " "))],
  ].filter(([, column]) => column));
}

function filter() {
  const wanted = byId("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  // A number or a label must match whole, or "73" would also find m/z 173 and P731.
  const fits = (word, text) => /^p?\d+$/.test(word) ? text.split(/[^\p{L}\d]+/u).includes(word) : text.includes(word);
  const [from, to, least] = ["from", "to", "least"].map(id => parseFloat(byId(id).value)), flag = byId("flag").value;
  rows.forEach((row, i) => {
    const text = ["Peak", "Name", "Target", "Confidence", "Highest in", "Base m/z", "Flags"].map(heading => cellText(i, heading)).join(" ").toLowerCase();
    const flags = cellText(i, "Flags").split(" "), time = cellValue(i, "rt1 (s)") / unit.seconds;
    const isBackground = flags.includes("background") && flag !== "background" && !byId("background").checked;
    const hasFlag = flag === "any" || flags.includes(flag === "none" ? "" : flag);
    row.hidden = isBackground || !hasFlag || time < from || time > to || cellValue(i, "Found in") < least
      || cellValue(i, "Found in") > parseFloat(byId("most").value) || !wanted.every(word => fits(word, text));
    dots[i].classList.toggle("filtered", row.hidden);
  });
  byId("shown").textContent = `${rows.filter(row => !row.hidden).length} of ${rows.length} rows shown.`;
  if (data.chromatograms.length) drawChromatogram();
}

function changeUnit() {
  const before = unit.seconds, column = headings.indexOf("rt1 (s)");
  Object.assign(unit, byId("minutes").checked ? { seconds: 60, name: "min" } : { seconds: 1, name: "s" });
  for (const field of [byId("from"), byId("to")]) if (field.value) field.value = Number((field.value * before / unit.seconds).toFixed(3));
  byId("unit").textContent = unit.name;
  if (column >= 0) {
    headingCells[column].textContent = inUnit("rt1 (s)");
    rows.forEach((row, i) => { if (cellText(i, "rt1 (s)")) row.cells[column].textContent = timeText(cellValue(i, "rt1 (s)")); });
  }
  drawOverview();
  show(data.peaks.indexOf(chosen));
  filter();
}

function choose(index) {
  show(index);
  if (data.chromatograms.length) drawChromatogram();
  rows[index].scrollIntoView({ block: "nearest" });
  byId("evidence").scrollIntoView({ block: "nearest" });
}

function linkDot(dot, index) {
  draw(dot, "title", {}, titleOf(index));
  dot.addEventListener("click", () => choose(index));
}

function drawDifferences() {
  const dots = drawVolcano(byId("differences"), data.groups, data.peaks);
  if (!dots.length) byId("differences").replaceChildren();
  drawScores(byId("differences"), data.groups, data.samples);
  data.peaks.slice(0, 3).forEach(({ test }, i) => test.differs &&
    drawGroups(byId("clearest"), `${titleOf(i)} (q = ${cellText(i, "q")})`, data.groups, data.samples, valuesOf(i), [400, 190]));
  return dots;
}

const volcano = data.groups ? drawDifferences() : [];
volcano.forEach(linkDot);
drawOverview();
if (data.chromatograms.length) startChromatogram();
if (byId("quality")) drawQuality(byId("quality"), data.quality);
rows.forEach((row, i) => onActivate(row, () => choose(i)));
document.querySelectorAll("table.sortable").forEach(makeSortable);
for (const word of new Set(rows.flatMap((_, i) => cellText(i, "Flags").split(" ")))) if (word) add(byId("flag"), "option", {}, word);
byId("filters").addEventListener("input", filter, true);
byId("minutes").addEventListener("change", changeUnit);
byId("copy").onclick = copySpectrum;
show(Math.max(rows.findIndex((_, i) => !cellText(i, "Flags").includes("background")), 0));
filter();
