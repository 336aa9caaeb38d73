"""Peak tables, library matches, retention indices and calibration."""

from p2xn.chemistry._calibration import Calibration, calibrate
from p2xn.chemistry._from_model import is_time as is_time
from p2xn.chemistry._from_model import labelled as labelled
from p2xn.chemistry._from_model import peak_table
from p2xn.chemistry._from_model import sample_map as sample_map
from p2xn.chemistry._from_model import table_like as table_like
from p2xn.chemistry._lookup import find_peak as find_peak
from p2xn.chemistry._names import best_named as best_named
from p2xn.chemistry._names import starting_with as starting_with
from p2xn.chemistry._retention import retention_index
from p2xn.chemistry._search import Spectrum as Spectrum
from p2xn.chemistry._search import nominal_spectrum as nominal_spectrum
from p2xn.chemistry._search import search_library
from p2xn.chemistry._sheet import with_known as with_known
from p2xn.chemistry._sheet import with_samples as with_samples
from p2xn.chemistry._table import FLAGS as FLAGS
from p2xn.chemistry._table import PeakTable
from p2xn.io import read_ladder

# Names that this leaves out are for p2xn's own packages, and may change.
__all__ = [
    "Calibration",
    "PeakTable",
    "calibrate",
    "peak_table",
    "read_ladder",
    "retention_index",
    "search_library",
]
