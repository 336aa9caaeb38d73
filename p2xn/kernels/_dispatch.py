"""Choosing a kernel's compiled CPU twin, and spreading it over threads."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module
from itertools import pairwise

import torch
from torch import Tensor

# Below about this many operations, waking a thread costs more than it saves.
_WORK_PER_THREAD = 400_000


def is_fused(tensor: Tensor) -> bool:
    """Whether the compiled twins serve this tensor."""
    return tensor.is_cpu and os.environ.get("P2XN_FUSED") != "0"


def run_fused(name: str, n_items: int, work: int, *arguments: object) -> None:
    """Call ``_fused.<name>(first, last, *arguments)`` over `n_items`, on PyTorch's thread count.

    Plain threads are used because Numba's own pool is unsafe after a fork, and on some systems
    when two threads call it at once.
    """
    kernel = getattr(import_module("p2xn.kernels._fused"), name)
    arrays = [each.contiguous().numpy() if isinstance(each, Tensor) else each for each in arguments]
    n_threads = max(1, min(torch.get_num_threads(), work // _WORK_PER_THREAD))
    own, *others = pairwise(n_items * part // n_threads for part in range(n_threads + 1))
    pending = [_pool(os.getpid()).submit(kernel, *span, *arrays) for span in others]
    kernel(*own, *arrays)
    for future in pending:
        future.result()


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool a process: threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="p2xn")
