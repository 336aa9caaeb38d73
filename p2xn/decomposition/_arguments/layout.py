"""How the caller arranged and labelled the tensor, so that results can go back the same way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from p2xn._errors import InputError
from p2xn._solver.settings import Constraints, Settings

Array = NDArray[Any] | torch.Tensor


@dataclass(frozen=True)
class Layout:
    """The axes of the caller's tensor.

    Attributes
    ----------
    dims : tuple of str
        Their names. A tensor that came as one sample or as a list has its sample axis last.
    has_sample_axis : bool
        False if the caller gave one sample without that axis.
    sample_shapes : tuple of shapes, optional
        For a list of samples, each one's own shape. They were padded to the largest.
    coords, attrs
        A DataArray's labels, the first as ``{name: (dims, values, attrs)}``.
    """

    dims: tuple[str, ...]
    spectral_mode: int
    sample_mode: int
    has_sample_axis: bool = True
    sample_shapes: tuple[tuple[int, ...], ...] | None = None
    coords: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def drifting_modes(self) -> list[int]:
        others = (self.spectral_mode, self.sample_mode)
        return [mode for mode in range(len(self.dims)) if mode not in others]

    @property
    def inner_order(self) -> list[int]:
        """The caller's axes in the order that the decomposition uses: (J, L, …, K, I)."""
        return [self.spectral_mode, self.sample_mode, *reversed(self.drifting_modes)]

    def labels(self, mode: int) -> NDArray[Any] | None:
        """The index along one axis, if the tensor had one."""
        coord = self.coords.get(self.dims[mode])
        return None if coord is None else np.asarray(coord[1])

    def inside(self, shape: tuple[int, ...]) -> NDArray[np.bool_]:
        """(L, …, K, I), false where a short sample was padded."""
        inside = np.full(shape, self.sample_shapes is None)
        for sample, sizes in enumerate(self.sample_shapes or ()):
            inside[sample][tuple(slice(sizes[mode]) for mode in self.inner_order[2:])] = True
        return inside

    def restore(self, inner: Any) -> Any:
        """Arrange an array (J, L, …, K, I) as the caller's tensor was."""
        outer = permute(inner, np.argsort(self.inner_order).tolist())
        if self.sample_shapes is not None:
            return [outer[(*map(slice, shape), n)] for n, shape in enumerate(self.sample_shapes)]
        return outer if self.has_sample_axis else outer[..., 0]

    def constraints(self, settings: Settings) -> Constraints:
        """Translate the settings' axis numbers into the factors that they constrain."""
        non_negative = self._modes(settings.nn_modes, "nn_modes", list(range(len(self.dims))))
        unimodal = self._modes(settings.unimodal_modes, "unimodal_modes", self.drifting_modes)
        return Constraints(
            non_negative_spectra=self.spectral_mode in non_negative,
            non_negative_amounts=self.sample_mode in non_negative,
            non_negative_profiles=tuple(mode in non_negative for mode in self.drifting_modes),
            unimodal_profiles=tuple(mode in unimodal for mode in self.drifting_modes),
        )

    def _modes(self, given: str | tuple[int, ...], name: str, allowed: list[int]) -> list[int]:
        if isinstance(given, str):
            return allowed
        n_axes = len(self.dims) - (not self.has_sample_axis)
        modes = [mode + n_axes if mode < 0 else mode for mode in given]
        if not set(modes) <= set(allowed):
            raise InputError(f"{name} can hold only the axes {allowed}, not {list(given)}.")
        return modes


def permute(array: Any, order: list[int]) -> Any:
    """A view with the axes in `order`."""
    return array.permute(order) if isinstance(array, torch.Tensor) else array.transpose(order)
