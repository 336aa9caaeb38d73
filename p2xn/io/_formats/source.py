"""What a run needs from the reader of a file format."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Points(NamedTuple):
    """The points of some scans, end to end. NaN stands for a value that the file lacks."""

    counts: np.ndarray
    mz: np.ndarray
    intensity: np.ndarray


def fewer_than_stated(n_seen: int, n_stated: int) -> str:
    """The doubt about a file that is well formed, and yet lacks scans."""
    if n_seen >= n_stated:
        return ""
    return (
        f"holds {n_seen:,} spectra, and says that it has {n_stated:,}. Unless you cut or filtered "
        "it yourself, convert the run again."
    )


class Kind(NamedTuple):
    """What a file says of a scan. Only scans of one kind make up a chromatogram."""

    mode: str = "full"  # or "sim", "srm", "calibration"
    polarity: str = ""  # or "positive", "negative"
    function: int = 0  # the number of the scan function or event, if the file gives one


@dataclass(eq=False)
class Source(ABC):
    """The table of contents of a run, in the file's order. It holds no open file."""

    path: Path
    times: np.ndarray  # seconds
    counts: np.ndarray  # points in each scan
    lost: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # scans never stored
    stated_mz: tuple[float, float] | None = None  # the mass range that the file claims
    doubt: str = ""  # what may be wrong with the file, to follow its name

    @abstractmethod
    def points(self, blocks: Iterable[np.ndarray]) -> Iterator[Points]:
        """Read the points of each block of scan numbers."""

    def stated_tic(self) -> np.ndarray | None:
        """The TIC that the file claims, if it claims one."""
        return None

    def kinds(self) -> dict[Kind, np.ndarray]:
        """The scans of each kind."""
        return {Kind(): np.arange(len(self.times))}

    def stated_mz_of(self, scans: np.ndarray) -> tuple[float, float] | None:
        """The mass range that the file claims for some of its scans."""
        return self.stated_mz

    @property
    def is_ordered(self) -> bool:
        """Whether the format keeps scans in the order in which they were made."""
        return True

    @property
    def is_worth_sending(self) -> bool:
        """Whether another process is better off with this table than opening the file again."""
        return False
