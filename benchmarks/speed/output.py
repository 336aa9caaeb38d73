"""The suite's findings as Markdown and as a picture."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from benchmarks.reporting import table, verdict
from benchmarks.speed.cases import PAPER_CASE
from benchmarks.speed.measure import Run, Suite
from benchmarks.speed.sweeps import SWEEPS

# From Okabe and Ito's palette for colour-blind readers.
_COLOURS = {"p2xn": "#0072B2", "p2xn, PyTorch only": "#56B4E9"}
_PEER_COLOUR = "#999999"


def sections(suite: Suite) -> dict[str, str]:
    """The Markdown tables that have rows, by name."""
    targets = [
        [
            each.what,
            f"{each.measured:.3g}",
            f"≥ {each.at_least:g}" if each.at_most is None else f"≤ {each.at_most:g}",
            verdict(each.is_met),
        ]
        for each in suite.targets
    ]
    runs = [
        [
            *(run.case, run.method, f"{run.seconds:.3f}", f"{run.memory / 1e6:.0f}"),
            *(f"{run.cosine:.4f}", f"{run.error:.2%}"),
        ]
        for run in suite.runs
    ]
    found = {}
    if targets:
        found["targets"] = table(["ratio", "measured", "target", "met"], targets)
    if runs:
        found["runs"] = table(["case", "method", "seconds", "peak MB", "cosine", "error"], runs)
    for name, rows in suite.tables.items():
        found[name] = table(list(rows[0]), [list(row.values()) for row in rows])
    return found


def plot(runs: list[Run], title: str) -> Figure:
    """Time, memory and error in rows; the peers and each sweep that was run in columns."""
    groups = {name: [run for run in runs if run.case.startswith(f"{name} = ")] for name in SWEEPS}
    groups = {PAPER_CASE: [run for run in runs if run.case == PAPER_CASE]} | groups
    groups = {name: group for name, group in groups.items() if group} or {"all cases": runs}
    figure = Figure(figsize=(3 * len(groups) + 2, 9), layout="constrained")
    figure.suptitle(title, fontsize="medium")
    grid = figure.subplots(3, len(groups), sharex="col", sharey="row", squeeze=False)
    quantities = {
        "time (s)": lambda run: run.seconds,
        "peak memory (MB)": lambda run: run.memory / 1e6,
        "worst amount error (%)": lambda run: 100 * run.error,
    }
    for row, (label, quantity) in zip(grid, quantities.items(), strict=True):
        row[0].set(ylabel=label, yscale="log")
        row[0].yaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        row[0].yaxis.set_major_formatter("{x:g}")
        for axes, (name, group) in zip(row, groups.items(), strict=True):
            axes.grid(axis="y", color="0.9")
            if name not in SWEEPS:
                colours = [_COLOURS.get(run.method, _PEER_COLOUR) for run in group]
                axes.scatter(range(len(group)), list(map(quantity, group)), c=colours, zorder=2)
                axes.set_xticks(range(len(group)), [run.method for run in group])
                axes.tick_params(axis="x", labelrotation=90, labelsize="small")
                continue
            for method, colour in _COLOURS.items():
                if own := [run for run in group if run.method == method]:
                    values = [int(run.case.split(" = ")[1]) for run in own]
                    axes.plot(values, list(map(quantity, own)), "o-", color=colour, label=method)
            axes.set(xscale="log", xticks=list(SWEEPS[name]))
            axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    for axes, name in zip(grid[0], groups, strict=True):
        axes.set_title(name)
    if grid[0, -1].lines:
        grid[0, -1].legend()
    return figure
