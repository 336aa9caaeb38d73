"""Which ions an analyser watched when, if it switched between groups of selected ions."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from p2xn._errors import DataWarning
from p2xn.io._runs.window import Placement

_GROUP_SCANS, _STEADILY = 20, 0.8  # a group of selected ions lasts so long, and is so often filled
_MOST_SELECTED = 100  # ions in a group. More may vanish at once when a solvent ends
_ON_PEAK = 3.0  # times their lowest nearby
_SWITCHED = 0.3  # of the ions on either side of a switch come or go with it


def watched_ions(scans: np.ndarray) -> np.ndarray | None:
    """Which of (scans, J) were watched, if the analyser switched between groups of ions.

    At a switch, many ions that were steadily there vanish in the same scan, or the reverse. Between
    two switches, an ion that is never seen was not watched.
    """
    is_filled = scans != 0
    if is_filled.sum(axis=1).min(initial=_MOST_SELECTED + 1) > _MOST_SELECTED:
        return None
    padded = np.pad(is_filled, ((_GROUP_SCANS + 1, _GROUP_SCANS), (0, 0)))
    sums = padded.cumsum(axis=0, dtype=np.int32)
    counts = sums[_GROUP_SCANS:] - sums[:-_GROUP_SCANS]
    before, after = counts[1 : len(scans)], counts[_GROUP_SCANS + 1 : -1]
    goes = is_filled[:-1] & (before >= _STEADILY * _GROUP_SCANS) & (after == 0)
    comes = is_filled[1:] & (after >= _STEADILY * _GROUP_SCANS) & (before == 0)
    n_switched = (goes | comes).sum(axis=1)
    is_switch = n_switched > np.maximum(_SWITCHED * (before + after > 0).sum(axis=1), 1)
    # The ends of the scans are no switch, and nor is a stretch in which nothing was recorded.
    is_switch &= before.any(axis=1) & after.any(axis=1)
    is_switch &= np.maximum(*np.count_nonzero([before, after], axis=2)) <= _MOST_SELECTED
    is_switch[:_GROUP_SCANS] = is_switch[-_GROUP_SCANS:] = False
    if not is_switch.any():
        return None
    groups = np.split(is_filled, np.flatnonzero(is_switch) + 1)
    is_watched = np.repeat([group.any(axis=0) for group in groups], list(map(len, groups)), axis=0)
    # Selected ions are read in most scans, unlike those of a sparse run whose peak ends abruptly.
    return is_watched if is_filled.sum() > is_watched.sum() / 2 else None


def warn_of_switches(placements: Sequence[Placement], masses: np.ndarray) -> None:
    """Of the first that cuts a peak in a one-dimensional window, whose fit takes it as it is."""
    for placement in placements:
        run, scans = placement.run, placement.scans()[0]
        scans = scans[scans >= 0]
        if not len(scans) or np.median(run._source.counts) > _MOST_SELECTED:
            continue
        first = max(scans[0] - 2 * _GROUP_SCANS, 0)  # the scans on either side help to show it
        around = run.scans(slice(first, scans[-1] + 2 * _GROUP_SCANS), masses)
        cuts = [first + cut for cut in _cuts(around) if scans[0] < first + cut <= scans[-1]]
        if cuts:
            warnings.warn(
                f"{run.name} changes its selected ions at {run.times[cuts[0]]:.1f} s, so the peak "
                "there reads low in a window. Use `p2xn run` or run_study, which allow for that.",
                DataWarning,
                stacklevel=3,
            )
            return


def _cuts(scans: np.ndarray) -> Iterator[int]:
    """The first scan after each switch at which the ions that come or go are on a peak."""
    if (is_watched := watched_ions(scans)) is None:
        return
    for last in np.flatnonzero(np.diff(is_watched, axis=0).any(axis=1)).tolist():
        totals = scans[:, is_watched[last] != is_watched[last + 1]].sum(axis=1)
        sides = totals[last::-1], totals[last + 1 :]
        if any(side[0] > _ON_PEAK * side[: 2 * _GROUP_SCANS].min() > 0 for side in sides):
            yield last + 1
