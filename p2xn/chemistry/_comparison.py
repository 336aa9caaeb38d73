"""Which compounds differ between groups of samples."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from p2xn._errors import DataWarning, InputError
from p2xn._words import a_few, simplified
from p2xn.chemistry._calibration import find_standard
from p2xn.chemistry._normalising import Normalisation, divisors
from p2xn.chemistry._sheet import design_of
from p2xn.chemistry._significance import FEWEST_REPLICATES, SIGNIFICANT, significance
from p2xn.chemistry._table import PeakTable, is_background

_DETECTION = 3.0  # standard deviations of the noise in an area
_REFERENCE = re.compile(
    r"(control|ctrl|ctl|ref(erence)?|wt|wildtype|untreated|healthy|vehicle|mock)s?"
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The groups of a study, compared peak by peak.

    Attributes
    ----------
    table : DataFrame
        A row for each peak, the clearest difference first: what comparison.csv holds.
    values : DataFrame
        The normalised areas, samples × peaks. NaN is a value that was not measured.
    detected : DataFrame
        Whether each of them stands above the noise.
    limits : Series
        Each peak's limit of detection, in the units of `values`.
    samples : DataFrame
        Each sample's `group` ("" if it is in none) and `role`: sample, blank, standard or QC.
    groups : tuple of str
        With the reference first: one called control or the like, or else the first sample's.
        Those that are not `compared` come last.
    compared : tuple of str
        Those that the fold changes are between: all that have three runs, if two have.
    description : str
        How the areas were normalised and tested, in words.
    """

    table: pd.DataFrame
    values: pd.DataFrame
    detected: pd.DataFrame
    limits: pd.Series
    samples: pd.DataFrame
    groups: tuple[str, ...]
    compared: tuple[str, ...]
    description: str

    @property
    def finding(self) -> str:
        """How many peaks differ, in a sentence."""
        q, groups = self.table["q_value"], f"{a_few(self.compared[:-1])} and {self.compared[-1]}"
        if q.isna().all():
            return f"The groups {groups} could not be tested."
        count = f"{(q < SIGNIFICANT).sum():,} of {q.count():,}"
        return f"Between {groups}, {count} tested peaks differ at q < {SIGNIFICANT}."

    @property
    def logs(self) -> pd.DataFrame:
        """The values as they are tested: log₂ above the limit of detection, and linear below."""
        return _logs(self.values, self.limits)

    def principal_components(self) -> tuple[pd.DataFrame, list[float]]:
        """Every sample's first two scores, and the shares of variance that they explain.

        The axes are those of the groups' autoscaled `logs`. Blanks and QC runs are projected.
        """
        logs, is_grouped = self.logs, self.samples["group"] != ""
        logs = logs.loc[:, (logs[is_grouped].std() > 0) & self.detected[is_grouped].any()]
        scaled = ((logs - logs[is_grouped].mean()) / logs[is_grouped].std()).fillna(0)
        padded = np.pad(scaled.to_numpy(float), ((0, 0), (0, 2)))  # so that there are two axes
        _, sizes, axes = np.linalg.svd(padded[is_grouped], full_matrices=False)
        scores = pd.DataFrame(padded @ axes[:2].T, logs.index, ["PC1", "PC2"])
        scores.loc[self.values.isna().all(axis=1)] = np.nan
        return scores, list(sizes[:2] ** 2 / (np.sum(sizes**2) or 1))


