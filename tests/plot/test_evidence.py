import numpy as np
import pandas as pd
import pytest

import p2xn
from p2xn import InputError, plot, simulate
from tests.chemistry.tables import table_of


def curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def assert_the_fit_lies_on_the_data(figure, tolerance=0.05):
    for ax in figure.axes:
        raw, fit = curves(ax)["Measured"], curves(ax)["Fit"]
        assert np.nansum((raw - fit) ** 2) < tolerance**2 * np.nansum(raw**2)


@pytest.mark.parametrize("shape", [(60, 40, 3), (40, 40, 12, 3), (24, 30, 10, 8, 3)])
def test_a_tensors_peak_is_drawn_with_its_neighbour(shape):
    tensor = simulate.region(shape, 2, snr=5000, random_state=0).tensor
    model = p2xn.parafac2xn(tensor, 2)
    table = p2xn.peak_table(model)
    figure = plot.evidence(table, "P1", model, table.samples[1], tensor=tensor)
    assert_the_fit_lies_on_the_data(figure)
    raw = curves(figure.axes[0])["Measured"]
    assert np.isin(raw[~np.isnan(raw)], tensor[:, model.spectra[:, 0].argmax(), ..., 1]).all()
    with pytest.raises(InputError, match="Give the tensor"):
        plot.evidence(table, "P1", model)


def test_a_studys_peak_is_drawn_from_its_runs(tmp_path):
    small = {"n_modulations": 40, "period": 2.0, "mz": range(50, 110), "span": 2, "absent": 0}
    study = simulate.study(tmp_path / "runs", 2, 2, positions=[[40, 1], [43, 1.2]], **small)
    table = p2xn.run_study(study.paths, period=2, out=tmp_path / "out")
    figure = plot.evidence(table, "P1", tmp_path / "out", table.samples)
    assert_the_fit_lies_on_the_data(figure, 0.07)
    assert any("P2" in curves(ax) for ax in figure.axes)


def test_the_pictures_of_a_comparison():
    areas = np.random.default_rng(0).lognormal(9, 0.1, (11, 20))
    areas[:4, 6] *= 4
    table = table_of(areas)
    groups = ["$treated^"] * 4 + ["control"] * 4 + ["QC", "QC", "blank"]
    comparison = p2xn.compare_groups(table, pd.DataFrame({"group": groups}, table.samples))
    figures = [
        draw(comparison) for draw in (plot.volcano, plot.differences, plot.scores, plot.by_group)
    ]
    for figure in figures:
        figure.draw_without_rendering()
    volcano, places, scores, values = (figure.axes[0] for figure in figures)
    assert volcano.collections[1].get_offsets()[:, 0].tolist() == pytest.approx([2], abs=0.3)
    assert [text.get_text() for text in places.texts] == ["P7"]
    assert [len(dots.get_offsets()) for dots in scores.collections] == [4, 4, 2, 1]
    assert values.get_title().startswith("P7")
