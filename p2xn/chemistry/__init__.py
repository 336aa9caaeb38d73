"""Peak tables, library matches, retention indices and calibration."""

from p2xn.chemistry._from_model import peak_table
from p2xn.chemistry._table import PeakTable

__all__ = ["PeakTable", "peak_table"]
