"""What a sample sheet says about a table's samples and peaks."""

import re
import warnings
from typing import NamedTuple

import pandas as pd

from p2xn._errors import DataWarning, InputError
from p2xn._words import a_few
from p2xn.chemistry._lookup import candidates, explain
from p2xn.chemistry._names import closeness, is_qualifier, words
from p2xn.chemistry._quality import BLANK_FACTOR, injection_order
from p2xn.chemistry._table import PeakTable
from p2xn.io import is_preparation, match_samples, roles_of, split_trailing_unit, split_unit

_CONCENTRATION = re.compile(
    r"^\W*(known|nominal|true)?[\s_]*(conc(entration)?s?|amount)(?![^\W_])[\s_.:]*(of )?"
    r"|[\s_,]+conc(entration)?\.?$",
    re.IGNORECASE,
)


class Column(NamedTuple):
    """A column of known concentrations. `compound` is empty if it holds for every compound."""

    heading: str
    compound: str
    unit: str


def by_sample(table: PeakTable, sheet: pd.DataFrame) -> pd.DataFrame:
    """The sheet with a row for each of the table's samples, and `group` and `blank` columns."""
    if "blank" not in sheet:
        sheet = sheet.assign(blank=roles_of(sheet.filter(["group", "type"]))["role"] == "blank")
    if "file" in sheet and sheet.index.name != "sample":
        sheet = match_samples(sheet, table.samples)
    sheet = sheet.rename(index=str)
    if sheet.index.has_duplicates or (table.samples and not sheet.index.isin(table.samples).any()):
        raise InputError(
            "The sample sheet needs one row for each sample, named in a column 'file' or in its "
            f"index. The samples are {', '.join(table.samples[:5])}."
        )
    rows = sheet.reindex(table.samples)
    fixed = rows.reindex(columns=["group", "blank"])
    return rows.assign(
        group=fixed["group"].astype(object).fillna(""), blank=fixed["blank"].eq(True)
    )


def design_of(table: PeakTable, sheet: pd.DataFrame) -> pd.DataFrame:
    """The `roles_of` the samples, and the `group` of each that is an ordinary one.

    A sample with a known concentration of one of the table's peaks is a standard. Where the sheet
    gives no order, the files' time stamps do.
    """
    rows = by_sample(table, sheet)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # `calibrate` gives them
        headings = {column.heading for column in tie_columns(table, rows).values()}
    roles, groups = roles_of(rows), rows["group"].map(str)
    is_sample = roles["role"] == "sample"
    known = rows[sorted(headings)].notna()[is_sample]
    _mention_lost_groups(rows, roles["role"], known)
    roles.loc[known.index[known.any(axis=1)], "role"] = "standard"
    roles["order"] = _sequence(roles, injection_order(table))
    return roles.assign(group=groups.where(roles["role"] == "sample", ""))


def _sequence(roles: pd.DataFrame, by_stamps: pd.Series) -> pd.Series:
    """The sheet's order, which may start again in each batch; or else that of the time stamps."""
    order = roles["order"]
    if order.isna().all():
        return by_stamps
    if not order.dropna().duplicated().any():
        return order
    batches = pd.Series(pd.factorize(roles["batch"])[0], order.index)
    return (order + batches * (order.max() + 1)).rank()


def _mention_lost_groups(rows: pd.DataFrame, roles: pd.Series, known: pd.DataFrame) -> None:
    """Warn if standards may be why too few groups remain. `known` is of the ordinary samples."""

    def groups_of(runs: pd.Index) -> set[str]:
        return set(rows["group"][runs].map(str)) - {""}

    is_known = known.any(axis=1)
    left, lost = groups_of(known.index[~is_known]), groups_of(known.index[is_known])
    if len(left) < 2 and len(lost - left) > 1:
        _warn(
            f"The groups {a_few(sorted(lost))} are not compared: their runs have values in "
            f"{a_few([repr(h) for h in known if known[h].any()])}, as standards do. "
            "If those are the samples' masses, head the column 'sample mass'."
        )
    called = groups_of(roles.index[roles == "standard"])
    if len(left) == 1 and called and all(map(is_preparation, rows.select_dtypes("number"))):
        _warn(
            f"The group {a_few(sorted(called))} is taken for calibration standards, and is not "
            "compared. If its runs are samples, give it another name."
        )


