"""Peak tables, library matches, retention indices, calibration and the comparison of groups."""

from p2xn.chemistry._calibration import Calibration, calibrate
from p2xn.chemistry._chromatogram import Chromatogram as Chromatogram
from p2xn.chemistry._chromatogram import chromatograms as chromatograms
from p2xn.chemistry._comparison import Comparison, compare_groups
from p2xn.chemistry._corrections import checked_rows as checked_rows
from p2xn.chemistry._corrections import regrouped as regrouped
from p2xn.chemistry._corrections import renamed as renamed
from p2xn.chemistry._corrections import require_for as require_for
from p2xn.chemistry._corrections import results_id as results_id
from p2xn.chemistry._from_model import is_time as is_time
from p2xn.chemistry._from_model import labelled as labelled
from p2xn.chemistry._from_model import peak_table
from p2xn.chemistry._from_model import sample_map as sample_map
from p2xn.chemistry._from_model import table_like as table_like
from p2xn.chemistry._lookup import find_peak as find_peak
from p2xn.chemistry._names import best_named as best_named
from p2xn.chemistry._names import starting_with as starting_with
from p2xn.chemistry._naming import INDEX_TOLERANCE as INDEX_TOLERANCE
from p2xn.chemistry._naming import NAME_COLUMNS as NAME_COLUMNS
from p2xn.chemistry._quality import run_table as run_table
from p2xn.chemistry._quantifier import quantifier_ions as quantifier_ions
from p2xn.chemistry._retention import retention_index
from p2xn.chemistry._search import Spectrum as Spectrum
from p2xn.chemistry._search import nominal_spectrum as nominal_spectrum
from p2xn.chemistry._search import search_library
from p2xn.chemistry._sheet import design_of as design_of
from p2xn.chemistry._sheet import with_known as with_known
from p2xn.chemistry._sheet import with_sample_amounts as with_sample_amounts
from p2xn.chemistry._sheet import with_samples as with_samples
from p2xn.chemistry._significance import FEWEST_REPLICATES as FEWEST_REPLICATES
from p2xn.chemistry._significance import SIGNIFICANT as SIGNIFICANT
from p2xn.chemistry._table import FLAGS as FLAGS
from p2xn.chemistry._table import RANGE_FLAGS as RANGE_FLAGS
from p2xn.chemistry._table import PeakTable
from p2xn.chemistry._table import is_background as is_background
from p2xn.chemistry._table import measured_areas as measured_areas
from p2xn.chemistry._table import with_time_stamps as with_time_stamps
from p2xn.chemistry._traces import Fits as Fits
from p2xn.chemistry._traces import Trace as Trace
from p2xn.chemistry._traces import homes_of as homes_of
from p2xn.chemistry._traces import telling_samples as telling_samples
from p2xn.io import read_ladder

# Names that this leaves out are for p2xn's own packages, and may change.
__all__ = [
    "Calibration",
    "Comparison",
    "PeakTable",
    "calibrate",
    "compare_groups",
    "peak_table",
    "read_ladder",
    "retention_index",
    "search_library",
]
