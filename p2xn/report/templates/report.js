// Sorting, filtering and choosing a peak. The data's layout is set in _evidence.py.
const rows = Array.from(byId("compounds").tBodies[0].rows);
const headings = Array.from(byId("compounds").tHead.rows[0].cells, cell => cell.textContent);
const cellText = (i, heading) => rows[i].cells[headings.indexOf(heading)]?.textContent ?? "";
const titleOf = i => `${data.peaks[i].label} ${cellText(i, "Name") || cellText(i, "Target")}`;
// With this few peaks, each is labelled on the map, and the map can be low.
const FEW = 30;

let chosen;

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
  const dots = [];
  // Small peaks are drawn last, so that they can be clicked.
  for (const [i, peak] of [...data.peaks.entries()].sort(([, a], [, b]) => b.area - a.area)) {
    const { label, area, test } = peak, [a, b] = placeOf(peak);
    const at = { cx: x(a), cy: y(b), r: test ? (test.differs ? 5.5 : 2.5) : 2.5 + 8 * Math.sqrt(Math.max(area / largest, 0) || 0) };
    dots[i] = draw(svg, "circle", { ...at, class: test ? "compared" : cellText(i, "Flags") ? "flagged" : "" });
    if (test) dots[i].style.fill = changeColour(test.change, isPair);
    if (few) draw(svg, "text", { x: at.cx + at.r + 3, y: at.cy + 4 }, label);
  }
  return dots;
}

function valuesOf(index) {
  const count = data.samples.length;
  const columns = Object.entries(data.columns).map(([name, text]) => [name, unpack(text, Float32Array, index * count, count)]);
  const flags = Array.from(unpack(data.flagCodes, Uint16Array, index * count, count), code => data.flagWords[code]);
  return { ...Object.fromEntries(columns), flags };
}

function show(index) {
  const peak = chosen = data.peaks[index], values = valuesOf(index), charts = byId("charts");
  for (const element of document.querySelectorAll(".chosen")) element.classList.remove("chosen");
  for (const element of [rows[index], dots[index], volcano[index]]) element?.classList.add("chosen");
  byId("evidence-title").textContent = `Evidence for ${titleOf(index)}`;
  if (data.results) byId("new-name").value = cellText(index, "Name");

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
  if (peak.hits.length) fillTable(byId("hits"), [["Library hit", hit(0)], ["Match", hit(1), fixed(0)], ["Reverse", hit(2), fixed(0)],
    ["Compared", hit(3), share => `${Math.round(100 * share)}%`], ["Library RI", hit(4), fixed(0)]]);
  fillTable(byId("values").lastChild, [
    ["Sample", data.samples],
    ["Concentration", peak.curve && values.concentration, readable],
    ["Area", values.area, readable],
    ["Error", values.area_error, value => readable(value, 2)],
    ["S/N", values.signal_to_noise, fixed(1)],
    ["Detected", values.detected, value => value ? "yes" : "no"],
    ["rt1 (s)", values.rt1_s, fixed(1)],
    ["rt2 (s)", values.rt2_s, fixed(2)],
    ["RI", values.retention_index, fixed(0)],
    ["Flags", values.flags.map(words => words.replaceAll(";", " "))],
  ].filter(([, column]) => column));
}

function filter() {
  const wanted = byId("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  // A number or a label must match whole, or "73" would also find m/z 173 and P731.
  const fits = (word, text) => /^p?\d+$/.test(word) ? text.split(/[^\p{L}\d]+/u).includes(word) : text.includes(word);
  rows.forEach((row, i) => {
    const text = ["Peak", "Name", "Target", "Confidence", "Highest in", "Base m/z", "Flags"].map(heading => cellText(i, heading)).join(" ").toLowerCase();
    row.hidden = !wanted.every(word => fits(word, text));
    dots[i].classList.toggle("filtered", row.hidden);
  });
  byId("shown").textContent = `${rows.filter(row => !row.hidden).length} of ${rows.length} shown.`;
}

function drawDifferences() {
  const dots = drawVolcano(byId("differences"), data.groups, data.peaks);
  if (!dots.length) byId("differences").replaceChildren();
  drawScores(byId("differences"), data.groups, data.samples);
  data.peaks.slice(0, 3).forEach(({ test }, i) => test.differs &&
    drawGroups(byId("clearest"), `${titleOf(i)} (q = ${cellText(i, "q")})`, data.groups, data.samples, valuesOf(i), [400, 190]));
  return dots;
}

const dots = drawOverview(), volcano = data.groups ? drawDifferences() : [];
rows.forEach((row, i) => {
  const choose = () => { show(i); byId("evidence").scrollIntoView({ block: "nearest" }); };
  onActivate(row, choose);
  for (const dot of [dots[i], volcano[i]].filter(Boolean)) {
    draw(dot, "title", {}, titleOf(i));
    dot.addEventListener("click", () => { row.scrollIntoView({ block: "nearest" }); choose(); });
  }
});
document.querySelectorAll("table.sortable").forEach(makeSortable);
byId("filter").addEventListener("input", filter);
filter();
show(0);
