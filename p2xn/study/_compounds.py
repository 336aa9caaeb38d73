"""From a region's sources to its compounds, in seconds and in the files' intensities."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from p2xn.study._field import shapes
from p2xn.study._field.fit import Fitted
from p2xn.study._field.measure import DETECTED, Measures
from p2xn.study._field.placing import Placing
from p2xn.study._field.solver import TINY
from p2xn.study._found import Detail, Found, Known, Patch
from p2xn.study._models import assign_models
from p2xn.study._regions import Region
from p2xn.study._survey.plane import Floats, Integers, distance
from p2xn.study._survey.scale import Scale

_CLEAR = 8.0  # errors by which a compound must stand out; in a study's many maps, noise reaches 6
_EVIDENT = 6.0  # the same of its ions: see `Sources.evidence`
_ON_EDGE = 0.85  # of its height at the run's end: the apex lies outside, or hardly inside
_CUT_OFF = 0.1  # the same: about 2% of its area is then missing
_GUESSED = 0.02  # of an area, from which clipping is worth a flag
_LASTING = 12.0  # typical σ along rt1 above half its height, beyond which a folded peak is a streak
_ISOMERIC, _TOUCHING = 0.95, 6.0  # cosine of the spectra, and σ between the apexes
_STRAYED = 5.0  # times the scatter, with σ: further than the drift explains


def compounds_of(
    fits: Iterable[tuple[Placing, Fitted]], region: Region, scale: Scale, known: Known
) -> tuple[Found, Detail]:
    """Join the groups' fits. Compounds that are `known` are kept whatever these runs hold."""
    parts, runs = [], list[int]()
    for placing, fitted in fits:
        sources = fitted.peaks.sources
        own = np.flatnonzero(sources.parents == np.arange(len(sources.parents)))
        parts.append(_in_runs(placing, fitted, own))
        runs += placing.runs
        del placing, fitted
    by_run = {
        name: np.concatenate([part[name] for part in parts], axis=1)[:, np.argsort(runs)]
        for name in parts[0]
    }
    places = shapes.usual_places(sources.places, sources.shapes, region.widths)[own]
    is_clear = _is_clear(by_run, sources.evidence[own], region, scale)
    reported = np.pad(known.spectra, ((0, len(sources.parents) - len(known.spectra)), (0, 0)))[own]
    kept = is_clear | reported.any(axis=1)
    own, places, is_clear = own[kept], places[kept], is_clear[kept]
    by_run = {name: values[kept] for name, values in by_run.items()}

    spectra, areas = _quantified(by_run["ions"], reported[kept])
    detected = (areas >= DETECTED * by_run["errors"]) & (by_run["measured"] > 0.5)
    # The spectrum is uncertain alike in all runs, and so are the ions that it seems to lack.
    doubts = np.minimum(sources.errors[own], spectra.max(axis=1, keepdims=True) / 2)
    of_spectra = np.linalg.norm(doubts, axis=1)
    shown = [by_run["patches"][n, run] for n, run in enumerate(areas.argmax(axis=1))]
    models, components = assign_models(places, region, scale)
    of_areas = np.hypot(of_spectra[:, None], np.hypot(by_run["scatter"], by_run["guessed"] / 4))
    found = Found(
        sources=own,
        places=places,
        spectra=spectra,
        is_clear=is_clear,
        areas=areas,
        errors=np.hypot(by_run["errors"], areas * of_areas),
        signal_to_noise=by_run["signal_to_noise"],
        detected=detected,
        flags=_flags(by_run, detected, places, spectra, region, scale),
        apexes=by_run["apexes"],
        models=models,
        components=components,
        map_shapes=np.reshape([patch.values.shape for patch in shown], (-1, 2)).astype(np.intp),
        map_axes=np.reshape([patch[1:] for patch in shown], (-1, 2, 2)),
        map_values=np.concatenate([np.empty(0, np.float32), *(p.values.ravel() for p in shown)]),
        **{f"source_{name}": values for name, values in sources._asdict().items()},
    )
    patches = [list(row) for row in by_run["patches"]]
    return found, Detail(patches, by_run["baselines"], by_run["energies"].sum(axis=1))


