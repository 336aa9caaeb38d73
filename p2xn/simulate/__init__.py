"""Regions and whole runs with a known truth."""

from p2xn.simulate._peaks import random_spectra
from p2xn.simulate._region import SimulatedRegion, paper_region, region
from p2xn.simulate._study import SimulatedStudy, study

__all__ = ["SimulatedRegion", "SimulatedStudy", "paper_region", "random_spectra", "region", "study"]
