"""Whole studies: survey the runs, fit them region by region, and list their compounds."""

from p2xn.study._apply import apply_study
from p2xn.study._study import estimate_shifts, run_study
from p2xn.study._survey.shifts import Shifts

__all__ = ["Shifts", "apply_study", "estimate_shifts", "run_study"]
