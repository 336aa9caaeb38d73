from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).parents[1]

# What each notebook must have found by its end.
CHECKS = {
    "1_paper": """
assert (default.rank, default3.rank) == (2, 3)
assert score(published, truth)["worst spectral cosine"] > 0.99
assert score(default3, truth3)["worst spectral cosine"] > 0.999
""",
    "2_concentrations": """
assert abs(peaks["concentration"] - pd.Series(true)).max() < 1
""",
    "3_three_modes": """
assert all((truth.spectra.T @ m.spectra).max(axis=1).min() > 0.999 for m in models.values())
chain, weak = (models[name].diagnostics.coupling_gaps[1, 2] for name in list(graphs)[1:])
assert weak > chain
""",
    "4_groups": """
differing = comparison.table.query("q_value < 0.05").set_index("name")["fold_change"]
assert set(differing.index) == {"Compound 2", "Compound 9"}
assert np.allclose(differing[["Compound 2", "Compound 9"]], [3, 0.5], rtol=0.25)
""",
    "5_any_tensor": """
assert table.loc[rank, "core consistency"] > 90 > table.loc[rank + 2, "core consistency"]
assert model.diagnostics.converged and not model.diagnostics.flags
""",
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_runs_and_draws(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "store it without outputs"
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    for cell in notebook.cells:
        if "p2xn.plot." in cell.source:
            assert "image/png" in cell.outputs[-1]["data"]
