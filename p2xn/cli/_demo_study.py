"""The demo's study: controls and treated samples, with standards, QC runs and a blank.

Two analytes, an interferent and the internal standard co-elute in one window.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from p2xn import simulate
from p2xn.chemistry import SIGNIFICANT
from p2xn.io import LibraryEntry, write_csv, write_msp

PERIOD, RT1, RT2 = 3, (108, 195), (0.7, 2.3)
INTERNAL_STANDARD = "Internal standard"
UNIT = "ng/mL"

# Name: rt1 and rt2 in seconds, and retention index. The spectra are made up, and so are the names.
_COMPOUNDS = {
    "Analyte A": (144, 1.35, 1140),
    INTERNAL_STANDARD: (148, 1.55, 1147),
    "Interferent": (151, 1.38, 1152),
    "Analyte B": (155, 1.5, 1158),
}
_ANALYTES = ["Analyte A", "Analyte B"]
# Other compounds, outside the window.
_BYSTANDERS = [(22 + 3 * n, 0.5 + 0.1 * (8 * n % 21)) for n in range(17)]
_BYSTANDERS += [(228, 1.9), (246, 1.0), (262, 2.4)]
_CHANGES = {"Analyte A": 3.0, "Compound 7": 0.3, "Compound 18": 2.5}  # treated over control
_GROUPS = {"control": 4, "treated": 4, "QC": 2}
_LADDER = {10: 60.0, 11: 120.0, 12: 180.0, 13: 240.0}
_STANDARDS = {"blank": 0, **{f"standard_{level}": level for level in (1, 2, 5, 10, 20, 50, 100)}}
_UNKNOWNS = {"unknown_1": (35, 8), "unknown_2": (3.5, 70), "unknown_3": (60, 0)}
_NEW = {"new_1": (12, 45), "new_2": (80, 4)}
_MZ = np.arange(40, 200)
_N_DECOYS = 200


def write(folder: Path) -> pd.DataFrame:
    """Write the runs, library, sheet and ladder. Returns the true concentrations."""
    rng = np.random.default_rng(0)
    amounts = _amounts(rng)
    truth = amounts[_ANALYTES]
    places = [compound[:2] for compound in _COMPOUNDS.values()] + _BYSTANDERS
    spectra = simulate.random_spectra(
        len(_MZ), len(places) + _N_DECOYS, n_peaks=30, random_state=rng
    )
    injected = rng.uniform(0.85, 1.15, (len(truth), 1))  # what the internal standard corrects
    study = simulate.study(
        folder / "runs",
        *amounts.shape,
        spectra=spectra[:, : len(places)],
        mz=_MZ,
        amounts=amounts * injected,
        positions=places,
        names=list(truth.index),
        n_modulations=100,
        period=PERIOD,
        widths=(1.4, 3.5),
        run_drift=(1.5, 4.0),
        streaks=0,
        random_state=rng,
    )
    (folder / "new").mkdir(exist_ok=True)
    for path in study.paths[-len(_NEW) :]:
        path.replace(folder / "new" / path.name)

    sheet = truth.loc[list(_STANDARDS)].reindex(truth.index[: -len(_NEW)]).add_suffix(f" ({UNIT})")
    sheet.insert(
        0, "group", [name.partition("_")[0].replace("unknown", "") for name in sheet.index]
    )
    write_csv(folder / "samples.csv", sheet.rename(index="{}.cdf".format).rename_axis("file"))
    write_csv(folder / "alkanes.csv", pd.Series(_LADDER).rename_axis("carbon").to_frame("rt1 (s)"))
    write_msp(folder / "library.msp", _library(spectra, rng))
    return truth


def _amounts(rng: np.random.Generator) -> pd.DataFrame:
    """Samples × compounds."""
    given = {name: (level, level) for name, level in _STANDARDS.items()} | _UNKNOWNS
    grouped = [f"{group}_{n + 1}" for group, count in _GROUPS.items() for n in range(count)]
    samples = pd.Index([*given, *grouped, *_NEW], name="sample")
    others = [f"Compound {len(_COMPOUNDS) + n}" for n in range(len(_BYSTANDERS))]
    names = [*_COMPOUNDS, *others]
    usual = rng.uniform(15, 30, len(names))
    amounts = pd.DataFrame(
        usual * rng.lognormal(0, 0.15, (len(samples), len(names))), samples, names
    )
    amounts.loc[samples.str.startswith("treated"), list(_CHANGES)] *= list(_CHANGES.values())
    is_pool = samples.str.startswith("QC")
    amounts.loc[is_pool] = amounts.loc[grouped].drop(samples[is_pool]).mean().to_numpy()
    amounts.loc[list(_STANDARDS), others] = 0
    amounts.loc[[*given, *_NEW], _ANALYTES] = [*given.values(), *_NEW.values()]
    return amounts.assign(**{INTERNAL_STANDARD: 40.0})


def changes(folder: Path) -> Iterator[str]:
    """A line for each compound that differs, by the results in `folder` or in truth."""
    rows = pd.read_csv(folder / "comparison.csv")
    for row in rows[(rows["q_value"] < SIGNIFICANT) | rows["name"].isin(_CHANGES)].itertuples():
        true = _CHANGES.get(str(row.name), 1)
        yield f"{row.name}: {row.fold_change:.2f}-fold, q = {row.q_value:.2g} (true: {true:g})"


def concentrations(truth: pd.DataFrame, folders: list[Path]) -> Iterator[str]:
    """A line for each unknown, with what the results in `folders` say and what is true."""
    peaks = pd.concat(pd.read_csv(folder / "peaks.csv") for folder in folders)
    wanted = peaks["sample"].isin([*_UNKNOWNS, *_NEW]) & peaks["name"].isin(_ANALYTES)
    for row in peaks[wanted].sort_values(["name", "sample"]).to_dict("records"):
        found = (
            "below the limit of detection"
            if "below_lod" in str(row["flags"])
            else f"{row['concentration']:.2f} {UNIT}"
        )
        true = truth.loc[row["sample"], row["name"]]
        yield f"{row['name']} in {row['sample']}: {found} (true: {true:g})"


def _library(spectra: np.ndarray, rng: np.random.Generator) -> Iterator[LibraryEntry]:
    """The spectra as another instrument would have measured them."""
    known = [(name, index) for name, (*_, index) in _COMPOUNDS.items()]
    others = [(f"Compound {number}", None) for number in range(len(known), spectra.shape[1])]
    for (name, index), spectrum in zip([*known, *others], spectra.T, strict=True):
        measured = spectrum * rng.lognormal(0, 0.15, len(spectrum))
        yield LibraryEntry(name, _MZ, np.rint(999 * measured / measured.max()), index)
