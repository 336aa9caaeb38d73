import numpy as np
import pytest

import p2xn
from benchmarks import names
from p2xn.io import LibraryEntry
from tests.chemistry.tables import table_of


def entry_of(table, peak, name, index=None, seed=0):
    spectrum = table.spectra.loc[peak]
    noise = np.random.default_rng(seed).lognormal(0, 0.03, len(spectrum))
    return LibraryEntry(name, spectrum.index.to_numpy(), spectrum.to_numpy() * noise, index)


def named(table, library):
    return table.with_names(p2xn.search_library(table, library)).compounds


def test_a_match_on_a_corner_of_the_entry_gives_no_name():
    table = table_of([[100, 100]])
    whole, other = entry_of(table, "P1", "whole"), entry_of(table, "P2", "beyond")
    below = np.arange(20, 50)  # masses that were not measured
    other = LibraryEntry("beyond", np.r_[below, other.mz], np.r_[np.full(30, 9), other.intensity])
    compounds = named(table, [whole, other])
    assert compounds["name"].tolist() == ["whole", ""]
    assert (compounds["match"] > 900).all()
    assert compounds["coverage"]["P2"] < 0.5 < compounds["coverage"]["P1"]
    assert compounds["confidence"].tolist() == ["probable", ""]


def test_the_lead_is_over_another_compound_and_not_another_record():
    table = table_of([[100, 100]])
    library = [entry_of(table, "P1", "Citric acid", seed=n) for n in range(2)]
    library.append(entry_of(table, "P2", "Urea"))
    first = named(table, library).loc["P1"]
    assert (first["confidence"], first["lead"] > 250) == ("confident", True)
    first = named(table, [*library, entry_of(table, "P1", "Isocitric acid", seed=5)]).loc["P1"]
    assert (first["confidence"], first["flags"], first["lead"] < 30) == ("ambiguous",) * 2 + (True,)


def test_indices_choose_among_isomers_and_twins_are_marked():
    table = table_of([[100, 100]])
    table.spectra.loc["P2"] = table.spectra.loc["P1"]
    library = [entry_of(table, "P1", "o-Cresol", 1050), entry_of(table, "P1", "p-Cresol", 1075, 1)]
    assert named(table, library[:1])["flags"].tolist() == ["ambiguous"] * 2
    compounds = named(table.assign(retention_index=[1077.0, 1049.0]), library)
    assert compounds["name"].tolist() == ["p-Cresol", "o-Cresol"]
    compounds = named(table.assign(retention_index=[1400.0, 1049.0]), library[:1])
    assert compounds["name"].tolist() == ["", "o-Cresol"]
    assert compounds["flags"]["P1"] == "name_taken"


def test_two_titles_of_one_compound_are_one_name():
    table = table_of([[100, 100]])
    table.spectra.loc["P2"] = entry_of(table, "P1", "", seed=9).intensity
    mz, key = table.spectra.columns.to_numpy(), {"InChIKey": "WNLRTRBMVRJNCN-UHFFFAOYSA-N"}
    titles = {"P1": "Adipic acid", "P2": "Hexanedioic acid"}
    library = [
        LibraryEntry(t, mz, table.spectra.loc[p].to_numpy(), None, key) for p, t in titles.items()
    ]
    assert named(table, library)["confidence"].tolist() == ["ambiguous"] * 2
    library = [entry_of(table_of([[1, 1]]), f"P{n}", f"Alanine, {n + 1}TMS") for n in (1, 2)]
    assert named(table_of([[100, 100]]), library)["confidence"].tolist() == ["probable"] * 2


def test_a_record_without_an_index_does_not_undo_the_choice():
    table = table_of([[100]]).assign(retention_index=1100.0)
    library = [entry_of(table, "P1", "o-Cresol", index, 1) for index in (None, 1040)]
    first = named(table, [*library, entry_of(table, "P1", "p-Cresol", 1078, 2)]).loc["P1"]
    assert (first["name"], first["confidence"]) == ("p-Cresol", "probable")


def test_a_copy_of_a_record_adds_no_confidence():
    table = table_of([[100]])
    assert named(table, [entry_of(table, "P1", "Urea")] * 2)["confidence"].item() == "probable"


def test_one_time_that_agrees_does_not_make_a_name():
    table = table_of([[100, 100]])
    rng, mz = np.random.default_rng(0), table.spectra.columns.to_numpy()
    library = [
        LibraryEntry(peak, mz, rng.uniform(0.5, 1, len(mz)), None, {"RT": f"{time}s"})
        for peak, time in table.compounds["rt1_s"].items()
    ]
    assert named(table, library)["name"].tolist() == ["P1", "P2"]
    assert named(table, library[:1])["name"].tolist() == ["", ""]


@pytest.mark.parametrize("record", ["GLS00017", "OUF00101"])
def test_adipic_acid_is_named_from_another_instruments_record(data_dir, record):
    library = p2xn.read_library(data_dir / "library" / "massbank_gc_ei.msp")
    unknown = next(entry for entry in library if record in entry.metadata["DB#"])
    hits = p2xn.search_library([unknown], [e for e in library if e is not unknown], top=25)
    first = table_of([[100]]).with_names(hits.assign(peak="P1")).compounds.iloc[0]
    assert first["name"].startswith("Adipic acid")
    assert first["confidence"] in ("confident", "probable")


def test_few_confident_names_are_false(data_dir):
    found = names.trials(p2xn.read_library(data_dir / "library" / "massbank_gc_ei.msp"))
    found = found[~found["has_index"]]
    confident = found[found["confidence"] == "confident"]
    assert len(confident) > 100
    assert confident["is_right"].mean() == pytest.approx(1, abs=0.05)
    assert found[found["has_own"]]["is_right"].mean() > 0.75
