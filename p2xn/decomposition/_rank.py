"""Telling compounds from the artefacts that also stand above the noise."""

from p2xn.decomposition._refine import Refiner


def redundant_components(refiner: Refiner) -> list[int]:
    return []
