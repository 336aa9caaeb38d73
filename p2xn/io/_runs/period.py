"""The modulation period, from the autocorrelation of the total ion current."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2xn._errors import DataWarning, InputError
from p2xn.io._runs.clock import Clock
from p2xn.io._runs.folding import Fold, Folding, as_fitted
from p2xn.io._runs.run import Run

_SHORTEST = 6  # scans a modulation
_LONGEST = 60.0  # seconds: evenly spaced peaks further apart are homologues, not modulations
_FEWEST_MODULATIONS = 4
_SMOOTHINGS = (1, 3, 9, 27)  # σ in scans; one of them is near the width of the peaks
_SAMPLES_A_SMOOTHING = 300  # needed to smooth further, or noise looks periodic by chance
# Modulated runs correlate by 0.7 to 0.95 one period on, one-dimensional runs by under 0.3.
_STRONG_ECHO, _CLEAR_ECHO, _FAINT_ECHO = 0.8, 0.4, 0.1
_TWIN_ECHO = 0.55  # two like peaks, as any run may have, reach 0.5
_FLEETING = 10  # modulations: what comes back for longer is bleed, not a peak
_LASTING = 60  # modulations: in a shorter run, a band of compounds would pass for bleed
_BLEED_OVER_CHANCE = 1.5  # standard deviations, which three echoes in four must pass
_UNCLIPPED = 0.7  # of the scans
_FAINTEST_BLEED = 0.01  # a correlation: without noise, chance is zero
_MOST_ECHOES = 64  # enough to fix the period to a hundredth of a scan
# Peaks come a little earlier in each modulation as the oven warms, so they tell the period less
# well than bleed does: it may be this much shorter, or longer, than they show.
_TOLERANCE_WITH_BLEED, _TOLERANCE_WITH_PEAKS, _SLANT = 0.005, 0.025, 0.05
_SAG = 0.5  # periods by which bleed or a streak may move over a whole run
_ROUND = ((0.5, 0.015), (0.1, _SLANT))  # seconds that modulators are set to, and how near
_FASTEST_UNMODULATED = 40.0  # scans a second: a faster run without a period is in doubt
_TRIED_RUNS = 5

# What checking a given period may read: a few milliseconds' worth.
_CHECK_SCANS, _CHECK_POINTS, _PROBE_SCANS = 1 << 16, 1 << 21, 128
_CHECK_RUNS = 3


class _Estimate(NamedTuple):
    scans: float
    tolerance: float  # relative
    slant: float  # the share by which the period may be longer: from slanted peaks, or a sag
    is_from_bleed: bool = False

    def allows(self, scans: float) -> bool:
        return -self.tolerance <= scans / self.scans - 1 <= max(self.tolerance, self.slant)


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
    estimate = _of_run(run := _even(run))
    return estimate and estimate.scans * run._clock(with_gaps=True).interval


def likely_folding(run: Run) -> Folding | None:
    """What the modulator was probably set to: 5 s for an estimate of 4.999 s."""
    if (estimate := _of_run(run := _even(run))) is None:
        return None
    interval = run._clock(with_gaps=True).interval
    period = estimate.scans * interval
    shortest = 1 - (estimate.slant if estimate.is_from_bleed else _TOLERANCE_WITH_BLEED)
    for step, near in _ROUND:
        rounded = round(math.ceil(period * shortest / step) * step, 6)
        if rounded / period - 1 <= min(near, estimate.slant):
            return Folding(rounded)
    if estimate.is_from_bleed and abs(estimate.scans - round(estimate.scans)) < 0.05:
        return Folding(scans_per_modulation=round(estimate.scans))  # the time axis is a little off
    return Folding(float(f"{period:.5g}"))


def find_folding(runs: Sequence[Run]) -> Folding:
    """The folding that runs share: an empty one if they are one-dimensional. In doubt, it asks."""
    tried = [_even(run) for run in runs[:: math.ceil(len(runs) / _TRIED_RUNS)]]
    found = [(run, estimate) for run in tried if (estimate := _of_run(run))]
    ask = "Give it with --period, or --period 0 if the runs are one-dimensional."
    if not found:
        for run in tried:
            if len(run) > _FASTEST_UNMODULATED * np.ptp(run.times) + 1:
                raise InputError(
                    f"{run.path} is scanned as fast as GC×GC runs are, but no modulation period "
                    f"shows in it. {ask}"
                )
        return Folding()
    best = min(found, key=lambda pair: pair[1].slant)[0]
    folding = likely_folding(best)
    assert folding
    period = Fold(best, folding).period
    agree = all(e.allows(period / run._clock(with_gaps=True).interval) for run, e in found)
    if agree and 2 * len(found) >= len(tried):
        return folding
    periods = ((run, estimate_period(run)) for run in tried)
    shown = ", ".join(f"{run.name} {f'{p:.4g} s' if p else 'none'}" for run, p in periods)
    raise InputError(f"The runs do not agree on a modulation period: {shown}. {ask}")


def _even(run: Run) -> Run:
    return run._even if run.times[-1] > run.times[0] else run


def _of_run(run: Run) -> _Estimate | None:
    if len(run) < _SHORTEST * _FEWEST_MODULATIONS or run.times[-1] <= run.times[0]:
        return None
    if "estimate" not in run._facts:
        clock = run._clock(with_gaps=True)
        run._facts["estimate"] = _estimate(_on_ticks(run.tic, 0, clock), clock.interval, len(run))
    return run._facts["estimate"]


def check_period(runs: Sequence[Run], folding: Folding) -> None:
    """Warn if the data repeat at another period. Runs share one, so a few of them tell."""
    for run in runs[:_CHECK_RUNS]:
        fold = Fold(run := as_fitted(run, folding), folding)
        interval, key = fold.clock.interval, ("period", folding.period is None)
        if key not in run._facts:
            run._facts[key] = _estimate(_on_ticks(*_cheap_tic(run), fold.clock), interval, len(run))
        if (estimate := run._facts[key]) is None:
            continue
        given = fold.period / interval
        if not estimate.allows(given):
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


def _estimate(tic: np.ndarray, interval: float, n_scans: int) -> _Estimate | None:
    """From all or a part of a run of `n_scans`."""
    longest = int(min(len(tic) / _FEWEST_MODULATIONS, _LONGEST / interval))
    if longest <= _SHORTEST:
        return None
    # The root keeps a few tall peaks from drowning the rest; the slope takes out the baseline.
    slope = np.diff(np.sqrt(np.nan_to_num(tic, posinf=0.0).clip(min=0)))
    size = 1 << math.ceil(math.log2(1.5 * len(slope)))
    spectrum = np.fft.rfft(slope - slope.mean(), size)
    frequency = 2 * np.pi * np.fft.rfftfreq(size)

    best = None
    for sigma in _SMOOTHINGS:
        smoothed = spectrum * np.exp(-0.5 * (sigma * frequency) ** 2)
        correlation = _autocorrelation(smoothed, len(slope))
        lag = _first_echo(correlation[: longest + 1])
        if lag and (best is None or correlation[lag] > best[0]):
            best = (correlation[lag], lag, correlation, smoothed)
        if (best and best[0] > _STRONG_ECHO) or len(tic) < _SAMPLES_A_SMOOTHING * sigma:
            break
    if best is None:
        return None

    height, lag, correlation, smoothed = best
    from_peaks = _Estimate(_vertex(correlation, lag), max(_TOLERANCE_WITH_PEAKS, 2 / lag), _SLANT)
    slope = np.fft.irfft(smoothed)[: len(slope)]
    # Strong bleed shows as it is; faint bleed, once the peaks are cut down to its size.
    for ceiling in np.quantile(np.abs(slope), (1, _UNCLIPPED)):
        if from_bleed := _from_bleed(slope.clip(-ceiling, ceiling), from_peaks, size, n_scans):
            return from_bleed
    echoes_again = correlation[2 * lag - 2 : 2 * lag + 3].max() > _FAINT_ECHO
    return from_peaks if echoes_again or height > _TWIN_ECHO else None


def _autocorrelation(spectrum: np.ndarray, length: int) -> np.ndarray:
    """Up to half the length of a signal, from its zero-padded Fourier transform."""
    products = np.fft.irfft(np.abs(spectrum) ** 2)[: length // 2]
    return products / (products[0] or 1.0)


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


def _from_bleed(slope: np.ndarray, rough: _Estimate, size: int, n_scans: int) -> _Estimate | None:
    """The period near `rough` at whose high multiples the run still repeats, if there is one."""
    reach = rough.scans * rough.tolerance
    last = min(int(len(slope) / 2 / (rough.scans + reach)) - 1, _MOST_ECHOES)
    if last < 2 * _FLEETING or n_scans < _LASTING * rough.scans:
        return None
    correlation = _autocorrelation(np.fft.rfft(slope - slope.mean(), size), len(slope))

    trials = rough.scans + np.arange(-reach, reach, 0.5 / last)  # the last echo moves half a scan
    lags = np.outer(trials, np.arange(_FLEETING, last + 1))
    echoes = np.interp(lags, np.arange(len(correlation)), correlation)
    best = np.argmax(echoes.mean(axis=1))
    far = correlation[int(lags.min()) : int(lags.max())]
    chance = 1.48 * np.median(np.abs(far))  # a standard deviation that ignores the echoes
    if np.quantile(echoes[best], 0.25) > max(_BLEED_OVER_CHANCE * chance, _FAINTEST_BLEED):
        sag = _SAG * rough.scans / n_scans
        return _Estimate(float(trials[best]), max(_TOLERANCE_WITH_BLEED, sag), sag, True)
    return None


def _vertex(values: np.ndarray, top: int) -> float:
    """The position of a maximum, between samples, from the parabola through three of them."""
    before, middle, after = values[top - 1 : top + 2]
    curvature = before - 2 * middle + after
    return float(top + (0.5 * (before - after) / curvature if curvature < 0 else 0.0))
