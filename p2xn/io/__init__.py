"""Files in and out: runs, regions, tensors, libraries and tables."""

from p2xn.io._andi_writer import write_andi
from p2xn.io._csv import write_csv
from p2xn.io._folding import Folding, Grid, fold_tic
from p2xn.io._library import LibraryEntry, read_library, write_msp
from p2xn.io._paths import expand_paths
from p2xn.io._period import estimate_period
from p2xn.io._region import read_region
from p2xn.io._run import Run, read_run
from p2xn.io._samples import match_samples, read_samples
from p2xn.io._targets import Target, read_targets
from p2xn.io._tensor import read_tensor
from p2xn.io._times import parse_range, parse_time

__all__ = [
    "Folding",
    "Grid",
    "LibraryEntry",
    "Run",
    "Target",
    "estimate_period",
    "expand_paths",
    "fold_tic",
    "match_samples",
    "parse_range",
    "parse_time",
    "read_library",
    "read_region",
    "read_run",
    "read_samples",
    "read_targets",
    "read_tensor",
    "write_andi",
    "write_csv",
    "write_msp",
]
