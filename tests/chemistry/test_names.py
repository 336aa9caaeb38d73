"""A column calibrates only the compound that it names."""

import numpy as np
import pandas as pd
import pytest

from p2xn import DataWarning, calibrate, read_samples
from tests.chemistry.tables import table_of

LEVELS = np.array([1.0, 2, 4])


def curves_of(name, columns):
    table = table_of(100 * LEVELS[:, None], names=[name])
    return calibrate(table, pd.DataFrame(columns, table.samples)).curves


@pytest.mark.parametrize(
    ("heading", "name"),
    [
        ("Adipic acid", "Adipic acid, 2TMS derivative"),
        ("adipic acid", "Adipic acid; GC-EI-TOF; MS; 2 TMS; BP:73"),
        ("Succinic acid", "Succinic acid, bis(trimethylsilyl) ester"),
        ("Glucose", "D-(+)-Glucose (1MEOX) (5TMS) MP"),
        ("L-Alanine", "L-Alanine, N,O-di-TBDMS"),
        ("2,4-Dichlorophenol", "Phenol, 2,4-dichloro-"),
        ("trans-2-Hexenal", "2-Hexenal, (E)-"),
        ("α-Pinene", ".alpha.-Pinene"),
        ("Hexane", "n-Hexane"),
        ("Amphetamine", "Amphetamine, TFA derivative"),
        ("Glucose", "Glucose oxime 6TMS"),
        ("Caffeine", "Caffeine (CAS) $$ Guaranine"),
        ("Benzo(e)pyrene", "Benzo[e]pyrene"),
        ("(2E,6Z)-Nonadienal", "(E,Z)-Nonadienal"),
        ("Naphthalene (d8)", "Naphthalene-d8"),
        ("Adipic", "Adipic acid, 2TMS derivative"),
        ("Toluene", "Toluene (108-88-3)"),
        ("Dodecane", "Dodecane (C12)"),
        ("Cholesterol", "Cholesterol_RI 1078536"),
        ("Cholesterol", "[5997] cholesterol [27.555]"),
        ("Alanine", "Alanine (2TMS) [A110001]"),
    ],
)
def test_one_compound(heading, name):
    assert len(curves_of(name, {heading: LEVELS})) == 1


@pytest.mark.parametrize(
    ("heading", "name"),
    [
        ("D-Alanine", "L-Alanine"),
        ("Alanine (D)", "L-Alanine"),
        ("Alanine", "beta-Alanine"),
        ("(-)-Limonene (mg/L)", "(+)-Limonene"),
        ("(R)-Carvone", "(S)-Carvone"),
        ("cis-2-Hexenal", "2-Hexenal, (E)-"),
        ("Benzene", "Benzene, 1,3-dimethyl-"),
        ("Benzoic acid", "Benzoic acid, methyl ester"),
        ("Naphthalene", "Naphthalene-d8"),
        ("Naphthalene (d8)", "Naphthalene"),
        ("Glucose", "Glucose-13C6, 5TMS"),
        ("Glucose", "Glucose 6-phosphate, 6TMS"),
        ("trans-2-trans-6-Nonadienal", "trans-2-cis-6-Nonadienal"),
        ("s-Butylbenzene", "Butylbenzene"),
        ("Alanine (D-form)", "L-Alanine"),
        ("Alanine (2,3,3,3-d4)", "Alanine"),
        ("Alanine (area)", "Alanine"),
        ("(\u2010)-Limonene", "(+)-Limonene"),
        ("Glucose", "Glucose (C13)"),
        ("Gingerol", "[6]-Gingerol"),
        ("Vitamin", "Vitamin E"),
        ("Methylaniline", "N-Methylaniline"),
    ],
)
def test_other_compounds(heading, name):
    with pytest.warns(DataWarning, match="matches no peak"):
        assert curves_of(name, {heading: LEVELS}).empty


@pytest.mark.filterwarnings("ignore:The sheet's column")
def test_a_peak_takes_the_column_of_its_own_form():
    columns = {"Alanine": LEVELS / 100, "D-Alanine": LEVELS / 10, "L-Alanine": LEVELS}
    assert curves_of("L-Alanine", columns)["slope"].item() == pytest.approx(100)


def test_a_peak_of_no_stated_form_takes_neither_of_two():
    with pytest.warns(DataWarning, match="could be 'D-Alanine' or 'L-Alanine'"):
        assert curves_of("Alanine", {"D-Alanine": LEVELS, "L-Alanine": LEVELS}).empty


def test_an_internal_standard_by_the_start_of_its_name_is_pointed_out():
    table = table_of([[5, 10], [6, 20]], names=["Naphthalene-d8", "Phenol"])
    with pytest.warns(DataWarning, match=r"P1 \(Naphthalene-d8\), whose name starts alike"):
        assert calibrate(table, None, internal_standard="naphthalene").internal_standard == "P1"


@pytest.mark.parametrize(
    "unit", ["wt%", "ppbv", "ng·mL⁻¹", "µg/kg d.w.", "mg/100 g", "M", "µg/(g fat)", "CFU eq."]
)
@pytest.mark.parametrize("layout", ["file,P1 ({})\n", "file,P1 [{}]\n", "file,P1\n,{}\n"])
def test_a_unit_is_any_text(tmp_path, unit, layout):
    (tmp_path / "s.csv").write_text(layout.format(unit) + "s1,1\ns2,2\ns3,4\n", "utf-8")
    curves = calibrate(table_of(100 * LEVELS[:, None]), read_samples(tmp_path / "s.csv")).curves
    assert list(curves["unit"]) == [unit]
