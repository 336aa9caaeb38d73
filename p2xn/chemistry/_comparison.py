"""Which compounds differ between groups of samples."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from p2xn._errors import DataWarning, InputError
from p2xn._words import a_few, simplified
from p2xn.chemistry._calibration import find_standard
from p2xn.chemistry._design import described, design_from, qc_spread, removed
from p2xn.chemistry._normalising import Normalisation, divisors
from p2xn.chemistry._quality import at_blank_level, mention_outliers
from p2xn.chemistry._sheet import design_of
from p2xn.chemistry._significance import FEWEST_REPLICATES, QC, SIGNIFICANT, Design, significance
from p2xn.chemistry._table import PeakTable, is_background, measured_areas

_DETECTION = 3.0  # standard deviations of the noise in an area
_REFERENCE = re.compile(
    r"(control|ctrl|ctl|ref(erence)?|wt|wildtype|untreated|healthy|vehicle|mock|placebo|sham)s?"
    r"|before|pre(treatment|dose)?|baseline|(t|time|day|d|week|hour|h)0+"
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The groups of a study, compared peak by peak.

    Attributes
    ----------
    table : DataFrame
        A row for each peak, the clearest difference first: what comparison.csv holds.
    values : DataFrame
        The normalised areas, samples × peaks, without any batch effect or drift. NaN is a value
        that was not measured.
    detected : DataFrame
        Whether each of them stands above the noise.
    limits : Series
        Each peak's limit of detection, in the units of `values`.
    samples : DataFrame
        Each sample's `group` ("" if it is in none); its `role`: sample, blank, standard or QC; its
        `subject`, `batch` and `order`; and the `factor` that its areas are divided by.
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
        n_blank = self.table["at_blank_level"].sum()
        blank = f" Peaks at the blanks' level are not tested: {n_blank:,}." * bool(n_blank)
        return f"Between {groups}, {count} tested peaks differ at q < {SIGNIFICANT}.{blank}"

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

    One linear model holds the groups, and the subjects, batches and drift if the sheet gives them.
    The groups may scatter unequally, and the peaks share what they know of their variances. The
    test is on a logarithm that turns linear below the limit of detection, so an undetected peak
    counts with the small area that was measured, and nothing is imputed. A peak that some runs lack
    is also tested in those that have it, and the two p-values are combined.

    A group of fewer than three is not tested, with a `DataWarning`. Nor is a peak with the flag
    `background`, or one at the blanks' level.

    Parameters
    ----------
    table : PeakTable
    sheet : DataFrame
        From `read_samples`, or a frame with a column `group`, indexed by sample. Blanks, standards
        and QC runs are in no group.
    internal_standard : str, optional
        A peak, as for `calibrate`.
    normalisation : "auto", "internal-standard", "pqn" or "none"
        By default the internal standard if there is one. Otherwise the sheet's masses and dilutions
        alone, or without those the probabilistic quotient, if there are ten common peaks and at
        most a third of them differ.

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

    areas, detected = measured_areas(table).clip(lower=0), table.wide("detected").eq(True)
    standard = find_standard(table, internal_standard) if internal_standard else None
    is_blank = at_blank_level(areas, detected, samples) & (areas.columns != standard)
    is_analyte = (~is_background(table.compounds) & ~is_blank) | (areas.columns == standard)
    clear = areas.where(detected & (areas > 0)).loc[:, is_analyte]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they come again below
        tested = _replicated(samples, groups)
        design = design_from(samples, tested, np.log2(clear)) if len(tested) > 1 else None
    scale = divisors(clear, samples, design, standard, normalisation)
    if lacking := list(samples.index[scale.values.isna() & (samples["group"] != "")]):
        _warn(f"{a_few(lacking)} cannot be normalised, and are left out of the comparison.")
    values, limits = areas.div(scale.values, axis=0), _limits(table, areas, scale.values, samples)
    logs, usable = _logs(values, limits), samples[scale.values.notna()]
    is_common = is_analyte & (detected[samples["group"] != ""].mean() > 0.5)
    mention_outliers(logs.loc[:, is_common], scale.values, usable)

    tested = _replicated(usable, groups)
    compared = tested if len(tested) > 1 else groups
    if few := [name for name in groups if name not in tested]:
        outcome = "only the others are tested" if len(tested) > 1 else "there are no p-values"
        _warn(f"A test needs three replicates. There are fewer in {a_few(few)}, so {outcome}.")
    design = design_from(samples, compared, logs.where(detected).loc[:, is_analyte])
    tests = significance(logs.loc[:, is_analyte], detected.loc[:, is_analyte], design)
    if len(tested) < 2:
        tests[["p_value", "q_value"]] = np.nan
    spreads = _qc_spreads(values, logs.where(detected), samples, design)
    values = values / 2 ** removed(logs.where(detected), design)

    members = {name: usable.index[usable["group"] == name] for name in groups}
    means = _means(values, detected & values.notna(), limits, members, compared)
    parts = table.compounds.filter(regex="^(name|target|confidence|base_mz|rt[12]_s|.*_apex)$")
    summary = pd.concat([parts, means, tests, spreads.iloc[:, :1]], axis=1).assign(
        normalisation=scale.method,
        raw_fold_change=_raw_changes(
            areas, limits * scale.values.median(), means, members, compared
        ),
        at_blank_level=is_blank,
        **spreads.iloc[:, 1:],
    )
    summary = summary.sort_values(["p_value", "fisher_ratio"], ascending=[True, False])

    how = f"{scale.description} {_tests_described(design if len(tested) > 1 else None, spreads)}"
    about = samples[["group", "role", "subject", "batch", "order"]].assign(factor=scale.values)
    groups.sort(key=lambda name: name not in compared)
    return Comparison(summary, values, detected, limits, about, (*groups,), (*compared,), how)


def _replicated(samples: pd.DataFrame, groups: list[str]) -> list[str]:
    """The groups with enough independent runs."""
    is_repeat = (samples["subject"] != "") & samples.duplicated(["group", "subject"])
    counts = samples["group"][~is_repeat].value_counts()
    return [name for name in groups if counts.get(name, 0) >= FEWEST_REPLICATES]


def _limits(
    table: PeakTable, areas: pd.DataFrame, factors: pd.Series, samples: pd.DataFrame
) -> pd.Series:
    """From the noise that an area's signal-to-noise ratio is taken to, since its error grows."""
    noise = areas / table.wide("signal_to_noise")
    noise = noise.where(table.wide("detected").eq(True), table.wide("area_error"))
    noise = noise.where(noise > 0).div(factors, axis=0)[samples["group"] != ""]
    return (_DETECTION * noise.median()).fillna(areas.div(factors, axis=0).max() * 1e-6)


