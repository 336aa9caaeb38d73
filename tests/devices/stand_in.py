"""A PyTorch device that computes on the CPU, is as strict as a GPU, and records what it is asked.

It rests on PyTorch's private API and cannot be removed from a process, so tests reach it through
the `on_stand_in` fixture, which keeps it in a subprocess.
"""

import sys
import weakref
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from math import prod
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import p2xn
from p2xn.kernels import _dispatch, _threads
from p2xn.kernels._cpu import cache

DEVICE = "standin"

_FIRST = torch.device("privateuseone:0")
_PACKAGE = str(Path(p2xn.__file__).parent)
# On CUDA these wait for the host: to return a number, to size their result or to check for errors.
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_svd"),
    *("_linalg_eigh", "linalg_eig", "linalg_pinv", "linalg_lstsq", "linalg_matrix_exp"),
}
# CUDA takes a batch of these in one call only if no side is longer than this; else it loops.
_LONGEST_BATCHED_SIDE = {
    **dict.fromkeys(("_linalg_svd", "_linalg_eigh", "linalg_pinv"), 32),
    **dict.fromkeys(("linalg_qr", "linalg_householder_product", "linalg_eig", "linalg_lstsq"), 0),
}
# CUDA refuses these under `use_deterministic_algorithms`; `cumsum` only for floats.
_NOT_DETERMINISTIC = {"median", "nanmedian", "kthvalue", "cumsum", "histc", "put_"}
_LARGEST_EIGH_BATCH = 32_000
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_SEQUENCES = (list, tuple)
_COPIES = {"copy_", "_to_copy"}


class Event(NamedTuple):
    """One dispatched operation other than a view, which gives a device nothing to do.

    `kinds` holds any of "upload", "download", "wait" (for the host, as a download does too) and
    "loop" (over a batch). `moved` counts the values that crossed to or from the host. `size` counts
    those of the result, and `n_bytes` what is read and written. `line` is where p2xn asked for it,
    if it is of any kind.
    """

    name: str
    shapes: tuple
    line: str
    kinds: frozenset = frozenset()
    moved: int = 0
    size: int = 0
    n_bytes: int = 0


@dataclass
class Record:
    """What the device has done, and the bytes that it holds."""

    events: list = field(default_factory=list)
    capacity: float = float("inf")
    peak: int = 0
    held: dict = field(default_factory=dict)

    def of_kind(self, kind):
        return [event for event in self.events if kind in event.kinds]

    def hold(self, values):
        storage = values.untyped_storage()
        if storage._cdata in self.held:
            return
        needed = sum(self.held.values()) + storage.nbytes()
        if needed > self.capacity:
            raise torch.OutOfMemoryError(f"{DEVICE} out of memory: {needed} bytes are needed.")
        self.held[storage._cdata] = storage.nbytes()
        self.peak = max(self.peak, needed)
        weakref.finalize(storage, self.held.pop, storage._cdata)


_record = Record()
_kernels = []  # PyTorch drops a library's kernels with its last reference


class DeviceTensor(torch.Tensor):
    """A tensor on the stand-in. Its values are in the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        _record.hold(host)
        if torch.is_inference_mode_enabled() and not host.is_inference():
            with torch.inference_mode(False):  # a view of an ordinary tensor is an ordinary one
                return cls(host)
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=_FIRST
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert a {DEVICE} tensor to numpy: use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"DeviceTensor({self.host})"


class _Factories(TorchDispatchMode):
    """Also catches the operations that have no operand on the device yet."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and importing the compiler takes seconds

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Sparse(NamedTuple):
    """A CSR matrix on the stand-in, with the few operations that CUDA has for one."""

    host: torch.Tensor

    def __matmul__(self, dense):
        return _launched("sparse_mv", torch.matmul, self, dense)

    def values(self):
        return DeviceTensor(self.host.values())


