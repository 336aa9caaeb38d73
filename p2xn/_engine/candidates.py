"""Ions that peak together are a candidate for a compound, in one run."""

from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from p2xn._engine.components import TINY
from p2xn._engine.plane import Floats, Integers, distance

if TYPE_CHECKING:
    from torch import Tensor

Values = TypeVar("Values", "Tensor", np.ndarray)

MIN_SCORE = 4.0  # noise σ. Noise alone passes this now and then, so one such ion proves nothing
HIGHEST_GAIN = 2.0  # that a fit may learn, over the survey's, which no misfit can have raised
HALF_WIDTH = 1.177  # of a Gaussian at half height, in σ
SMOOTHING = 0.65  # of the peaks' σ: most of a matched filter's gain, at little loss of resolution
ALIKE = 0.6  # cosine of square roots; low, since a candidate shows only some of the ions
SAME_SPECTRUM = 0.9  # the same cosine, where nothing but the spectra tells two peaks apart

PRICE = 36.0  # of a component, in χ². In many pixels and ions, noise comes close to it
ION_PRICE = 6.25  # what picking an ion from hundreds gains on noise
LONE_ION = 2.5  # the clearest ion counts for so much less, since it may be a spike
MINOR_ION = 0.02  # of the base peak: the size of most other ions

_TOGETHER = 0.6  # σ within which the ions of one compound peak, given no noise
_APEX_ERROR = 3.0  # σ over its score: how far noise may move an ion's apex
_MARGIN = 1.5  # noise σ by which all its ions together must pass the least score of one


class IonPeaks(NamedTuple):
    """Peaks of single ions."""

    places: Floats  # (n, 2)
    channels: Integers
    heights: Floats
    scores: Floats  # height over the noise's σ
    widths: Floats  # (n, 2) σ

    def select(self, which: NDArray[np.bool_] | Integers) -> "IonPeaks":
        """Some of them."""
        return IonPeaks._make(column[which] for column in self)


class Candidates(NamedTuple):
    """Groups of ion peaks, clearest first."""

    places: Floats  # (n, 2)
    scores: Floats  # (n,) in noise σ, all ions together
    widths: Floats  # (n, 2) σ of the clearest ion
    ions: IonPeaks
    owners: Integers  # the candidate of each ion

    def heights(self, n_channels: int) -> Floats:
        """The spectra, (n, channels)."""
        return self.by_channel(self.ions.heights, n_channels)

    def by_channel(self, values: Floats, n_channels: int) -> Floats:
        """Values of the ions, as (n, channels)."""
        table = np.zeros((len(self.places), n_channels))
        np.add.at(table, (self.owners, self.ions.channels), values)
        return table


def evidence_of(scores: Floats) -> Floats:
    """Σ (z² − price) over the ions (…, J) that are worth their price."""
    scores = np.sort(scores, axis=-1)
    scores[..., -1] = np.maximum(scores[..., -1] / LONE_ION, scores[..., -2:].min(axis=-1))
    return np.sum((scores.clip(0) ** 2 - ION_PRICE).clip(0), axis=-1)


def fall_distances(descents: Values, levels: Values) -> Values:
    """The steps until each of the `descents` (…, steps) falls to its level."""
    above, falls = descents[..., :-1] - levels[..., None], descents[..., :-1] - descents[..., 1:]
    return (above / (falls + TINY)).clip(0, 1).sum(-1)


def reverse_matches(known: Floats, found: Floats) -> Floats:
    """Cosines (R, n) of square roots, with each ion weighted by its share of the known spectrum.

    So the ions of another compound that elutes there do not count.
    """
    squares = np.square(known).sum(axis=1, keepdims=True) * (known @ found.T)
    return (known * np.sqrt(known)) @ np.sqrt(found).T / np.sqrt(squares + TINY)


def gather(peaks: IonPeaks, widths: Floats, period: float, least: float) -> Candidates:
    """Group ions round the clearest. `widths` is a typical σ, in the units of their places."""
    peaks = peaks.select(np.argsort(-peaks.scores, kind="stable"))
    tolerance = _TOGETHER + _APEX_ERROR / peaks.scores
    # The ions of a broad or flat-topped peak scatter more.
    scales = np.maximum(peaks.widths, widths)
    by_time = np.argsort(peaks.places[:, 0], kind="stable")
    reach = scales[:, :1] * tolerance.max(initial=0) + period
    ends = np.searchsorted(peaks.places[by_time, 0], peaks.places[:, :1] + reach * [-1, 1])
    owners, leads = np.full(len(peaks.scores), -1), list[int]()
    for lead, place in enumerate(peaks.places):
        if owners[lead] < 0:
            near = by_time[ends[lead, 0] : ends[lead, 1]]
            near = near[owners[near] < 0]
            near = near[
                distance(place, peaks.places[near], scales[lead], period) <= tolerance[near]
            ]
            owners[near] = owners[lead] = len(leads)
            leads.append(lead)

    # What each further ion adds is its excess over what noise can give.
    scores = np.sqrt(np.bincount(owners, peaks.scores**2 - least**2, len(leads)) + least**2)
    order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores >= least + _MARGIN)]
    numbers = np.full(len(leads), -1)
    numbers[order] = np.arange(len(order))
    first, kept = np.array(leads, np.intp)[order], numbers[owners] >= 0
    return Candidates(
        peaks.places[first],
        scores[order],
        peaks.widths[first],
        peaks.select(kept),
        numbers[owners[kept]],
    )
