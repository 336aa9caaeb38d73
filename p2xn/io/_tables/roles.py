"""What a sample sheet says of each run besides its group: its role, preparation and place."""

import re
import warnings
from typing import TYPE_CHECKING

from p2xn._errors import DataWarning
from p2xn._words import a_few, normalised, simplified
from p2xn.io._tables.table import has_no_value, split_trailing_unit, split_unit

if TYPE_CHECKING:
    import pandas as pd

YES = re.compile("y|yes|t|true|1|x|blank|qc|✓|✔|ja|wahr|oui|vrai|s[íi]|verdadero")
TYPE_HEADINGS = "type sampletype role kind"
_QC_HEADING = re.compile("(is)?qc")
_DILUTION = re.compile("dil(ution)?(factor)?|df")
_MASS = re.compile("(sample|dry|wet|fresh)?(weight|mass)|sampleamount")
_SUBJECT = re.compile(
    "(subject|pair(ing)?|patient|donor|individual|participant|volunteer|animal|mouse|rat|block)"
    "(id|no|nr|number|code|name)?"
)
_BATCH = re.compile("(analytical|analysis|run|injection|ms)?batch(id|no|nr|number|name)?")
_ORDER = re.compile(
    "(run|inj(ection)?|acquisition|analysis|measurement)?(order|sequence)|inj(ection)?(no|nr|number)"
)
_ORDINARY = re.compile(r"|.*(samples?|unknowns?)\d*|unk|study|subject|specimen|analyte|test|real")

# As GNPS, ReDU, MetaboLights and MZmine dress their headings.
_DRESSED = re.compile(
    r"attribute[ _:]*(.+)|(?:factor ?value|characteristics|comment) ?\[(.+)\]", re.IGNORECASE
)
_QC = re.compile(r"(pool(ed)?)?(qcs?|qualitycontrol)(sample|pool)?\d*|pool(ed)?(sample)?\d*")
BLANK = re.compile(r"((?!no)[a-z]*blanks?|blk)\d*")
_STANDARD = re.compile(r"(calibration)?(standards?|stds?)\d*|cal(ibrat(ion|ors?)|ibrants?)?\d*")
_FACTOR = re.compile(r"(?:1 ?(?::|/|in) ?|[x×] ?)?(\d*\.?\d+(?:e[+-]?\d+)?) ?-?([^\d\s].*)?")


def heading_key(heading: object) -> str:
    """A heading without its case, punctuation and prefix."""
    dressed = _DRESSED.fullmatch(str(heading))
    return simplified(dressed[1] or dressed[2] if dressed else str(heading))


def name_and_unit(heading: object) -> tuple[str, str]:
    """The `heading_key` without a unit, and that unit."""
    if _DRESSED.fullmatch(text := str(heading)):
        return heading_key(text), ""
    name, unit = split_unit(text) if split_unit(text)[1] else split_trailing_unit(text)
    if not unit and (bare := re.fullmatch(r"(.+)[ _,/]+([kmµu]?g)", text)):
        name, unit = bare.groups()
    return simplified(name), unit


def is_preparation(heading: object) -> bool:
    """Whether a column marks the QC runs, or gives dilutions, masses or the study's design."""
    key = name_and_unit(heading)[0]
    patterns = _QC_HEADING, _DILUTION, _MASS, _SUBJECT, _BATCH, _ORDER
    return any(pattern.fullmatch(key) for pattern in patterns)


def is_known_type(word: str) -> bool:
    """Whether a cell of the column `type` says what a run is."""
    patterns = _ORDINARY, _QC, BLANK, _STANDARD
    return has_no_value(word) or any(pattern.fullmatch(simplified(word)) for pattern in patterns)


def roles_of(sheet: "pd.DataFrame") -> "pd.DataFrame":
    """For each row: `role`, `dilution`, `mass`, `mass_unit`, `subject`, `batch` and `order`.

    A role is "blank", "standard", "QC" or "sample". What is not given is NaN, or empty text.
    """
    import pandas as pd

    def column(pattern: re.Pattern[str] | str) -> object:
        return next((h for h in sheet if re.fullmatch(pattern, name_and_unit(h)[0])), None)

    def texts(heading: object) -> "pd.Series":
        return sheet.reindex(columns=[heading])[heading].astype("string").fillna("").map(str)

    words = [texts(h).map(simplified) for h in ("group", column(TYPE_HEADINGS.replace(" ", "|")))]
    # A group may be called "standard", as a diet is, if the type says that its runs are samples.
    words[0] = words[0].mask(words[1].isin(["sample", "unknown"]) & (words[0] == "standard"), "")
    role = pd.Series("sample", sheet.index, object)
    # `read_samples` has weighed these words already; a frame made by hand has not.
    blanks = [] if "blank" in sheet else [("blank", BLANK)]
    for name, pattern in (("standard", _STANDARD), ("QC", _QC), *blanks):
        role[[any(map(pattern.fullmatch, own)) for own in zip(*words, strict=True)]] = name
    marks = texts(column(_QC_HEADING)).str.casefold().str.removesuffix(".0")
    role[[bool(YES.fullmatch(mark)) for mark in marks]] = "QC"
    role[sheet.reindex(columns=["blank"])["blank"].eq(True)] = "blank"

    def labels(heading: object) -> "pd.Series":
        cells = texts(heading).map(normalised).str.casefold().str.removesuffix(".0")
        return cells.mask(cells.map(has_no_value).astype(bool), "")

    dilution, mass, order = column(_DILUTION), column(_MASS), column(_ORDER)
    masses, units = _numbers(texts(mass), mass)
    return pd.DataFrame(
        {
            "role": role,
            "dilution": _numbers(texts(dilution), dilution)[0],
            "mass": masses,
            "mass_unit": name_and_unit(mass)[1] or next(iter(units), ""),
            "subject": labels(column(_SUBJECT)),
            "batch": labels(column(_BATCH)),
            "order": _order(labels(order), order),
        }
    )


def _order(cells: "pd.Series", heading: object) -> "pd.Series":
    import pandas as pd

    numbers = pd.to_numeric(cells.str.replace(",", ".").str.lstrip("#"), errors="coerce")
    if odd := [repr(cell) for cell in cells[numbers.isna() & (cells != "")]]:
        message = (
            f"The sheet's column '{heading}' has {a_few(odd)}, which is no order. Write numbers."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return numbers.astype(float)


def _numbers(cells: "pd.Series", heading: object) -> tuple[list[float], set[str]]:
    """The positive numbers in "10", "1:10", "10x" or "2.5 mg", and the units that follow them."""
    found = [_FACTOR.fullmatch(normalised(cell).lower().replace(",", ".")) for cell in cells]
    values = [(float(match[1]) or float("nan")) if match else float("nan") for match in found]
    units = {match[2] for match in found if match and match[2]} - {"x", "×", "fold"}
    odd = [c for c, value in zip(cells, values, strict=True) if not (value > 0 or has_no_value(c))]
    if odd or len(units) > 1:
        what = a_few(list(map(repr, odd))) if odd else f"several units ({a_few(sorted(units))})"
        message = f"The sheet's column '{heading}' has {what}, which cannot be used. Write numbers."
        warnings.warn(message, DataWarning, stacklevel=4)
    return values if len(units) < 2 else [float("nan")] * len(values), units
