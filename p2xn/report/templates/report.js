// Sorting, filtering and choosing a peak. The data's layout is set in _evidence.py.
const byId = document.getElementById.bind(document);
const data = JSON.parse(byId("data").textContent);
const rows = Array.from(byId("compounds").tBodies[0].rows);
const headings = Array.from(byId("compounds").tHead.rows[0].cells, cell => cell.textContent);
const cellText = (i, heading) => rows[i].cells[headings.indexOf(heading)]?.textContent ?? "";
// With this few peaks, each is labelled on the map, and the map can be low.
const FEW = 30;

// One peak's stretch of a base64 column, decoded only when it is wanted.
function unpack(text, Type, start = 0, count = Infinity) {
  const from = start * Type.BYTES_PER_ELEMENT, length = count * Type.BYTES_PER_ELEMENT;
  const letters = atob(text.slice(4 * Math.floor(from / 3), 4 * Math.ceil((from + length) / 3)));
  return new Type(Uint8Array.from(letters.slice(from % 3, from % 3 + length), c => c.charCodeAt(0)).buffer);
}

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
  const [across, up] = data.axes.map((label, i) => ({ label, range: extent(data.peaks.map(peak => peak.place[i]), 0.08) }));
  const few = rows.length <= FEW, largest = extent(data.peaks.map(peak => peak.area), 0)[1];
  const { svg, x, y } = chart(byId("overview"), "Every peak at its median position, sized by area; hollow if flagged",
    across, up, [1100, few ? 200 : 380]);
  const dots = [];
  // Small peaks are drawn last, so that they can be clicked.
  for (const [i, { label, place, area }] of [...data.peaks.entries()].sort(([, a], [, b]) => b.area - a.area)) {
    const at = { cx: x(place[0]), cy: y(place[1]), r: 2.5 + 8 * Math.sqrt(Math.max(area / largest, 0) || 0) };
    dots[i] = draw(svg, "circle", { ...at, class: cellText(i, "Flags") ? "flagged" : "" });
    draw(dots[i], "title", {}, `${label} ${cellText(i, "Name")}`);
    if (few) draw(svg, "text", { x: at.cx + at.r + 3, y: at.cy + 4 }, label);
  }
  return dots;
}

function show(index) {
  const peak = data.peaks[index], count = data.samples.length;
  for (const element of document.querySelectorAll(".chosen")) element.classList.remove("chosen");
  for (const element of [rows[index], dots[index]]) element.classList.add("chosen");
  byId("evidence-title").textContent = `Evidence for ${peak.label} ${cellText(index, "Name") || cellText(index, "Target")}`;

  const values = Object.fromEntries(Object.entries(data.columns).map(
    ([name, text]) => [name, unpack(text, Float32Array, index * count, count)]));
  const charts = byId("charts");
  charts.replaceChildren();
  drawSpectrum(charts, peak);
  if (peak.map) drawElution(charts, peak.map, unpack(peak.map.values, Uint8Array));
  drawAreas(charts, data.samples, values);
  if (peak.curve) drawCurve(charts, peak.curve);

  const fixed = digits => value => value.toFixed(digits), hit = i => peak.hits.map(row => row[i]);
  byId("hits").replaceChildren();
  if (peak.hits.length) fillTable(byId("hits"), [["Library hit", hit(0)], ["Match", hit(1), fixed(0)], ["Reverse", hit(2), fixed(0)]]);
  const flags = Array.from(unpack(data.flagCodes, Uint16Array, index * count, count), code => data.flagWords[code]);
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
    ["Flags", flags.map(words => words.replaceAll(";", " "))],
  ].filter(([, column]) => column));
}

function filter() {
  const wanted = byId("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  // A number or a label must match whole, or "73" would also find m/z 173 and P731.
  const fits = (word, text) => /^p?\d+$/.test(word) ? text.split(/[^\p{L}\d]+/u).includes(word) : text.includes(word);
  rows.forEach((row, i) => {
    const text = ["Peak", "Name", "Target", "Base m/z", "Flags"].map(heading => cellText(i, heading)).join(" ").toLowerCase();
    row.hidden = !wanted.every(word => fits(word, text));
    dots[i].classList.toggle("filtered", row.hidden);
  });
  byId("shown").textContent = `${rows.filter(row => !row.hidden).length} of ${rows.length} shown.`;
}

const dots = drawOverview();
rows.forEach((row, i) => {
  const choose = () => { show(i); byId("charts").scrollIntoView({ block: "nearest" }); };
  onActivate(row, choose);
  dots[i].addEventListener("click", () => { row.scrollIntoView({ block: "nearest" }); choose(); });
});
document.querySelectorAll("table.sortable").forEach(makeSortable);
byId("filter").addEventListener("input", filter);
filter();
show(0);