def _csr(starts, columns, values, *rest, make=torch.sparse_csr_tensor, **options):
    """PyTorch cannot make a sparse tensor on a device that is written in Python."""
    if not isinstance(values, DeviceTensor):
        return make(starts, columns, values, *rest, **options)
    return _Sparse(make(starts.host, columns.host, values.host, *rest, **options))


def _sampled(pattern, *dense, multiply=torch.sparse.sampled_addmm, **options):
    if not isinstance(pattern, _Sparse):
        return multiply(pattern, *dense, **options)
    return _launched("sampled_addmm", partial(multiply, **options), pattern, *dense)


def _launched(name, function, *arguments):
    """Count one launch, and do its work on the host."""
    if any(type(each) is torch.Tensor for each in arguments):
        raise RuntimeError(f"{name} expected all tensors to be on the same device.")
    dense = [each for each in arguments if isinstance(each, DeviceTensor)]
    shapes, n_bytes = tuple(tuple(each.shape) for each in dense), sum(map(_distinct_bytes, dense))
    _record.events.append(Event(name, shapes, "", n_bytes=n_bytes))
    result = function(*(getattr(each, "host", each) for each in arguments))
    if result is None:
        return None
    return _Sparse(result) if result.is_sparse_csr else DeviceTensor(result)


def _launch_triton(name, n_items, *arguments):
    """A Triton kernel is one launch. Its CPU twin takes the same arguments, and does the work."""
    cache.compile_now()
    dense = [each.contiguous() if torch.is_tensor(each) else each for each in arguments]
    _launched(name, partial(_threads.spread_over_threads, cache._loaded[name], n_items, 0), *dense)


def subprocess():
    """An executor whose one process has the device."""
    return ProcessPoolExecutor(1, get_context("spawn"), _install)


def _install():
    _setup_privateuseone_for_python_backend(rename=DEVICE)

    # torch.tensor(..., device=) switches Python's dispatch off, and lands in these.
    def empty_strided(size, stride, dtype=None, **_):
        return DeviceTensor(torch.empty_strided(size, stride, dtype=dtype))

    def empty(size, dtype=None, **_):
        return DeviceTensor(torch.empty(size, dtype=dtype))

    def copy_from(source, target, non_blocking=False):
        return _run(torch.ops.aten.copy_.default, (target, source), {})

    library = torch.library.Library("aten", "IMPL")
    library.impl("empty_strided", empty_strided, "PrivateUse1")
    library.impl("empty.memory_format", empty, "PrivateUse1")
    library.impl("_copy_from", copy_from, "PrivateUse1")
    _kernels.append(library)


@contextmanager
def recording(capacity=float("inf"), has_triton=True):
    """Use the device, with `capacity` bytes of memory. Yields its `Record`."""
    global _record
    _record = Record(capacity=capacity)
    with (
        _Factories(),
        patch.object(torch, "sparse_csr_tensor", _csr),
        patch.object(torch.sparse, "sampled_addmm", _sampled),
        patch.object(_dispatch, "TRITON_DEVICES", {DEVICE} if has_triton else set()),
        patch.object(_dispatch, "launch_triton", _launch_triton),
    ):
        yield _record


def _run(func, args, kwargs):
    operands = list(_tensors([*args, *kwargs.values()]))
    on_device = [each for each in operands if isinstance(each, DeviceTensor)]
    target = kwargs.get("device")
    goes_to_device = bool(on_device) if target is None else torch.device(target).type == DEVICE
    if not on_device and not goes_to_device:
        return func(*args, **kwargs)
    # Inference mode hands over composites such as `solve` whole, which would hide their parts.
    if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
        with _Factories():
            return func.decompose(*args, **kwargs)

    name = func.overloadpacket.__name__
    if func.is_view or name == "_unsafe_view":
        return _map(DeviceTensor, func(args[0].host, *args[1:], **kwargs))
    if name == "copy_":
        goes_to_device = isinstance(args[0], DeviceTensor)
    if torch.Tag.nondeterministic_seeded in func.tags:
        raise RuntimeError(f"{name} draws on the device: a seed would differ between devices.")
    event = _describe(name, args, kwargs, operands, goes_to_device)

    if target is not None:
        kwargs = kwargs | {"device": torch.device("cpu")}
    result = func(*_map(_unwrap, args), **{key: _map(_unwrap, kwargs[key]) for key in kwargs})
    results = list(_tensors([result]))
    n_bytes = 0 if "empty" in name else sum(map(_distinct_bytes, operands + results))
    size = sum(each.numel() for each in results)
    _record.events.append(event._replace(size=size, n_bytes=n_bytes))
    if not goes_to_device:
        return result
    written = {id(each.host): each for each in on_device} if func._schema.is_mutable else {}
    return _map(lambda host: _wrap(host, written), result)


