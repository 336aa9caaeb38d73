"""Renaming, dropping and merging peaks, without fitting again."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from p2xn._errors import InputError
from p2xn.chemistry._naming import NAME_COLUMNS
from p2xn.chemistry._table import PeakTable, joined_flags
from p2xn.io import Correction, Corrections

# What describes a peak as a whole, and so stays that of the peak that others are merged into.
_OF_THE_PEAK = ("peak", "region", "component", "target", *NAME_COLUMNS)
_OF_A_PART = ("", "empty", "duplicate", "split")  # flags that a merge answers


def results_id(table: PeakTable) -> str:
    """A short name for a table as it was fitted: other labels, peaks or samples give another."""
    compounds = table.compounds
    places = compounds.filter(regex="^rt1_s$|_apex$").round().fillna(0).to_numpy().tolist()
    facts = [table.samples, list(compounds.index), compounds["base_mz"].tolist(), places]
    # It starts with a letter, so that a spreadsheet never takes it for a number.
    return "r" + hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:10]


def require_for(corrections: Corrections, identifier: str, *same_peaks: str) -> None:
    """Refuse a table that was made for other results than these, or those with the same peaks."""
    if corrections.rows and corrections.results not in (identifier, *same_peaks):
        raise InputError(
            f"{corrections.path} was made for other results ({corrections.results}; these are "
            f"{identifier}), in which the same labels may mean other peaks. Export the corrections "
            "again from the report of these results."
        )


def checked_rows(corrections: Corrections, peaks: Iterable[str]) -> list[Correction]:
    """The rows with these labels, and each merge led to the peak that remains."""
    labels = {label.casefold(): label for label in peaks}

    def label(text: str) -> str:
        if text.casefold() not in labels:
            raise InputError(
                f"{corrections.path}: there is no peak {text!r}. Write a label such as P3."
            )
        return str(labels[text.casefold()])

    rows = [
        Correction(label(peak), action, label(value) if action == "merge" else value)
        for peak, action, value in corrections.rows
    ]
    rows = list(dict.fromkeys(rows))
    fates = {row.peak: row for row in rows}
    for row in (row for row in rows if row != fates[row.peak]):
        raise InputError(f"{corrections.path} has two corrections of {row.peak}. Keep one.")

    def remaining(row: Correction) -> Correction:
        into = row.value
        for _ in rows:
            if into not in fates or fates[into].action == "rename":
                return row._replace(value=into)
            if fates[into].action == "drop":
                break
            into = fates[into].value
        raise InputError(
            f"{corrections.path} merges {row.peak} into a peak that is gone. Choose another."
        )

    return [remaining(row) if row.action == "merge" else row for row in rows]


def regrouped(table: PeakTable, rows: Sequence[Correction]) -> PeakTable:
    """The table without the dropped peaks, and with the merged ones added up."""
    peaks, spectra = table.peaks.assign(correction=""), table.spectra.copy()
    families: dict[str, list[str]] = {}
    for row in (row for row in rows if row.action == "merge"):
        families.setdefault(row.value, [row.value]).append(row.peak)
    for into, family in families.items():
        family = [label for label in family if label in spectra.index]
        if family[:1] != [into]:  # its region failed in these runs
            continue
        parts, own = peaks[peaks["peak"].isin(family)], peaks["peak"] == into
        areas = parts.groupby("peak")["area"].sum().clip(lower=np.finfo(float).tiny)[family]
        summed = areas @ spectra.loc[family].div(spectra.loc[family].sum(axis=1), axis=0)
        spectra.loc[into] = summed / np.linalg.norm(summed / summed.max()) / summed.max()
        merged = _merged(parts).loc[peaks["sample"][own]].set_axis(peaks.index[own])
        merged = merged.assign(base_mz=summed.idxmax(), correction=f"with {', '.join(family[1:])}")
        for column in merged.columns.difference(_OF_THE_PEAK):
            peaks.loc[own, column] = merged[column]
    gone = [row.peak for row in rows if row.action != "rename"]
    return replace(
        table,
        peaks=peaks[~peaks["peak"].isin(gone)].reset_index(drop=True),
        spectra=spectra.drop(gone, errors="ignore"),
        maps={label: values for label, values in table.maps.items() if label not in gone},
    )


def _merged(parts: pd.DataFrame) -> pd.DataFrame:
    """A row for each sample: the largest part's, with the area of all."""
    by_sample = parts.groupby("sample")
    largest = parts.sort_values("area", ascending=False).drop_duplicates("sample")
    return largest.set_index("sample").assign(
        flags=by_sample["flags"].agg(joined_flags, _OF_A_PART),
        area=by_sample["area"].sum(),
        area_error=(parts["area_error"] ** 2).groupby(parts["sample"]).sum() ** 0.5,
        signal_to_noise=by_sample["signal_to_noise"].max(),
        detected=by_sample["detected"].any(),
    )


def renamed(table: PeakTable, rows: Sequence[Correction]) -> PeakTable:
    """The table with the chemist's names. An empty one takes a name away."""
    names = table.peaks["peak"].map({r.peak: r.value for r in rows if r.action == "rename"})
    if not (is_renamed := names.notna()).any():
        return table
    peaks = (
        table.peaks.reindex(columns=["name", "confidence", "correction"]).astype(object).fillna("")
    )
    # What the library said was said of another name.
    is_other = is_renamed & (names != peaks["name"])
    stale = table.peaks.filter(["match", "reverse_match", "library_ri", "coverage", "lead"])
    table = table.assign(
        name=peaks["name"].mask(is_renamed, names),
        confidence=peaks["confidence"].mask(is_renamed, np.where(names == "", "", "given")),
        correction=peaks["correction"]
        .mask(is_renamed, "renamed; " + peaks["correction"])
        .str.strip("; "),
        **{column: values.mask(is_other) for column, values in stale.items()},
    )
    own = table.compounds["name"].str.casefold()
    is_twin = own.duplicated(keep=False) & own.isin(names[names != ""].dropna().str.casefold())
    for word, also in (("ambiguous", table.peaks["peak"].map(is_twin)), ("name_taken", False)):
        stays = table.peaks["flags"].str.contains(word) & ~is_renamed
        table = table.with_flag(word, stays | also)
    return table
