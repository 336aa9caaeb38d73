"""Regions and whole runs with a known truth."""

from p2xn.simulate._peaks import random_spectra
from p2xn.simulate._region import SimulatedRegion, paper_region, region

__all__ = ["SimulatedRegion", "paper_region", "random_spectra", "region"]
