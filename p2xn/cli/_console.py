"""Talking to the user: results on standard output; progress and complaints on standard error."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from p2xn._errors import ConvergenceWarning, DataWarning, DeviceWarning

# Names may hold anything, so no text is read as markup.
_PLAIN: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False}
output, _messages = Console(**_PLAIN), Console(stderr=True, **_PLAIN)

# The running command's warnings so far, for its report.
warned: list[str] = []
# A study can give hundreds of warnings. The report lists them all.
_MOST_PRINTED = 12


def say(text: str) -> None:
    """Print a line of the result."""
    output.print(text, soft_wrap=True)


def warn(text: str) -> None:
    """Print a warning, once, and keep it for the report."""
    if text in warned:
        return
    warned.append(text)
    if len(warned) <= _MOST_PRINTED + 1:
        shown = text if len(warned) <= _MOST_PRINTED else "There are more; see the report."
        _messages.print(Text.assemble(("Warning: ", "bold yellow"), shown), soft_wrap=True)


def error(text: str) -> None:
    """Print why a command failed."""
    _messages.print(Text.assemble(("Error: ", "bold red"), text), soft_wrap=True)


@contextmanager
def collecting_warnings() -> Iterator[None]:
    """Send the package's own warnings to `warn`, and leave others to Python."""
    warned.clear()
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if issubclass(category, DataWarning | ConvergenceWarning | DeviceWarning):
                warn(str(message))
            else:
                usual(message, category, *rest, **more)

        warnings.showwarning = show
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        yield


@contextmanager
def working(what: str) -> Iterator[Callable[..., None]]:
    """Show that a step is under way: live on a terminal, and as one line in a log.

    Yields ``update(detail="", completed=None, total=None)``.
    """
    if not _messages.is_terminal:
        _messages.print(f"{what} ...", soft_wrap=True)
    text = TextColumn("{task.description}", markup=False)
    columns = SpinnerColumn("line"), text, BarColumn(), TimeElapsedColumn()
    hidden = not _messages.is_terminal
    with Progress(*columns, console=_messages, transient=True, disable=hidden) as progress:
        task = progress.add_task(what, total=None)

        def update(
            detail: str = "", completed: int | None = None, total: int | None = None
        ) -> None:
            progress.update(task, description=f"{what} {detail}", completed=completed, total=total)

        yield update
