"""Whether a real study's table stays the same when nothing that matters has changed."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import p2xn
from benchmarks.real.cases import folder
from p2xn.chemistry import PeakTable
from p2xn.io import expand_paths, write_andi
from p2xn.study import apply_study

STUDIES = {
    "propellants, 10 GC-MS runs": "propellants/*.cdf",
    "the GC×GC pair": "gcxgc/Test_*",
    "a reaction screen, 3 GC-MS runs": "agilent/FKB*.D",
    "a GC-MS pair": "andi/datasample*",
    "esters, 1 GC-MS run": "agilent/GC01*.D",
    "metabolites, 1 GC-MS run": "more/3hr*.D",
    "fatty acids, 1 GC-MS run": "more/FSFA*.D",
    "selected ions, 1 GC-MS run": "more/1_QC.CDF",
    "eight large peaks, 1 GC-MS run": "more/200ppm-scan.CDF",
    "mice, 4 LC-MS runs": "more/mice/*",
}
CHANGES = ("sixth digit", "runs reversed", "`apply`", "`--rt1`")
_CLEAR, _SAME = 20.0, 0.02  # signal-to-noise ratio, and the change of a row's areas


def steadiness(pattern: str, scratch: Path, changes: Sequence[str] = CHANGES) -> dict[str, float]:
    """The number of clear rows, and the share that keep their areas under each change."""
    originals = expand_paths(folder() / pattern)
    paths = rewritten(originals, scratch / "runs", 0.0)
    table = p2xn.run_study(paths, out=scratch / "study")
    times = table.wide("rt1_s").iloc[0]
    start, stop = times.quantile([0.3, 0.7])
    others = {
        "sixth digit": lambda: p2xn.run_study(rewritten(originals, scratch / "changed", 1e-6)),
        "runs reversed": lambda: p2xn.run_study(paths[::-1]),
        "`apply`": lambda: apply_study(scratch / "study", paths)[0],
        "`--rt1`": lambda: p2xn.run_study(paths, rt1=(start, stop)),
    }
    is_clear = table.compounds["max_signal_to_noise"] >= _CLEAR
    margin = (stop - start) / 10  # a compound may stray across the window's ends
    shares = {"rows": float(is_clear.sum())}
    for name in changes:
        is_asked = times.between(start + margin, stop - margin) | (name != "`--rt1`")
        shares[name] = float(is_kept(table, others[name]())[is_clear & is_asked].mean())
    return shares


def steadiness_of_windows() -> dict[str, float]:
    """The like for `parafac2xn`, in overlapping windows all along the propellant runs."""
    rng, kept = np.random.default_rng(0), []
    for start in range(450, 2180, 19):
        region = p2xn.read_region(folder() / "propellants", rt1=(start, start + 42))
        changes = 1 + 1e-6 * rng.normal(size=region.shape)
        changed = region.copy(data=(region.values * changes).astype(region.dtype))
        backwards = region.isel(sample=slice(None, None, -1))
        with warnings.catch_warnings(action="ignore"):
            table, *others = (
                p2xn.peak_table(p2xn.parafac2xn(each)) for each in (region, changed, backwards)
            )
        is_clear = table.compounds["max_signal_to_noise"].to_numpy() >= _CLEAR
        kept += list(np.transpose([is_kept(table, other)[is_clear] for other in others]))
    return {"rows": len(kept), **dict(zip(CHANGES, np.mean(kept, axis=0), strict=False))}


def is_kept(table: PeakTable, other: PeakTable) -> np.ndarray:
    """For each row, whether the other table has one with the same areas."""
    own, theirs = table.areas.to_numpy().T, other.areas.loc[table.areas.index].to_numpy().T
    spectra = table.spectra.align(other.spectra, axis=1, fill_value=0)
    is_alike = spectra[0].to_numpy() @ spectra[1].to_numpy().T > 0.9
    gaps = np.linalg.norm(own[:, None] - theirs, axis=2)
    return (is_alike & (gaps <= _SAME * np.linalg.norm(own, axis=1, keepdims=True))).any(axis=1)


def rewritten(paths: Sequence[Path], out: Path, change: float) -> list[Path]:
    """Copies in which each value is off by about the share `change`."""
    out.mkdir(parents=True)
    rng, copies = np.random.default_rng(0), [out / f"{path.stem}.cdf" for path in paths]
    for path, copy in zip(paths, copies, strict=True):
        run = p2xn.read_run(path)
        mz = np.arange(run.mz_range[0], run.mz_range[1] + 1)
        scans = run.scans(slice(None), mz).astype(float)
        write_andi(copy, run.times, mz, scans * (1 + change * rng.normal(size=scans.shape)))
    return copies