def _qc_spreads(
    values: pd.DataFrame, logs: pd.DataFrame, samples: pd.DataFrame, design: Design
) -> pd.DataFrame:
    """In per cent, before and after any correction. `logs` are NaN where not detected."""
    is_qc = samples["role"] == "QC"
    before = (100 * values[is_qc].std() / values[is_qc].mean()).where(logs[is_qc].notna().any())
    after = qc_spread(logs, design) if (design.groups == QC).any() else np.nan
    return pd.DataFrame({"qc_rsd_percent": before, "corrected_qc_rsd_percent": after})


def _tests_described(design: Design | None, spreads: pd.DataFrame) -> str:
    if design is None:
        return "There are too few replicates for p-values."
    text = (
        "The p-values are from a linear model of the log areas, with variances shared between the "
        f"peaks, and q is Benjamini and Hochberg's.{described(design)}"
    )
    before, after = spreads.dropna().median()
    held_out = (
        f" The median peak varies by {before:.1f}% in the QC runs before that correction, and by "
        f"{after:.1f}% after it, where each run is corrected without its own values."
    )
    return text + held_out * bool(after >= 0)


def _raw_changes(
    areas: pd.DataFrame,
    limits: pd.Series,
    means: pd.DataFrame,
    members: dict[str, pd.Index],
    compared: list[str],
) -> pd.Series:
    """The ratio of the areas as measured, between the same two groups as the fold change."""
    raw = pd.concat([areas.loc[members[name]].mean() for name in compared], axis=1)
    raw, own = raw.clip(lower=limits, axis=0).to_numpy(), means[[f"mean_{n}" for n in compared]]
    peaks, high, low = np.arange(len(raw)), 1, 0
    if len(compared) > 2:
        high, low = own.fillna(-1).to_numpy().argmax(1), own.fillna(np.inf).to_numpy().argmin(1)
    return pd.Series(raw[peaks, high] / raw[peaks, low], areas.columns)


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
