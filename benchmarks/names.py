"""How often a name is right, and how often a compound that the library lacks gets one anyway.

    python -m benchmarks.names [--update-docs]

Each record of the MassBank library is searched twice: with every record of its compound removed,
and with only itself removed. It needs P2XN_DATA.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import p2xn
from benchmarks import reporting
from p2xn.chemistry._names import identity
from p2xn.chemistry._naming import choose_names
from p2xn.io import LibraryEntry

LEVELS = ["confident", "probable", "tentative", "ambiguous"]


def trials(library: Sequence[LibraryEntry]) -> pd.DataFrame:
    """A row for each search: `has_own`, `has_index`, `confidence`, and whether it `is_right`."""
    names = np.array([identity(entry.name).compound for entry in library])
    keys = np.array([e.metadata.get("InChIKey", "")[:14] or e.name for e in library])
    queries = [LibraryEntry(str(n), entry.mz, entry.intensity) for n, entry in enumerate(library)]
    hits = p2xn.search_library(queries, library, top=60)
    own, entry = hits["peak"].astype(int), hits["entry"]
    hits["is_own"] = (names[own] == names[entry]) | (keys[own] == keys[entry])
    hits = hits[own != entry]
    n_records = ((names[:, None] == names) | (keys[:, None] == keys)).sum(axis=1)
    indices = pd.Series([entry.retention_index for entry in library], dtype=float).rename(str)

    rows = []
    for has_own in (True, False):
        kept = hits[n_records[hits["peak"].astype(int)] > 1] if has_own else hits[~hits["is_own"]]
        # Each is a study of its own, so no two may compete for a name.
        kept = kept.assign(name=kept["peak"] + " " + kept["is_own"].astype(str))
        leaders = kept.groupby("peak")["compound"].transform("first") == kept["compound"]
        rivals = [kept["match"].where(side).groupby(kept["peak"]) for side in (~leaders, leaders)]
        rival = rivals[0].transform("max").where(leaders, rivals[1].transform("max"))
        kept["lead"] = kept["match"] - rival.fillna(kept.groupby("peak")["match"].transform("min"))
        for has_index in (True, False):
            compounds = (indices * (1 if has_index else np.nan)).to_frame("retention_index")
            chosen = choose_names(kept, compounds, 700)
            is_right = chosen["name"].fillna("").str.endswith("True")
            rows.append(chosen.assign(has_own=has_own, has_index=has_index, is_right=is_right))
    return pd.concat(rows)


def table(found: pd.DataFrame) -> str:
    """The shares of all searches that end in each kind of name."""
    rows = []
    for has_index in (False, True):
        both = found[found["has_index"] == has_index]
        present, absent = both[both["has_own"]], both[~both["has_own"]]
        for level in LEVELS:
            mine, foreign = present["confidence"] == level, absent["confidence"] == level
            shares = [mine & present["is_right"], mine & ~present["is_right"], foreign]
            false = 1 - both["is_right"][both["confidence"] == level].mean()
            cells = [f"{share.mean():.1%}" for share in shares]
            rows.append(["yes" if has_index else "no", level, *cells, f"{false:.1%}"])
    header = ["index", "confidence", "present: right", "present: false", "absent: false"]
    counts = f"{len(present):,} searches with the compound present, and {len(absent):,} without."
    return f"{reporting.table([*header, 'false, of these names'], rows)}\n\n{counts}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--update-docs", action="store_true")
    options = parser.parse_args()
    library = p2xn.read_library(Path(os.environ["P2XN_DATA"]) / "library" / "massbank_gc_ei.msp")
    print(text := table(trials(library)))
    if options.update_docs:
        reporting.update_page(reporting.DOCS / "accuracy.md", {"names": text})


if __name__ == "__main__":
    main()
