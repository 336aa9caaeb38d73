"""What a model says about its own fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Flag:
    """Something that deserves a look.

    Attributes
    ----------
    kind : str
        "duplicate", "empty", "cut_off", "not_measured", "starts_disagree", "unmodelled",
        "cancelling" or "no_peaks".
    message : str
        What was seen, and what to do about it.
    component, sample : int or None
        Whom it concerns, counted from 0.
    """

    kind: str
    message: str
    component: int | None = None
    sample: int | None = None


@dataclass(frozen=True, eq=False)
class RankEvidence:
    """Why ``rank="auto"`` chose as it did.

    Attributes
    ----------
    strengths : ndarray
        The sums of squares along the strongest spectral directions, in descending order.
    threshold : float
        What noise alone could reach.
    rank : int
        The rank chosen. It is below the count of strengths above the threshold if some of them
        proved to be no separate compound, and it includes any fixed spectra.
    """

    strengths: NDArray[Any]
    threshold: float
    rank: int


@dataclass(frozen=True)
class Instrument:
    """What the instrument did to the signal, as estimated from the data and in its units.

    Attributes
    ----------
    noise_floor, gain, flicker : float
        The variance of a value is noise_floor² + gain · signal + (flicker · signal)². The floor is
        the median channel's. Noise that is smooth along the scans counts as it does in an area.
    threshold : float
        Values below this were recorded as zero; 0 if none were.
    ceiling : float or None
        The level at which the detector clipped. Those values were left out, and recovered.
    skew : float
        The scans by which the last channel is read after the first.
    n_spikes : int
        Values that jumped for a single scan, and were replaced by their neighbours' mean.
    """

    noise_floor: float
    gain: float
    flicker: float
    threshold: float
    ceiling: float | None
    skew: float
    n_spikes: int


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How a fit went.

    Attributes
    ----------
    converged : bool
    message : str
        Why it stopped.
    n_iter : int
        Iterations of the coupled solver, for the start that won.
    n_refinements : int
        Rounds of the peak-shape refinement.
    loss_history : ndarray of shape (n_iter,)
        The coupled loss, as a share of the sum of squares that was fitted.
    start_losses : ndarray of shape (n_init,)
        Each start's residuals at the end of the race, in the same units.
    coupling_gaps : dict
        ‖A_u − A_v‖ for each edge (u, v) of the coupling graph.
    unmodelled : ndarray of shape (L,)
        The tallest peak that the spectra cannot explain, as a share of the sample's tallest
        signal; 0 where none stands above the noise.
    fixed_components : tuple of int
        The component that holds each of `fixed_spectra`.
    flags : tuple of Flag
    rank_evidence : RankEvidence or None
    instrument : Instrument or None
        None for the exact method, and for a model that was saved in format 1.
    core_consistency : float or None
        Of the exact method, in per cent. It is near 100 while the data supports the rank, and
        falls steeply beyond. There is none with fewer slabs than components.
    start_agreement : float or None
        Of the exact method: how well the other starts found the winner's spectra and amounts, from
        0 to 1. It is the median factor match score of the better half.
    """

    converged: bool
    message: str
    n_iter: int = 0
    n_refinements: int = 0
    loss_history: NDArray[Any] = field(default_factory=lambda: np.empty(0))
    start_losses: NDArray[Any] = field(default_factory=lambda: np.empty(0))
    coupling_gaps: dict[tuple[int, int], float] = field(default_factory=dict)
    unmodelled: NDArray[Any] = field(default_factory=lambda: np.empty(0))
    fixed_components: tuple[int, ...] = ()
    flags: tuple[Flag, ...] = ()
    rank_evidence: RankEvidence | None = None
    instrument: Instrument | None = None
    core_consistency: float | None = None
    start_agreement: float | None = None
