"""Which of its library hits a peak is named after, and how far that name can be trusted.

A match factor speaks only of what was compared, and cannot tell isomers apart. So a name needs
enough of both spectra. Confidence needs more, since the library may lack the right compound and
hold its isomer: a wide lead, and two records that agree. docs/accuracy.md has the rates.
"""

from typing import Any

import numpy as np
import pandas as pd

# Beyond this a retention index speaks against a name, even between two columns of one phase.
INDEX_TOLERANCE = 50
NAME_COLUMNS = ["name", "match", "reverse_match", "library_ri", "coverage", "lead", "confidence"]

_LEAST_COVERAGE, _FEWEST_IONS = 0.5, 3
_GOOD_MATCH, _EXCELLENT_MATCH = 800, 900  # NIST's words
_CLEAR_LEAD = 30  # about what the match factors of one compound's records differ by
_WIDE_LEAD = 250  # the spectrum is of a kind of its own, so an unlisted look-alike is unlikely
# An index or a time that agrees is worth this much match factor, and one that disagrees costs it.
_WORTH = 100
_CLOSE_TIME = 6.0  # seconds, within one method
_EXPLAINED, _TWIN = 0.9, 0.85


def choose_names(hits: pd.DataFrame, compounds: pd.DataFrame, min_match: float) -> pd.DataFrame:
    """A row for each peak with a hit: `NAME_COLUMNS`, and whether its name `is_taken`."""
    hits = _weighed(
        hits[hits["peak"].isin(compounds.index)].reset_index(drop=True), compounds, min_match
    )
    hits = hits.sort_values(["is_enough", "score"], ascending=False, kind="stable")
    best = hits.drop_duplicates("peak").set_index("peak")

    others = hits[hits["compound"] != hits["peak"].map(best["compound"])]
    rival = others.groupby("peak")["by_index"].max().reindex(best.index)
    lead = (best["by_index"] - rival).where(rival.notna(), best["lead"])
    # A time picks the likeliest of some isomers. It is no proof, so they stay ambiguous.
    is_ambiguous = (
        (lead < _CLEAR_LEAD).mask(best["is_timed"], best["likeness"] >= _TWIN).astype(bool)
    )
    is_named = best["is_enough"].copy()

    claims = best[is_named].groupby(best["name"].astype(str))["score"]
    is_taken = (claims.transform("max") - best["score"] >= _CLEAR_LEAD).reindex(best.index)
    is_named &= ~is_taken
    is_ambiguous |= is_named & best["name"].where(is_named).duplicated(keep=False)

    is_good = (
        best["is_spectral"] & (best["match"] >= _GOOD_MATCH) & ~(best["gap"] > INDEX_TOLERANCE)
    )
    own = hits.drop(others.index)
    n_excellent = (own["match"] >= _EXCELLENT_MATCH).groupby(own["peak"]).sum().reindex(best.index)
    is_sure = is_good & (n_excellent >= 2) & (best["lead"] >= _WIDE_LEAD)
    levels = {"ambiguous": is_ambiguous, "confident": is_sure, "probable": is_good}
    confidence = np.select(list(levels.values()), list(levels), "tentative")
    return best.assign(
        name=best["name"].where(is_named),
        library_ri=best["library_ri"].where(is_named),
        confidence=np.where(is_named, confidence, ""),
        is_taken=is_taken,
    )[[*NAME_COLUMNS, "is_taken"]]


def _weighed(hits: pd.DataFrame, compounds: pd.DataFrame, min_match: float) -> pd.DataFrame:
    """The hits with a `score`, and whether each `is_enough` for a name."""
    # Hits from elsewhere than `search_library` say nothing of these, and are taken at their word.
    unsaid: dict[str, Any] = {"coverage": np.nan, "lead": np.nan, "library_rt_s": np.nan}
    unsaid |= {
        "explained": 0,
        "shared_ions": 0,
        "library_ions": 0,
        "likeness": 0,
        "compound": hits["name"],
    }
    hits = hits.assign(**{name: value for name, value in unsaid.items() if name not in hits})
    own = compounds.reindex(hits["peak"], columns=["retention_index", "rt1_s"]).set_axis(hits.index)

    gap = (own["retention_index"] - hits["library_ri"].astype(float)).abs()
    by_index = hits["match"] + (_WORTH * (1 - 2 * gap / INDEX_TOLERANCE).clip(-1)).fillna(0)
    is_spectral = (
        (hits["match"] >= min_match)
        & ~(hits["coverage"] < _LEAST_COVERAGE)
        & (hits["shared_ions"] >= hits["library_ions"].clip(upper=_FEWEST_IONS))
    )
    # A library made with this method gives times. Its entry then need only hold the peak's ions.
    is_possible = (hits["explained"] >= _EXPLAINED) & hits["library_rt_s"].notna()
    lag = (own["rt1_s"] - hits["library_rt_s"]).abs()
    is_timed = is_possible & (lag <= _CLOSE_TIME)
    n_tried = hits["name"][is_possible & ~hits["peak"].duplicated()].nunique()
    is_own_method = 2 * hits["name"][is_timed].nunique() > n_tried
    is_timed &= is_own_method
    by_time = np.where(is_timed, 1000 * (2 - lag / _CLOSE_TIME), 0)
    is_mistimed = is_own_method & (lag > 5 * _CLOSE_TIME)
    return hits.assign(
        gap=gap,
        by_index=by_index,
        score=by_index + by_time,
        is_spectral=is_spectral,
        is_timed=is_timed,
        is_enough=is_timed | (is_spectral & ~is_mistimed),
    )
