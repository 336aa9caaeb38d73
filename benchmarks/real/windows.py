"""Real windows of which it is known what compounds they hold, but not how much."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import p2xn
from benchmarks.real.cases import folder

OSD = {
    "gcms1": ("nicotinicacid1", "isoleucine2", "proline2"),
    "gcms2": ("methionine2", "asparticacid3"),
}
# Target ÷ reference, by direct integration of a selective ion.
PAIR_RATIOS = {254: 0.740, 241: 0.784, 250: 0.701}
_XYLENE = 20.697 * 60


def osd(name: str) -> tuple[xr.DataArray, np.ndarray]:
    """A window of co-eluting standards, and their library spectra (J, R) of unit norm."""
    data = np.load(folder() / "windows" / "osd.npz")
    tensor = xr.DataArray(data[name][..., None], {"mz": data["mz"]}, ("rt1", "mz", "sample"))
    spectra = np.column_stack([data[f"ref_{each}"] for each in OSD[name]])
    spectra *= data[name].any(axis=0)[:, None]  # the derivatising agent's ions were removed
    return tensor, spectra / np.linalg.norm(spectra, axis=0)


def xylene() -> xr.DataArray:
    return p2xn.read_region(folder() / "volatiles", rt1=(_XYLENE - 10, _XYLENE + 10))


def solvents(start: float = 120) -> xr.DataArray:
    """Two runs with long tails, in which benzene (m/z 78) is one compound."""
    return p2xn.read_region(folder() / "andi" / "datasample?.CDF", rt1=(start, 230))


def pair() -> xr.DataArray:
    paths = sorted((folder() / "gcxgc").glob("Test_*"))
    return p2xn.read_region(paths, scans_per_modulation=160, rt1=(920, 1090), rt2=(1, 3))


def findings() -> Iterator[tuple[str, str, str]]:
    """For each window: its name, what is right, and what the default fit gives."""
    for name, standards in OSD.items():
        tensor, library = osd(name)
        model = p2xn.parafac2xn(tensor)
        cosines = ", ".join(f"{each:.3f}" for each in (library.T @ model.spectra).max(axis=1))
        right = f"{len(standards)} standards" + ", and a fourth peak's flank" * (name == "gcms1")
        yield f"osd {name}", right, f"{_listing(model, tensor)}; cosines to the library {cosines}"
    for name, right, tensor in (
        ("volatiles, 20 s round 20.697 min", "one xylene", xylene()),
        ("datasample, 120–230 s", "m/z 78 is one compound", solvents()),
    ):
        yield name, right, _listing(p2xn.parafac2xn(tensor), tensor)
    tensor = pair()
    model = p2xn.parafac2xn(tensor)
    areas = model.areas[:, [model.spectra[tensor["mz"] == mz][0].argmax() for mz in PAIR_RATIOS]]
    right = ", ".join(f"{ratio:.3f}" for ratio in PAIR_RATIOS.values())
    ratios = ", ".join(f"{ratio:.3f}" for ratio in areas[1] / areas[0])
    yield "GC×GC pair", f"area ratios {right}", f"{ratios}; {_listing(model, tensor)}"


def _listing(model: p2xn.Parafac2xNModel, tensor: xr.DataArray) -> str:
    base_peaks, totals = tensor["mz"].values[model.spectra.argmax(axis=0)], model.areas.sum(axis=0)
    pairs = zip(base_peaks, totals / totals.sum(), strict=True)
    return "m/z " + ", ".join(f"{mz} ({share:.1%})" for mz, share in pairs)
