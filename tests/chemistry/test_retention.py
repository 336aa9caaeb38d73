from contextlib import nullcontext

import numpy as np
import pytest

from p2xn import DataWarning, InputError
from p2xn.chemistry import read_ladder, retention_index


def test_interpolates_across_gaps_and_extends_by_one_carbon():
    ladder = {12: 200.0, 10: 100.0, 13: 300.0}
    found = retention_index([40, 75, 100, 150, 250, 350, 450, np.nan], ladder)
    np.testing.assert_allclose(found, [np.nan, 950, 1000, 1100, 1250, 1350, np.nan, np.nan])


@pytest.mark.parametrize(
    ("ladder", "cause"), [({}, "two"), ({10: 5.0}, "two"), ({10: 5.0, 11: 4.0}, "C11")]
)
def test_a_bad_ladder_is_refused(ladder, cause):
    with pytest.raises(ValueError, match=cause):
        retention_index([1.0], ladder)


@pytest.mark.parametrize(
    "text",
    [
        "carbon,rt1\n9,90\n10,150\n21,630\n",
        "Ladder of May;\nALKANE;Time (min)\nn-C9;1,5\nC10H22;2,5\nC11;\nC21;10,5\n",
        "Name\tRetention time\nNonane\t1.5 min\nn-Decane\t150\nHeneicosane\t630 s\n",
        "RI,RT [s]\n900,90\n1000,150\n2100,630\n",
    ],
)
def test_reads_ladders_as_people_write_them(tmp_path, text):
    (tmp_path / "ladder.csv").write_text(text)
    assert read_ladder(tmp_path / "ladder.csv") == {9: 90, 10: 150, 21: 630}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n9,90\n", "carbon and rt1"),
        ("carbon,rt1\n9,90\n9,100\n", "row 3"),
        ("carbon,rt1\nbenzene,90\n", "benzene"),
        ("carbon,rt1\n9,soon\n", "soon"),
        ("carbon,rt1\n9,90\n10,80\n", "ladder.csv.*C10"),
    ],
)
def test_a_bad_ladder_file_is_explained(tmp_path, text, cause):
    (tmp_path / "ladder.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_ladder(tmp_path / "ladder.csv")


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("Num\tRT(min)\n10\t4.5\n11\t6\n", {10: 270, 11: 360}, None),
        ("name,rt\nDecane (C10),3\nC11 undecane,4\n", {10: 3, 11: 4}, None),
        ("carbon,standard,rt\n10,1,3\n11,2,4\n", {10: 3, 11: 4}, None),
        ("n,carbon,name,rt\n1,10,Decano,3\n2,11,alkane 2,4\n", {10: 3, 11: 4}, None),
        ("Index,Name,RT,RI\n1,toluene,3,763\n2,indole,4,1295\n", {7.63: 3, 12.95: 4}, None),
        ("C,FAME,RT\n8,methyl octanoate,3\n10,10,5\n", {11.26: 3, 13.26: 5}, "usual"),
        ("C,Alkane,RT\n10,,3\n11,2-methyldecane,4\n12,,5\n", {10: 3, 12: 5}, "methyldecane"),
        ("index,name,rt\n1,decane,3\n2,dodecane,4\n", {10: 3, 12: 4}, None),
        (
            "name,carbon,rt,RI\nMethyl octanoate,8,3,1126\npristane,19,4,1707\n",
            {11.26: 3, 17.07: 4},
            None,
        ),
        ("name;rt;RI\na;3,5;1.126\nb;4;1326,5\n", {11.26: 3.5, 13.265: 4}, None),
        ("name,rt\nC8:0,3\nMethyl laurate,4\n", {11.26: 3, 15.26: 4}, "usual indices"),
        (
            'name,carbon,rt\nMethyl octanoate,8,3\n"Decanoic acid, methyl ester",10,4\n',
            {11.26: 3, 13.26: 4},
            "usual indices",
        ),
        ('name,rt\nDecane,3\n"Undecane, 2-methyl-",4\nDodecane,5\n', {10: 3, 12: 5}, "2-methyl"),
        ("name,C,rt\ndecane,10,3\nisoundecane,11,4\ndodecane,12,5\n", {10: 3, 12: 5}, "iso"),
        ("name,rt\nC10,3\nC11H22,4\nC18:1,4.5\nC12,5\n", {10: 3, 12: 5}, "C11H22', 'C18:1"),
    ],
)
def test_what_counts_as_a_rung(tmp_path, text, expected, warning):
    (tmp_path / "ladder.csv").write_text(text)
    with pytest.warns(DataWarning, match=warning) if warning else nullcontext():
        ladder = read_ladder(tmp_path / "ladder.csv")
    assert ladder == expected
    indices = retention_index(list(ladder.values()), ladder)
    np.testing.assert_allclose(indices, 100 * np.array(list(expected)))


def test_esters_on_a_polar_column_need_their_indices(tmp_path):
    (tmp_path / "ladder.csv").write_text("name,rt\nC8:0,3\nC9:0,4\n")
    with pytest.raises(InputError, match="give its index"):
        read_ladder(tmp_path / "ladder.csv", column="polar")
