// Small SVG charts. Text only ever enters the page as a text node, so names cannot become markup.
"use strict";
const byId = document.getElementById.bind(document);
const data = JSON.parse(byId("data").textContent);
const COLOURS = data.colours, [BLUE, VERMILION] = COLOURS, GREY = "#777";
const SVG = document.createElementNS.bind(document, "http://www.w3.org/2000/svg");

// Times along the first dimension are held in seconds, and shown in this unit.
const unit = { seconds: 1, name: "s" };
const inUnit = label => label.replace("(s)", `(${unit.name})`);
const timeText = seconds => (seconds / unit.seconds).toFixed(unit.seconds > 1 ? 3 : 1);
const IS_RT1 = /^(Retention time|First.*|rt1) \(s\)$/;

function attach(parent, element, attributes = {}, text = "") {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}
const add = (parent, tag, ...rest) => attach(parent, document.createElement(tag), ...rest);
const draw = (parent, tag, ...rest) => attach(parent, SVG(tag), ...rest);

function readable(value, digits = 4) {
  if (!Number.isFinite(value)) return "";
  const size = Math.abs(value);
  if (size >= 1e7 || (size > 0 && size < 1e-3)) return Number(value.toPrecision(digits)).toExponential();
  return size >= 10 ** digits ? Math.round(value).toLocaleString("en") : String(Number(value.toPrecision(digits)));
}

// Equal values get a range of `least` of themselves either way.
function extent(values, margin = 0.05, least = 0.05) {
  const finite = Array.from(values).filter(Number.isFinite);
  const low = finite.reduce((a, b) => Math.min(a, b), finite[0] ?? 0);
  const high = finite.reduce((a, b) => Math.max(a, b), finite[0] ?? 0);
  const pad = (high - low) * margin || (high === low && least ? Math.abs(high) * least || 1 : 0);
  return [low - pad, high + pad];
}

