"""From what is known of the runs to the terms of the linear model, and what those terms remove."""

import warnings

import numpy as np
import pandas as pd

from p2xn._errors import DataWarning
from p2xn._words import a_few
from p2xn.chemistry._significance import QC, Design, Floats, alike_in_gaps, projector

_FEWEST_QCS = 4
_SPANNED = 0.8  # of the samples must lie between the first QC run and the last
_RUNS_A_BEND, _HIGHEST_DEGREE = 3, 6  # QC runs for each degree of the drift's polynomial
_HEAVIEST = 25.0  # a QC run beside a sample, whose scatter is biological too
_DRIFT, _BATCH = "drift", "batch"


def design_from(samples: pd.DataFrame, groups: list[str], logs: pd.DataFrame) -> Design:
    """The model of the `samples` in these `groups`. QC runs join it if they have a part in it."""
    is_measured = logs.notna().any(axis=1) | (samples["role"] != "QC")
    numbers = samples["group"].map({name: number for number, name in enumerate(groups)})
    numbers = numbers.mask(samples["role"] == "QC", QC)[is_measured].dropna().astype(int)
    runs, is_qc = samples.loc[numbers.index], numbers == QC
    effects = pd.concat([_batches(runs, numbers), _drift(runs, is_qc)], axis=1)
    is_used = ~is_qc | (effects.shape[1] > 0)
    own = pd.Series([f" run {number}" for number in range(len(runs))], runs.index)
    subjects = runs["subject"].where((runs["subject"] != "") & ~is_qc, own)
    weights = pd.Series(1.0, runs.index)
    design = Design(numbers[is_used], subjects[is_used], effects[is_used], weights[is_used])
    if not is_qc[is_used].any():
        return design
    squares = (_held_out(logs, design) ** 2).groupby(is_qc).mean()
    ratio = (squares.loc[False] / squares.loc[True]).median()
    return design._replace(weights=weights.mask(is_qc, np.clip(np.nan_to_num(ratio), 1, _HEAVIEST)))


def described(design: Design) -> str:
    """What the model allows for, as a sentence."""
    kinds = {name.split()[0] for name in design.effects}
    is_repeated = pd.concat([design.groups, design.subjects], axis=1).duplicated().any()
    parts = ["the subjects, within which the groups are compared"] * design.is_paired
    parts += ["the batches"] * (_BATCH in kinds)
    parts += ["each peak's drift along the injections, which the QC runs span"] * (_DRIFT in kinds)
    sentence = f" It allows for {', and for '.join(parts)}." * bool(parts)
    return sentence + " Repeated runs of a subject are averaged." * bool(is_repeated)


def removed(logs: pd.DataFrame, design: Design) -> pd.DataFrame:
    """What the batches and the drift add to each log₂ area, about its mean over the samples."""
    found, effects = np.zeros((len(design.groups), logs.shape[1])), design.effects.to_numpy(float)
    values, columns = _weighted(logs, design)
    for rows, peaks in alike_in_gaps(values) if effects.shape[1] else ():
        first = columns.shape[1] - effects.shape[1]
        # The groups and the subjects have the first claim, so what they could explain stays.
        rest = np.eye(rows.sum()) - projector(columns[rows, :first])
        own = rest @ columns[rows, first:]
        sizes = np.linalg.pinv(own.T @ own + 1e-9 * np.eye(own.shape[1])) @ own.T
        found[:, peaks] = effects @ sizes @ rest @ values[np.ix_(rows, peaks)]
    frame = pd.DataFrame(found, design.groups.index, logs.columns)
    return (frame - frame[design.groups != QC].mean()).reindex(logs.index, fill_value=0.0)


def qc_spread(logs: pd.DataFrame, design: Design) -> pd.Series:
    """Each peak's relative standard deviation in the QC runs, in per cent, once it is corrected.

    Each run is judged by a correction that was fitted without it.
    """
    misses = _held_out(logs, design)[design.groups == QC]
    count = misses.count()
    # Held out, a run misses the others' mean by more than it does the true one.
    return 100 * np.log(2) * np.sqrt((misses**2).mean() * (count - 1) / count).where(count > 1)


