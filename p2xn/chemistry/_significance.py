"""Testing many peaks for a difference between groups of samples."""

import warnings

import numpy as np
import pandas as pd

SIGNIFICANT = 0.05  # the false discovery rate at which a peak is said to differ
FEWEST_REPLICATES = 3

# What a neighbour leaves of an absent peak is under this share of its group's median, and this many
# median deviations below it, so that a peak which merely varies much keeps its low values.
_TRACE, _FAR = 0.05, 10


def significance(
    logs: pd.DataFrame, detected: pd.DataFrame, groups: list[pd.Index]
) -> pd.DataFrame:
    """Each peak's `fisher_ratio`, `p_value` and `q_value`, from its log₂ areas in each sample."""
    from scipy import stats  # slow to import

    everyone = [sample for rows in groups for sample in rows]
    logs, detected = logs.loc[everyone], detected.loc[everyone]
    # The internal standard is constant, and a peak that is all but never detected is noise.
    tried = logs.loc[:, (detected.sum() >= 2) & (logs.std() > 1e-9)]
    found = _tested(tried, groups)
    # One run without the peak is an outlier that would hide any change in the others. So such a
    # peak is tested again where it is present, and Simes's rule makes one p-value of the two.
    shares = pd.concat([tried.loc[rows] - tried.loc[rows].median() for rows in groups])
    has_it = detected[tried.columns] & (
        shares > (-_FAR * shares.abs().median()).clip(upper=np.log2(_TRACE))
    )
    patchy = tried.loc[:, (tried.notna() & ~has_it).any()]
    both = pd.concat([found["p_value"], _tested(patchy.where(has_it), groups)["p_value"]], axis=1)
    found["p_value"] = np.minimum(both.count(axis=1) * both.min(axis=1), both.max(axis=1))
    p = found["p_value"].dropna()
    found["q_value"] = pd.Series(stats.false_discovery_control(p) if len(p) else p, p.index)
    return found.reindex(logs.columns)


def _tested(logs: pd.DataFrame, groups: list[pd.Index]) -> pd.DataFrame:
    """One test of each peak, between the groups that have three values of it."""
    from scipy import stats

    found = pd.DataFrame(np.nan, logs.columns, ["fisher_ratio", "p_value"])
    fewest = max(min(FEWEST_REPLICATES, *map(len, groups)), 1)
    values, places = logs.to_numpy(float), [logs.index.get_indexer(rows) for rows in groups]
    # Peaks that lack the same samples are tested together.
    alike: dict[bytes, list[int]] = {}
    for peak, gaps in enumerate(np.isnan(values).T):
        alike.setdefault(gaps.tobytes(), []).append(peak)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for peaks in alike.values():
            parts = [values[np.ix_(rows, peaks)] for rows in places]
            parts = [part[~np.isnan(part[:, 0])] for part in parts]
            parts = [part for part in parts if len(part) >= fewest]
            if len(parts) < 2 or sum(map(len, parts)) == len(parts):
                continue
            # Of two groups, Welch's ANOVA is his t-test; but it needs a spread in every group.
            ratio, pooled = stats.f_oneway(*parts)
            if len(parts) == 2:
                p = stats.ttest_ind(*parts, equal_var=False).pvalue
            else:
                has_spread = np.all([np.ptp(part, axis=0) > 0 for part in parts], axis=0)
                p = np.where(has_spread, stats.f_oneway(*parts, equal_var=False).pvalue, pooled)
            found.iloc[peaks] = np.transpose([ratio, p])
    return found
