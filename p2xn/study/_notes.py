"""What a reader of a study's table should be told."""

from collections.abc import Sequence

from p2xn.chemistry import PeakTable
from p2xn.study._found import Found
from p2xn.study._regions import Region
from p2xn.study._shifts import Shifts, is_lost
from p2xn.study._survey import Survey
from p2xn.study._table import Peak
from p2xn.study._tasks import Failure


def failure(region: Region, outcome: Failure) -> str:
    """Which region failed, and why."""
    (start, stop), (low, high) = region.rt1, region.rt2
    where = f"{region.target}, " * bool(region.target)
    where += f"rt1 {start:.0f}:{stop:.0f} s, rt2 {low:.2f}:{high:.2f} s"
    return f"Region {region.name} ({where}) failed, and its peaks are missing: {outcome.reason}"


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
    """The targets that gave no peak, and what the reader warned of."""
    accounted_for = {"", *(target for peak in peaks for target in peak.targets)}
    empty = [region.target for region, _ in results if region.target not in accounted_for]
    warned = dict.fromkeys(str(note) for _, found in results for note in found.notes)
    return [*(f"No compound was found in the window of {name}." for name in empty), *warned]


def gaps(table: PeakTable) -> list[str]:
    """The runs that end before some peaks, or start after them."""
    lacking = table.peaks.loc[table.peaks["flags"].str.contains("not_measured"), "sample"]
    return [
        f"The run {name} has no scans where {count} of the peaks lie: see their flags."
        for name, count in lacking.value_counts(sort=False).items()
    ]
