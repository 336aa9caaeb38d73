"""The evidence for a component: the χ² that would be lost without it.

It is taken three times. If nothing takes the component's place, it is the evidence that it is
there. If a neighbour takes its ions, it is that for an elution of its own. If the neighbours'
profiles take its signal, it is that for a spectrum of its own, to which a valley between it and
them adds. Each must exceed the same `PRICE`. What an instrument cannot reproduce counts as noise,
so that it cannot pay for a twin.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from p2xn._engine.candidates import ION_PRICE, LONE_ION, PRICE, SAME_SPECTRUM, evidence_of
from p2xn._engine.components import BACKGROUND, TINY, Components
from p2xn._engine.instrument import straying_of
from p2xn._engine.overlaps import APART, Overlaps
from p2xn._engine.plane import Floats, Integers
from p2xn._engine.valleys import is_hill, levelled

_REWEIGHINGS = 3
_LOOSEST = 0.12  # tolerance of a profile. At 1 / √PRICE, any two would pass for one
_ROUNDING = 1e-4  # of the cosines between profiles
_COELUTING = (0.96, 0.99)  # the cosines of two peaks that lie 0.4 and 0.2 σ apart
_TAILING = 3.0  # the asymmetry at the foot up to which a peak is an ordinary one
_BROAD = 2.0  # typical widths, from which a shoulder may be any unevenness of a large peak
_SWELL = 0.2  # of a swell's height is the least baseline beneath it
_MOSTLY = 0.5  # of a spectrum must be the neighbours', for a smaller one to claim it
_MINOR = 0.05  # of the base peak: smaller ions weigh as if they were this large


class Tolerances(NamedTuple):
    """The relative errors with which an instrument reproduces a compound."""

    elution: float  # of one ion's profile
    blend: float  # the same beside several neighbours, whose sum can follow more of it
    spectrum: float  # of the whole spectrum
    ratio: float  # of one ion, between the peak's top and its tail
    beneath: float  # of an ion where a neighbour lies on it
    height: float  # of the profile from one pixel to the next

    @classmethod
    def of(cls, scatter: float, straying: float) -> Self:
        """They grow with the share by which an ion strays from its compound's profile.

        The channels of smooth spectra keep their ratios better, by the factor `straying`.
        """
        return cls(
            elution=float(np.clip(scatter, 0.04, _LOOSEST)),
            blend=float(np.clip(scatter, 0.02, _LOOSEST)),
            spectrum=straying * float(np.clip(0.8 * scatter, 0.03, 0.1)),
            ratio=straying * float(np.hypot(0.3, 8 * scatter)),
            beneath=3 * scatter,
            height=float(np.hypot(0.05, scatter / 2)),
        )

    def scaled(self, allowance: float) -> Self:
        """For cleaner data. An ion's ratio then holds better still than its elution."""
        return self._replace(
            elution=allowance * self.elution,
            blend=allowance * self.blend,
            spectrum=allowance**2 * self.spectrum,
            ratio=allowance**2 * self.ratio,
            beneath=allowance * self.beneath,
        )


