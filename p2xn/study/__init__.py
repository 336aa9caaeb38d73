"""Whole studies: survey the runs, fit them region by region, and list their compounds."""

from p2xn.study._apply import apply_study
from p2xn.study._notes import FAILED as FAILED
from p2xn.study._saved import read_dataset as read_dataset
from p2xn.study._saved import write_dataset as write_dataset
from p2xn.study._study import estimate_shifts, run_study
from p2xn.study._survey.shifts import Shifts

# Names that this leaves out are for p2xn's own packages, and may change.
__all__ = ["Shifts", "apply_study", "estimate_shifts", "run_study"]