def compare_groups(
    table: PeakTable,
    sheet: pd.DataFrame,
    *,
    internal_standard: str | None = None,
    normalisation: Normalisation = "auto",
) -> Comparison:
    """Test every peak for a difference between the sheet's groups.

    Two groups get Welch's t-test and more Welch's ANOVA, on a logarithm that turns linear below
    the limit of detection. So an undetected peak counts with the small area that was measured,
    and nothing is imputed. A peak that some runs lack is also tested in those that have it, and the
    two p-values are combined. A group of fewer than three is not tested, with a `DataWarning`.
    Nor is a peak with the flag `background`.

    Parameters
    ----------
    table : PeakTable
    sheet : DataFrame
        From `read_samples`, or a frame with a column `group`, indexed by sample. Blanks, standards
        and QC runs are in no group.
    internal_standard : str, optional
        A peak, as for `calibrate`.
    normalisation : "auto", "internal-standard", "pqn" or "none"
        By default the internal standard if there is one, and otherwise the probabilistic quotient
        if there are ten common peaks or more.

    Returns
    -------
    Comparison
    """
    if table.peaks.empty:
        raise InputError("The table has no peaks, so there is nothing to compare.")
    samples = design_of(table, sheet)
    groups = [name for name in dict.fromkeys(samples["group"]) if name]
    if len(groups) < 2:
        raise InputError(
            f"A comparison needs two groups, and the sheet has {a_few(groups) or 'none'} besides "
            "blanks, standards and QC runs. Fill in its column 'group'."
        )
    groups.sort(key=lambda name: not _REFERENCE.fullmatch(simplified(name)))

    areas, detected = table.areas.clip(lower=0), table.wide("detected").eq(True)
    areas = areas.where(detected | ~table.wide("flags").map(lambda f: "not_measured" in str(f)))
    standard = find_standard(table, internal_standard) if internal_standard else None
    is_analyte = ~is_background(table.compounds) | (areas.columns == standard)
    scale = divisors(
        areas.where(detected & (areas > 0)).loc[:, is_analyte], samples, standard, normalisation
    )
    if lacking := list(samples.index[scale.values.isna() & (samples["group"] != "")]):
        _warn(f"{a_few(lacking)} cannot be normalised, and are left out of the comparison.")
    values = areas.div(scale.values, axis=0)
    # An area's error grows with the area; what does not is the noise that its ratio is taken to.
    noise = (areas / table.wide("signal_to_noise")).where(detected, table.wide("area_error"))
    noise = noise.where(noise > 0).div(scale.values, axis=0)[samples["group"] != ""]
    limits = (_DETECTION * noise.median()).fillna(values.max() * 1e-6)

    members = {
        name: samples.index[(samples["group"] == name) & scale.values.notna()] for name in groups
    }
    tested = [name for name in groups if len(members[name]) >= FEWEST_REPLICATES]
    compared = tested if len(tested) > 1 else groups
    if few := [name for name in groups if name not in tested]:
        outcome = "only the others are tested" if len(tested) > 1 else "there are no p-values"
        _warn(f"A test needs three replicates. There are fewer in {a_few(few)}, so {outcome}.")
    logs = _logs(values, limits)
    summary = pd.concat(
        [
            table.compounds.filter(regex="^(name|target|confidence|base_mz|rt[12]_s|.*_apex)$"),
            _means(values, detected & values.notna(), limits, members, compared),
            significance(
                logs.loc[:, is_analyte],
                detected.loc[:, is_analyte],
                [members[name] for name in compared],
            ),
        ],
        axis=1,
    )
    if len(tested) < 2:
        summary[["p_value", "q_value"]] = np.nan
    controls = values[samples["role"] == "QC"]
    summary["qc_rsd_percent"] = (100 * controls.std() / controls.mean()).where(
        detected[samples["role"] == "QC"].any()
    )
    summary["normalisation"] = scale.method
    summary = summary.sort_values(["p_value", "fisher_ratio"], ascending=[True, False])

    test = "Welch's t-test" if len(tested) == 2 else "Welch's ANOVA"
    how = f"The p-values are from {test} on log areas, and q is Benjamini and Hochberg's."
    how = how if len(tested) > 1 else "There are too few replicates for p-values."
    about, how = samples[["group", "role"]], f"{scale.description} {how}"
    groups.sort(key=lambda name: name not in compared)
    return Comparison(summary, values, detected, limits, about, (*groups,), (*compared,), how)


def _logs(values: pd.DataFrame, limits: pd.Series) -> pd.DataFrame:
    with np.errstate(divide="ignore"):
        return np.log2((values + np.sqrt(values**2 + limits**2)) / 2)


def _means(
    values: pd.DataFrame,
    detected: pd.DataFrame,
    limits: pd.Series,
    members: dict[str, pd.Index],
    compared: list[str],
) -> pd.DataFrame:
    """With two groups the fold change is over the reference; with more, highest over lowest."""
    means = pd.DataFrame({name: values.loc[rows].mean() for name, rows in members.items()})
    counts = pd.DataFrame({name: detected.loc[rows].sum() for name, rows in members.items()})
    # A mean below the limit of detection could be anything down to zero.
    floored = means[compared].clip(lower=limits, axis=0)
    if len(compared) == 2:
        change = floored.iloc[:, 1] / floored.iloc[:, 0]
    else:
        change = floored.max(axis=1) / floored.min(axis=1)
    changes = {
        "fold_change": change,
        "log2_fold_change": np.log2(change),
        "fold_change_is_bound": (floored > means[compared]).any(axis=1),
        "highest_in": means[compared].fillna(-1).idxmax(axis=1),
    }
    parts = [means.add_prefix("mean_"), counts.add_prefix("detected_in_"), pd.DataFrame(changes)]
    return pd.concat(parts, axis=1)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
