"""The fitted model."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from math import prod
from typing import Any

import numpy as np
import tensorly as tl
import xarray as xr
from tensorly._factorized_tensor import FactorizedTensor
from tensorly.parafac2_tensor import Parafac2Tensor
from torch import Tensor

from p2xn._errors import InputError
from p2xn._files import PathLike
from p2xn._solver.backend import backend_for, on_backend
from p2xn._solver.settings import Settings
from p2xn._solver.slabs import unfold
from p2xn.decomposition import _storage
from p2xn.decomposition._arguments.input import as_tensor, take
from p2xn.decomposition._arguments.layout import Layout, permute
from p2xn.decomposition._arguments.request import Options
from p2xn.decomposition._diagnostics import Diagnostics
from p2xn.decomposition._run import run
from p2xn.decomposition._signal import baseline as _baseline
from p2xn.decomposition._tensorly import nearest_parafac2


@dataclass(frozen=True, eq=False, repr=False)
class Parafac2xNModel(FactorizedTensor):
    """A PARAFAC2×N model: ``tensor ≈ Σ_r profiles · amounts · spectra + baseline``.

    It comes from `parafac2xn`, `transform` or `load`. Its arrays are torch tensors if the input
    was one, and NumPy arrays otherwise. Components are in order of elution. Like TensorLy's
    models it unpacks: ``amounts, (profiles, spectra) = model``.

    Attributes
    ----------
    spectra : (J, R)
        The paper's A, with columns of unit Euclidean norm.
    profiles : (drifting modes…, L, R)
        The paper's F, with unit Frobenius norm for each sample and component.
    amounts : (L, R)
        The paper's D_l. The exact method's may be negative, unless `nn_modes` forbids it.
    areas : (L, R)
        Each compound's total signal over positions and channels, in the data's units.
    area_errors : (L, R)
        Their standard errors.
    signal_to_noise : (L, R)
        The peak over the noise, when both are smoothed to the width of a peak.
    detected : (L, R) of bool
        False where a compound is absent. Its area there is what lies under the peaks of the other
        samples, which is zero within the error.
    explained_variance : float
        1 − ‖tensor − model‖² / ‖tensor‖², over the observed values.
    diagnostics : Diagnostics
    """

    spectra: Any
    profiles: Any
    amounts: Any
    areas: Any
    area_errors: Any
    signal_to_noise: Any
    detected: Any
    explained_variance: float
    diagnostics: Diagnostics
    _baseline_weights: Any
    _settings: Settings
    _layout: Layout

    # TensorLy's base class is a Mapping, which would compare models item by item.
    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def rank(self) -> int:
        """The number of compounds. It is 0 if ``rank="auto"`` found none."""
        return int(self.spectra.shape[1])

    @property
    def shape(self) -> tuple[Any, ...]:
        """The input's shape; for a list of samples, each one's."""
        sizes = [len(self.spectra), *reversed(self.profiles.shape[:-1])]
        restored = self._layout.restore(np.broadcast_to(0, sizes))
        return (
            tuple(each.shape for each in restored) if isinstance(restored, list) else restored.shape
        )

    @property
    def baseline(self) -> Any:
        """The background, in the input's layout. It is computed when asked for."""
        return self._layout.restore(self._background())

    def to_tensor(self) -> Any:
        """The reconstruction, with the baseline, in the input's layout."""
        with backend_for(self.spectra):
            peaks = tl.tensordot(self.spectra, self._maps(), 1)
        if self._baseline_weights.shape[-1]:
            peaks += self._background()
        return self._layout.restore(peaks)

    def to_unfolded(self, mode: int) -> Any:
        """TensorLy's unfolding of the reconstruction along `mode`."""
        with self._as_one_tensor():
            return tl.unfold(self.to_tensor(), mode)

    def to_vec(self) -> Any:
        """The reconstruction as a vector."""
        with self._as_one_tensor():
            return tl.tensor_to_vec(self.to_tensor())

    def norm(self) -> Any:
        """The reconstruction's Frobenius norm."""
        with self._as_one_tensor():
            return super().norm()

    def mode_dot(self, matrix_or_tensor: Any, mode: int) -> Any:
        """The reconstruction's product with a matrix along `mode`."""
        with self._as_one_tensor():
            return super().mode_dot(matrix_or_tensor, mode)

    def to_parafac2(self, mode: int | None = None) -> Parafac2Tensor:
        """One unfolding as TensorLy's PARAFAC2 model, without the baseline.

        `mode` is a drifting axis of the input, by default the first. There is a slab for each
        sample and each index of the other drifting modes, with the samples varying slowest.
        TensorLy demands orthonormal projections, so this is the coupled part P_s·B*·D_s that lies
        closest to the profiles. Along a mode shorter than the rank, they have orthonormal rows
        instead. For the exact method with one drifting mode, it is the fitted model itself.
        """
        drifting = self._layout.drifting_modes
        mode = drifting[0] if mode is None else mode
        mode += (mode < 0) * (len(self._layout.dims) - (not self._layout.has_sample_axis))
        if mode not in drifting or not self.rank:
            raise InputError(
                f"mode must be one of the drifting axes {drifting}, at a rank above 0."
            )
        with on_backend("pytorch"):
            slabs = unfold(as_tensor(self._maps())[None], drifting.index(mode))[0].mT
        as_numpy = isinstance(self.spectra, np.ndarray)
        lengths = [slabs.shape[1]] * len(slabs)
        if self._layout.sample_shapes is not None and len(drifting) == 1:
            lengths = [
                max(shape[mode], min(self.rank, *lengths)) for shape in self._layout.sample_shapes
            ]
        is_signed = self._settings.is_exact or self._settings.is_firm
        return nearest_parafac2(slabs, as_tensor(self.spectra), lengths, is_signed, as_numpy)

    def to_xarray(self) -> xr.Dataset:
        """The model with labelled axes, and every coordinate and attribute of the input."""
        return _storage.to_dataset({each.name: getattr(self, each.name) for each in fields(self)})

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `p2xn.load` and xarray open."""
        _storage.write_model(self.to_xarray(), path)

    def transform(self, tensor: Any, *, mask: Any = None, **options: Any) -> "Parafac2xNModel":
        """A model of new samples, with these spectra held fixed and in this order.

        The window may have another size, and one sample may come without its axis. A sample that
        holds something else gets an "unmodelled" flag in the diagnostics. `options` are those of
        `parafac2xn`, and default to the ones of this model.
        """
        layout = self._layout
        spectral_mode, sample_mode = layout.spectral_mode, layout.sample_mode
        is_list = isinstance(tensor, list | tuple)
        is_single = not is_list and np.ndim(tensor) == len(layout.dims) - 1
        if is_list or is_single:
            spectral_mode -= spectral_mode > sample_mode
        names = getattr(tensor[0] if is_list and tensor else tensor, "dims", ())
        spectral: int | str = spectral_mode
        sample: int | str | None = None if is_single else sample_mode
        if layout.dims[layout.spectral_mode] in names:
            spectral = layout.dims[layout.spectral_mode]
            sample = layout.dims[sample_mode] if layout.dims[sample_mode] in names else sample
            if not is_list and set(names) <= set(layout.dims):
                tensor = tensor.transpose(*layout.dims, missing_dims="ignore")
        if refused := sorted({"method", "rank", "init", "fixed_spectra"} & set(options)):
            raise InputError(f"transform takes its {refused[0]} from the model. Leave it out.")
        given = take(
            tensor,
            mask,
            options.pop("spectral_mode", spectral),
            options.pop("sample_mode", sample),
        )
        if len(given.layout.dims) != len(layout.dims):
            raise InputError(
                f"The model has {len(layout.drifting_modes)} drifting modes and the tensor "
                f"{len(given.layout.drifting_modes)}. Give it the model's axes."
            )
        if prod(given.values.shape[1:]) < self.rank:
            raise InputError(
                f"The tensor has fewer positions than the model's {self.rank} components. Give it "
                "longer samples."
            )
        of_call = options.keys() & {each.name for each in fields(Options)}
        call = Options(**{name: options.pop(name) for name in of_call})
        settings = _carried_over(self._settings, layout, given.layout)
        settings = settings.changed(options, len(layout.drifting_modes))
        if not self.rank:
            settings = replace(settings, max_rank=0)
        usual = float(self.diagnostics.unmodelled.max(initial=0))
        call = replace(call, fixed_spectra=self, overlaps=self._signed_overlaps())
        return Parafac2xNModel(**run(given, self.rank or "auto", settings, call, usual))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.amounts, (self.profiles, self.spectra)))

    def __getitem__(self, index: int) -> Any:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        flags = sorted({flag.kind for flag in self.diagnostics.flags})
        return (
            f"Parafac2xNModel(rank={self.rank}, samples={len(self.amounts)}, "
            f"explained_variance={self.explained_variance:.6f}, flags={flags})"
        )

    def _as_one_tensor(self) -> AbstractContextManager[None]:
        if self._layout.sample_shapes is not None:
            raise InputError("This model is of a list of samples. Use to_tensor(), a list too.")
        return backend_for(self.spectra)

    def _maps(self) -> Any:
        maps = self.profiles * self.amounts
        return permute(maps, list(reversed(range(maps.ndim))))

    def _signed_overlaps(self) -> Tensor | None:
        """Φ = B*ᵀB*, if that is what gives the amounts their signs."""
        if not (self._settings.is_exact and self.profiles.ndim == 3 and (self.amounts < 0).any()):
            return None
        rows = as_tensor(self.profiles).flatten(0, 1).cpu().double()
        return rows.T @ rows

    def _background(self) -> Any:
        weights = as_tensor(self._baseline_weights)
        grid = tuple(reversed(self.profiles.shape[:-2]))
        terms = _baseline.baseline_terms(self._settings.baseline, grid, weights) * prod(grid) ** 0.5
        background = _baseline.evaluate(weights, terms)
        return background.numpy() if isinstance(self.spectra, np.ndarray) else background


def load(path: PathLike) -> Parafac2xNModel:
    """Read a model that `Parafac2xNModel.save` wrote. Its arrays are NumPy arrays."""
    return Parafac2xNModel(**_storage.read(path))


def _carried_over(settings: Settings, old: Layout, new: Layout) -> Settings:
    """The settings with their axis numbers moved to a tensor whose axes lie otherwise."""
    moved, n_axes = dict(zip(old.inner_order, new.inner_order, strict=True)), len(old.dims)
    changes: dict[str, Any] = {}
    for name in ("nn_modes", "unimodal_modes"):
        if not isinstance(modes := getattr(settings, name), str):
            changes[name] = tuple(
                moved[mode % (n_axes - (not old.has_sample_axis)) if mode < 0 else mode]
                for mode in modes
            )
    return replace(settings, **changes)
