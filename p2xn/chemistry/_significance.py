"""Testing many peaks for a difference between groups, with one linear model for each.

    log area = group + subject + batch + drift along the injections + error

The groups may scatter unequally, so their sum of squares is set against what each group's own
residuals lead one to expect of it (Brown and Forsythe, 1974). For two plain groups that is Welch's
t-test, and for pairs the paired one. That expectation is then shrunk towards those of the other
peaks, as in limma (Smyth, 2004; Phipson et al., 2016).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]

SIGNIFICANT = 0.05  # the false discovery rate at which a peak is said to differ
FEWEST_REPLICATES = 3
QC = -1  # in place of a group's number

# What a neighbour leaves of an absent peak is under this share of its group's median, and this many
# median deviations below it, so that a peak which merely varies much keeps its low values.
_TRACE, _FAR = 0.05, 10
_FEWEST_PEAKS = 5  # to share their variances
_ROUNDING = 1e-9


class Design(NamedTuple):
    """The runs in the model.

    Attributes
    ----------
    groups : Series
        Each run's group by number, or `QC`.
    subjects : Series
        A label, which is the run's own if it shares its subject with no other.
    effects : DataFrame
        The columns for the batches and the drift.
    weights : Series
    """

    groups: pd.Series
    subjects: pd.Series
    effects: pd.DataFrame
    weights: pd.Series

    @property
    def is_paired(self) -> bool:
        """Whether enough subjects are in more than one group."""
        return bool((self.groups.groupby(self.subjects).nunique() > 1).sum() >= FEWEST_REPLICATES)

    def columns(self) -> tuple[Floats, Floats]:
        """Those for the groups, and all others, for one row of each subject in each group."""
        is_qc = (self.groups == QC).to_numpy()
        levels = pd.get_dummies(self.groups).drop(columns=[QC], errors="ignore").to_numpy(float)
        others = [~is_qc, is_qc, self.effects.to_numpy(float)]
        if self.is_paired:
            others.append(pd.get_dummies(self.subjects.mask(is_qc)).to_numpy(float))
        return levels, np.column_stack(others).astype(float)


def significance(logs: pd.DataFrame, detected: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Each peak's `fisher_ratio`, `p_value` and `q_value`, from its log₂ areas in each run."""
    from scipy import stats  # slow to import

    is_qc = design.groups == QC
    logs, detected = logs.loc[design.groups.index], detected.loc[design.groups.index]
    # The internal standard is constant, and a peak that is all but never detected is noise.
    tried = logs.loc[:, (detected[~is_qc].sum() >= 2) & (logs[~is_qc].std() > _ROUNDING)]
    detected = detected[tried.columns]
    shares = tried - tried.groupby(design.groups).transform("median")
    is_lost = shares < (-_FAR * shares.abs().median()).clip(upper=np.log2(_TRACE))
    has_it = detected & ~is_lost
    tried = tried.where(has_it.mul(is_qc, axis=0) | tried.notna().mul(~is_qc, axis=0))

    # One run without the peak is an outlier that would hide any change in the others. So such a
    # peak is tested again where it is present, and Simes's rule makes one p-value of the two.
    is_patchy = (tried.notna() & ~has_it).any()
    whole, present = _fitted(tried, design), _fitted(tried.loc[:, is_patchy].where(has_it), design)
    prior = _Prior.of(pd.concat([whole[~is_patchy], present]))
    p = prior.p_values(whole).clip(lower=_chance_of_gaps(tried, has_it, is_lost, design.groups))
    both = pd.concat([p, prior.p_values(present)], axis=1)
    p = np.minimum(both.count(axis=1) * both.min(axis=1), both.max(axis=1)).dropna()
    q = pd.Series(stats.false_discovery_control(p) if len(p) else p, p.index)
    found = {"fisher_ratio": whole["fisher_ratio"], "p_value": p, "q_value": q}
    return pd.DataFrame(found, logs.columns, dtype=float)


def alike_in_gaps(values: Floats) -> Iterator[tuple[NDArray[np.bool_], Any]]:
    """The rows that have a value, and the columns that have just those."""
    alike: dict[bytes, list[int]] = {}
    for column, gaps in enumerate(np.isnan(values).T):
        alike.setdefault(gaps.tobytes(), []).append(column)
    for columns in alike.values():
        yield ~np.isnan(values[:, columns[0]]), columns


def projector(columns: Floats) -> Floats:
    """Onto the span of some columns, which need not be independent."""
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    left = left[:, sizes > _ROUNDING * sizes.max(initial=0)]
    return left @ left.T


