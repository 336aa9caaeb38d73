// The comparison of groups. `groups.sets` are [name, samples, is it a group].
const setColour = ([, , isGroup], n) => isGroup ? COLOURS[n % COLOURS.length] : GREY;
const SYMBOLS = { QC: "◆", blank: "×", standard: "+" };

function drawVolcano(parent, { sets, axis }, peaks) {
  const height = ({ test }) => test.p === null ? NaN : -Math.log10(Math.max(test.p, 1e-300));
  const { figure, svg, x, y } = chart(parent, "Each peak's difference; in colour if q < 0.05. Click one.",
    { range: extent([-1, 1, ...peaks.map(peak => peak.test.change ?? NaN)]), label: axis },
    { range: extent([0, 2, ...peaks.map(height)]), label: "−log₁₀ p" }, [540, 300]);
  const dots = [];
  for (const [i, peak] of [...peaks.entries()].reverse()) {
    if (Number.isNaN(height(peak))) continue;
    const { change, differs, highest } = peak.test;
    dots[i] = draw(svg, "circle", { cx: x(change), cy: y(height(peak)), r: differs ? 3.5 : 2.5,
      fill: differs ? setColour(sets[highest], highest) : GREY, "fill-opacity": differs ? 0.8 : 0.35 });
  }
  legend(figure, sets.flatMap((set, n) => set[2] ? [[`● highest in ${set[0]}`, setColour(set, n)]] : []));
  return dots;
}

function drawScores(parent, { sets, scores, shares }, samples) {
  const [across, up] = scores.map((values, n) => ({ range: extent(values), label: `PC${n + 1} (${Math.round(100 * shares[n])}%)` }));
  const { figure, svg, x, y } = chart(parent, "The samples' principal components. QC runs should lie close together.", across, up, [540, 300]);
  const symbol = set => set[2] ? "●" : SYMBOLS[set[0]];
  sets.forEach((set, n) => set[1].filter(i => scores[0][i] != null).forEach(i => {
    const mark = draw(svg, "text", { x: x(scores[0][i]), y: y(scores[1][i]) + 5, "text-anchor": "middle", "font-size": 14, fill: setColour(set, n) }, symbol(set));
    draw(mark, "title", {}, samples[i]);
  }));
  legend(figure, sets.map((set, n) => [`${symbol(set)} ${set[0]}`, setColour(set, n)]));
}

function drawGroups(parent, caption, { sets }, samples, { normalised: values, detected }, size) {
  const room = Math.max(Math.floor(55 / sets.length), 3);
  const short = name => name.length > room ? name.slice(0, room - 1) + "…" : name;
  const { svg, x, y } = chart(parent, caption,
    { range: [-0.5, sets.length - 0.5], count: sets.length + 1, label: "Hollow if not detected", text: tick => short(sets[tick]?.[0] ?? "") },
    { range: extent([0, ...values]), label: "Area, as compared", text: tick => COMPACT.format(tick) }, size);
  sets.forEach((set, n) => {
    const own = set[1].filter(i => Number.isFinite(values[i])), stroke = setColour(set, n);
    own.forEach((i, k) => {
      const dot = draw(svg, "circle", { cx: x(n + 0.5 * ((k + 1) / (own.length + 1) - 0.5)), cy: y(values[i]),
        r: own.length > 30 ? 2 : 3.5, stroke, fill: detected[i] ? stroke : "white" });
      draw(dot, "title", {}, `${samples[i]}: ${readable(values[i])}`);
    });
    const mean = own.reduce((sum, i) => sum + values[i] / own.length, 0);
    if (own.length) draw(svg, "path", { d: `M${x(n - 0.3)} ${y(mean)}H${x(n + 0.3)}`, stroke });
  });
}

// From blue through white to vermilion, over eightfold either way. More groups have no direction.
function changeColour(change, isPair) {
  const depth = Math.min(Math.abs(change ?? 0) / 3, 1);
  return `color-mix(in srgb, ${change < 0 && isPair ? BLUE : VERMILION} ${Math.round(100 * depth)}%, white)`;
}
