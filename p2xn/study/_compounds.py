"""From a region's components to its compounds, in seconds and in the files' intensities."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from p2xn._engine.candidates import MINOR_ION, PRICE
from p2xn._engine.components import BACKGROUND, POSITIONS, TINY, Components
from p2xn._engine.decide import DETECTED
from p2xn._engine.measure import Measures
from p2xn._engine.plane import Floats, Integers, distance
from p2xn.study._drift import RegionDrift
from p2xn.study._found import Detail, Found, Known, Patch
from p2xn.study._models import assign_models
from p2xn.study._reading import unit_of
from p2xn.study._regions import Region
from p2xn.study._survey.scale import Scale

_ON_EDGE = 0.85  # of its height at the run's end: the apex lies outside, or hardly inside
_CUT_OFF = 0.1  # the same: about 2% of its area is then missing
_GUESSED = 0.02  # of an area, from which the detector's limit is worth a flag
# Typical σ along rt1 above half its height, beyond which a peak is background; folded and not.
_LASTING = {True: 12.0, False: 25.0}
_ISOMERIC, _TOUCHING = 0.95, 6.0  # cosine of the spectra, and σ between the apexes
_GUESS_ERROR = 0.15  # of signal that a neighbour contests, or that the detector did not give
_LEAST_ERROR = 0.008  # of an area, for the tail and the weak ions that the baseline takes
_FAINT = 6.0  # an ion's height in errors
_STRAYED = 5.0  # times the scatter, with σ: further than the drift explains


def compounds_of(
    components: Components,
    fits: Iterable[tuple[RegionDrift, Measures]],
    region: Region,
    scale: Scale,
    known: Known,
) -> tuple[Found, Detail]:
    """Join the groups' measures. Compounds that are `known` are kept whatever these runs hold."""
    own = np.flatnonzero(components.is_compound | (components.parents == BACKGROUND))
    parts, runs, volumes = [], list[int](), np.full(len(components.parents), TINY)
    for drift, measures in fits:
        parts.append(_in_runs(drift, components, measures, own))
        runs += drift.runs
        volumes += measures.volumes.sum(axis=1)
    by_run = {
        name: np.concatenate([part[name] for part in parts], axis=1)[:, np.argsort(runs)]
        for name in parts[0]
    }
    places = components.usual_places(region.widths)[own]
    # What has the baseline's spectrum makes no new row if a finished study has passed it over.
    is_swell = components.parents[own] == BACKGROUND
    is_clear = _is_clear(by_run) & ~(is_swell & (own < len(known.spectra)))
    n_new = len(components.parents) - len(known.spectra)
    reported = np.pad(known.spectra, ((0, n_new), (0, 0)))[own]
    kept = is_clear | reported.any(axis=1)
    own, places, is_clear, reported = own[kept], places[kept], is_clear[kept], reported[kept]
    by_run = {name: values[kept] for name, values in by_run.items()}

    areas = by_run["areas"]
    shares = components.families(own) * volumes
    spectra = _as_listed(shares @ components.spectra, components.errors[own])
    spectra = np.where(reported.any(axis=1, keepdims=True), reported, spectra)
    detected = (areas >= DETECTED * by_run["errors"]) & (by_run["measured"] > 0.5)
    shown = [by_run["patches"][n, run] for n, run in enumerate(areas.argmax(axis=1))]
    models, numbers = assign_models(places, region, scale)
    of_areas = _relative_errors(by_run, spectra, components.errors[own], scale)
    is_background = is_swell[kept] | _is_background(by_run, region, scale)
    found = Found(
        sources=own,
        places=places,
        spectra=spectra,
        is_clear=is_clear,
        areas=areas,
        errors=np.hypot(by_run["errors"], areas * of_areas),
        signal_to_noise=by_run["signal_to_noise"],
        detected=detected,
        flags=_flags(by_run, detected, is_background, places, spectra, region, scale),
        apexes=by_run["apexes"],
        models=models,
        components=numbers,
        map_shapes=np.reshape([patch.values.shape for patch in shown], (-1, 2)).astype(np.intp),
        map_axes=np.reshape([patch[1:] for patch in shown], (-1, 2, 2)),
        map_values=np.concatenate([np.empty(0, np.float32), *(p.values.ravel() for p in shown)]),
        **{f"source_{name}": values for name, values in components._asdict().items()},
    )
    patches = [list(row) for row in by_run["patches"]]
    return found, Detail(patches, by_run["baselines"], by_run["energies"].sum(axis=1))


