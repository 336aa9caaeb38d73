"""Spreading a compiled kernel over PyTorch's threads, and keeping small work to one."""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from p2xn._shared import SharedSetting, is_forked

Result = TypeVar("Result")

# Below about this many values in PyTorch, or operations in a twin, waking a thread does not pay.
_WORK_PER_THREAD, _TWINS_WORK = 200_000, 500_000
_LONG = 20_000_000
_callers_threads = ContextVar("callers_threads", default=0)
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def spread_over_threads(
    kernel: Callable[..., None], n_items: int, work: int, *arguments: object
) -> None:
    """Call ``kernel(first, last, *arguments)`` over `n_items`, in parallel if that pays."""
    arrays = [each.numpy() if isinstance(each, Tensor) else each for each in arguments]
    n_threads = _allowed_threads()
    # Each part waits for Python's lock, so only long work is cut finer than the threads.
    n_parts = min(n_items, work // _TWINS_WORK, n_threads * (1 if work < _LONG else 4))
    if n_parts < 2 or n_threads < 2:
        kernel(0, n_items, *arrays)
        return
    spans = iter(list(pairwise(n_items * part // n_parts for part in range(n_parts + 1))))
    errors: list[BaseException] = []

    def take_spans(_: object) -> None:
        try:
            for span in spans:
                kernel(*span, *arrays)
        except BaseException as error:  # it cannot pass through OpenMP
            errors.append(error)

    _on_threads(take_spans, min(n_threads, n_parts))
    if errors:
        raise errors[0]
    take_spans(None)  # whatever an interrupted thread left


@contextmanager
def threads_for(n_values: int) -> Iterator[None]:
    """Keep work on few values to one thread, in the calling thread alone. These blocks nest.

    More threads gain nothing there, and on a busy machine each of its thousands of small operations
    would wait for the slowest of them.
    """
    before, openmp = torch.get_num_threads(), _gnu_openmp()
    if openmp is None:
        yield
        return
    allowed = _allowed_threads()
    token = _callers_threads.set(allowed)
    openmp.omp_set_num_threads(allowed if n_values >= _WORK_PER_THREAD else 1)
    try:
        yield
    finally:
        openmp.omp_set_num_threads(before)
        _callers_threads.reset(token)


def side_by_side(tasks: Sequence[Callable[[], Result]], most_threads: int) -> list[Result]:
    """Run tasks of many small steps, each on one thread."""
    n_threads = min(_allowed_threads(), most_threads, len(tasks))
    if n_threads < 2:
        return [task() for task in tasks]
    handling, is_inferring = np.geterr(), torch.is_inference_mode_enabled()

    def alone(task: Callable[[], Result]) -> Result:
        _callers_threads.set(1)
        with np.errstate(**handling), torch.inference_mode(is_inferring), threads_for(0):
            return task()

    pool = ThreadPoolExecutor(n_threads, "p2xn")
    try:
        futures = [pool.submit(copy_context().run, alone, task) for task in tasks]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def allowing_threads(n_threads: int) -> Iterator[None]:
    """Within this, the twins and `threads_for` take up to so many, whatever PyTorch has."""
    token = _callers_threads.set(n_threads)
    try:
        yield
    finally:
        _callers_threads.reset(token)


def for_rows(n_values: int) -> AbstractContextManager[None]:
    """The threads for an operation whose rows are done apart, so that they change no sum."""
    is_worth_it = n_values >= 8 * _TWINS_WORK and _callers_threads.get() > 1
    return threads_for(n_values) if is_worth_it else nullcontext()


@cache
def _blas_pools() -> ThreadpoolController:
    """Those with threads of their own. One that uses OpenMP may be PyTorch's."""
    return ThreadpoolController().select(threading_layer="pthreads")


# NumPy's and SciPy's matrices are small in a fit, and their idle threads would spin on the cores
# that PyTorch's need.
one_blas_thread = SharedSetting(lambda: _blas_pools().limit(limits=1).restore_original_limits)


def _allowed_threads() -> int:
    """OpenMP's threads do not survive a fork, and a child would wait for them for ever."""
    if is_forked():
        return 1
    return _callers_threads.get() or torch.get_num_threads()


def _on_threads(task: Callable[[object], None], n_threads: int) -> None:
    """Run `task` on each thread.

    PyTorch's idle OpenMP threads spin, and would take the cores from any others. So where it uses
    GNU OpenMP, they are given the work. Numba's own pool is unsafe after a fork, and on some
    systems when two threads call it at once.
    """
    if openmp := _gnu_openmp():
        openmp.GOMP_parallel(_TASK(task), None, n_threads, 0)
    else:
        list(_pool().map(task, range(n_threads)))


@cache
def _gnu_openmp() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
    except (OSError, AttributeError):
        return None
    library.GOMP_parallel.argtypes = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    library.GOMP_parallel.restype = None
    return library


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="p2xn")
