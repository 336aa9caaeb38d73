"""The modulation period, from the autocorrelation of the total ion current."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2xn._errors import DataWarning
from p2xn.io._clock import Clock
from p2xn.io._folding import Fold, Folding
from p2xn.io._run import Run

_SHORTEST = 6  # scans a modulation
_LONGEST = 60.0  # seconds: evenly spaced peaks further apart are homologues, not modulations
_FEWEST_MODULATIONS = 4
_SMOOTHINGS = (1, 3, 9, 27)  # σ in scans; one of them is near the width of the peaks
_SAMPLES_A_SMOOTHING = 100  # with fewer, smoothed noise looks periodic by chance
# Modulated runs correlate by 0.7 to 0.95 one period on, one-dimensional runs by under 0.3.
_STRONG_ECHO, _CLEAR_ECHO, _FAINT_ECHO = 0.8, 0.4, 0.1
_TWIN_ECHO = 0.55  # two like peaks, as any run may have, reach 0.5
# Only bleed, not a peak, comes back for this many modulations.
_LASTING = 16
_MOST_ECHOES = 64  # enough to fix the period to a hundredth of a scan
# Peaks come a little earlier in each modulation as the oven warms, so they tell the period less
# well than bleed does.
_TOLERANCE_WITH_BLEED, _TOLERANCE_WITH_PEAKS = 0.005, 0.025

# What checking a given period may read: a few milliseconds' worth.
_CHECK_SCANS, _CHECK_POINTS, _PROBE_SCANS = 1 << 16, 1 << 21, 128
_CHECK_RUNS = 3


class _Estimate(NamedTuple):
    scans: float
    tolerance: float  # relative


def estimate_period(run: Run) -> float | None:
    """Estimate the modulation period from a run's total ion current.

    Parameters
    ----------
    run
        The run. It needs no spectra.

    Returns
    -------
    float or None
        Seconds by the run's own time axis, or None if nothing repeats clearly, as in a
        one-dimensional run.
    """
    if len(run) < _SHORTEST * _FEWEST_MODULATIONS or run.times[-1] <= run.times[0]:
        return None
    clock = run._clock(with_gaps=True)
    estimate = _estimate(_on_ticks(run.tic, 0, clock), clock.interval)
    return estimate and estimate.scans * clock.interval


def check_period(runs: Sequence[Run], folding: Folding) -> None:
    """Warn if the data repeat at another period. Runs share one, so a few of them tell."""
    for run in runs[:_CHECK_RUNS]:
        fold = Fold(run, folding)
        interval, key = fold.clock.interval, ("period", folding.period is None)
        if key not in run._facts:
            run._facts[key] = _estimate(_on_ticks(*_cheap_tic(run), fold.clock), interval)
        if (estimate := run._facts[key]) is None:
            continue
        given = fold.period / interval
        if abs(given / estimate.scans - 1) > estimate.tolerance:
            warnings.warn(
                f"The period given, {fold.period:.4g} s ({given:.1f} scans), disagrees with "
                f"{run.path.name}, which repeats every {estimate.scans * interval:.4g} s "
                f"({estimate.scans:.1f} scans). Check the period; if the file's time axis is off, "
                "give the scans per modulation instead.",
                DataWarning,
                stacklevel=3,
            )
        return


def _cheap_tic(run: Run) -> tuple[np.ndarray, int]:
    """The TIC of a stretch in the middle of a run, and its first scan."""
    scans = _middle(np.arange(len(run)), _CHECK_SCANS)
    n_points = run._source.counts[scans].sum(dtype=np.int64)
    if n_points > _CHECK_POINTS and (stated := run._source.stated_tic()) is not None:
        # The stated TIC is free, and good enough if it rises and falls with the true one.
        by_size = scans[np.argsort(stated[scans])]
        probes = np.sort(by_size[np.linspace(0, len(scans) - 1, _PROBE_SCANS).astype(int)])
        with np.errstate(all="ignore"):
            if np.corrcoef(stated[probes], run._totals(probes))[0, 1] > 0.9:
                return stated[scans], scans[0]
    scans = _middle(scans, math.ceil(len(scans) * _CHECK_POINTS / max(n_points, 1)))
    return run._totals(scans), scans[0]


def _middle(scans: np.ndarray, count: int) -> np.ndarray:
    return scans[max(0, (len(scans) - count) // 2) :][:count]


def _on_ticks(tic: np.ndarray, first_scan: int, clock: Clock) -> np.ndarray:
    """Bridge the gaps in a TIC, so that its values are evenly spaced in time."""
    if not clock.n_scans <= clock.last < 4 * clock.n_scans:
        return tic
    ticks = clock.ticks[first_scan : first_scan + len(tic)]
    return np.interp(np.arange(ticks[0], ticks[-1] + 1), ticks, tic)


def _estimate(tic: np.ndarray, interval: float) -> _Estimate | None:
    longest = int(min(len(tic) / _FEWEST_MODULATIONS, _LONGEST / interval))
    if longest <= _SHORTEST:
        return None
    # The root keeps a few tall peaks from drowning the rest; the slope takes out the baseline.
    slope = np.diff(np.sqrt(np.nan_to_num(tic, posinf=0.0).clip(min=0)))
    size = 1 << math.ceil(math.log2(1.5 * len(slope)))
    power = np.abs(np.fft.rfft(slope - slope.mean(), size)) ** 2
    frequency = 2 * np.pi * np.fft.rfftfreq(size)

    best = None
    for sigma in _SMOOTHINGS:
        if sigma > 1 and (
            len(tic) < _SAMPLES_A_SMOOTHING * sigma or (best and best[0] > _STRONG_ECHO)
        ):
            break
        correlation = np.fft.irfft(power * np.exp(-((sigma * frequency) ** 2)))[: len(tic) // 2]
        if not correlation[0] > 0:
            return None
        correlation /= correlation[0]
        lag = _first_echo(correlation[: longest + 1])
        if lag and (best is None or correlation[lag] > best[0]):
            best = (correlation[lag], lag, correlation)
    return best and _refined(*best[1:])


def _first_echo(correlation: np.ndarray) -> int | None:
    """The shortest lag at which the run clearly repeats."""
    past_centre = int(np.argmax(correlation < 0))
    inner = correlation[1:-1]
    tops = np.flatnonzero((inner >= correlation[:-2]) & (inner > correlation[2:])) + 1
    tops = tops[tops > past_centre]
    if past_centre == 0 or len(tops) == 0 or correlation[tops].max() < _CLEAR_ECHO:
        return None
    # A multiple of the period may top it, where the period falls between two scans.
    lag = int(tops[np.argmax(correlation[tops] >= 0.85 * correlation[tops].max())])
    return lag if lag >= _SHORTEST else None


def _refined(lag: int, correlation: np.ndarray) -> _Estimate | None:
    """Find the period near `lag` whose multiples, taken together, hit the echoes best."""
    lags = np.arange(len(correlation))
    tolerance = max(_TOLERANCE_WITH_PEAKS, 2 / lag)
    period = _vertex(correlation, lag)
    multiples = np.arange(1, min(lags[-1] / lag / (1 + tolerance), _MOST_ECHOES))
    # Near enough to each other for the last echo to move by half a scan.
    trials = period + np.arange(-tolerance * lag, tolerance * lag, 0.5 / len(multiples))
    echoes = np.interp(np.outer(trials, multiples), lags, correlation)
    best = np.argmax(echoes.sum(axis=1))
    if (
        len(multiples) > _LASTING
        and np.median(echoes[best, _LASTING // 2 : 2 * _LASTING]) > _FAINT_ECHO
    ):
        return _Estimate(float(trials[best]), _TOLERANCE_WITH_BLEED)
    second = correlation[2 * lag - 2 : 2 * lag + 3].max()
    if second < _FAINT_ECHO and correlation[lag] < _TWIN_ECHO:
        return None
    return _Estimate(period, tolerance)


def _vertex(values: np.ndarray, top: int) -> float:
    """The position of a maximum, between samples, from the parabola through three of them."""
    before, middle, after = values[top - 1 : top + 2]
    curvature = before - 2 * middle + after
    return float(top + (0.5 * (before - after) / curvature if curvature < 0 else 0.0))
