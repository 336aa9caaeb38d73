import numpy as np
import pytest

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
