"""``p2xn demo``: a simulated study, analysed as a real one would be."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from p2xn._errors import InputError
from p2xn.cli import _console as console
from p2xn.cli import _options as o
from p2xn.cli._apply import apply
from p2xn.cli._fit import fit
from p2xn.cli._folder import REPORT, check_out
from p2xn.cli._run import run

Out = Annotated[Path | None, o.option(o.OUTPUT, "DIR", "The folder; by default a new p2xn-demo.")]


def demo(device: o.Device = None, out: Out = None, overwrite: o.Overwrite = False) -> None:
    """Simulate a study as ANDI-MS files, analyse it, and say where the reports are."""
    out = out or o.unused_folder("p2xn-demo", overwrite)
    data, later, whole = out / "simulated", out / "applied", out / "study"
    for folder in (out, later, whole):
        check_out(folder, overwrite)
    if data.exists() and not overwrite:
        raise InputError(f"{data} exists. Choose another folder with --out, or add --overwrite.")
    o.check_device(device)

    from p2xn.cli import _demo_study as study

    with console.working("Simulating a study"):
        truth = study.write(data)
    options: dict[str, Any] = {
        "period": study.PERIOD,
        "samples": data / "samples.csv",
        "library": [data / "library.msp"],
        "alkanes": data / "alkanes.csv",
        "internal_standard": study.INTERNAL_STANDARD,
    }
    _echo(["run", data / "runs"], options | {"out": whole})
    run([str(data / "runs")], device=device, out=whole, overwrite=True, **options)
    options |= {"rt1": study.RT1, "rt2": study.RT2, "out": out}
    _echo(["fit", data / "runs"], options)
    fit([str(data / "runs")], device=device, overwrite=True, **options)
    _echo(["apply", out, data / "new"], {"out": later})
    apply(out, [str(data / "new")], device=device, out=later, overwrite=True)

    for title, lines in {
        "Treated over control": study.changes(whole),
        "The unknowns": study.concentrations(truth, [out, later]),
    }.items():
        console.say(f"\n{title}, against the simulation's truth:")
        for line in lines:
            console.say(f"  {line}")
    console.say(f"\nOpen the report of the whole study: {(whole / REPORT).absolute()}")
    console.say(f"And that of the one window: {(out / REPORT).absolute()}")


def _echo(words: list[str | Path], options: dict[str, Any]) -> None:
    """Show the command that would do the next step."""
    for name, value in options.items():
        joined = ":".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
        words += [f"--{name.replace('_', '-')}", joined]
    console.say(f"\n$ p2xn {shlex.join(map(str, words))}")
