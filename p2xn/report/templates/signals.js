// A peak's main ions in one sample, with the fit over them. The layout is set in _signals.py.
const COMPACT = new Intl.NumberFormat("en", { notation: "compact" });

// `others` lists the neighbours in all of the peak's samples, so that each keeps its colour.
function drawSignal(parent, label, caption, others, { mz, axis, range, starts, lows, spans, levels, neighbours }) {
  const bytes = unpack(levels, Uint8Array), count = bytes.length / (3 * mz.length);
  const perRow = count / (starts.length || 1), last = Math.max(perRow - 1, 1);
  // Modulations stand side by side, each at a whole number.
  const place = i => starts.length ? Math.floor(i / perRow) + 0.92 * (i % perRow / last - 0.5)
    : range[0] + (range[1] - range[0]) * i / last;
  const across = starts.length ? { range: [-0.5, starts.length - 0.5], count: 9, text: tick => readable(starts[tick] / unit.seconds, 5) }
    : { range: extent(range, 0.01) };
  const colour = name => COLOURS[1 + others.indexOf(name) % (COLOURS.length - 1)];
  const figure = add(parent, "figure");
  add(figure, "figcaption", {}, caption);
  mz.forEach((mass, ion) => {
    const isLast = ion === mz.length - 1;
    const [raw, total, own] = [0, 1, 2].map(kind => Array.from(bytes.subarray((3 * ion + kind) * count, (3 * ion + kind + 1) * count),
      level => level === 255 ? NaN : lows[ion] + spans[ion] * level / 254));
    const { svg, x, y } = axes(figure, caption, isLast ? { ...across, label: starts.length ? inUnit(axis) : axis } : { ...across, text: () => "" },
      { range: [lows[ion], lows[ion] + 1.05 * spans[ion]], count: 3, text: tick => Math.abs(tick) < 1e4 ? readable(tick) : COMPACT.format(tick), label: `m/z ${mass}` }, [400, isLast ? 128 : 96]);
    const at = (i, value) => `${x(place(i))} ${y(value)}`;
    const line = values => Array.from(values, (value, i) => (i % perRow ? "L" : "M") + at(i, value || 0)).join("");
    const filled = own.map((value, i) => (i % perRow ? "" : "M" + at(i, 0)) + "L" + at(i, value || 0) + ((i + 1) % perRow ? "" : "L" + at(i, 0)));
    draw(svg, "path", { d: filled.join(""), fill: BLUE, "fill-opacity": 0.35 });
    neighbours.forEach(([name, shape, heights]) => draw(svg, "path", {
      d: line(Array.from(unpack(shape, Uint8Array), level => heights[ion] * level / 254)), fill: "none", stroke: colour(name) }));
    draw(svg, "path", { d: line(total), fill: "none", stroke: "black", "stroke-width": 0.8 });
    draw(svg, "path", { d: raw.map((value, i) => Number.isNaN(value) ? "" : `M${at(i, value)}h0`).join(""),
      stroke: "#555", "stroke-width": count < 50 ? 4.5 : 2.6, "stroke-linecap": "round" });
  });
  legend(figure, [["● measured", "#555"], ["— fit", "black"], [`■ ${label}`, BLUE],
    ...neighbours.map(([name]) => [`— ${name}`, colour(name)])]);
}