def _in_runs(placing: Placing, fitted: Fitted, own: Integers) -> dict[str, Any]:
    """Arrays (P, L, …) for one group of runs. A compound's parts are added to it."""
    field, (peaks, measures, tally) = placing.field, fitted
    anchors = placing.anchors(peaks.sources.places)
    family = (peaks.sources.parents == own[:, None]).astype(float)
    spectra = peaks.sources.spectra[own]
    steps = np.array([raster.steps(field.n_bins) for raster in field.rasters])
    intervals = (
        [raster.interval for raster in field.rasters]
        if placing.scale.is_counted
        else placing.scale.interval
    )
    to_area = field.unit * steps[:, 1] / intervals
    offsets = np.zeros_like(anchors[own])
    offsets[..., : field.n_axes] = peaks.rows[own][..., shapes.POSITIONS]
    is_seen = (measures.clearness >= DETECTED)[own, :, None]
    usual = np.zeros((len(own), 1, 2))
    usual[:, 0, : field.n_axes] = peaks.sources.shapes[own][:, shapes.POSITIONS]
    pixels = anchors[own] + np.where(is_seen, offsets, usual) * field.sigmas
    apexes = [raster.places(pixels[:, n], field.n_bins) for n, raster in enumerate(field.rasters)]
    patches = np.empty(pixels.shape[:2], object)
    for (compound, run), _ in np.ndenumerate(patches):
        members = np.flatnonzero(family[compound])
        values, corner = _patch(
            measures,
            members,
            run,
            anchors[members, run, 1] - pixels[compound, run, 1],
            field.n_bins,
        )
        patches[compound, run] = Patch(
            values, (corner - pixels[compound, run]) * steps[run], steps[run]
        )
    return {
        "ions": np.tensordot(family, tally.ions, 1) * to_area[:, None],
        "volumes": measures.volumes[own] * to_area,
        "errors": measures.errors[own] * to_area,
        "scatter": np.full(patches.shape, field.noise.scatter),
        "signal_to_noise": tally.signal_to_noise[own],
        "measured": tally.measured[own],
        "guessed": tally.guessed[own],
        "edges": tally.edges[own],
        "apexes": np.stack(apexes, axis=1),
        "strays": (offsets - usual) * field.widths,
        "beneath": np.einsum("plj,pj->pl", measures.baselines[own], spectra)
        / (np.square(spectra).sum(axis=1, keepdims=True) * peaks.rows[own, :, 0] + TINY),
        "patches": patches,
        "baselines": (measures.baselines[own] * field.unit).astype(np.float32),
        "energies": tally.energies[own].astype(float),
    }


def _patch(
    measures: Measures, members: Integers, run: int, gaps: Floats, n_bins: int
) -> tuple[np.ndarray, Floats]:
    """The summed maps of some sources, and the pixel at their corner.

    Their `gaps` along rt2, in bins, show which lie on the other side of the fold.
    """
    parts = [measures.entries(member, run) for member in members]
    turns = np.round(gaps / n_bins).astype(int)
    cells = np.hstack(
        [c + n * np.array([[1], [-n_bins]]) for (c, _), n in zip(parts, turns, strict=True)]
    )
    if not cells.size:
        return np.zeros((1, 1), np.float32), np.zeros(2)
    corner = cells.min(axis=1)
    patch = np.zeros(cells.max(axis=1) - corner + 1, np.float32)
    np.add.at(patch, tuple(cells - corner[:, None]), np.concatenate([part[1][0] for part in parts]))
    return patch, corner


def _quantified(ions: np.ndarray, known: Floats) -> tuple[Floats, Floats]:
    """Spectra, and areas (P, L), from the ions' areas (P, L, J) and any `known` spectra.

    Between runs the main ions decide: weak ones come and go with the detector's threshold.
    """
    spectra = np.where(known.any(axis=1, keepdims=True), known, ions.sum(axis=1))
    spectra /= spectra.sum(axis=1, keepdims=True).clip(TINY)
    weights = spectra / np.square(spectra).sum(axis=1, keepdims=True).clip(TINY)
    return spectra, np.einsum("plj,pj->pl", ions, weights)


def _is_clear(by_run: dict[str, Any], evidence: Floats, region: Region, scale: Scale) -> np.ndarray:
    """False for noise, for streaks, and for the flank of what lies beyond the field."""
    clearness = by_run["volumes"] / by_run["errors"] * (by_run["edges"] < _ON_EDGE)
    # Each further run adds what it has above the level of detection.
    together = np.sqrt(DETECTED**2 + np.sum((clearness**2 - DETECTED**2).clip(0), axis=1))
    best = np.arange(len(clearness)), clearness.argmax(axis=1)
    crests = [patch.values.max(axis=1) for patch in by_run["patches"][best]]
    lengths = np.array([np.sum(crest > crest.max() / 2) for crest in crests]) * scale.period
    # A swell of a streak has the rest of that beneath it.
    lengths *= 1 + 3 * by_run["beneath"][best].clip(0, 1)
    is_streak = scale.is_folded & (lengths > _LASTING * max(region.widths[0], scale.period))
    return (together >= _CLEAR) & (evidence >= _EVIDENT) & ~is_streak


def _flags(
    by_run: dict[str, Any],
    detected: np.ndarray,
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
