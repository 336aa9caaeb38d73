// Each run's signal, retention and factor, in the order of injection.
function colourOfRun(sample) {
  const i = data.samples.indexOf(sample), n = data.groups?.sets.findIndex(set => set[1].includes(i)) ?? -1;
  return n < 0 ? GREY : setColour(data.groups.sets[n], n);
}

function drawQuality(parent, { order, isOrdered, roles, columns }) {
  const across = { range: extent(order, 0.04), label: isOrdered ? "Injection" : "Run, in the order given", text: tick => Number.isInteger(tick) ? String(tick) : "" };
  for (const [caption, label, values] of columns) {
    const range = extent([0, ...values]), text = tick => Math.abs(tick) < 1e4 ? readable(tick) : COMPACT.format(tick);
    const { svg, x, y } = chart(parent, caption, across, { range, label, text, count: 5 }, [400, 190]);
    values.forEach((value, i) => {
      if (value === null || order[i] === null) return;
      const at = { x: x(order[i]), y: y(value) + 4, "text-anchor": "middle", "font-size": values.length > 60 ? 9 : 13, fill: colourOfRun(data.samples[i]) };
      draw(draw(svg, "text", at, SYMBOLS[roles[i]] ?? "●"), "title", {}, `${data.samples[i]}: ${readable(value)}`);
    });
  }
  const groups = (data.groups?.sets ?? []).flatMap((set, n) => set[2] ? [[`● ${set[0]}`, setColour(set, n)]] : []);
  legend(parent.parentNode, [...groups, ...Object.keys(SYMBOLS).filter(role => roles.includes(role)).map(role => [`${SYMBOLS[role]} ${role}`, GREY])]);
}
