"""Peak tables, library matches, retention indices and calibration."""

from p2xn.chemistry._calibration import Calibration, calibrate
from p2xn.chemistry._from_model import peak_table
from p2xn.chemistry._retention import read_ladder, retention_index
from p2xn.chemistry._search import search_library
from p2xn.chemistry._table import PeakTable

__all__ = [
    "Calibration",
    "PeakTable",
    "calibrate",
    "peak_table",
    "read_ladder",
    "retention_index",
    "search_library",
]
