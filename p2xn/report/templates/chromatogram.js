// The runs' total signal, with what the compounds explain. The layout is set in _chromatogram.py.
const LEVELS = 65534, SIZE = [1100, 330];
let zoom = null;  // [[rt1 from, to], [rt2 from, to]] in seconds

function signalsOf(run) {
  if (!run.measured) {
    const values = Float32Array.from(unpack(run.levels, Uint16Array), level => level > LEVELS ? NaN : run.top * (level / LEVELS) ** 2);
    run.measured = values.subarray(0, values.length / 2);
    run.explained = values.subarray(values.length / 2);
    run.left = run.measured.map((value, i) => value - run.explained[i]);
  }
  return run;
}

function drawChromatogram() {
  const parent = byId("chromatogram"), run = signalsOf(data.chromatograms[byId("run").selectedIndex]);
  parent.replaceChildren();
  const { svg, x, y, box, heightAt } = run.rt2 ? drawImage(parent, run) : drawTraces(parent, run);
  const sample = data.samples.indexOf(run.sample), marks = [];
  data.peaks.forEach((peak, i) => {
    if (rows[i].hidden || !valueOf("detected", i, sample)) return;
    const rt1 = valueOf("rt1_s", i, sample), cx = x(rt1), cy = run.rt2 ? y(valueOf("rt2_s", i, sample)) : heightAt(rt1);
    if (cx >= box.x && cx <= box.x + box.width && cy >= box.y && cy <= box.y + box.height) marks.push({ i, cx, cy });
  });
  for (const { i, cx, cy } of marks) {
    draw(draw(svg, "circle", { cx, cy, r: marks.length > 150 ? 1.5 : 3, class: data.peaks[i] === chosen ? "chosen" : "" }), "title", {}, titleOf(i));
    if (marks.length <= FEW) draw(svg, "text", { x: cx + 5, y: Math.max(cy - 4, box.y + 10) }, data.peaks[i].label);
  }
  onDrag(svg, box, (from, to) => {
    zoom = [[x.invert(from.x), x.invert(to.x)], [y.invert(from.y), y.invert(to.y)]].map(ends => extent(ends, 0));
    if (!run.rt2 || Math.abs(from.y - to.y) < 5) zoom[1] = run.rt2;
    drawChromatogram();
  }, at => {
    const gap = ({ cx, cy }) => Math.hypot(cx - at.x, (cy - at.y) * (run.rt2 ? 1 : 0.1));
    const nearest = marks.reduce((best, mark) => gap(mark) < gap(best) ? mark : best, marks[0]);
    if (nearest && gap(nearest) < 25) choose(nearest.i);
  });
}

// The lowest and the highest value in each column of the picture, so that no peak is lost.
function outline(run, values, [from, to]) {
  const step = (run.rt1[1] - run.rt1[0]) / values.length, indexOf = time => (time - run.rt1[0]) / step - 0.5;
  const first = Math.max(Math.ceil(indexOf(from)), 0), last = Math.min(Math.floor(indexOf(to)), values.length - 1);
  const stride = Math.ceil((last - first + 1) / SIZE[0]), points = [];
  for (let i = first; i <= last; i += stride) {
    const ends = extent(values.subarray(i, Math.min(i + stride, last + 1)), 0, 0);
    for (const value of stride > 1 ? ends : [ends[0]]) points.push([run.rt1[0] + step * (i + stride / 2), value]);
  }
  return points;
}

