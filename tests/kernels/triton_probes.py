"""Run in a process of their own, since Triton reads TRITON_INTERPRET when a kernel is defined."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest.mock import patch

import torch

from p2xn.kernels import CHECKED

KERNELS = {kernel.name: kernel for kernel in CHECKED}


def subprocess(**environment):
    return ProcessPoolExecutor(1, get_context("spawn"), _set, (environment,))


def _set(environment):
    os.environ.update(environment)


def both_forms(name, arguments):
    """The interpreter's result and PyTorch's."""
    kernel = KERNELS[name]
    return kernel.fused(kernel._launch, *arguments), kernel.plain(*arguments)


def fit(tensor, rank, **options):
    """A fit through the interpreter, its warnings, and the kernels that it launched."""
    import p2xn
    from p2xn.kernels._gpu import launch

    with (
        warnings.catch_warnings(record=True) as caught,
        patch.object(launch, "launch", wraps=launch.launch) as launched,
    ):
        warnings.simplefilter("always")
        model = p2xn.parafac2xn(tensor, rank, **options)
    notes = [str(each.message) for each in caught if issubclass(each.category, RuntimeWarning)]
    return model, notes, [call.args[0] for call in launched.call_args_list]


def compiled(name, size, dtype, capability):
    """The binary of a kernel as it would be launched, and the shared memory that it needs."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from p2xn.kernels._gpu import kernels, launch

    plans, kernel, function = [], KERNELS[name], getattr(kernels, name)
    kernel.fused(
        lambda n_items, work, *rest: plans.append(launch.PLANS[name](n_items, *rest)),
        *kernel.examples(size, 1, dtype),
    )
    (plan,), pointer = plans, f"*fp{8 * dtype.itemsize}"
    kinds = [pointer if torch.is_tensor(each) else "i32" for each in plan.arguments]
    kinds += ["constexpr"] * len(plan.constants)
    source = ASTSource(function, dict(zip(function.arg_names, kinds, strict=True)), plan.constants)
    result = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": plan.n_warps})
    return result.asm["cubin"], result.metadata.shared
