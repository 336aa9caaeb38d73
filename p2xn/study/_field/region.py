"""One region in all runs, a group of runs at a time."""

from collections.abc import Callable, Iterator, Sequence

from p2xn.study._field.fit import Fit, Fitted
from p2xn.study._field.placing import Placing
from p2xn.study._field.sources import Peaks, Sources

# Searches of the residual: in the first group, and in those that inherit its sources.
_FIRST_SEARCHES, _LATER_SEARCHES = 6, 2


def fit_groups(
    groups: Sequence[Sequence[int]], open_group: Callable[[Sequence[int]], Placing], known: Sources
) -> Iterator[tuple[Placing, Fitted]]:
    """Yield each group's final fit. All have the same sources, the `known` ones first.

    Sources are handed from group to group, and each adds those that it alone holds. The earlier
    groups are then measured once more, with the final spectra. So the time grows with the runs, and
    the memory does not.
    """
    sources, earlier = known, []
    for number, runs in enumerate(groups):
        placing = open_group(runs)
        n_searches = _LATER_SEARCHES if number else _FIRST_SEARCHES
        start = Peaks.absent(sources, len(runs))
        fitted = Fit(placing, len(known.places)).run(start, n_searches)
        sources = fitted.peaks.sources
        if number == len(groups) - 1:
            yield placing, fitted
        else:
            earlier.append(fitted.peaks.rows)
        del placing, fitted
    for runs, rows in zip(groups, earlier, strict=False):
        start, placing = Peaks.absent(sources, len(runs)), open_group(runs)
        start.rows[: len(rows)] = rows
        yield placing, Fit(placing, len(sources.places)).run(start, 0)
        del placing