def _fitted(logs: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Each peak's mean `square` between the groups, the `variance` to set it against, and more."""
    # Repeated injections of one subject are no replicates.
    cells, firsts = pd.MultiIndex.from_arrays([design.groups, design.subjects]).factorize()
    values, effects = (each.groupby(cells).mean() for each in (logs, design.effects))
    groups, subjects = (pd.Series(firsts.get_level_values(level)) for level in (0, 1))
    weights = design.weights.groupby(cells).mean()
    levels, others = Design(groups, subjects, effects, weights).columns()
    numbers, roots = groups.to_numpy(), np.sqrt(weights.to_numpy(float))[:, None]
    fewest = max(min(FEWEST_REPLICATES, *levels.sum(axis=0)), 1)

    names = ["fisher_ratio", "square", "variance", "between", "within", "freedom"]
    found, array = np.full((logs.shape[1], len(names)), np.nan), roots * values.to_numpy(float)
    for rows, peaks in alike_in_gaps(array):
        rows &= (numbers == QC) | (levels @ (rows @ levels) >= fewest)
        reduced = projector((roots * others)[rows])
        full = projector((roots * np.hstack([levels, others]))[rows])
        if np.trace(full - reduced) > 0.5 and len(full) - np.trace(full) > 0.5:
            found[peaks] = _squares(array[np.ix_(rows, peaks)], numbers[rows], reduced, full)
    return pd.DataFrame(found, logs.columns, names)


def _squares(values: Floats, groups: NDArray[np.intp], reduced: Floats, full: Floats) -> Floats:
    """The columns of `_fitted`, from the model's projectors without the groups and with them."""
    between, members = full - reduced, (groups == np.unique(groups)[:, None]).astype(float)
    freedoms, shares = members @ (1 - full.diagonal()), members @ between.diagonal()
    n_between, n_within = shares.sum(), freedoms.sum()
    square = np.square(between @ values).sum(axis=0) / n_between
    sums = members @ np.square(values - full @ values)
    pooled, is_known = sums.sum(axis=0) / n_within, (freedoms > _ROUNDING)[:, None]
    freedoms = freedoms.clip(_ROUNDING)[:, None]
    variances = np.where(is_known, sums / freedoms, pooled) + _ROUNDING**2
    expected = shares @ variances

    contrasts = np.linalg.eigh(between).eigenvectors[:, -round(n_between) :]
    blocks = np.einsum("gi,ia,ib->gab", members, contrasts, contrasts)

    def degrees(of_groups: Floats) -> Floats:
        """Between the groups, those of the χ² with the same far tail; within, Satterthwaite's."""
        sizes = np.linalg.eigvalsh(np.tensordot(of_groups.T, blocks, 1)).T
        total = sizes.sum(axis=0)
        of_square = total * np.sum(sizes**2, axis=0) / np.sum(sizes**3, axis=0)
        return np.clip([of_square, total**2 / (shares**2 @ (of_groups**2 / freedoms))], 1, most)

    # A group that scatters most in the usual peak may seem calm in one, and flatter its freedom.
    medians = (1 - 2 / (9 * freedoms.clip(0.5))) ** 3  # of a χ² over its degrees of freedom
    most = np.array([[n_between], [n_within]])
    usual = degrees(np.median(variances / expected, axis=1, keepdims=True) / medians)
    usual = usual if values.shape[1] >= _FEWEST_PEAKS else most
    own = np.minimum(degrees(variances), usual)
    columns = square / (pooled + _ROUNDING**2), square, expected / n_between, *own, usual[1]
    return np.transpose(np.broadcast_arrays(*columns))


class _Prior(NamedTuple):
    """The peaks' variances follow a scaled inverse χ² with this `variance` and `freedom`."""

    variance: float
    freedom: float
    n_peaks: int

    @classmethod
    def of(cls, fits: pd.DataFrame) -> "_Prior":
        """By the moments of their logarithms. Few peaks tell those badly, and so share less."""
        from scipy import optimize, special

        fits = fits[fits["variance"] > _ROUNDING**1.5]
        if len(fits) < _FEWEST_PEAKS:
            return cls(1.0, 0.0, 0)
        half = fits["freedom"].to_numpy() / 2
        logs = np.log(fits["variance"].to_numpy()) - special.digamma(half) + np.log(half)
        spread = logs.var(ddof=1) * (1 + 2 / len(logs) ** 0.5) - special.polygamma(1, half).mean()
        spread = np.clip(spread, 0.01, 1e3)
        prior = optimize.brentq(lambda x: special.polygamma(1, x) - spread, 1e-3, 1e3)
        return cls(np.exp(logs.mean() + special.digamma(prior)) / prior, 2 * prior, len(fits))

    def p_values(self, fits: pd.DataFrame) -> pd.Series:
        from scipy import stats

        variances, own = fits["variance"], fits["within"]
        shared = 0 * own
        if self.freedom:  # a peak that scatters more than any other should is an outlier
            tail = stats.f.sf(variances / self.variance, own, self.freedom)
            rank = (variances.rank(ascending=False) - 0.5) / max(self.n_peaks, len(fits))
            shared = self.freedom * np.minimum(tail / rank, 1)
        posterior = (own * variances + shared * self.variance) / (own + shared)
        p = stats.f.sf(fits["square"] / posterior, fits["between"], own + shared)
        return pd.Series(p, fits.index, float)


def _chance_of_gaps(
    logs: pd.DataFrame, has_it: pd.DataFrame, is_lost: pd.DataFrame, groups: pd.Series
) -> pd.Series:
    """That some group lacks each peak as often as one does, if runs lose peaks at random."""
    is_sample = groups != QC
    lacks = (logs.notna() & ~has_it)[is_sample].groupby(groups[is_sample]).sum()
    rate = is_lost[is_sample].sum().sum() / max((has_it | is_lost)[is_sample].sum().sum(), 1)
    return (len(lacks) * rate ** lacks.max().astype(float)).where(lacks.any(), 0).clip(upper=1)
