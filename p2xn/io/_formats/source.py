"""What a run needs from the reader of a file format."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

# The AMDIS rule: a mass defect of up to +0.649 rounds down, as organic ions' defects are positive.
_MASS_DEFECT = 0.649


def nominal_mass(mz: np.ndarray) -> np.ndarray:
    """The nominal mass of each m/z, as floats."""
    shifted = np.subtract(mz, _MASS_DEFECT, dtype=np.float64)
    return np.ceil(shifted, out=shifted)


class Points(NamedTuple):
    """The points of some scans, end to end. NaN stands for a value that the file lacks."""

    counts: np.ndarray
    mz: np.ndarray
    intensity: np.ndarray


@dataclass(eq=False)
class Source(ABC):
    """The table of contents of a run. It holds no open file."""

    path: Path
    times: np.ndarray  # seconds
    counts: np.ndarray  # points in each scan
    lost: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # scans never stored
    stated_mz: tuple[float, float] | None = None  # the mass range that the file claims

    @abstractmethod
    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        """Read the points of each block of scan numbers."""

    @abstractmethod
    def stated_tic(self) -> np.ndarray | None:
        """The TIC that the file claims, if it claims one."""
