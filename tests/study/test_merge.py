import numpy as np
import pytest

from p2xn.study._merge import merge
from p2xn.study._plane import Scale
from p2xn.study._regions import Region
from p2xn.study._table import _ROW, Peak, tabulate

SCALE = Scale(4.0, np.array([4, 0.07]), np.array([8, 0.14]), np.array([20, 0.3]), (50, 52))
ONE, TWO = (Region(name, (0, 1), (0, 1), np.array([[100.0, 2.0]])) for name in ("R1", "R2"))


def peak(region, place, areas=(100, 100), spectrum=(1, 0, 0), edge=0.0, floors=(0, 0)):
    rows = np.zeros(2, _ROW)
    rows["area"] = rows["signal_to_noise"] = rows["detected"] = areas
    rows["apex"], rows["flags"], rows["region"] = place, "", region.name
    measures = np.array(place, float), edge, np.array(floors), True, np.array(spectrum, float)
    return Peak(region, (), *measures, rows, np.ones((1, 1)), {"rt2": [0], "rt1": [0]}, 0)


def merged(*peaks):
    return tabulate(merge(peaks, [ONE, TWO], SCALE), ["a", "b"], np.arange(50, 53), 4.0)


@pytest.mark.parametrize("places", [[(100, 2), (101, 2.02)], [(100, 3.99), (104, 0.01)]])
def test_of_two_views_the_whole_one_is_kept(places):
    table = merged(peak(ONE, places[0], (60, 60), edge=0.5), peak(TWO, places[1]))
    assert list(table.peaks["area"]) == [100, 100]


@pytest.mark.parametrize(
    "other",
    [peak(TWO, (100, 2), spectrum=(0, 1, 0)), peak(TWO, (112, 2)), peak(ONE, (101, 2))],
    ids=["another spectrum", "an isomer", "told apart by one region"],
)
def test_different_compounds_stay_two(other):
    assert len(merged(peak(ONE, (100, 2)), other).spectra) == 2


def test_a_compound_that_strayed_in_one_sample_is_one_peak():
    table = merged(peak(ONE, (100, 2), (100, 0)), peak(TWO, (100, 2.4), (0, 70)))
    columns = table.peaks[["area", "rt2_s", "flags", "region"]]
    assert columns.to_numpy().tolist() == [[100, 2, "", "R1"], [70, 2.4, "strayed", "R2"]]


def test_streaks_flanks_and_noise_are_dropped():
    place = (100, 2)
    junk = peak(ONE, place, floors=(0.8, 0)), peak(ONE, place, edge=1), peak(ONE, place, (5, 5))
    assert merged(*junk).peaks.empty
