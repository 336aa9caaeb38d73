"""The peak list of a library record."""

import re

import numpy as np

_PEAK_START = re.compile(
    r"^[ \t(\[{]*[\d.][\d.eE+-]*[ \t,:;]+[\d.-][\d.eE+-]*(?![A-Za-z\d.-])", re.M
)
_NOTE = re.compile(r'"[^"\n]*"|^[ \t]*(?:#|//).*', re.M)
_SEPARATORS = str.maketrans(dict.fromkeys(";:()[]{}", " "))


def looks_like_peaks(text: str) -> bool:
    """Whether any line of `text` starts with a pair of numbers."""
    return _PEAK_START.search(text) is not None


def parse_peaks(text: str, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The masses and intensities in any dialect; a `ValueError` says what is wrong with them.

    `count` is the number of peaks that the record states, if it does.
    """
    if '"' in text or "#" in text or "/" in text:
        text = _NOTE.sub("", text)
    text = text.translate(_SEPARATORS)
    if "," in text:
        text = text.replace(",", "." if _has_decimal_commas(text, count) else " ")
    if not text or text.isspace():
        raise ValueError("it has no peaks")
    try:
        numbers = np.loadtxt([text.replace("\n", " ")], comments=None, ndmin=1)
    except ValueError:
        numbers = _first_two_columns(text)
    if count and len(numbers) > 2 * count == 2 * len(text.strip().split("\n")):
        numbers = _first_two_columns(text)

    if len(numbers) % 2:
        raise ValueError("a mass has no intensity")
    if count and len(numbers) < 2 * count:
        raise ValueError(f"it states {count} peaks and has {len(numbers) // 2}")
    if not (numbers.min() >= 0 and numbers.max() < np.inf):
        raise ValueError("a peak is negative or not finite")
    return numbers[::2], numbers[1::2]


def _has_decimal_commas(text: str, count: int | None) -> bool:
    """Tell "41,5 300" from "41,300 43,800", where commas part the mass from the intensity."""
    words = text.split()
    if "." in text or any(word.endswith(",") or word.count(",") > 1 for word in words):
        return False
    if count:
        return len(words) == 2 * count
    one_pair_a_line = all(len(line.split()) in (0, 2) for line in text.split("\n"))
    return one_pair_a_line or not all("," in word for word in words)


def _first_two_columns(text: str) -> np.ndarray:
    """For lists with one peak a line and a note, not in quotes, after it."""
    numbers = []
    for line in filter(str.strip, text.split("\n")):
        try:
            mz, intensity = line.split()[:2]
            numbers += [float(mz), float(intensity)]
        except ValueError:
            raise ValueError(f"{line.strip()[:40]!r} is not a peak") from None
    return np.array(numbers)
