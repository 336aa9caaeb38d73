"""Decoding MS-Numpress arrays (Teleman et al., doi 10.1074/mcp.O114.037879)."""

from collections.abc import Callable
from functools import cache

import numpy as np

HEADER_BYTES = 16


def linear(data: bytes) -> np.ndarray:
    """Fixed-point numbers: the first two as they are, and the rest as second differences."""
    first = np.frombuffer(data[8:16], "<u4").astype(np.int64)
    first[1:] -= 2 * first[:1]
    return np.append(first, _integers(data[16:])).cumsum().cumsum() / _scale(data)


def positive_integers(data: bytes) -> np.ndarray:
    """Counts."""
    return _integers(data).view(np.uint32).astype(float)


def short_logged(data: bytes) -> np.ndarray:
    """Two-byte fixed-point logarithms of one more than each value."""
    return np.expm1(np.frombuffer(data[8:], "<u2") / _scale(data))


def _scale(data: bytes) -> float:
    return float(np.frombuffer(data, ">f8", 1)[0])


def _integers(data: bytes) -> np.ndarray:
    whole = np.frombuffer(data, np.uint8)
    digits = np.column_stack([whole >> 4, whole & 15]).ravel().astype(np.int64)
    return _compiled()(digits).astype(np.int32)


@cache
def _compiled() -> Callable[[np.ndarray], np.ndarray]:
    import numba

    return numba.njit(_from_digits, nogil=True)


def _from_digits(digits: np.ndarray) -> np.ndarray:
    """Each number is a count of its leading 0s (or 8 more than that of its Fs), then the rest."""
    numbers, count, position = np.empty_like(digits), 0, 0
    while position < len(digits):
        head = digits[position]
        length = 8 - head if head <= 8 else 16 - head
        if position + length >= len(digits):  # the padding of the last byte
            break
        number = 0 if head <= 8 else -1 << (4 * length)
        for place in range(length):
            number |= digits[position + 1 + place] << (4 * place)
        numbers[count] = number
        count, position = count + 1, position + 1 + length
    return numbers[:count]
