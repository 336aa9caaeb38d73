"""Pictures of how a fit went."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from p2xn.plot import _style as style

if TYPE_CHECKING:
    from p2xn.decomposition import Parafac2xNModel


def convergence(model: "Parafac2xNModel") -> Figure:
    """Draw the loss at each iteration, and the loss that each start reached."""
    diagnostics = model.diagnostics
    history, starts = np.asarray(diagnostics.loss_history), np.asarray(diagnostics.start_losses)
    if not history.size:
        return style.message("There was nothing to iterate on.")
    figure, axes = style.grid(1, 2, (3.8, 2.6))
    left, right = axes[0]
    left.plot(np.arange(len(history)) + 1, history, ".-", color=style.BLUE, markersize=3)
    left.set(xlabel="Iteration", ylabel="Loss (share of the data)")
    left.set_title("Converged" if diagnostics.converged else "Not converged", fontsize=10)
    right.plot(np.arange(len(starts)) + 1, np.sort(starts), "o", color=style.BLUE)
    right.set(xlabel="Start, from best to worst", ylabel="Loss (share of the data)")
    right.set_title("Starts", fontsize=10)
    for ax, losses in ((left, history), (right, starts)):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if losses.size and 0 < 10 * losses.min() < losses.max():
            ax.set_yscale("log")
    return figure


def rank_evidence(model: "Parafac2xNModel") -> Figure:
    """Draw the strength of each candidate component against the level that noise could reach."""
    evidence = model.diagnostics.rank_evidence
    if evidence is None:
        return style.message('The rank was given. Fit with rank="auto" to see the evidence.')
    strengths = np.asarray(evidence.strengths)
    numbers = np.arange(len(strengths)) + 1
    kept = numbers <= evidence.rank
    figure, axes = style.grid(panel=(5.0, 2.6))
    ax = axes[0, 0]
    ax.plot(numbers[kept], strengths[kept], "o", color=style.BLUE, label="Compound")
    ax.plot(numbers[~kept], strengths[~kept], "x", color=style.GREY, label="Not kept")
    ax.axhline(evidence.threshold, color=style.VERMILION, linestyle="--", label="Threshold")
    ax.set(xlabel="Spectral direction", ylabel="Strength (sum of squares)")
    ax.set_yscale("log" if (strengths > 0).any() else "linear")
    ax.set_title(f"Rank {evidence.rank}", fontsize=10)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize=8)
    return figure