def _as_listed(ions: Floats, errors: Floats) -> Floats:
    """Spectra with a sum of 1. Small ions that are mostly a guess count only in the areas."""
    spectra = ions / (ions.sum(axis=1, keepdims=True) + TINY)
    least = np.minimum(errors / 2, MINOR_ION * spectra.max(axis=1, keepdims=True))
    spectra *= spectra >= least
    return spectra / (spectra.sum(axis=1, keepdims=True) + TINY)


def _in_runs(
    drift: RegionDrift, components: Components, measures: Measures, own: Integers
) -> dict[str, Any]:
    """Arrays (P, L, …) for one group of runs. A compound's parts are added to it."""
    scale, region, steps = drift.scale, drift.region, drift.steps
    n_axes, n_bins, unit = 1 + scale.is_folded, region.n_bins, unit_of(scale)
    anchors, spectra = drift.anchors(components.places), components.spectra[own]
    family = components.families(own)
    intervals = (
        [raster.interval for raster in drift.rasters] if scale.is_counted else scale.interval
    )
    to_area = unit * steps[:, 1] / intervals
    offsets = np.zeros_like(anchors[own])
    offsets[..., :n_axes] = measures.parameters[own][..., POSITIONS]
    is_seen = (measures.volumes >= DETECTED * measures.errors)[own, :, None]
    usual = np.zeros((len(own), 1, 2))
    usual[:, 0, :n_axes] = components.shapes[own][:, POSITIONS]
    pixels = anchors[own] + np.where(is_seen, offsets, usual) * region.widths / steps
    apexes = [raster.places(pixels[:, n], n_bins) for n, raster in enumerate(drift.rasters)]
    patches = np.empty(pixels.shape[:2], object)
    for (compound, run), _ in np.ndenumerate(patches):
        members = np.flatnonzero(family[compound])
        gaps = anchors[members, run, 1] - pixels[compound, run, 1]
        values, corner = _patch(measures, members, run, gaps, n_bins)
        corner = (corner - pixels[compound, run]) * steps[run]
        patches[compound, run] = Patch(values, corner, steps[run])
    heights = np.square(spectra).sum(axis=1, keepdims=True) * measures.parameters[own, :, 0]
    return {
        "areas": family @ measures.volumes * to_area,
        "errors": measures.errors[own] * to_area,
        "signal_to_noise": measures.signal_to_noise[own],
        "contested": measures.contested[own],
        "measured": measures.measured[own],
        "guessed": measures.guessed[own],
        "edges": measures.edges[own],
        "apexes": np.stack(apexes, axis=1),
        "strays": (offsets - usual) * region.widths,
        "beneath": np.einsum("plj,pj->pl", measures.baselines[own], spectra) / (heights + TINY),
        "patches": patches,
        "baselines": (measures.baselines[own] * unit).astype(np.float32),
        "energies": measures.energies[own],
    }


def _patch(
    measures: Measures, members: Integers, run: int, gaps: Floats, n_bins: int
) -> tuple[np.ndarray, Floats]:
    """The summed maps of some components, and the pixel at their corner.

    Their `gaps` along rt2, in bins, show which lie on the other side of the fold.
    """
    parts = [measures.profiles.of_peak(member, run) for member in members]
    turns = np.round(gaps / n_bins).astype(int)
    cells = np.hstack(
        [c + n * np.array([[1], [-n_bins]]) for (c, _), n in zip(parts, turns, strict=True)]
    )
    if not cells.size:
        return np.zeros((1, 1), np.float32), np.zeros(2)
    corner = cells.min(axis=1)
    patch = np.zeros(cells.max(axis=1) - corner + 1, np.float32)
    np.add.at(patch, tuple(cells - corner[:, None]), np.concatenate([part[1] for part in parts]))
    return patch, corner


