"""Files in and out: runs, regions, tensors, libraries and tables."""

from p2xn.io._formats.andi_writer import write_andi
from p2xn.io._formats.stamps import acquired_at as acquired_at
from p2xn.io._formats.tensor import read_tensor
from p2xn.io._libraries.msp import LibraryEntry, read_library, write_msp
from p2xn.io._nominal import nominal_masses as nominal_masses
from p2xn.io._paths import as_known as as_known
from p2xn.io._paths import expand_paths
from p2xn.io._paths import unique_names as unique_names
from p2xn.io._runs.binning import Binning as Binning
from p2xn.io._runs.folding import Fold as Fold
from p2xn.io._runs.folding import Folding, Grid, fold_tic
from p2xn.io._runs.folding import as_fitted as as_fitted
from p2xn.io._runs.folding import nearest as nearest
from p2xn.io._runs.folding import scans_at as scans_at
from p2xn.io._runs.folding import unfolded_clock as unfolded_clock
from p2xn.io._runs.ions import ions_at as ions_at
from p2xn.io._runs.ions import totals_of as totals_of
from p2xn.io._runs.masses import mass_axis as mass_axis
from p2xn.io._runs.masses import scanned_range as scanned_range
from p2xn.io._runs.period import check_period as check_period
from p2xn.io._runs.period import estimate_period
from p2xn.io._runs.period import find_folding as find_folding
from p2xn.io._runs.period import likely_folding as likely_folding
from p2xn.io._runs.region import checked_span as checked_span
from p2xn.io._runs.region import read_region
from p2xn.io._runs.run import Run, read_run
from p2xn.io._runs.run import open_run as open_run
from p2xn.io._runs.run import warn_of_other_scans as warn_of_other_scans
from p2xn.io._runs.watched import watched_ions as watched_ions
from p2xn.io._tables.corrections import Correction as Correction
from p2xn.io._tables.corrections import Corrections as Corrections
from p2xn.io._tables.corrections import read_corrections as read_corrections
from p2xn.io._tables.ladder import read_ladder as read_ladder
from p2xn.io._tables.matching import match_samples
from p2xn.io._tables.roles import is_preparation as is_preparation
from p2xn.io._tables.roles import roles_of as roles_of
from p2xn.io._tables.samples import read_samples
from p2xn.io._tables.table import split_trailing_unit as split_trailing_unit
from p2xn.io._tables.table import split_unit as split_unit
from p2xn.io._tables.targets import Target, read_targets
from p2xn.io._tables.workbook import Sheet as Sheet
from p2xn.io._tables.workbook import write_workbook as write_workbook
from p2xn.io._tables.writing import write_csv
from p2xn.io._times import parse_range, parse_time

# Names that this leaves out are for p2xn's own packages, and may change.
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