class Evidence:
    """Of the components of one fit.

    Attributes
    ----------
    presence : (R,)
        The evidence that each is there.
    """

    def __init__(
        self, components: Components, overlaps: Overlaps, scatter: float, allowance: float
    ) -> None:
        self._spectra, self._overlaps, self._scatter = components.spectra, overlaps, scatter
        self._is_narrow = overlaps.breadths < _BROAD
        self._errors = _null_errors(components, overlaps, scatter)
        volumes = overlaps.volumes.sum(axis=1)
        large = components.spectra[volumes >= _MINOR * volumes.max(initial=0)]
        straying = straying_of(large) if len(large) else 1.0
        self._tolerances = Tolerances.of(scatter, straying).scaled(allowance)
        self.presence = evidence_of(self._spectra / self._errors)

    def heirs(self, number: int, neighbours: Integers) -> Floats:
        """How much of its ions each neighbour can take; none, if it has an elution of its own.

        Its profiles may be those of one neighbour, or a blend of several neighbours'.
        """
        overlaps, tolerances, shares = self._overlaps, self._tolerances, np.zeros(len(neighbours))
        if not len(neighbours):
            return shares
        cosines, variance = overlaps.cosines[number, neighbours], tolerances.elution**2
        evidence = (1 - cosines.max() ** 2) * _tolerated(self.presence[number], variance)
        if evidence <= _tolerated(PRICE, variance):
            own, theirs = overlaps.volumes[[number, neighbours[cosines.argmax()]]].sum(axis=1)
            shares[cosines.argmax()] = own / max(own, theirs)
            return shares
        # Many neighbours can follow a faint profile within its noise, so only a close blend counts.
        blend, explained = _blend(overlaps.grams, number, neighbours)
        if 1 - explained >= PRICE * tolerances.blend**2:
            return shares
        # In its largest run, no neighbour can take more than there is.
        runs = overlaps.volumes[neighbours].argmax(axis=1)
        most = overlaps.volumes[number, runs] / (overlaps.volumes[neighbours, runs] + TINY)
        return np.minimum(blend, most)

    def parent(self, number: int, neighbours: Integers) -> int:
        """What makes a component up, or itself if its spectrum and its valleys pay for it.

        Whatever a valley parts it from cannot take its signal, and the others then have to.
        """
        baseline = self._baseline_of(number)
        while True:
            evidence, shares = self._of_spectrum(number, neighbours, baseline)
            if evidence > PRICE or not shares.any():
                return number
            host = self._host(number, neighbours, shares)
            if not self._has_valley(number, host, PRICE - evidence):
                return host
            neighbours, baseline = neighbours[neighbours != host], baseline * (host != BACKGROUND)

    def _host(self, number: int, neighbours: Integers, shares: Floats) -> int:
        """What has the largest of the `shares` in it.

        But the baseline may hold the far tail of a huge neighbour, which has the first claim.
        """
        if shares.argmax() < len(neighbours):
            return int(neighbours[shares.argmax()])
        evidence, shares = self._of_spectrum(number, neighbours, 0 * self._spectra[number])
        if evidence > PRICE or not shares.any():
            return BACKGROUND
        host, volumes = int(neighbours[shares.argmax()]), self._overlaps.volumes
        return host if volumes[number].sum() < _MINOR * volumes[host].sum() else BACKGROUND

    def _of_spectrum(
        self, number: int, neighbours: Integers, baseline: Floats
    ) -> tuple[float, Floats]:
        """Also gives the shares of the neighbours' spectra in it, and last that of the baseline."""
        overlaps, tolerances, spectrum = self._overlaps, self._tolerances, self._spectra[number]
        others = np.vstack([self._spectra[neighbours], baseline / (baseline.sum() + TINY)])
        doubt = max(self._as_tail(number, neighbours), self._as_retuned(number, neighbours))
        straying = max(tolerances.beneath, tolerances.ratio * doubt)
        errors = np.hypot(self._errors[number], straying * overlaps.beneath[number])
        # An ion's error goes with what is expected of it, so one that is lacking has little say.
        explained = spectrum
        for _ in range(_REWEIGHINGS):
            sizes = np.maximum(spectrum, explained) + _MINOR * spectrum.max()
            shares = shares_of(spectrum, others, np.hypot(errors, tolerances.ratio * sizes))
            explained = shares @ others
        scores = (spectrum - explained) / np.hypot(errors, tolerances.ratio * explained)
        # The share of its signal that differs from the neighbours' both in ions and in elution.
        own = (spectrum - explained) @ (1 - ION_PRICE / scores.clip(ION_PRICE**0.5) ** 2)
        own *= 1 - overlaps.cosines[number, neighbours].max(initial=0) ** 2
        variance = tolerances.spectrum**2 / max(own, TINY)
        # Its own parts may make its ions doubtful. That gives a smaller, unlike compound no claim.
        if shares.sum() < _MOSTLY:
            volumes = overlaps.volumes.sum(axis=1)
            shares[:-1] *= volumes[neighbours] > volumes[number]
        return _tolerated(float(evidence_of(scores)), variance), shares

    def _as_tail(self, number: int, neighbours: Integers) -> float:
        """Up to 1, if it tails far more than its main neighbour: it may be that one's slow ions."""
        overlaps = self._overlaps
        main = neighbours[overlaps.grams[number, neighbours].argsort()[-1:]]
        usual = overlaps.asymmetries[main].max(initial=_TAILING)
        return float(1 - (usual / overlaps.asymmetries[number]) ** 2)

    def _as_retuned(self, number: int, neighbours: Integers) -> float:
        """Up to 1, if it has a neighbour's peak in every run: that spectrum may differ by run."""
        closest = self._overlaps.coelutions[number, neighbours].max(initial=0)
        return float(np.interp(closest, _COELUTING, [0, 1]))

    def _baseline_of(self, number: int) -> Floats:
        """The spectrum beneath it; but none if it towers over that, and so is no swell of it."""
        baseline, spectrum = self._overlaps.baselines[number], self._spectra[number]
        own = self._overlaps.grams[number, number] * spectrum
        return baseline * (baseline @ spectrum > _SWELL * own @ spectrum)

    def _has_valley(self, number: int, host: int, evidence: float) -> bool:
        """Whether a valley with that `evidence` parts it from the `host`, where both are large."""
        own = self._overlaps.volumes[number]
        theirs = own if host == BACKGROUND else self._overlaps.volumes[host]
        run = int(np.lexsort([own, np.minimum(own, theirs)])[-1])
        cells, traces = self._overlaps.traces.of_peak(number, run)
        is_beneath = host != BACKGROUND and self._overlaps.coelutions[number, host] > APART
        if is_beneath or not traces[0].any():
            return False
        tolerance, towards = self._tolerances.height, None
        if host != BACKGROUND:
            traces = self._without_strangers(traces, number, run, host)
            (flank,) = self._overlaps.traces.under_peak(number, run, np.array([host]))
            towards = int(flank.argmax()) if flank.any() else None
        if is_hill(cells, traces, evidence, tolerance, towards):
            return True
        is_narrow = bool(self._is_narrow[number])
        return is_narrow and is_hill(cells, levelled(cells, traces), evidence, tolerance)

    def _without_strangers(self, traces: Floats, number: int, run: int, host: int) -> Floats:
        """A peak's traces without the unlike compounds that have some of its ions.

        They would fill its valley. A like one stays, since it may be the host's tail.
        """
        spectra, spectrum = self._spectra, self._spectra[number]
        others = np.setdiff1d(np.flatnonzero(self._overlaps.grams[number]), [host])
        strangers = others[np.sqrt(spectra[others]) @ np.sqrt(spectrum) < SAME_SPECTRUM]
        shares = spectra[strangers] @ spectrum / (spectrum @ spectrum)
        filling = shares @ self._overlaps.traces.under_peak(number, run, strangers)
        own, beside, errors = traces
        errors = np.hypot(errors, self._scatter * filling)
        return np.stack([own, (beside - filling).clip(0), errors])


