"""The section on the runs' quality."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from p2xn.chemistry import PeakTable, is_background
from p2xn.report._packing import numbers

_CHARTS = {
    "total_area": ("Total signal of the compounds", "Area (counts)"),
    "rt1_shift_s": ("Drift of the retention times", "Median shift (seconds)"),
    "factor": ("Factor that the areas are divided by", "Factor"),
}
_GOOD_RSD = 30  # per cent: the usual limit in untargeted GC-MS


def quality_data(runs: pd.DataFrame) -> dict[str, Any]:
    """What `drawQuality` needs, from what runs.csv holds."""
    is_ordered = bool(runs["order"].notna().any())
    shown = [name for name in _CHARTS if name in runs and runs[name].nunique() > 1]
    return {
        "order": numbers(runs["order"] if is_ordered else np.arange(len(runs)) + 1),
        "isOrdered": is_ordered,
        "roles": list(runs.get("role", ["sample"] * len(runs))),
        "columns": [[*_CHARTS[name], numbers(runs[name])] for name in shown],
    }


def quality_sentences(table: PeakTable, runs: pd.DataFrame) -> Iterator[str]:
    """On the QC runs and the blanks, if a sheet says which runs those are."""
    if "role" not in runs:
        return
    is_analyte, roles = ~is_background(table.compounds), runs["role"]
    areas = table.areas.where(table.wide("detected").eq(True)).loc[:, is_analyte]
    of_qcs = (
        areas[roles == "QC"].div(runs.get("factor", 1), axis=0).dropna(how="all").dropna(axis=1)
    )
    if len(of_qcs) > 1 and len(of_qcs.T):
        spreads = 100 * of_qcs.std() / of_qcs.mean()
        yield (
            f"Of the {len(spreads):,} compounds in all {len(of_qcs)} QC runs, the median one "
            f"varies by {spreads.median():.1f}% there, and {(spreads > _GOOD_RSD).sum():,} vary by "
            f"more than {_GOOD_RSD}%, before any correction of drift."
        )
    else:
        yield "There are too few QC runs to show how well the measurements repeat."
    if (roles == "blank").any():
        n_found = areas[roles == "blank"].notna().any().sum()
        yield f"The blanks hold {n_found:,} of the {is_analyte.sum():,} compounds."
    else:
        yield "There is no blank, so contaminants cannot be told from compounds."
