import base64
import gzip
import pickle
import zlib
from operator import methodcaller

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2xn import DataWarning, InputError
from p2xn.io import read_region, read_run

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
    body = f'<spectrumList count="{len(spectra)}">{"".join(spectra)}</spectrumList>'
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
        ('MS:1000574"', 'MS:1003780" name="zstd compression"', "not supported .zstd"),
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


SAVED = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in members": lambda text: b"".join(
        gzip.compress(text[n : n + 700].encode()) for n in range(0, len(text), 700)
    ),
    "gzipped utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "stray bytes": lambda text: text.encode().replace("é".encode(), b"R&D \xe9\x01\x00"),
    "shift_jis": lambda text: text.replace("é", "表示").encode("shift_jis"),
    **{
        name: methodcaller("encode", name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, monkeypatch, way):
    monkeypatch.setattr("p2xn.io._formats.xml_bytes._PIECE", 512)
    values = np.random.default_rng(0).integers(1, 1000, (30, 40))
    spectra = [spectrum(time, range(50, 90), row) for time, row in enumerate(values)]
    path = write(tmp_path, *spectra, preamble='<?xml version="1.0" encoding="Shift_JIS"?>')
    path.write_bytes(SAVED[way](path.read_text("utf-8")))
    order = [29, 3, 4, 17, 0]
    for run in (read_run(path), pickle.loads(pickle.dumps(read_run(path)))):
        np.testing.assert_array_equal(run.scans(order), values[order])
        np.testing.assert_array_equal(run.tic, values.sum(axis=1))


def test_a_cut_gzip_file_is_called_truncated(tmp_path):
    path = write(tmp_path, *(spectrum(time, [50], [time**3]) for time in range(300)))
    path.write_bytes(gzip.compress(path.read_bytes())[:-900])
    with pytest.raises(InputError, match="truncated"):
        read_run(path)


# Encoded by pynumpress 0.1.5, which wraps the reference implementation.
MZ, COUNTS = [50.01, 51.5, 73.047, 74.046, 281.05], [3, 0, 70000, 255, 16]
NUMPRESS = {
    "1002312": "4163b13b000000007c7fc61ef43ab11f1dafb75c9e56ea530775b5ce70",
    "1002313": "7383071116ff6010",
    "1002314": "40b6f20000000000cf1f0000fcff3c7f0241",
}


@pytest.mark.parametrize("intensities", ["1002313", "1002314"])
@pytest.mark.parametrize("packed", [False, True])
def test_numpress(tmp_path, intensities, packed):
    def array(kind, accession):
        data = bytes.fromhex(NUMPRESS[accession])
        text = base64.b64encode(zlib.compress(data) if packed else data).decode()
        terms = term(int(accession) + 434 * packed, name="compression") + term(1000523)
        group = f'<referenceableParamGroupRef ref="{kind}"/>'
        return f"<binaryDataArray>{group}{terms}<binary>{text}</binary></binaryDataArray>"

    head = spectrum(1, MZ, COUNTS).partition("<binaryDataArray>")[0]
    path = write(
        tmp_path, f"{head}{array('mz', '1002312')}{array('intensity', intensities)}</spectrum>"
    )
    found = read_run(path).scans([0], [50, 51, 73, 74, 281])[0]
    np.testing.assert_allclose(found, COUNTS, rtol=2e-4, atol=1e-3)


def marked(text, *, terms="", name="é"):
    return text.replace("<scan>", f"{terms}<scan>").replace('id="é"', f'id="{name}"')


OTHERS = {
    "sim": {"terms": term(1000582)},
    "SIM scans": {"terms": term(1000512, value="+ c EI SIM ms [54.50-55.50]")},
    "negative": {"terms": term(1000129)},
    "calibration": {"terms": term(1000928)},
    "lock": {"terms": '<userParam name="lock mass scan"/>'},
    "function 3": {"name": "function=3 process=0 scan=1"},
}


@pytest.mark.parametrize("kind", OTHERS)
def test_other_kinds_of_scan_are_left_out_named_and_can_be_chosen(tmp_path, kind):
    positive = term(1000130)
    full = [
        marked(spectrum(t, [50], [7]), terms=positive, name="function=1") for t in range(0, 9, 2)
    ]
    others = [marked(spectrum(t, [55], [9]), **OTHERS[kind]) for t in range(-1, 10, 2)]
    path = write(tmp_path, *others, *full)
    with pytest.warns(DataWarning, match=r"Its 5 .* are read, and not its 6 .*--scan-kind"):
        assert list(read_run(path).tic) == [7] * 5
    chosen = read_run(path, scan_kind=kind)
    assert list(chosen.tic) == [9] * 6
    assert read_region(chosen).attrs["scan_kind"] == kind
    with pytest.raises(InputError, match=r"no scans of the kind 'srm'. It has"):
        read_run(path, scan_kind="srm")


def test_functions_that_follow_one_another_are_one_run(tmp_path):
    spectra = [marked(spectrum(t, [50], [7]), name=f"function={1 + t // 4}") for t in range(12)]
    assert len(read_run(write(tmp_path, *spectra))) == 12


def test_two_injections_are_refused_and_a_shuffle_is_not(tmp_path):
    first, second = ([spectrum(t + n / 9, [50], [n]) for t in range(20)] for n in (1, 2))
    path = write(tmp_path, *first, *second)
    with pytest.raises(InputError, match=r"clock of .*run.mzML starts again"):
        read_run(path)
    assert list(read_run(path, scan_kind="part 2").tic) == [2] * 20
    for order in (np.random.default_rng(0).permutation(20), np.roll(range(20), 9)):
        run = read_run(write(tmp_path, *(first[n] for n in order)))
        np.testing.assert_allclose(np.diff(run.times), 1)
