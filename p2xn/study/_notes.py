"""What a reader of a study's table should be told."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from p2xn._errors import DataWarning, InputError
from p2xn.chemistry import PeakTable, is_background
from p2xn.study._found import Found
from p2xn.study._machinery.tasks import Failure
from p2xn.study._regions import Region
from p2xn.study._survey.shifts import Shifts, is_lost
from p2xn.study._survey.survey import Survey
from p2xn.study._table import Peak

FAILED = "Region "  # starts the note of a region that failed, and no other
_MOST_NAMED = 5


def told(table: PeakTable, notes: Sequence[str]) -> PeakTable:
    """The table with its notes, each of which is also a warning."""
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    return replace(table, notes=tuple(notes))


def failures(outcomes: Sequence[tuple[Region, Found | Failure]]) -> list[str]:
    """Which regions failed, and why. If all did, that is an error."""
    notes = []
    for region, outcome in outcomes:
        if isinstance(outcome, Failure):
            where = f"{region.target}, " * bool(region.target)
            where += f"rt1 {max(region.core[0], 0):.0f}:{region.core[1]:.0f} s"
            note = f"{region.name} ({where}) failed, and its peaks are missing: {outcome.reason}"
            notes.append(FAILED + note)
    if len(notes) == len(outcomes):
        raise InputError(f"No region could be fitted. {notes[0]}")
    return notes


def news(table: PeakTable) -> list[str]:
    """The compounds that later runs hold and their study does not. Background is no news."""
    compounds = table.compounds[~is_background(table.compounds)]
    if compounds.empty:
        return []
    largest, holders = compounds.nlargest(_MOST_NAMED, "max_area"), table.areas.idxmax()
    named = ", ".join(
        f"{peak.Index} (m/z {peak.base_mz} at {peak.rt1_s:.0f} s, in {holders[peak.Index]})"
        for peak in largest.itertuples()
    )
    count, more = len(compounds), " and smaller ones" * (len(compounds) > _MOST_NAMED)
    return [
        f"The runs hold {count} compound{'s' * (count > 1)} that the study lacks: {named}{more}. "
        "To list them with the others, run the study again with these runs."
    ]


def doubts(surveys: Sequence[Survey], shifts: Shifts, names: Sequence[str]) -> list[str]:
    """The runs that could not be aligned."""
    lost = [
        name for name, doubtful in zip(names, is_lost(surveys, shifts), strict=True) if doubtful
    ]
    note = (
        f"Too few compounds of {', '.join(lost)} were recognised in the other runs to place "
        "windows reliably. Check that all runs come from one method, with this period."
    )
    return [note] if lost else []


def remarks(results: Sequence[tuple[Region, Found]], peaks: Sequence[Peak]) -> list[str]:
    """The targets that gave no peak."""
    accounted_for = {"", *(target for peak in peaks for target in peak.targets)}
    empty = dict.fromkeys(r.target for r, _ in results if r.target not in accounted_for)
    return [f"No compound was found in the window of {name}." for name in empty]


def gaps(table: PeakTable) -> list[str]:
    """The runs that end before some peaks, or start after them."""
    lacking = table.peaks.loc[table.peaks["flags"].str.contains("not_measured"), "sample"]
    return [
        f"The run {name} has no scans where {count} of the peaks lie: see their flags."
        for name, count in lacking.value_counts(sort=False).items()
    ]
