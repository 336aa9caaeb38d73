"""Times and ranges as people type them."""

import math
import re

from p2xn._errors import InputError
from p2xn._words import normalised

_SECONDS_IN = {"ms": 1e-3} | dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
_SECONDS_IN |= dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0)
_QUANTITY = r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?) ?([a-z]*?)\.??"
_TIME = re.compile(_QUANTITY)
# An end may be left open only beside a colon: "-5" is a number.
_RANGES = (
    re.compile(rf"(?:{_QUANTITY})? ?: ?(?:{_QUANTITY})?"),
    re.compile(rf"{_QUANTITY} ?(?:\.\.+|[-–—]|to) ?{_QUANTITY}"),
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def time_unit(word: str) -> float | None:
    """The seconds in a unit such as "min", or None if the word is not a unit of time."""
    return _SECONDS_IN.get(word)


def parse_time(text: str, unit: float = 1.0) -> float:
    """Read a time such as ``8``, ``8.5 s`` or ``15min``, and return it in seconds.

    Parameters
    ----------
    text
        A number, perhaps with a decimal comma, and then perhaps s, ms or min.
    unit
        The seconds that a number without a unit counts.
    """
    match = _TIME.fullmatch(normalised(text).lower())
    if not match:
        raise InputError(f"{text!r} is not a time. Write seconds as 920, or minutes as 15.5min.")
    return _seconds(text, match[1], match[2], unit)


def parse_range(text: str, unit: float = 1.0) -> tuple[float | None, float | None]:
    """Read a range such as ``920:1090`` or ``15min:18min``, and return its ends in seconds.

    Parameters
    ----------
    text
        Two times with a colon, a dash, ".." or "to" between them. One unit may serve both, as in
        ``15:18min``. In ``920:`` and ``:1090`` one end is open, and comes back as None.
        The ends are not put in order, since a window may wrap round the fold.
    unit
        The seconds that a number without a unit counts.
    """
    tidy = normalised(text).lower()
    match = _RANGES[0].fullmatch(tidy) or _RANGES[1].fullmatch(tidy)
    if not match:
        raise InputError(f"{text!r} is not a range. Write it as 920:1090, or as 15min:18min.")
    low, low_unit, high, high_unit = match.groups()

    def seconds(number: str | None, word: str | None) -> float | None:
        return None if number is None else _seconds(text, number, word, unit)

    start, end = seconds(low, low_unit or high_unit), seconds(high, high_unit or low_unit)
    if start is not None and end is not None and bool(low_unit) != bool(high_unit):
        own = _seconds(text, low, low_unit, unit), _seconds(text, high, high_unit, unit)
        # 920:18min and 15min:1090 make sense as they stand, and hardly with one unit for both.
        if start > end or (low_unit and own[0] < own[1]):
            return own
    return start, end


def _seconds(text: str, number: str, word: str | None, unit: float) -> float:
    factor = time_unit(word) if word else unit
    if factor is None:
        raise InputError(f"{text!r} has the unknown unit {word!r}. Use s or min.")
    # No run lasts a thousand minutes, but many last a thousand seconds.
    if _THOUSANDS.fullmatch(number) and factor <= 1:
        raise InputError(
            f"{number!r} could be {number.replace(',', '.')} or {number.replace(',', '')}. Write "
            "it in one of those ways."
        )
    seconds = float(number.replace(",", ".")) * factor
    if not math.isfinite(seconds):
        raise InputError(f"{text!r} is too large to be a time. Check it.")
    return seconds
