"""Taking whatever the caller gives as a tensor, without copying or changing it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray

from p2xn._errors import InputError
from p2xn._memory import require_memory
from p2xn._solver.settings import is_count
from p2xn.decomposition._arguments.layout import Array, Layout, permute
from p2xn.kernels import side_by_side

Mode = int | str

_BYTES_A_THREAD = 2**23  # of a copy, from which another thread helps


@dataclass(frozen=True)
class Input:
    """The caller's `values` and `mask` (true where observed), as views (J, L, …, K, I)."""

    values: Array
    mask: Array | None
    layout: Layout


def take(tensor: Any, mask: Any, spectral_mode: Mode, sample_mode: Mode | None) -> Input:
    """Check a tensor and find its axes."""
    if isinstance(tensor, list | tuple):
        return _take_list(tensor, mask, spectral_mode)
    if isinstance(tensor, xr.Dataset):
        raise InputError("The tensor is a Dataset. Give one of its variables.")
    labelled = tensor if isinstance(tensor, xr.DataArray) else None
    if labelled is not None:
        spectral_mode, sample_mode = _named_modes(labelled, spectral_mode, sample_mode)
        if isinstance(mask, xr.DataArray):
            mask = mask.reindex_like(labelled, fill_value=True).broadcast_like(labelled)
            mask = mask.transpose(*labelled.dims)
    values, mask = _array(tensor, "tensor"), _mask(tensor, mask)

    if values.ndim + (sample_mode is None) < 3:
        raise InputError(
            f"The tensor has {values.ndim} axes, and needs at least 3: (scans, channels, samples). "
            "For one sample of (scans, channels), pass sample_mode=None."
        )
    if 0 in values.shape:
        raise InputError(f"The tensor is empty: its shape is {tuple(values.shape)}. Widen it.")
    spectral = _axis(spectral_mode, values.ndim, "spectral_mode")
    sample = values.ndim if sample_mode is None else _axis(sample_mode, values.ndim, "sample_mode")
    if spectral == sample:
        raise InputError(f"spectral_mode and sample_mode are both axis {sample}. Change one.")
    if sample_mode is None:
        values, mask = values[..., None], None if mask is None else mask[..., None]

    layout = _layout(labelled, values.ndim, spectral, sample, sample_mode is not None)
    order = layout.inner_order
    return Input(permute(values, order), None if mask is None else permute(mask, order), layout)


def as_tensor(array: Array) -> torch.Tensor:
    """A view that stays where the array is, whatever PyTorch's default device."""
    return array if isinstance(array, torch.Tensor) else torch.from_numpy(array)


def to_numpy(value: Any) -> NDArray[Any]:
    if not isinstance(value, torch.Tensor):
        return np.asarray(value)
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)


