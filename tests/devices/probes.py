"""Fits that run in the stand-in's process, and return what the device saw."""

import warnings
from unittest.mock import patch

import p2xn
from p2xn._solver.solver import Solver
from tests.devices.stand_in import DEVICE, recording


def fit(tensor, rank, capacity=float("inf"), has_triton=True, **options):
    """The model, and the device's record of the whole fit."""
    with recording(capacity, has_triton) as record:
        model = quiet_fit(tensor, rank, device=DEVICE, **options)
    return model, record


def iterations(tensor, rank, has_triton=True, **options):
    """The events of each of the solver's iterations."""
    steps, step = [], Solver.step

    def watched(self):
        first = len(record.events)
        step(self)
        steps.append(record.events[first:])

    with recording(has_triton=has_triton) as record, patch.object(Solver, "step", watched):
        quiet_fit(tensor, rank, device=DEVICE, **options)
    return {"solver": steps}


def quiet_fit(tensor, rank, **options):
    """A fit that may stop early: the stand-in is slow, and few iterations show as much."""
    with warnings.catch_warnings(action="ignore", category=p2xn.ConvergenceWarning):
        return p2xn.parafac2xn(tensor, rank, **options)
