import io
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib.patches import Rectangle
from matplotlib.text import Text

import p2xn
from p2xn import plot
from p2xn.io import LibraryEntry, write_andi
from tests.chemistry.tables import table_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Matplotlib would fail on this if it were read as a formula.
DOLLARS = r"$\frac{ 5$"


def texts(figure):
    """Render a figure, and return what it says."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return " ".join(text.get_text().replace(r"\$", "$") for text in figure.findobj(Text))


@pytest.fixture(scope="module")
def fitted():
    truth = p2xn.simulate.region((30, 40, 12, 2), 2, bleed=0.05)
    coords = {"rt2": np.arange(30) / 50, "rt1": 600 + 4.0 * np.arange(12), "sample": ["a", DOLLARS]}
    region = xr.DataArray(truth.tensor, coords, ("rt2", "mz", "rt1", "sample"))
    region = region.where(region < 0.6 * region.max())
    return SimpleNamespace(region=region, model=p2xn.parafac2xn(region, "auto"))


def test_maps_and_overlays_carry_units_and_names(fitted):
    for figure in (plot.maps(fitted.model), plot.overlay(fitted.model, names=[DOLLARS, "b"])):
        said = texts(figure)
        assert all(
            s in said for s in ("First-dimension time (s)", "Second-dimension", "P2", DOLLARS)
        )
        assert figure.axes[0].get_xlim() == (598, 646)
    with pytest.raises(ValueError, match="Cannot draw"):
        plot.maps(fitted.model, ["b"])


def test_residuals_are_data_minus_model_where_measured(fitted):
    figure = plot.residuals(fitted.model, fitted.region, [DOLLARS])
    expected = (fitted.region - fitted.model.to_tensor()).sum("mz").sel(sample=DOLLARS)
    np.testing.assert_allclose(figure.axes[2].images[0].get_array(), expected, atol=1e-2)
    assert DOLLARS in texts(figure)
    with pytest.raises(ValueError, match="fitted to"):
        plot.residuals(fitted.model, fitted.region[:5])


def test_diagnostics(fitted):
    diagnostics = fitted.model.diagnostics
    figure = plot.convergence(fitted.model)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), diagnostics.loss_history)
    kept, _, threshold = plot.rank_evidence(fitted.model).axes[0].lines
    assert len(kept.get_xdata()) == 2
    assert threshold.get_ydata()[0] == diagnostics.rank_evidence.threshold


def test_one_drifting_mode_gives_lines_also_from_torch():
    tensor = torch.from_numpy(p2xn.simulate.region((40, 30, 1), 2).tensor[..., 0].T)
    model = p2xn.parafac2xn(tensor, 2, spectral_mode=0, sample_mode=None)
    figure = plot.overlay(model)
    areas = [line.get_ydata().sum() for line in figure.axes[0].lines]
    np.testing.assert_allclose(areas, model.areas[0], rtol=0.02)
    assert "(steps)" in texts(figure)
    assert len(plot.maps(model).axes) == 2
    observed = plot.residuals(model, tensor).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(observed, tensor.sum(0), rtol=1e-5)
    assert "rank was given" in texts(plot.rank_evidence(model))


def test_a_spectrum_is_mirrored():
    reference = LibraryEntry(DOLLARS, np.array([50.1, 77.0]), np.array([10.0, 5.0]))
    figure = plot.spectrum(table_of([[5.0]]), "m/z 50", reference)
    tips = [segment[1].tolist() for segment in figure.axes[0].collections[1].get_segments()]
    assert tips == [[50, -100], [77, -50]]
    assert DOLLARS in texts(figure)


def test_calibration_and_overview():
    table = table_of([[0, 9], [100, 9], [200, 9]], names=[DOLLARS, ""])
    sheet = pd.DataFrame({f"{DOLLARS} (µg/L)": [0, 1, 2]}, table.samples)
    said = texts(plot.calibration(p2xn.calibrate(table, sheet)))
    assert all(words in said for words in (DOLLARS, "R² = 1.00000", "Concentration (µg/L)"))

    figure = plot.overview(table.with_flag("cut_off", table.peaks["peak"] == "P2"))
    places = [dots.get_offsets()[0].tolist() for dots in figure.axes[0].collections]
    assert places == table.compounds[["rt1_s", "rt2_s"]].to_numpy().tolist()
    assert "Flagged" in texts(figure)


def test_a_region_that_wraps_is_marked_on_both_sides(tmp_path):
    path = tmp_path / "run.cdf"
    write_andi(path, np.arange(400) / 10, [50], np.random.default_rng(0).random((400, 1)))
    figure = plot.tic(path, period=4, rt1=(10, 20), rt2=(3, 1))
    boxes = [
        patch.get_bbox().bounds for patch in figure.axes[0].patches if isinstance(patch, Rectangle)
    ]
    assert {(10, 3, 10, 2), (14, -1, 10, 2)} <= set(boxes)
    assert "Retention time (s)" in texts(plot.tic(path))


def test_needs_neither_pyplot_nor_torch():
    code = "import sys, p2xn.plot; assert not {'matplotlib.pyplot', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
