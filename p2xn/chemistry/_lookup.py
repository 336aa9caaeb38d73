"""Working out which peak a person means."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from p2xn._errors import InputError
from p2xn.chemistry._table import PeakTable

# Leading words that a chemist leaves out: "alanine" for a library's "L-Alanine".
_PREFIXES = ("l", "d", "dl", "n")
# An ion this tall, as a share of the base peak, can stand for a compound.
_MAJOR_ION = 0.5
_LISTED = 8


def find_peak(table: PeakTable, text: str) -> str:
    """The label of the one peak that `text` stands for; see `candidates`."""
    found = candidates(table.compounds, table.spectra, text)
    if len(found) == 1:
        return found[0]
    raise InputError(explain(table.compounds, text, found))


def candidates(compounds: pd.DataFrame, spectra: pd.DataFrame, text: str) -> list[str]:
    """The peaks that `text` may stand for, in any letter case and punctuation.

    In turn it is tried as a target's name, a peak's label ("P2"), a whole library name, a mass
    ("m/z 254"), and the first words of a library name. The first way that fits decides, and the
    later ones can only narrow the choice, as a name does among the peaks of one target.
    """
    key = words(text)
    labels = list(compounds.index)
    blank = [""] * len(labels)
    names = [str(name) for name in compounds.get("name", blank)]
    short = [_unprefixed(words(name.split(";")[0])) for name in names]
    mass = re.fullmatch(r"(?:m ?z|mass|ion)? ?(\d+)", " ".join(key))
    ion = spectra.reindex(columns=[int(mass[1]) if mass else -1]).iloc[:, 0]
    tests: list[Iterable[bool]] = [
        [words(target) == key for target in compounds.get("target", blank)],
        ["".join(words(label)) == "".join(key).replace("peak", "p") for label in labels],
        [words(name) == key for name in names],
        [name == _unprefixed(key) for name in short],
        ion >= spectra.max(axis=1),
        ion >= _MAJOR_ION * spectra.max(axis=1),
        [not mass and name[: len(_unprefixed(key))] == _unprefixed(key) for name in short],
    ]
    matches = ([label for label, hit in zip(labels, test, strict=True) if hit] for test in tests)
    found: list[str] = []
    for matching in filter(None, matches):
        found = [label for label in matching if not found or label in found] or found
    return found if key else []


def explain(compounds: pd.DataFrame, text: str, found: list[str]) -> str:
    """Say that `text` stands for no peak or for several, and what to write instead."""
    if compounds.empty:
        return f"'{text}' matches no peak, because no compounds were found."
    shown = compounds.loc[found] if found else compounds
    listing = ", ".join(_describe(str(label), row) for label, row in shown.head(_LISTED).iterrows())
    listing += ", …" * (len(shown) > _LISTED)
    if found:
        return f"'{text}' matches {len(found)} peaks: {listing}. Write the peak's label instead."
    return (
        f"'{text}' matches no peak. The peaks are {listing}. Write a peak's label, its base peak "
        "(as in 'm/z 73'), its target's name or, with a library, the start of its name."
    )


def words(text: object) -> list[str]:
    """Text without its letter case, spacing and punctuation."""
    if not isinstance(text, str):
        return []
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold())


def _unprefixed(name: list[str]) -> list[str]:
    return name[1:] if len(name) > 1 and name[0] in _PREFIXES else name


def _describe(label: str, row: pd.Series) -> str:
    name = row.get("name") if words(row.get("name")) else ""
    return f"{label} ({f'{name}, ' if name else ''}m/z {row['base_mz']:g})"