function drawTraces(parent, run) {
  const range = zoom?.[0] ?? run.rt1, across = { range, label: "Retention time (s)" };
  const [measured, explained, left] = ["measured", "explained", "left"].map(layer => outline(run, run[layer], range));
  const others = data.chromatograms.filter(other => other !== run).map(other => [other, outline(signalsOf(other), other.measured, range)]);
  const top = extent([measured, ...others.map(([, points]) => points)].map(points => extent(points.map(([, value]) => value), 0, 0)[1]), 0, 0)[1] || 1;
  const text = tick => COMPACT.format(tick), caption = "Total ion current. Drag to zoom, and click a peak to see its evidence.";
  const plot = chart(parent, caption, across, { range: [0, 1.06 * top], label: "Signal (counts)", text }, SIZE);
  const path = (points, { x, y }) => points.map(([time, value], i) => `${i ? "L" : "M"}${x(time).toFixed(1)} ${y(value).toFixed(1)}`).join("");
  for (const [other, points] of others) draw(plot.svg, "path", { d: path(points, plot), fill: "none", stroke: colourOfRun(other.sample), "stroke-opacity": 0.45, "stroke-width": 0.7 });
  if (explained.length) draw(plot.svg, "path", { d: path([[explained[0][0], 0], ...explained, [explained.at(-1)[0], 0]], plot), fill: BLUE, "fill-opacity": 0.3 });
  draw(plot.svg, "path", { d: path(measured, plot), fill: "none", stroke: "black", "stroke-width": 0.9 });
  const rest = axes(plot.figure, "What is left", across, { range: extent([0, ...left.map(([, value]) => value)]), count: 3, label: "Left", text }, [SIZE[0], 120]);
  draw(rest.svg, "path", { d: path(left, rest), fill: "none", stroke: "black", "stroke-width": 0.8 });
  legend(plot.figure, [[`— ${run.sample}`, "black"], ["■ what its compounds explain", BLUE],
    ...others.length ? [["Thin lines are other runs.", GREY]] : [], ["Below is what is left: the baseline, and anything missed.", GREY]]);
  const indexOf = time => Math.floor(run.measured.length * (time - run.rt1[0]) / (run.rt1[1] - run.rt1[0]));
  return { ...plot, heightAt: time => plot.y(run.measured[indexOf(time)]) };
}

function drawImage(parent, run) {
  const [height, width] = run.shape, [across, up] = zoom ?? [run.rt1, run.rt2], values = run[byId("layer").value];
  const plot = chart(parent, "Total ion current, darker where it is higher. Drag to zoom, and click a peak to see its evidence.",
    { range: across, label: data.axes[0] }, { range: up, label: data.axes[1] }, [SIZE[0], 420]);
  // Every layer has the same scale, from the usual background to nearly the top of what is in view.
  const cells = (ends, whole, count) => ends.map(end => Math.min(Math.max(count * (end - whole[0]) / (whole[1] - whole[0]), 0), count));
  const [left, right] = cells(across, run.rt1, width), [bottom, top] = cells(up, run.rt2, height), seen = [];
  for (let row = Math.floor(bottom); row < top; row++) seen.push(...run.measured.subarray(row * width + left, row * width + Math.ceil(right)));
  const sorted = Float32Array.from(seen.filter(Number.isFinite)).sort(), quantile = share => sorted[Math.floor(share * (sorted.length - 1))];
  const floor = values === run.explained ? 0 : quantile(0.05), span = quantile(0.998) - quantile(0.05) || 1;
  const depths = values.map(value => Math.min(Math.max((value - floor) / span, 0), 1) ** 0.5);
  const frame = draw(plot.svg, "svg", { ...plot.box, viewBox: Object.values(plot.box).join(" ") });
  const [x, y] = [plot.x(run.rt1[0]), plot.y(run.rt2[1])];
  draw(frame, "image", { x, y, width: plot.x(run.rt1[1]) - x, height: plot.y(run.rt2[0]) - y, href: picture(run.shape, depths), preserveAspectRatio: "none" });
  return plot;
}

function onDrag(svg, box, dragged, clicked) {
  const place = event => {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    return { x: Math.min(Math.max(x, box.x), box.x + box.width), y: Math.min(Math.max(y, box.y), box.y + box.height) };
  };
  svg.onpointerdown = event => {
    const from = place(event), band = draw(svg, "rect", { fill: GREY, "fill-opacity": 0.25 });
    if (event.isTrusted) svg.setPointerCapture(event.pointerId);
    svg.onpointermove = event => {
      const to = place(event), corner = { x: Math.min(from.x, to.x), y: Math.min(from.y, to.y) };
      const sizes = { ...corner, width: Math.abs(from.x - to.x), height: Math.max(Math.abs(from.y - to.y), 3) };
      for (const [name, value] of Object.entries(sizes)) band.setAttribute(name, value);
    };
    svg.onpointerup = event => {
      svg.onpointermove = svg.onpointerup = null;
      band.remove();
      if (Math.abs(place(event).x - from.x) < 5) clicked(from); else dragged(from, place(event));
    };
  };
}

function startChromatogram() {
  for (const { sample } of data.chromatograms) add(byId("run"), "option", {}, sample);
  byId("layer").hidden = !data.chromatograms[0].rt2;
  byId("run").onchange = byId("layer").onchange = drawChromatogram;
  byId("whole").onclick = () => { zoom = null; drawChromatogram(); };
}
