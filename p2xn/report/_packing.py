"""Numbers in the forms that the page's script reads."""

import base64

import numpy as np
from numpy.typing import ArrayLike


def numbers(values: ArrayLike) -> list[float | None]:
    """JSON has no NaN."""
    return [float(f"{v:.7g}") if np.isfinite(v) else None for v in np.asarray(values, dtype=float)]


def packed(values: ArrayLike, dtype: str) -> str:
    """An array's bytes in base64."""
    with np.errstate(over="ignore"):
        return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()