def _describe(name, args, kwargs, operands, goes_to_device):
    """The event for an operation; or an error, if CUDA would refuse it."""
    on_host = [each for each in operands if not isinstance(each, DeviceTensor)]
    kinds, moved = set(), 0
    if name in _COPIES and on_host:
        if goes_to_device:
            kinds, moved = {"upload"}, on_host[0].numel()
        else:
            kinds, moved = {"download", "wait"}, operands[-1].numel()
    elif name in _COPIES and not goes_to_device:
        kinds, moved = {"download", "wait"}, operands[0].numel()
    elif on_host:
        indices = list(_tensors(args[1])) if name in _INDEXING else []
        uploads = [each for each in on_host if each.ndim]  # a CPU scalar is a kernel's argument
        if any(each is args[0] for each in on_host) and name.endswith("_"):
            uploads = on_host
        if any(all(each is not index for index in indices) for each in uploads):
            raise RuntimeError(f"{name} expected all tensors to be on the same device.")
        if uploads:
            kinds, moved = {"upload"}, sum(each.numel() for each in uploads)

    is_one_median = "median" in name and len(args) == 1  # it has no index
    if name in _NOT_DETERMINISTIC and args[0].is_floating_point() and not is_one_median:
        raise RuntimeError(f"{name} has no deterministic implementation on CUDA.")
    if name in _WAITING or _has_data_dependent_shape(name, args, kwargs):
        kinds.add("wait")
    if name in _LONGEST_BATCHED_SIDE and (n_matrices := args[0].shape[:-2].numel()) > 1:
        if max(args[0].shape[-2:]) > _LONGEST_BATCHED_SIDE[name]:
            kinds.add("loop")
        if name == "_linalg_eigh" and n_matrices > _LARGEST_EIGH_BATCH:
            raise RuntimeError(f"cuSOLVER fails on a batch of {n_matrices} matrices.")
    shapes = tuple(tuple(each.shape) for each in operands)
    return Event(name, shapes, _calling_line() if kinds else "", frozenset(kinds), moved)


def _has_data_dependent_shape(name, args, kwargs):
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    if name not in _INDEXING or all(each.dtype != torch.bool for each in _tensors(args[1])):
        return False
    return name == "index" or args[2].numel() > 1  # x[mask] = number becomes masked_fill


def _distinct_bytes(tensor):
    if tensor.is_contiguous():
        return tensor.nbytes
    sides = [side for side, step in zip(tensor.shape, tensor.stride(), strict=True) if step]
    return prod(sides) * tensor.element_size()


def _calling_line():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"p2xn{frame.f_code.co_filename[len(_PACKAGE) :]}:{frame.f_lineno}" if frame else ""


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, _SEQUENCES):
            yield from _tensors(value)


def _map(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    return [_map(function, each) for each in value] if isinstance(value, _SEQUENCES) else value


def _unwrap(tensor):
    return tensor.host if isinstance(tensor, DeviceTensor) else tensor


def _wrap(host, written):
    if id(host) not in written:
        return DeviceTensor(host)
    tensor = written[id(host)]
    if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
        tensor.data = DeviceTensor(host)
    return tensor
