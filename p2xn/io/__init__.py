"""Files in and out: runs, regions, tensors, libraries and tables."""

from p2xn.io._andi_writer import write_andi
from p2xn.io._csv import write_csv
from p2xn.io._folding import Folding, Grid, fold_tic
from p2xn.io._library import LibraryEntry, read_library, write_msp
from p2xn.io._paths import expand_paths
from p2xn.io._region import read_region
from p2xn.io._run import Run, read_run

__all__ = [
    "Folding",
    "Grid",
    "LibraryEntry",
    "Run",
    "expand_paths",
    "fold_tic",
    "read_library",
    "read_region",
    "read_run",
    "write_andi",
    "write_csv",
    "write_msp",
]
