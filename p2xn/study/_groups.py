"""One region in all runs, a group of runs at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from p2xn._engine.components import Components
from p2xn._engine.fit import quantify, search
from p2xn._engine.measure import Measures
from p2xn._engine.signal import Signal
from p2xn.study._drift import RegionDrift
from p2xn.study._found import Known


def fit_groups(
    groups: Sequence[Sequence[int]],
    open_group: Callable[[Sequence[int]], tuple[RegionDrift, Signal]],
    known: Known,
) -> tuple[Components, Iterator[tuple[RegionDrift, Measures]]]:
    """The components of all runs, the `known` ones first, and their measures in each group.

    Components are handed from group to group, and each adds those that it alone holds. Then every
    group is measured. So the time grows with the runs, and the memory does not.
    """
    opened = lru_cache(maxsize=1)(lambda number: open_group(groups[number]))
    components = known.sources
    for number in range(0 if known.is_complete else len(groups)):
        components = search(opened(number)[1], components, len(known.spectra))
    signals = map(opened, reversed(range(len(groups))))
    return components, ((drift, quantify(signal, components)) for drift, signal in signals)
