"""The decorators of the twins. Each is compiled for fixed types, so no fit can ever wait for it."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from p2xn._numba import is_caching
from p2xn.kernels._cpu.vectors import BYTES, LANES, ON_STACK, stack_memory, table_of

Array = NDArray[Any]
Lanes = Any  # a `vectors.Table`

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def twin(arguments: str) -> Callable[[Callable[..., None]], Any]:
    """A kernel, whose `arguments` after the first two have Numba's types. T is either float."""
    kinds = {f"void(i8, i8, {arguments.replace('T[', each + '[')})" for each in ("f4", "f8")}
    return numba.njit(sorted(kinds), cache=is_caching(), **_OPTIONS)


def part(function: Callable[..., Any], **options: Any) -> Any:
    """A function that kernels call."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A `part` that is copied to where it is called, so that a constant argument unrolls it."""
    return part(function, forceinline=True)


@inlined
def span_of(starts: Array, row: int) -> range:
    """The links of a row. They are unsigned, which spares each index a test."""
    return range(np.uint64(starts[row]), np.uint64(starts[np.int64(row) + 1]))


@numba.njit(inline="always")
def local_table(n_rows: int, n_columns: int) -> Any:
    """A `Table` for the calling function alone: on its stack, if it is small."""
    if n_rows * n_columns > ON_STACK:
        return new_table(n_rows, n_columns)
    return table_of(numba.carray(stack_memory(), (n_rows, n_columns, LANES)))


@inlined
def new_table(n_rows: int, n_columns: int) -> Any:
    """An unset `Table` that starts on a cache line, so that no vector straddles two."""
    memory = np.empty((n_rows * n_columns + 1) * LANES)
    first = np.int64(BYTES - memory.ctypes.data % BYTES) // 8
    cells = memory[first : first + n_rows * n_columns * LANES]
    return table_of(cells.reshape((n_rows, n_columns, LANES)))
