"""Fits that run in the stand-in's process, and return what the device saw."""

import warnings
from contextlib import ExitStack
from unittest.mock import patch

import p2xn
from p2xn.decomposition._coupled.solver import Solver
from p2xn.decomposition._peaks.refine import Refiner
from tests.devices.stand_in import DEVICE, recording


def fit(tensor, rank, capacity=float("inf"), **options):
    """The model, and the device's record of the whole fit."""
    with recording(capacity) as record:
        model = quiet_fit(tensor, rank, device=DEVICE, **options)
    return model, record


def iterations(tensor, rank, **options):
    """The events of each of the solver's iterations, and of each step of the refinement."""
    steps = {Solver: [], Refiner: []}

    def watched(step):
        def call(self):
            first = len(record.events)
            step(self)
            steps[type(self)].append(record.events[first:])

        return call

    with recording() as record, ExitStack() as patches:
        for stage in steps:
            patches.enter_context(patch.object(stage, "step", watched(stage.step)))
        quiet_fit(tensor, rank, device=DEVICE, **options)
    return {"solver": steps[Solver], "refinement": steps[Refiner]}


def quiet_fit(tensor, rank, **options):
    """A fit that may stop early: the stand-in is slow, and few iterations show as much."""
    with warnings.catch_warnings(action="ignore", category=p2xn.ConvergenceWarning):
        return p2xn.parafac2xn(tensor, rank, **options)
