"""Finding, sample by sample, peaks that the model's spectra cannot explain."""

import torch
from torch import Tensor

from p2xn._engine.instrument import ION_SCATTER
from p2xn.decomposition._peaks.count import DETECTABLE, matched_scores
from p2xn.decomposition._peaks.resolve import Resolved
from p2xn.decomposition._signal.baseline import evaluate
from p2xn.decomposition._signal.regression import filters_of
from p2xn.decomposition._signal.survey import Survey
from p2xn.kernels import Blur, normalise, tiny


def unmodelled_peaks(seen: Survey, resolved: Resolved, maps: Tensor, candidates: Tensor) -> Tensor:
    """The tallest such peak in each sample, as a share of its tallest signal; 0 if it is noise.

    It is looked for in the span of the `candidates` (C, J), where that exceeds the model's.
    """
    spectra, span, readings = resolved.spectra, resolved.span, resolved.readings
    if len(candidates) <= len(span):
        return spectra.new_zeros(maps.shape[1])
    candidates = normalise(candidates, 1)[0]
    outside = candidates - candidates @ span.T @ filters_of(span)
    directions = torch.linalg.svd(outside.cpu(), full_matrices=False).Vh.to(spectra)
    directions = directions[: len(candidates) - len(span)]
    baseline = evaluate(torch.tensordot(directions, seen.moments, 1), seen.terms)
    rest, blur = seen.data.project(directions) - baseline, Blur(seen.widths, maps)
    scores = matched_scores(rest, readings.response.map_variances(directions, spectra, maps), blur)
    # These directions were chosen for being strong, so the bar is higher than for detection.
    heights = blur(rest).flatten(2).square().sum(0) * (scores.abs().amax(0) > 1.5 * DETECTABLE)
    smooth = blur(maps).flatten(2)
    modelled = (torch.tensordot(spectra @ spectra.T, smooth, 1) * smooth).sum(0)
    # No spectrum holds better than its ions' scatter, so less than that is part of the peak above.
    heights *= heights > (2 * ION_SCATTER) ** 2 * modelled
    return (heights.amax(1) / ((modelled + heights).amax(1) + tiny(maps))).sqrt()
