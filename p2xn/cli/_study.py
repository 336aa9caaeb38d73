"""What `run` and `apply` share for whole studies: progress, and an honest last word."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from p2xn._errors import InputError
from p2xn.chemistry import Fits, PeakTable, is_background
from p2xn.cli import _console as console
from p2xn.cli._references import Analysis, References
from p2xn.cli._results import publish
from p2xn.study import FAILED

_STAGES = {"runs": "Searching the runs", "regions": "Fitting the regions"}


def publish_study(
    table: PeakTable,
    totals: Mapping[str, int],
    references: References,
    settings: Mapping[str, Any],
    save: Callable[[Path, Analysis], None],
) -> None:
    """`publish`, with any failed regions first in the report and last in the messages."""
    counts = ", ".join(f"{stage}: {total:,}" for stage, total in totals.items())

    def summary(corrected: PeakTable) -> str:
        n_background = int(is_background(corrected.compounds).sum())
        apart = f" and {n_background:,} of background" * bool(n_background)
        return f"Peaks: {len(corrected.spectra) - n_background:,}{apart}, {counts}."

    n_failed = sum(note.startswith(FAILED) for note in table.notes)
    alert = bool(n_failed) * (
        f"The study is incomplete: {n_failed:,} of its {totals['regions']:,} regions could not be "
        "fitted, so their peaks are missing. The warnings say why."
    )
    out, fits = settings["out"], Fits.of(settings["out"], table)
    publish(table, out, references, settings, fits, summary=summary, alert=alert, save=save)
    if alert and settings["strict"]:
        raise InputError(alert)
    if alert:
        console.say(alert)


@contextmanager
def same_study(out: Path, is_correcting: bool) -> Iterator[None]:
    """Give the right remedy when corrections come with other runs or options than their results."""
    try:
        yield
    except InputError as error:
        if not (is_correcting and str(error).startswith(f"{out} holds")):
            raise
        cause = str(error).rpartition(". Choose")[0]
        raise InputError(f"{cause}. Add --corrections to the command that made them.") from None


@contextmanager
def showing_progress(totals: dict[str, int]) -> Iterator[Callable[[str, int, int], None]]:
    """Yield the study's callback, which shows a bar for each stage and notes its size."""
    with _hinting_at_resuming(), ExitStack() as bar:
        update = bar.enter_context(console.working("Opening the runs"))

        def progress(stage: str, done: int, total: int) -> None:
            nonlocal update
            if stage not in totals:
                totals[stage] = total
                bar.close()
                if done:
                    console.say(f"Resuming: {done:,} of {total:,} {stage} were already done.")
                update = bar.enter_context(console.working(_STAGES[stage]))
            update(f"{done:,}/{total:,}", done, total)

        yield progress


@contextmanager
def _hinting_at_resuming() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        console.error("Stopped. What was finished is kept: give the same command again to resume.")
        raise
