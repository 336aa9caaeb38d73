"""The polarity of a GC column, on which a retention index depends."""

import re

from p2xn._errors import InputError

_NON_POLAR = re.compile(
    r"(non|a|un|low|slightly|weakly)[ -]?polar|std ?np|\b5 ?% ?(di)?phenyl"
    r"|\b(db|hp|zb|vf|tg|rtx|rxi|bpx?)-?[15](?!\d)"
)
_POLAR = re.compile(
    r"polar|wax|ffap|\bpeg\b|polyethylene ?glycol|cw[ -]?20 ?m"
    r"|\b(sp-?2[35]\d\d|(hp|sil)[ -]?88|bp-?2[01]|bpx-?[79]0|db-?23)\b"
)


def is_polar_column(column: str) -> bool:
    """What a user's "polar" or "non-polar" means."""
    if (is_polar := stated_polarity(str(column))) is None:
        raise InputError(f"column is 'non-polar' or 'polar', not {column!r}.")
    return is_polar


def stated_polarity(text: str) -> bool | None:
    """Whether a label or a column's name says polar; None if it says neither."""
    text = text.lower().replace("_", " ")
    return False if _NON_POLAR.search(text) else True if _POLAR.search(text) else None