function ticks([low, high], count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find(multiple => multiple * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// One stretch of a base64 array, decoded only when it is wanted.
function unpack(text, Type, start = 0, count = Infinity) {
  const from = start * Type.BYTES_PER_ELEMENT, length = count * Type.BYTES_PER_ELEMENT;
  const letters = atob(text.slice(4 * Math.floor(from / 3), 4 * Math.ceil((from + length) / 3)));
  return new Type(Uint8Array.from(letters.slice(from % 3, from % 3 + length), c => c.charCodeAt(0)).buffer);
}

function legend(figure, entries) {
  const line = add(figure, "p", { class: "legend" });
  for (const [text, colour] of entries) add(line, "span", {}, text).style.color = colour;
}

function chart(parent, caption, ...rest) {
  const figure = add(parent, "figure");
  add(figure, "figcaption", {}, caption);
  return { figure, ...axes(figure, caption, ...rest) };
}

// Axes are {range, label?, count?, text?}, where text(tick) may rename a tick. Returns the scales.
function axes(figure, caption, xAxis, yAxis, [width, height] = [540, 230]) {
  const svg = draw(figure, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": caption });
  const left = 78, right = width - 16, top = 10, bottom = height - (xAxis.label ? 38 : 6);
  const scale = ([low, high], from, to) => Object.assign(value => from + (to - from) * (value - low) / (high - low),
    { invert: place => low + (high - low) * (place - from) / (to - from) });
  const x = scale(xAxis.range, left, right), y = scale(yAxis.range, bottom, top);
  const name = (axis, tick) => axis.text ? axis.text(tick) : readable(tick, 6);
  const isTime = IS_RT1.test(xAxis.label ?? ""), size = isTime ? unit.seconds : 1;
  for (const tick of ticks(xAxis.range.map(end => end / size), xAxis.count ?? width / 70).filter(tick => name(xAxis, tick))) {
    draw(svg, "path", { d: `M${x(size * tick)} ${bottom}v4`, stroke: GREY });
    draw(svg, "text", { x: x(size * tick), y: bottom + 16, "text-anchor": "middle" }, name(xAxis, tick));
  }
  for (const tick of ticks(yAxis.range, yAxis.count ?? 6)) {
    draw(svg, "path", { d: `M${left} ${y(tick)}H${right}`, stroke: "#eceff2" });
    draw(svg, "text", { x: left - 5, y: y(tick) + 4, "text-anchor": "end" }, name(yAxis, tick));
  }
  draw(svg, "path", { d: `M${left} ${top}V${bottom}H${right}`, stroke: GREY, fill: "none" });
  draw(svg, "text", { x: (left + right) / 2, y: height - 5, "text-anchor": "middle" }, isTime ? inUnit(xAxis.label) : xAxis.label ?? "");
  draw(svg, "text", { transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, yAxis.label);
  return { svg, x, y, box: { x: left, y: top, width: right - left, height: bottom - top } };
}

function drawSpectrum(parent, { spectrum, reference }) {
  const sides = [[spectrum, 1, BLUE], ...(reference ? [[reference.spectrum, -1, VERMILION]] : [])];
  const { svg, x, y } = chart(
    parent, reference ? `Spectrum (above) against ${reference.name}` : "Spectrum",
    { range: extent(sides.flatMap(([[masses]]) => masses)), label: "m/z" },
    { range: [reference ? -118 : 0, 118], label: "Intensity (% of base peak)", text: tick => String(Math.abs(tick)) });
  for (const [[masses, heights], sign, colour] of sides) {
    const tip = i => y(sign * heights[i] / 10), labelled = [];
    draw(svg, "path", { d: masses.map((mz, i) => `M${x(mz)} ${y(0)}V${tip(i)}`).join(""), stroke: colour });
    masses.forEach((mz, i) => {
      if (labelled.length > 6 || heights[i] < 40 || labelled.some(at => Math.abs(at - x(mz)) < 22)) return;
      labelled.push(x(mz));
      draw(svg, "text", { x: x(mz), y: tip(i) + 4 - 7 * sign, "text-anchor": "middle" }, mz);
    });
  }
}

function drawElution(parent, { sample, axes, ranges, shape }, values) {
  const caption = `Elution in ${sample}`;
  if (shape.length === 1) {
    const [start, end] = ranges[0], step = (end - start) / Math.max(shape[0] - 1, 1);
    const { svg, x, y } = chart(parent, caption,
      { range: extent(ranges[0], 0), label: axes[0] }, { range: [0, 105], label: "Signal (% of apex)" });
    const points = Array.from(values, (value, i) => `${x(start + i * step)},${y(value / 2.55)}`);
    draw(svg, "polyline", { points: points.join(" "), fill: "none", stroke: BLUE, "stroke-width": 1.5 });
    return;
  }
  const [up, across] = [0, 1].map(i => ({ range: extent(ranges[i], 0.5 / Math.max(shape[i] - 1, 1)), label: axes[i] }));
  const { svg, box } = chart(parent, caption, across, up);
  const depths = Float32Array.from(values, value => Math.sqrt(value / 255));
  draw(svg, "image", { ...box, href: picture(shape, depths), preserveAspectRatio: "none" });
}

// From depths between 0 and 1, with the first row at the bottom.
function picture([rows, columns], depths) {
  const pixels = new ImageData(columns, rows);
  depths.forEach((depth, i) => {
    const at = (rows - 1 - Math.floor(i / columns)) * columns + i % columns;
    pixels.data.set([255 * (1 - depth) ** 1.5, 255 - 190 * depth, 255 - 120 * depth ** 1.5, depth ? 255 : 0], 4 * at);
  });
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas.toDataURL();
}

function drawAreas(parent, samples, { area, area_error: error = [], detected }) {
  const tops = Array.from(area, (value, i) => value + (error[i] || 0));
  const { svg, x, y } = chart(parent, "Area in each sample, ± its standard error; hollow if not detected",
    { range: [0.4, samples.length + 0.6], label: "Sample, in the order given", text: tick => Number.isInteger(tick) ? String(tick) : "" },
    { range: extent([0, ...area, ...tops]), label: "Area (counts)" });
  samples.forEach((sample, i) => {
    if (!Number.isFinite(tops[i])) return;
    draw(svg, "path", { d: `M${x(i + 1)} ${y(2 * area[i] - tops[i])}V${y(tops[i])}`, stroke: GREY });
    const dot = draw(svg, "circle", { cx: x(i + 1), cy: y(area[i]), r: samples.length > 60 ? 2 : 4, stroke: BLUE, fill: detected[i] ? BLUE : "white" });
    draw(dot, "title", {}, `${sample}: ${readable(area[i])}`);
  });
}

function drawCurve(parent, { unit: ofAmounts, relative, line: [intercept, slope, quadratic], known, response }) {
  const top = extent([0, ...known], 0)[1], levels = Array.from({ length: 33 }, (_, i) => top * i / 32);
  const fitted = levels.map(level => intercept + level * (slope + quadratic * level));
  const { svg, x, y } = chart(parent, "Calibration curve",
    { range: extent([0, top]), label: `Concentration (${ofAmounts || "as in the sheet"})` },
    { range: extent([...fitted, ...response]), label: relative ? "Area ÷ internal standard" : "Area (counts)" });
  draw(svg, "polyline", { points: levels.map((level, i) => `${x(level)},${y(fitted[i])}`).join(" "), fill: "none", stroke: GREY });
  known.forEach((level, i) => draw(svg, "circle", { cx: x(level), cy: y(response[i]), r: 4, fill: BLUE }));
}
