"""Working out which peak a person means."""

import re

import numpy as np
import pandas as pd

from p2xn._errors import InputError
from p2xn.chemistry._names import best_named, starting_with, words
from p2xn.chemistry._table import PeakTable

# An ion this tall, as a share of the base peak, can stand for a compound.
_MAJOR_ION = 0.5
_LISTED = 8
_MASS = re.compile(r"(?:m\W?z|mass|ion)?[\W_]*(\d+(?:\.(\d+))?)", re.IGNORECASE)


def find_peak(table: PeakTable, text: str) -> str:
    """The label of the one peak that `text` stands for, or failing that, whose name starts so."""
    compounds = table.compounds
    found = candidates(compounds, table.spectra, text)
    found = found or list(compounds.index[starting_with(text, _texts(compounds, "name"))])
    if len(found) == 1:
        return found[0]
    raise InputError(explain(compounds, text, found))


def candidates(compounds: pd.DataFrame, spectra: pd.DataFrame, text: str) -> list[str]:
    """The peaks that `text` may stand for, in any letter case and punctuation.

    In turn it is tried as a target's name, a peak's label ("P2"), a library name and a mass
    ("m/z 254"). The first way that fits decides, and the later ones can only narrow the choice, as
    a name does among the peaks of one target.
    """
    label = "".join(words(text)).replace("peak", "p")
    ways = [
        best_named(text, _texts(compounds, "target")),
        [n for n, own in enumerate(compounds.index) if "".join(words(own)) == label],
        best_named(text, _texts(compounds, "name")),
    ]
    if mass := _MASS.fullmatch(text.strip()):
        # As many decimals count as were written.
        tolerance, mz = 0.5 * 10.0 ** -len(mass[2] or ""), spectra.columns.to_numpy(float)
        values = spectra.loc[compounds.index].to_numpy(float)
        ion = values[:, np.abs(mz - float(mass[1])) <= tolerance].max(axis=1, initial=-np.inf)
        ways += [np.flatnonzero(ion >= s * values.max(axis=1)).tolist() for s in (1, _MAJOR_ION)]
    found: list[int] = []
    for way in filter(None, ways):
        found = [number for number in way if not found or number in found] or found
    return list(compounds.index[found]) if label else []


def explain(compounds: pd.DataFrame, text: str, found: list[str]) -> str:
    """Say that `text` stands for no peak or for several, and what to write instead."""
    if compounds.empty:
        return f"'{text}' matches no peak, because no compounds were found."
    similar = compounds.index[starting_with(text, _texts(compounds, "name"))]
    shown = compounds.loc[found or list(dict.fromkeys([*similar, *compounds.index]))]
    listing = ", ".join(_describe(str(label), row) for label, row in shown.head(_LISTED).iterrows())
    listing += ", …" * (len(shown) > _LISTED)
    if found:
        return f"'{text}' matches {len(found)} peaks: {listing}. Write the peak's label instead."
    return (
        f"'{text}' matches no peak. The peaks are {listing}. Write a peak's label, its base peak "
        "(as in 'm/z 73'), its target's name or, with a library, its name."
    )


def _texts(compounds: pd.DataFrame, column: str) -> list[str]:
    return [text if isinstance(text, str) else "" for text in compounds.get(column, [])]


def _describe(label: str, row: pd.Series) -> str:
    name = row.get("name") if words(row.get("name")) else ""
    return f"{label} ({f'{name}, ' if name else ''}m/z {row['base_mz']:g})"
