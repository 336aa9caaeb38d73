"""Which of its library hits a peak is named after, and how far that name can be trusted.

A match factor speaks only of what was compared, and cannot tell isomers apart. So a name needs
enough of both spectra. Confidence needs more, since the library may lack the right compound and
hold its isomer: a wide lead, and two records that agree. docs/accuracy.md has the rates.
"""

from typing import Any

import numpy as np
import pandas as pd

from p2xn.chemistry._names import compound_keys, identity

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

    own = hits.drop(others.index)
    claims = _claims(own[own["is_enough"]]).reindex(best.index)
    is_taken = best["score"].groupby(claims).transform("max") - best["score"] >= _CLEAR_LEAD
    is_named &= ~is_taken
    is_ambiguous |= is_named & claims.where(is_named).duplicated(keep=False)

    is_good = (
        best["is_spectral"] & (best["match"] >= _GOOD_MATCH) & ~(best["gap"] > INDEX_TOLERANCE)
    )
    # A record that is in the library twice is one witness.
    excellent = own["match"].where(own["match"] >= _EXCELLENT_MATCH)
    is_sure = is_good & (excellent.groupby(own["peak"]).nunique().reindex(best.index) >= 2)
    is_sure &= (best["lead"] >= _WIDE_LEAD) & (best["shared_ions"] >= _FEWEST_IONS)
    levels = {"ambiguous": is_ambiguous, "confident": is_sure, "probable": is_good}
    confidence = np.select(list(levels.values()), list(levels), "tentative")
    return best.assign(
        name=best["name"].where(is_named),
        library_ri=best["library_ri"].where(is_named),
        confidence=np.where(is_named, confidence, ""),
        is_taken=is_taken,
    )[[*NAME_COLUMNS, "is_taken"]]


def _claims(records: pd.DataFrame) -> pd.Series:
    """A number for each peak, which is the same for peaks that would be one derivative.

    `records` are those of each peak's best compound, the best first. Their titles may differ.
    """
    from scipy.sparse import coo_array, csgraph

    forms = records["name"].map(lambda name: identity(str(name)).derivative)
    titles = records["name"][forms == forms.groupby(records["peak"]).transform("first")]
    keys = [(compound_keys(title, "")[0], forms[row]) for row, title in titles.items()]
    peaks, labels = pd.factorize(records["peak"][titles.index])
    if not len(labels):
        return pd.Series(dtype=float)
    links = coo_array((np.ones(len(keys)), (peaks, pd.factorize(pd.Series(keys))[0])))
    return pd.Series(csgraph.connected_components(links @ links.T)[1], labels)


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

    # An index belongs to the compound, so a record without one takes that of a record like it.
    indices = hits["library_ri"].astype(float)
    alike = indices.where(hits["match"] >= min_match).groupby([hits["peak"], hits["compound"]])
    indices = indices.fillna(alike.transform("first"))
    gap = (own["retention_index"] - indices).abs()
    by_index = hits["match"] + (_WORTH * (1 - 2 * gap / INDEX_TOLERANCE).clip(-1)).fillna(0)
    is_spectral = (
        (hits["match"] >= min_match)
        & ~(hits["coverage"] < _LEAST_COVERAGE)
        & (hits["shared_ions"] >= hits["library_ions"].clip(upper=_FEWEST_IONS))
    )
    # A library made with this method gives times. Its entry then need only hold the peak's ions.
    is_possible = hits["explained"] >= max(_EXPLAINED, min_match / 1000)
    is_possible &= hits["library_rt_s"].notna()
    lag = (own["rt1_s"] - hits["library_rt_s"]).abs()
    is_timed = is_possible & (lag <= _CLOSE_TIME)
    n_tried = hits["name"][is_possible & ~hits["peak"].duplicated()].nunique()
    # One time may agree by chance.
    is_own_method = hits[is_timed][["peak", "name"]].nunique().min() > max(n_tried / 2, 1)
    is_timed &= is_own_method
    by_time = np.where(is_timed, 1000 * (2 - lag / _CLOSE_TIME), 0)
    is_mistimed = is_own_method & (lag > 5 * _CLOSE_TIME)
    return hits.assign(
        library_ri=indices,
        gap=gap,
        by_index=by_index,
        score=by_index + by_time,
        is_spectral=is_spectral,
        is_timed=is_timed,
        is_enough=is_timed | (is_spectral & ~is_mistimed),
    )