def _relative_errors(
    by_run: dict[str, Any], spectra: Floats, errors: Floats, scale: Scale
) -> Floats:
    """What is uncertain in proportion to an area, (P, L).

    That is the sum of the spectrum, in which faint ions suggest others below the threshold;
    what neighbours may have taken or left; what the detector did not give; and what lies beyond
    the scans that watched it.
    """
    # An ion that the data cannot tell has its prior value, and so does not stray by its error.
    sizes = spectra + MINOR_ION * spectra.max(axis=1, keepdims=True)
    of_ions = errors / (1 + np.square(errors / sizes))
    faint = np.sum(spectra / (1 + (spectra / (_FAINT * errors)) ** 4), axis=1)
    of_spectra = np.square(of_ions).sum(axis=1) + np.square(scale.has_threshold * faint / 2)
    extrapolated = 1 / by_run["measured"].clip(_GUESS_ERROR) - 1
    guesses = np.square([by_run["contested"], by_run["guessed"], extrapolated]).sum(axis=0)
    return np.sqrt(of_spectra[:, None] + _GUESS_ERROR**2 * guesses + _LEAST_ERROR**2)


def _is_clear(by_run: dict[str, Any]) -> np.ndarray:
    """False for what the measuring did not confirm, and for the flank of what lies beyond."""
    scores = by_run["areas"] / by_run["errors"] * (by_run["edges"] < _ON_EDGE)
    # Each run adds what it has above the level of detection.
    return np.sum((scores**2 - DETECTED**2).clip(0), axis=1) > PRICE


def _is_background(by_run: dict[str, Any], region: Region, scale: Scale) -> np.ndarray:
    """True for what lasts far longer than a peak: solvent, bleed or a streak."""
    best = np.arange(len(by_run["areas"])), (by_run["areas"] / by_run["errors"]).argmax(axis=1)
    crests = [(patch.values.max(axis=1), patch.steps[0]) for patch in by_run["patches"][best]]
    lengths = np.array([np.sum(crest > crest.max() / 2) * step for crest, step in crests])
    # A swell of the background has the rest of that beneath it.
    lengths *= 1 + 3 * by_run["beneath"][best].clip(0, 1)
    return lengths > _LASTING[scale.is_folded] * max(region.widths[0], scale.period)


def _flags(
    by_run: dict[str, Any],
    detected: np.ndarray,
    is_background: np.ndarray,
    places: Floats,
    spectra: Floats,
    region: Region,
    scale: Scale,
) -> np.ndarray:
    unit = spectra / np.linalg.norm(spectra, axis=1, keepdims=True).clip(TINY)
    is_near = distance(places[:, None], places, region.widths, scale.period) < _TOUCHING
    has_isomer = (is_near & (unit @ unit.T > _ISOMERIC)).sum(axis=1, keepdims=True) > 1
    allowed = np.hypot(_STRAYED * scale.scatter, 2 * region.widths)
    words = {
        "background": np.broadcast_to(is_background[:, None], detected.shape),
        "cut_off": detected & (by_run["edges"] > _CUT_OFF),
        "not_measured": by_run["measured"] <= 0.5,
        "saturated": detected & (by_run["guessed"] > _GUESSED),
        "split": has_isomer & detected,
        "strayed": detected & (np.linalg.norm(by_run["strays"] / allowed, axis=-1) > 1),
    }
    flags = np.full(detected.shape, "", object)
    for word, where in words.items():
        flags[where] += f";{word}"
    return np.char.lstrip(flags.astype(str), ";")
