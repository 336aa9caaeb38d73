"""PARAFAC2×N: coupled tensor decomposition of data that drifts in N modes.

Names are imported on first use, so that reading a file or asking for help does not load PyTorch.
"""

from importlib import import_module
from typing import Any

from p2xn import _shared  # it must see the process before any fork
from p2xn._errors import ConvergenceWarning, DataWarning, InputError
from p2xn._version import __version__

_HOMES = {
    "parafac2xn": "decomposition",
    "Parafac2xN": "decomposition",
    "Parafac2xNModel": "decomposition",
    "CouplingGraph": "decomposition",
    "load": "decomposition",
    "read_run": "io",
    "read_region": "io",
    "read_library": "io",
    "read_samples": "io",
    "peak_table": "chemistry",
    "PeakTable": "chemistry",
    "search_library": "chemistry",
    "retention_index": "chemistry",
    "calibrate": "chemistry",
    "compare_groups": "chemistry",
    "run_study": "study",
}
_MODULES = ("plot", "simulate")

__all__ = ["ConvergenceWarning", "DataWarning", "InputError", "__version__"]
__all__ += [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"p2xn.{name}")
    if name in _HOMES:
        with _shared.quick_import:
            return getattr(import_module(f"p2xn.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'p2xn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
