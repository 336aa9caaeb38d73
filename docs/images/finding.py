"""Draw finding.png. Give the folder that holds the ten propellant runs."""

import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.image import imread, imsave

import p2xn

WIDTH = 1100  # pixels


def pixels(figure: Figure) -> np.ndarray:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    buffer.seek(0)
    return imread(buffer)


with tempfile.TemporaryDirectory() as folder:
    table = p2xn.run_study(sys.argv[1], out=folder)
    groups = pd.Series([sample[:4] for sample in table.samples], table.samples)
    comparison = p2xn.compare_groups(table, groups.to_frame("group"))
    # The clearest difference among the peaks that all runs have.
    peak = next(peak for peak in comparison.table.index if comparison.detected[peak].all())
    evidence = p2xn.plot.evidence(table, peak, folder, list(groups.drop_duplicates().index))

top = [p2xn.plot.volcano(comparison), p2xn.plot.scores(comparison)]
for figure in top:
    figure.set_size_inches(WIDTH / 200, 3.5)
evidence.set_size_inches(WIDTH / 100, 3.8)
picture = np.vstack([np.hstack([pixels(figure) for figure in top]), pixels(evidence)])
imsave(Path(__file__).with_suffix(".png"), picture)
