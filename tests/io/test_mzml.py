import base64
import pickle
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2xn import InputError
from p2xn.io import read_run

TYPES = {"<f4": "1000521", "<f8": "1000523", "<i4": "1000519", "<i8": "1000522"}


def term(accession, **attributes):
    rest = " ".join(f'{name}="{value}"' for name, value in attributes.items())
    return f'<cvParam accession="MS:{accession}" {rest}/>'


def spectrum(time, mz, intensity, *, level=1, dtype="<f8", packed=True, unit="UO:0000010"):
    arrays = ""
    for kind, values in (("intensity", intensity), ("mz", mz)):
        data = np.array(values, dtype).tobytes()
        text = base64.encodebytes(zlib.compress(data) if packed else data).decode()
        arrays += (
            f'<binaryDataArray><referenceableParamGroupRef ref="{kind}"/>{term(TYPES[dtype])}'
            f"{term(1000574 if packed else 1000576)}<binary>{text}</binary></binaryDataArray>"
        )
    return (
        f'<spectrum id="é" defaultArrayLength="{len(mz)}">{term(1000511, value=level)}<scan>'
        f"{term(1000016, value=time, unitAccession=unit)}</scan>{arrays}</spectrum>"
    )


def write(folder, *spectra, preamble=""):
    groups = "".join(
        f'<referenceableParamGroup id="{kind}">{term(accession)}</referenceableParamGroup>'
        for kind, accession in (("mz", 1000514), ("intensity", 1000515))
    )
    path = folder / "run.mzML"
    body = f'<spectrumList count="999">{"".join(spectra)}</spectrumList>'
    path.write_text(f"{preamble}<mzML>{groups}<run>{body}</run></mzML>", encoding="utf-8")
    return path


@given(
    st.lists(st.lists(st.integers(0, 10**6), max_size=4), max_size=5),
    st.sampled_from(list(TYPES)),
    st.booleans(),
)
def test_spectra_are_read_back(tmp_path_factory, scans, dtype, packed):
    scans = [[1], *scans]
    spectra = [
        spectrum(time, range(50, 50 + len(scan)), scan, dtype=dtype, packed=packed)
        for time, scan in enumerate(scans)
    ]
    run = read_run(write(tmp_path_factory.getbasetemp(), *spectra))
    expected = [scan + [0] * (4 - len(scan)) for scan in scans]
    np.testing.assert_array_equal(run.scans(slice(None), range(50, 54)), expected)


def test_only_ms1_scans_count_in_seconds_and_in_order(tmp_path):
    spectra = spectrum(2, [50], [7], unit="UO:0000031"), spectrum(70, [50], [8], level=2)
    run = read_run(write(tmp_path, *spectra, spectrum(60, [50], [9])))
    assert (list(run.times), list(run.tic)) == ([60, 120], [9, 7])


def test_a_pickled_run_does_not_parse_the_file_again(tmp_path, monkeypatch):
    run = read_run(write(tmp_path, spectrum(1, [50], [7])))
    monkeypatch.delattr("xml.parsers.expat.ParserCreate")
    assert pickle.loads(pickle.dumps(run)).scans([0]) == 7


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</run></mzML>", "", "truncated"),
        ('Length="1"', 'Length="2"', "lacks the number of points"),
        ('Length="1"', 'Length="99999999999"', "the limit is"),
        ('Length="1"', 'Length="many"', "damaged"),
        ("<binary>", "<binary>AAAA", "cannot be decoded"),
        ('MS:1000574"', 'MS:1002312" name="MS-Numpress linear prediction compression"', "Numpress"),
        ("MS:1000016", "MS:1000000", "without a scan start time"),
        ('1000511" value="1"', '1000511" value="2"', "no mass spectra"),
        ("<mzML>", '<!DOCTYPE mzML [<!ENTITY a "b">]><mzML>', "entities"),
    ],
)
def test_faults_are_explained(tmp_path, old, new, message):
    path = write(tmp_path, spectrum(1, [50], [7]))
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises(InputError, match=message):
        read_run(path).scans([0])
