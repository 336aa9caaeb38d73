"""Peak tables, library matches, retention indices and calibration."""

from p2xn.chemistry._calibration import Calibration, calibrate
from p2xn.chemistry._from_model import is_time as is_time
from p2xn.chemistry._from_model import labelled as labelled
from p2xn.chemistry._from_model import peak_table
from p2xn.chemistry._from_model import sample_map as sample_map
from p2xn.chemistry._from_model import table_like as table_like
from p2xn.chemistry._lookup import find_peak as find_peak
from p2xn.chemistry._lookup import words as words
from p2xn.chemistry._retention import read_ladder, retention_index
from p2xn.chemistry._search import Spectrum as Spectrum
from p2xn.chemistry._search import nominal_spectrum as nominal_spectrum
from p2xn.chemistry._search import search_library
from p2xn.chemistry._sheet import with_known as with_known
from p2xn.chemistry._sheet import with_samples as with_samples
from p2xn.chemistry._table import FLAGS as FLAGS
from p2xn.chemistry._table import PeakTable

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
