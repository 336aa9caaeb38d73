import numpy as np
import pandas as pd

from p2xn.chemistry import regrouped, renamed, telling_samples
from p2xn.io import Correction
from tests.chemistry.tables import table_of


def test_a_merge_keeps_the_doubts_of_its_smaller_part():
    table = table_of([[900, 100], [900, 100]])
    table = table.assign(flags=["split", "split", "split;saturated", "split"])
    merged = regrouped(table, [Correction("P2", "merge", "P1")]).peaks
    assert merged["flags"].tolist() == ["saturated", ""]
    assert merged["area"].tolist() == [1000, 1000]


def test_a_name_that_another_peak_has_is_flagged():
    table = table_of([[9, 9, 9]], names=["Urea", "", ""])
    compounds = renamed(table, [Correction("P2", "rename", "urea")]).compounds
    assert compounds["flags"].tolist() == ["ambiguous", "ambiguous", ""]


def test_the_evidence_shows_the_highest_and_the_lowest_group():
    table = table_of(np.c_[[10, 11, 12, 30, 31, 32, 900], [0, 0, 0, 0, 0, 0, 900]])
    shown = telling_samples(table, pd.Series([*"aaabbb", ""], table.samples), 2)
    assert shown["P1"] == ["s5", "s2"]
    assert shown["P2"][0] == "s7"
