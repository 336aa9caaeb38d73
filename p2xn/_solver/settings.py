"""The solver's settings. Each method is one choice of them."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from difflib import get_close_matches
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np

from p2xn._errors import InputError
from p2xn._solver.graph import CouplingGraph

# The solver's work grows with the fourth power of the rank; regions are meant to be cut smaller.
MAX_RANK = 64
_FIRM = 0.01  # of a slab's mean d²: a profile then moves too slowly to leave its start


@dataclass(frozen=True)
class Settings:
    """How to fit. `parafac2xn` documents each field; modes are axes of the caller's tensor."""

    n_iter_max: int = 200
    tol: float = 1e-3
    n_init: int = 4
    n_iter_init: int = 3
    starts: str = "purest"
    coupling: CouplingGraph | None = None
    coupling_strength: str | float = "noise"
    omega: float = 3.0
    growth: float = 1.05
    n_iter_growth: int = 2
    nn_modes: str | tuple[int, ...] = "all"
    unimodal_modes: str | tuple[int, ...] = ()
    compression: bool = True
    weighting: bool = True
    baseline: str | None = "linear"
    refine: bool = True
    max_rank: int = 12

    def __post_init__(self) -> None:
        for name, (is_valid, expected) in _RULES.items():
            if not is_valid(getattr(self, name)):
                raise InputError(f"{name} must be {expected}, not {getattr(self, name)!r}.")
        if self.is_exact and (self.baseline or self.refine or self.weighting):
            raise InputError(
                "The exact model has no baseline, refinement or weighting. Use method='exact' "
                "without those options, or the default method."
            )

    @property
    def is_exact(self) -> bool:
        """Whether the coupling is a constraint, and no penalty."""
        return self.coupling_strength == "exact"

    @property
    def is_firm(self) -> bool:
        """Whether the coupling alone decides the model, and is so strong that it nearly holds."""
        strength = self.coupling_strength
        return not (self.refine or isinstance(strength, str)) and float(strength) >= _FIRM

    def changed(self, options: Mapping[str, Any], n_modes: int) -> "Settings":
        """These settings with the caller's `options`, for `n_modes` drifting modes."""
        known = [field.name for field in fields(self) if field.name != "starts"]
        for name in options.keys() - set(known):
            guess = get_close_matches(name, known, n=1)
            hint = f"Did you mean {guess[0]!r}?" if guess else "See help(p2xn.parafac2xn)."
            raise InputError(f"There is no option {name!r}. {hint}")
        values = {name: _plain(name, value) for name, value in options.items()}
        graph = values.get("coupling", self.coupling)
        if not isinstance(graph, CouplingGraph):
            graph = CouplingGraph(n_modes, graph)
        if graph.n_modes != n_modes:
            raise InputError(
                f"The coupling graph has {graph.n_modes} drifting modes and the tensor {n_modes}. "
                f"Use CouplingGraph({n_modes}, …)."
            )
        values["coupling"] = graph
        return replace(self, **values)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Settings":
        values = {name: _plain(name, value) for name, value in json.loads(text).items()}
        graph = values["coupling"]
        edges = dict(zip(map(tuple, graph["edges"]), graph["weights"], strict=True))
        values["coupling"] = CouplingGraph(graph["n_modes"], edges)
        return cls(**values)


def is_count(value: object, least: int = 1, most: float = inf) -> bool:
    """Whether `value` is a whole number in a range. True and False are not."""
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most
    )


def _is_number(value: object, least: float, most: float = inf) -> bool:
    return isinstance(value, Real) and least <= float(value) < most


def _is_modes(value: object) -> bool:
    return value == "all" or (isinstance(value, tuple) and all(is_count(m, -64) for m in value))


def _plain(name: str, value: Any) -> Any:
    """One spelling for each value, in Python's own types, so that settings can be stored."""
    if isinstance(value, np.generic):
        value = value.item()
    if name == "tol" and value is None:
        return 0.0
    if name == "baseline" and isinstance(value, bool):
        return "linear" if value else None
    if name.endswith("_modes") and not isinstance(value, str):
        if value is None or isinstance(value, bool):
            return "all" if value else ()
        return (
            tuple(_plain("", each) for each in value) if isinstance(value, Iterable) else (value,)
        )
    return value


_COUNT = (is_count, "a whole number of 1 or more")
_SWITCH = (lambda value: isinstance(value, bool), "True or False")
_MODES = (_is_modes, "'all', None or a list of the tensor's axes")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "n_iter_max": _COUNT,
    "tol": (lambda value: _is_number(value, 0), "a number of 0 or more"),
    "n_init": (lambda value: is_count(value, 1, 1000), "a whole number from 1 to 1000"),
    "n_iter_init": _COUNT,
    "starts": (lambda value: value in ("purest", "random"), "'purest' or 'random'"),
    "coupling_strength": (
        lambda value: value in ("noise", "snr", "exact") or _is_number(value, 0),
        "'noise', 'snr', 'exact' or a number of 0 or more",
    ),
    "omega": (lambda value: _is_number(value, -12, 12), "a number between -12 and 12"),
    "growth": (lambda value: _is_number(value, 1), "a number of 1 or more"),
    "n_iter_growth": _COUNT,
    "nn_modes": _MODES,
    "unimodal_modes": _MODES,
    "compression": _SWITCH,
    "weighting": _SWITCH,
    "baseline": (lambda value: value in ("linear", "flat", None), "'linear', 'flat' or None"),
    "refine": _SWITCH,
    "max_rank": (
        lambda value: is_count(value, 0, MAX_RANK),
        f"a whole number from 0 to {MAX_RANK}",
    ),
}

METHODS = {
    "default": Settings(),
    "published": Settings(
        n_iter_max=2000,
        tol=2.5e-6,
        n_init=10,
        n_iter_init=80,
        starts="random",
        coupling_strength="snr",
        n_iter_growth=10,
        weighting=False,
        baseline=None,
        refine=False,
    ),
    "exact": Settings(
        n_iter_max=1000,
        tol=1e-8,
        n_init=24,
        n_iter_init=60,
        starts="random",
        coupling_strength="exact",
        nn_modes=(),
        weighting=False,
        baseline=None,
        refine=False,
    ),
}


@dataclass(frozen=True)
class Constraints:
    """`nn_modes` and `unimodal_modes`, by what they constrain. Tuples run over drifting modes."""

    non_negative_spectra: bool
    non_negative_amounts: bool
    non_negative_profiles: tuple[bool, ...]
    unimodal_profiles: tuple[bool, ...]
