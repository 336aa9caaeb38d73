"""Whole studies: find the regions, place them in each run, fit them and merge their peaks."""

from p2xn.study._shifts import Shifts
from p2xn.study._study import estimate_shifts, run_study

__all__ = ["Shifts", "estimate_shifts", "run_study"]
