"""The commands, and how a failure of any of them reaches the user."""

import atexit
import gc
import os
import re
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from p2xn._version import __version__
from p2xn.cli import _console
from p2xn.cli._apply import apply
from p2xn.cli._demo import demo
from p2xn.cli._devices import devices
from p2xn.cli._fit import fit
from p2xn.cli._inspect import inspect
from p2xn.cli._run import run
from p2xn.cli._show import show

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(demo)
app.command()(inspect)
app.command()(run)
app.command()(fit)
app.command()(show)
app.command()(apply)
app.command()(devices)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"p2xn {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Resolve, name and quantify co-eluting compounds in GC×GC-MS runs, with PARAFAC2×N.

    Start with `p2xn demo`. Times are seconds, or minutes with `min`.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit. Set P2XN_DEBUG=1 to see a failure's traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy console cannot show every name, nor "×"
            stream.reconfigure(errors="replace")
    atexit.register(gc.freeze)  # or Python ends with half a second's search for garbage
    try:
        with _console.collecting_warnings():
            app(arguments, prog_name="p2xn")
    except Exception as error:
        if os.environ.get("P2XN_DEBUG"):
            raise
        _console.error(_explanation(error))
        sys.exit(1)


def _explanation(error: Exception) -> str:
    # PyTorch reports a failed allocation as a RuntimeError.
    no_room = isinstance(error, RuntimeError) and re.search("memory|ALLOC_FAILED", str(error))
    if no_room or isinstance(error, MemoryError):
        return "There is not enough memory. Choose a smaller window or mass range, or fewer runs."
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}. Check the path, your permissions and the free space."
    if isinstance(error, ValueError | OSError):
        return str(error)
    return (
        f"p2xn failed unexpectedly ({type(error).__name__}: {error}). Run it again with "
        "P2XN_DEBUG=1 to see where."
    )