def _take_list(samples: Sequence[Any], masks: Any, spectral_mode: Mode) -> Input:
    """Stack the samples. Where one is shorter than the others, it is missing."""
    names = _sample_names(samples)
    samples = [_as_one_sample(each, samples[0]) for each in samples]
    parts = [
        take(
            sample if hasattr(sample, "shape") else _array(sample, "tensor"),
            mask,
            spectral_mode,
            None,
        )
        for sample, mask in zip(samples, _one_each(masks, len(samples)), strict=True)
    ]
    first = parts[0].layout
    channels = first.labels(first.spectral_mode)
    for number, part in enumerate(parts):
        labels = part.layout.labels(part.layout.spectral_mode)
        if (
            part.values.ndim != parts[0].values.ndim
            or len(part.values) != len(parts[0].values)
            or not np.array_equal(labels, channels)  # type: ignore[arg-type]
        ):
            raise InputError(
                f"Sample {number} has other axes or channels than sample 0. Samples may differ "
                "only in the length of the drifting modes."
            )
    shape = np.max([part.values.shape for part in parts], axis=0).tolist()
    shape[1] = len(parts)
    require_memory(8 * prod(shape), "Stacking the samples", "Fit fewer at once.")
    arrays = [to_numpy(part.values) for part in parts]
    dtype = np.result_type(np.float32, *{each.dtype for each in arrays})
    # With the channels innermost, the passes over the data need no copy of it.
    stacked = np.moveaxis(np.empty([*shape[1:], shape[0]], dtype), -1, 0)

    def put(numbers: Iterable[int]) -> None:
        for number in numbers:
            array, mask = arrays[number], parts[number].mask
            for axis, length in enumerate(array.shape[2:]):
                np.moveaxis(stacked[:, number], 1 + axis, 0)[length:] = np.nan
            place = (slice(None), slice(number, number + 1), *map(slice, array.shape[2:]))
            stacked[place] = array if mask is None else np.where(to_numpy(mask) > 0, array, np.nan)

    shares = np.array_split(range(len(parts)), 1 + stacked.nbytes // _BYTES_A_THREAD)
    side_by_side([partial(put, each) for each in shares], len(shares))
    restore = np.argsort(first.inner_order)[:-1]
    spectral_dim = first.dims[first.spectral_mode]
    layout = replace(
        first,
        has_sample_axis=True,
        sample_shapes=tuple(tuple(array.shape[axis] for axis in restore) for array in arrays),
        coords={name: coord for name, coord in first.coords.items() if coord[0] == (spectral_dim,)},
    )
    if names is not None:
        layout.coords[first.dims[-1]] = ((first.dims[-1],), names, {})
    like = parts[0].values
    is_torch = isinstance(like, torch.Tensor)
    return Input(torch.from_numpy(stacked).to(like.device) if is_torch else stacked, None, layout)


def _sample_names(samples: Sequence[Any]) -> NDArray[Any] | None:
    names: list[Any] = [getattr(each, "coords", {}).get("sample") for each in samples]
    if any(name is None or name.size != 1 for name in names):
        return None
    return np.array([name.item() for name in names])


def _as_one_sample(sample: Any, first: Any) -> Any:
    """A labelled sample without its own sample axis, and with its axes in the first one's order."""
    if not isinstance(sample, xr.DataArray):
        return sample
    if sample.sizes.get("sample", 1) > 1:
        raise InputError("Each member of a list is one sample. Join regions with xarray.concat.")
    sample = sample.squeeze("sample") if "sample" in sample.dims else sample
    return sample.transpose(*getattr(first, "dims", ()), ..., missing_dims="ignore")


def _one_each(masks: Any, n_samples: int) -> Sequence[Any]:
    if not n_samples:
        raise InputError("The list of samples is empty. Give one array for each sample.")
    if masks is not None and not (isinstance(masks, list | tuple) and len(masks) == n_samples):
        raise InputError(f"For a list of {n_samples} samples, mask must be a list as long.")
    return [None] * n_samples if masks is None else masks


def _array(value: Any, name: str) -> Array:
    value = value.data if isinstance(value, xr.DataArray) else value
    if isinstance(value, torch.Tensor):
        if not value.is_complex():
            return value.detach().to_dense()
    else:
        value = np.asarray(value)
        if value.dtype.kind in "biuf":
            return value
    raise InputError(
        f"The {name} must be an array of real numbers, not of {value.dtype}. To fit instrument "
        "files, read them with p2xn.read_region first."
    )


def _mask(tensor: Any, mask: Any) -> Array | None:
    shape = tuple(np.shape(tensor))
    if mask is not None:
        mask = _array(mask, "mask")
        try:
            mask = (
                mask.expand(shape)
                if isinstance(mask, torch.Tensor)
                else np.broadcast_to(mask, shape)
            )
        except (ValueError, RuntimeError):
            raise InputError(
                f"The mask's shape {tuple(mask.shape)} does not match the tensor's {shape}. Give "
                "one of that shape, true where a value was observed."
            ) from None
    if np.ma.is_masked(tensor):
        return ~tensor.mask if mask is None else ~tensor.mask & (to_numpy(mask) > 0)
    return mask


def _named_modes(
    tensor: xr.DataArray, spectral_mode: Mode, sample_mode: Mode | None
) -> tuple[Mode, Mode | None]:
    """A region from `read_region` is understood however it was transposed or sliced."""
    dims = list(tensor.dims)
    if spectral_mode == 1 and "mz" in dims:
        spectral_mode = "mz"
    if sample_mode == -1 and "sample" in {*dims, *tensor.coords}:
        is_sliced = "sample" not in dims and tensor["sample"].ndim == 0
        sample_mode = "sample" if "sample" in dims else None if is_sliced else sample_mode
    elif sample_mode == -1 and set(dims) <= {"rt1", "rt2", "mz"}:
        sample_mode = None
    return (
        dims.index(spectral_mode) if spectral_mode in dims else spectral_mode,
        dims.index(sample_mode) if sample_mode in dims else sample_mode,
    )


def _axis(mode: Mode, n_axes: int, name: str) -> int:
    if not is_count(mode, -n_axes, n_axes - 1):
        raise InputError(f"{name} must be one of the tensor's {n_axes} axes, not {mode!r}.")
    return int(mode) % n_axes


def _layout(
    labelled: xr.DataArray | None, n_axes: int, spectral: int, sample: int, has_sample_axis: bool
) -> Layout:
    if labelled is None:
        names, drifting = {spectral: "channel", sample: "sample"}, iter(range(n_axes))
        dims = tuple(names.get(axis) or f"drift_{next(drifting)}" for axis in range(n_axes))
        return Layout(dims, spectral, sample, has_sample_axis)
    if not has_sample_axis:
        labelled = labelled.expand_dims("sample" if "sample" not in labelled.dims else "run", -1)
    coords = {
        str(name): (coord.dims, coord.to_numpy().copy(), dict(coord.attrs))
        for name, coord in labelled.coords.items()
    }
    dims = tuple(map(str, labelled.dims))
    return Layout(dims, spectral, sample, has_sample_axis, None, coords, dict(labelled.attrs))