def _held_out(logs: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Each run's residual from a fit of all the others."""
    values, columns = _weighted(logs, design)
    misses = np.full(values.shape, np.nan)
    for rows, peaks in alike_in_gaps(values):
        hat, own = projector(columns[rows]), values[np.ix_(rows, peaks)]
        left = 1 - hat.diagonal()[:, None]
        misses[np.ix_(rows, peaks)] = (own - hat @ own) / np.where(left > 1e-6, left, np.nan)
    frame = pd.DataFrame(misses, design.groups.index, logs.columns)
    return frame.div(np.sqrt(design.weights), axis=0)


def _weighted(logs: pd.DataFrame, design: Design) -> tuple[Floats, Floats]:
    """The values, and the model's columns with the `effects` last."""
    levels, others = design._replace(effects=design.effects[[]]).columns()
    columns = np.hstack([levels, others, design.effects.to_numpy(float)])
    roots = np.sqrt(design.weights.to_numpy(float))[:, None]
    return roots * logs.loc[design.groups.index].to_numpy(float), roots * columns


def _batches(runs: pd.DataFrame, groups: pd.Series) -> pd.DataFrame:
    """A column for each batch but the first; or none, if they would leave no groups to compare."""
    columns = pd.get_dummies(runs["batch"], prefix=_BATCH, prefix_sep=" ", dtype=float)
    is_sample = (groups != QC).to_numpy()
    if not 1 < runs["batch"][is_sample].nunique() < is_sample.sum():
        return columns[[]]
    levels = pd.get_dummies(groups, dtype=float).to_numpy()

    def n_contrasts(rows: np.ndarray) -> int:
        others = np.column_stack([columns.to_numpy(), is_sample])[rows]
        ranks = map(np.linalg.matrix_rank, (np.hstack([levels[rows], others]), others))
        return int(np.subtract(*ranks))

    n_wanted, n_left = groups[is_sample].nunique() - 1, n_contrasts(np.ones_like(is_sample))
    if n_contrasts(is_sample) < n_wanted:
        shared = runs["group"][is_sample].groupby(runs["batch"]).transform("nunique") > 1
        apart = sorted(set(runs["group"][is_sample]) - set(runs["group"][is_sample][shared]))
        outcome = "Only the other differences are tested."
        if n_left in (0, n_wanted):
            outcome = "Only the QC runs link them." if n_left else "Any finding may be the batch's."
        _warn(
            f"The batches coincide with the groups{f' {a_few(apart)}' * bool(apart)}, so the "
            f"samples cannot tell the two apart. {outcome} Run every group in every batch."
        )
    return columns.iloc[:, 1:] if n_left else columns[[]]


def _drift(runs: pd.DataFrame, is_qc: pd.Series) -> pd.DataFrame:
    """Polynomials in the injection order: one for each batch if QC runs span each, or else one."""
    if runs["order"].isna().any() or is_qc.sum() < _FEWEST_QCS:
        return runs[[]]
    by_batch = [own["order"] for _, own in runs.groupby("batch")]
    for stretches in (by_batch, [runs["order"]]):
        if all(_is_spanned(order, is_qc[order.index]) for order in stretches):
            parts = [_polynomials(order, int(is_qc[order.index].sum())) for order in stretches]
            columns = pd.concat(parts, axis=1).reindex(runs.index).fillna(0)
            return columns.set_axis([f"{_DRIFT} {n}" for n in range(columns.shape[1])], axis=1)
    _warn(
        "Drift is not corrected, since the QC runs do not span the sequence. Put one at each end."
    )
    return runs[[]]


def _is_spanned(order: pd.Series, is_qc: pd.Series) -> bool:
    is_inside = order[~is_qc].between(order[is_qc].min(), order[is_qc].max())
    return bool(is_qc.sum() >= _FEWEST_QCS and is_inside.mean() >= _SPANNED)


def _polynomials(order: pd.Series, n_qcs: int) -> pd.DataFrame:
    degree = min(1 + n_qcs // _RUNS_A_BEND, _HIGHEST_DEGREE)
    places = 2 * (order - order.min()) / (np.ptp(order) or 1) - 1
    return pd.DataFrame(np.polynomial.legendre.legvander(places, degree)[:, 1:], order.index)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=5)