def _blend(grams: Floats, number: int, others: Integers) -> tuple[Floats, float]:
    """The amounts of the `others` whose profiles add up best to one's, and the R² of that."""
    sizes = np.sqrt(grams.diagonal()) + TINY
    cosines = grams[others] / sizes[others, None] / sizes
    values, vectors = np.linalg.eigh(cosines[:, others])
    roots = np.sqrt(values.clip(_ROUNDING))
    amounts = shares_of(cosines[:, number] @ vectors / roots, vectors * roots, np.ones_like(roots))
    return amounts * sizes[number] / sizes[others], float(amounts @ cosines[:, number])


def shares_of(spectrum: Floats, others: Floats, errors: Floats) -> Floats:
    """The amounts of the `others` that come closest to a spectrum with these errors."""
    try:
        return np.asarray(nnls(others.T / errors[:, None], spectrum / errors)[0])
    except RuntimeError:  # it ran out of steps among near copies of one spectrum
        return np.eye(len(others))[(others @ spectrum).argmax()]


def _tolerated(evidence: float, variance: float) -> float:
    """What is left of a χ² when a relative `variance` adds to the noise."""
    return evidence / (1 + evidence * variance)


def _null_errors(components: Components, overlaps: Overlaps, scatter: float) -> Floats:
    """Of each ion (R, J), for testing whether it is there at all.

    Of the noise that an ion brings itself, half counts. A neighbour's ion may be read one mass off,
    and the ions at a scan's ends come and go. Selected ions, which lack a next mass, do not.
    """
    spectra, beneath = components.spectra, overlaps.beneath
    noise = (np.square(components.errors) - np.square(scatter * beneath)).clip(TINY)
    own = (noise - np.square(overlaps.quiet_errors)).clip(0) * spectra / (spectra + beneath + TINY)
    adjacent = ndimage.maximum_filter1d(beneath, 3, axis=1)
    errors = np.sqrt(noise - own / 2 + np.square(scatter * adjacent))
    inner = spectra[:, 1:-1]
    errors[:, [0, -1]] *= np.where([inner[:, :1].any(), inner[:, -1:].any()], LONE_ION, 1)
    return errors