def with_sample_amounts(table: PeakTable, sheet: pd.DataFrame) -> PeakTable:
    """Add `sample_concentration` and `sample_unit`, if the sheet gives dilutions or masses."""
    design, peaks = roles_of(by_sample(table, sheet)), table.peaks
    if "concentration" not in peaks or design[["dilution", "mass"]].isna().all(axis=None):
        return table
    factor, unit = design["dilution"].fillna(1), peaks["unit"]
    if design["mass"].notna().any():
        factor /= design["mass"]
        is_known = table.wide("known_concentration").notna().any(axis=1)
        if lacking := list(design.index[factor.isna() & (design["role"] == "sample") & ~is_known]):
            _warn(f"The sheet gives no mass for {a_few(lacking)}, so no sample_concentration.")
        unit = (unit + f" per {design['mass_unit'].iloc[0] or 'unit of mass'}").str.strip()
    amounts = peaks["concentration"] * peaks["sample"].map(factor)
    return table.assign(sample_concentration=amounts, sample_unit=unit.where(amounts.notna(), ""))


def with_samples(table: PeakTable, sheet: pd.DataFrame) -> PeakTable:
    """Add the columns `group` and `blank`, and flag the areas that blanks could explain."""
    rows, peaks = by_sample(table, sheet), table.peaks
    blank = peaks["sample"].map(rows["blank"]).astype(bool)
    level = (
        (peaks["area"] * peaks["detected"]).where(blank).groupby(peaks["peak"]).transform("mean")
    )
    suspect = ~blank & peaks["detected"] & (peaks["area"] < BLANK_FACTOR * level)
    table = table.assign(group=peaks["sample"].map(rows["group"]), blank=blank)
    return table.with_flag("blank_level", suspect)


def with_known(table: PeakTable, sheet: pd.DataFrame, curves: pd.DataFrame) -> PeakTable:
    """Add `known_concentration` for the peaks in `curves`, to compare with what was found."""
    rows = by_sample(table, sheet)
    headings = {p: column.heading for p, column in tie_columns(table, rows).items()}
    known = {p: rows[heading] for p, heading in headings.items() if p in curves.index}
    cells = pd.MultiIndex.from_frame(table.peaks[["peak", "sample"]])
    values = pd.concat(known).reindex(cells).to_numpy(float) if known else float("nan")
    return table.assign(known_concentration=values)


def tie_columns(table: PeakTable, sheet: pd.DataFrame) -> dict[str, Column]:
    """The sheet's column of concentrations for each peak that has one. Warns of the rest."""
    numeric = sheet.select_dtypes("number")
    numeric = numeric[
        [h for h in numeric if h not in ("blank", "group", "file") and not is_preparation(h)]
    ]
    compounds = table.compounds
    claims: dict[str, list[Column]] = {}
    general, unmatched = None, []
    for heading in numeric.columns[(numeric > 0).any()]:
        readings = _readings(heading)
        if not words(readings[-1].compound):
            general = general or readings[-1]._replace(compound="")
            continue
        # "Limonene (racemic)" is a name if a peak has it, and otherwise one with a unit.
        for column in readings:
            if found := candidates(compounds, table.spectra, column.compound):
                break
        if not found:
            unmatched.append(column.compound)
        elif len(found) > 1:
            _warn(f"The sheet's column {explain(compounds, column.compound, found)}")
        else:
            claims.setdefault(found[0], []).append(column)
    names = compounds.get("name", {})
    tied = {peak: _best(columns, peak, names.get(peak)) for peak, columns in claims.items()}
    if unmatched:
        others = f" The same goes for {', '.join(map(repr, unmatched[1:]))}." * bool(unmatched[1:])
        _warn(f"The sheet's column {explain(compounds, unmatched[0], [])}{others}")
    return {p: given for p in compounds.index if (given := tied.get(p, general)) is not None}


def _best(columns: list[Column], peak: str, name: object) -> Column | None:
    """Of the columns that could mean a peak, the one that names it most closely."""
    scores = [closeness(column.compound, name) for column in columns]
    first, *rivals = [c for c, score in zip(columns, scores, strict=True) if score == max(scores)]
    if max(scores) and any(not closeness(first.compound, rival.compound) for rival in rivals):
        _warn(
            f"{peak} ({name}) could be '{first.compound}' or '{rivals[0].compound}' of the sheet, "
            f"so it gets no curve. Head the right column with {peak}."
        )
        return None
    if others := [repr(column.heading) for column in columns if column is not first]:
        _warn(
            f"The sheet's columns '{first.heading}' and {', '.join(others)} both match {peak}. The "
            "first is used."
        )
    return first


def _readings(heading: str) -> list[Column]:
    """A heading as a name alone, and as a name with a unit, which may be any text in brackets."""
    parts = [(text := str(heading), "")]
    name, unit = split_unit(text)
    if (trailing := split_trailing_unit(text))[1] and trailing[0].count("(") == trailing[0].count(
        ")"
    ):
        parts.append(trailing)
    elif unit and not is_qualifier(unit):
        parts.append((name, unit))
    return [Column(heading, _CONCENTRATION.sub("", name).strip(), unit) for name, unit in parts]


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)
