"""What all runs of a study have in common."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2xn._engine.plane import Floats, Integers
from p2xn.io import Binning, Folding, mass_axis
from p2xn.study._survey.detector import ROUNDING
from p2xn.study._survey.raster import is_folded
from p2xn.study._survey.response import response_of
from p2xn.study._survey.shifts import Shifts, typical_widths
from p2xn.study._survey.survey import Survey

_PROBES = 20  # places at which the size of the shifts is taken
_LONGEST_SKEW = 1.2  # scans from the lowest mass to the highest
_FEWEST = 3
_LINEAR = np.zeros(3)


class Scale(NamedTuple):
    """Pairs are seconds along (rt1, rt2). Intensities are the files' own."""

    is_folded: bool
    is_counted: bool  # whether the runs are folded by count, and so never resampled
    period: float
    interval: float  # between the scans of the slowest run; areas are sums over such scans
    widths: Floats  # a typical peak's σ
    scatter: Floats  # the σ by which a compound strays between runs, once they are shifted
    drift: Floats  # the most by which the runs are shifted
    masses: Integers  # the numbers of the channels: see `mz`
    gain: float  # the variance of a scan's value, for a unit of signal
    dropped: Floats  # the lowest value that is recorded, and the highest that is not
    hidden: float  # the background that lies below that
    spikes: Floats  # for each mass, the size of a value that stands alone
    flicker: float  # the relative noise of an ion in one scan
    ceiling: float  # the highest value that counts
    clips: bool  # whether values are cut off there
    delays: Floats  # the scans by which each mass is read late
    mz_step: float | None = None
    mz_edge: float | None = None
    peak_gain: float = 0.0  # the gain that the ions' ratios in clear peaks show, if they do
    response: Floats = _LINEAR  # the detector's curve up to the ceiling: see `response_of`

    @property
    def binning(self) -> Binning:
        return Binning(self.mz_step, self.mz_edge)

    @property
    def has_threshold(self) -> bool:
        """Whether weak signals are dropped. A threshold far below one count drops nothing."""
        return bool(self.dropped[1] > self.gain / 100)

    @property
    def mz(self) -> np.ndarray:
        """The m/z of each channel."""
        return self.binning.labels(self.masses)


def scale_of(
    surveys: Sequence[Survey],
    shifts: Shifts,
    folding: Folding,
    exclude_mz: Sequence[float],
    saturation: float | None,
) -> Scale:
    """Pool the surveys."""
    ranges = np.array([survey.mz_range for survey in surveys])
    masses = mass_axis([], (ranges.min(), ranges.max()), exclude_mz)
    landmarks = [np.zeros(2), *surveys[shifts.reference].places[:_PROBES]]
    moves = np.array([shifts.at(*place) for place in landmarks])
    filled = [survey for survey in surveys if survey.top > 0] or surveys
    flickers = np.concatenate([survey.scatters for survey in surveys])
    top = max(survey.top for survey in surveys)
    n_top = sum(survey.n_top for survey in surveys if survey.top >= top * (1 - ROUNDING))
    ceiling = min(top, saturation or np.inf)
    return Scale(
        is_folded=is_folded(folding),
        is_counted=folding.scans_per_modulation is not None,
        period=float(surveys[shifts.reference].steps[0]),
        interval=max(float(survey.steps[1]) for survey in surveys),
        widths=typical_widths(surveys),
        scatter=shifts.scatter,
        drift=np.ptp(moves, axis=1).max(axis=0),
        masses=masses,
        gain=float(np.median([survey.gain for survey in filled])),
        dropped=min((survey.dropped for survey in filled), key=lambda pair: pair[0]),
        hidden=float(np.median([survey.hidden for survey in filled])),
        spikes=np.median([np.pad(s.spikes, (0, masses[-1]))[masses] for s in filled], axis=0),
        flicker=float(np.median(flickers)) if len(flickers) >= _FEWEST else 0.0,
        ceiling=ceiling,
        clips=bool(n_top >= _FEWEST or top >= (saturation or np.inf)),
        delays=_delays(surveys, masses),
        response=response_of(np.vstack([survey.ratios for survey in surveys]), ceiling),
        peak_gain=float(np.median([survey.peak_gain for survey in filled])),
    )


def continued(study: Scale, later: Scale, saturation: float | None) -> Scale:
    """A study's axes and units, with the detector as later runs show it."""
    # A curve holds up to its own ceiling, and that of the later runs already heeds `saturation`.
    taller = study if later.ceiling <= study.ceiling <= (saturation or np.inf) else later
    return study._replace(
        scatter=np.maximum(study.scatter, later.scatter),
        drift=np.maximum(study.drift, later.drift),
        gain=later.gain or study.gain,
        peak_gain=later.peak_gain or study.peak_gain,
        dropped=later.dropped,
        hidden=later.hidden,
        spikes=np.interp(study.masses, later.masses, later.spikes),
        clips=study.clips or later.clips,
        ceiling=taller.ceiling,
        response=taller.response,
    )


def _delays(surveys: Sequence[Survey], masses: Integers) -> Floats:
    """Linear in the mass, and zero for the typical ion. None unless the candidates agree."""
    skews = np.concatenate([survey.skews for survey in surveys])
    if len(skews) < _FEWEST:
        return np.zeros(len(masses))
    skew = np.median(skews)
    error = 1.86 * np.median(np.abs(skews - skew)) / np.sqrt(len(skews))
    longest = _LONGEST_SKEW / max(int(np.ptp(masses)), 1)
    middle = np.median(np.concatenate([survey.ions[1] for survey in surveys]))
    return np.clip(skew, -longest, longest) * (abs(skew) > 3 * error) * (masses - middle)
