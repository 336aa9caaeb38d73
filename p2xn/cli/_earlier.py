"""Reading back a folder of results, to correct them or to show a peak."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from p2xn._errors import InputError
from p2xn.chemistry import checked_rows, homes_of, require_for
from p2xn.cli._folder import APPLIED, settings_in
from p2xn.io import Corrections, read_corrections

_TEXT = dict.fromkeys(["peak", "sample", "region", "name", "target", "flags", "value"], str)


def table_in(folder: Path, name: str, needed: list[str]) -> pd.DataFrame:
    """One of the CSV files, as it was written."""
    path = folder / name
    try:
        frame = pd.read_csv(path, dtype=_TEXT, keep_default_na=False, na_values=[""])
        return frame.assign(**frame[needed])
    except (ValueError, KeyError) as error:
        raise InputError(
            f"{path} is not as p2xn wrote it; a spreadsheet may have saved it. Run the command "
            "that made it again, with --overwrite."
        ) from error


def homes_in(folder: Path, peaks: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The homes of all peaks that were fitted, and the peak that each merged one went into."""
    homes = homes_of(peaks)
    if APPLIED not in settings_in(folder).get("outputs", []):
        return homes, {}
    applied = table_in(folder, APPLIED, ["peak", "action", "value"]).set_index("peak")
    gone = applied[applied["action"] != "rename"]
    return pd.concat([homes, gone[homes.columns]]), dict(gone["value"][gone["action"] == "merge"])


def corrections_for(options: Mapping[str, Any], *same_peaks: str) -> Corrections | None:
    """A command's corrections, checked against the results in --out if it holds any."""
    if not options["corrections"]:
        return None
    out, corrections = options["out"], read_corrections(options["corrections"], options["encoding"])
    if identifier := settings_in(out).get("results"):
        require_for(corrections, identifier, *same_peaks)
        try:
            labels = homes_in(out, table_in(out, "peaks.csv", ["peak", "area"]))[0].index
        except (FileNotFoundError, InputError):  # the tables are about to be written again
            return corrections
        checked_rows(corrections, labels)
    return corrections
