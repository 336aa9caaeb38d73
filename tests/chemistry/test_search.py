import math
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import p2xn
from p2xn.chemistry import _search


def entry(peaks, name="x", retention_index=None):
    mz, intensity = np.array(list(peaks), dtype=float).reshape(-1, 2).T
    return SimpleNamespace(name=name, mz=mz, intensity=intensity, retention_index=retention_index)


def binned(spectrum):
    sums = defaultdict(float)
    for mz, intensity in zip(spectrum.mz, spectrum.intensity, strict=True):
        sums[math.ceil(mz - 0.649)] += intensity
    scaled = {m: int(value / max(sums.values()) * 999 + 0.5) for m, value in sums.items()}
    return {m: value for m, value in scaled.items() if value}


def plain_match(unknown, known, identity, reverse):
    """The published recipe, one pair and one peak at a time."""
    a, b = binned(unknown), binned(known)
    masses = [m for m in sorted(a | b) if m >= max(min(a), min(b))]
    peaks = [(m, a.get(m, 0), b.get(m, 0)) for m in masses]
    peaks = [(m, u, k) for m, u, k in peaks if max(u, k) > 1]
    n1 = sum(1 for _, u, k in peaks if u and k)
    if not n1:
        return 0.0
    x, y = np.sqrt([(m**identity * u, m**identity * k) for m, u, k in peaks if k or not reverse]).T
    score = (x @ y) ** 2 / (x @ x) / (y @ y)
    pairs = [
        (m, math.sqrt(u / u0) / math.sqrt(k / k0))
        for (_, u0, k0), (m, u, k) in zip(peaks, peaks[1:], strict=False)  # noqa: RUF007
        if u0 and k0 and u and k
    ]
    if identity and pairs:
        ratio = sum(m * min(r, 1 / r) for m, r in pairs) / sum(m for m, _ in pairs)
        score = (n1 * score + len(pairs) * ratio) / (n1 + len(pairs))
    return max(1000 * score - 0.5, 0)


def assert_plain(unknowns, library, algorithm):
    for number, unknown in enumerate(unknowns):
        unknown.name = number
    hits = p2xn.search_library(unknowns, library, top=len(library), algorithm=algorithm)
    identity = algorithm == "identity"
    found = np.zeros((len(unknowns), len(library)))
    for hit in hits.itertuples():
        found[hit.peak, hit.entry] = hit.match
        expected = plain_match(unknowns[hit.peak], library[hit.entry], identity, True)
        assert hit.reverse_match == pytest.approx(expected, abs=0.06)
    expected = [[plain_match(u, k, identity, False) for k in library] for u in unknowns]
    np.testing.assert_allclose(found, expected, atol=0.06)


peaks = st.tuples(st.floats(40, 56), st.sampled_from([0.2, 1, 1, 2, 7, 60, 400, 999]))
spectra = st.lists(st.lists(peaks, min_size=1, max_size=14).map(entry), min_size=1, max_size=5)


@pytest.mark.parametrize("algorithm", ["identity", "similarity"])
@given(spectra, spectra)
def test_agrees_with_the_plain_recipe(algorithm, unknowns, library):
    assert_plain(unknowns, library, algorithm)


def random_entries(count, seed):
    rng = np.random.default_rng(seed)
    return [
        entry(zip(rng.uniform(40, 120, 40), rng.lognormal(0, 2.5, 40), strict=True))
        for _ in range(count)
    ]


def test_blocks_and_chunks_do_not_change_the_answer(monkeypatch):
    unknowns, library = random_entries(70, 0), random_entries(9, 1)
    monkeypatch.setattr(_search, "_CHUNK", 4)
    assert_plain(unknowns, library, "identity")
    everything = p2xn.search_library(unknowns, library, top=9)
    expected = everything[everything["hit"] <= 2].reset_index(drop=True)
    pd.testing.assert_frame_equal(p2xn.search_library(unknowns, library, top=2), expected)
    assert everything.groupby("peak")["match"].is_monotonic_decreasing.all()


def test_an_impurity_lowers_only_the_forward_match():
    pure = [(50, 100), (60, 999), (70, 300)]
    hit = p2xn.search_library([entry([*pure, (65, 800)])], [entry(pure, "pure", 1200)]).iloc[0]
    assert (hit["name"], hit["reverse_match"], hit["library_ri"]) == ("pure", 999.5, 1200)
    assert hit["match"] < 800


def test_masses_that_were_not_measured_do_not_count():
    known = entry([(45, 200), (60, 500), (73, 999), (80, 250), (300, 400)])
    measured = pd.DataFrame([[0.0, 2.0, 1.0]], index=["P1"], columns=[50, 60, 80])
    assert p2xn.search_library(measured, [known])["match"].item() > 998


def test_nothing_to_find():
    some, empty = [entry([(50, 1)])], [entry([])]
    for unknowns, library in [([], some), (some, []), (empty, some), (some, empty)]:
        assert p2xn.search_library(unknowns, library).empty


def test_bad_arguments():
    with pytest.raises(ValueError, match="identity"):
        p2xn.search_library([], [], algorithm="dot")
    with pytest.raises(ValueError, match="m/z"):
        p2xn.search_library(pd.DataFrame({"P1": [1.0]}), [])


def test_adipic_acid_is_found_across_instruments(data_dir):
    path = data_dir / "library" / "massbank_gc_ei.msp"
    library = list(p2xn.read_library(path))
    ids = [line for line in path.read_text("utf-8").splitlines() if line.startswith("DB#")]
    pair = [
        next(i for i, line in enumerate(ids) if key in line) for key in ("GLS00017", "OUF00101")
    ]
    for unknown, record in (pair, pair[::-1]):
        hits = p2xn.search_library([library[unknown]], library)
        others = hits[hits["entry"] != unknown].set_index("entry")
        assert "adipic" in others["name"].iloc[0].lower()
        assert others.loc[record, "match"] > 700
