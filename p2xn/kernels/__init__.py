"""Batched numerical building blocks. They know nothing of the model.

Every kernel is written in PyTorch, with fixed shapes and no host reads on an accelerator. Those
that are slow on a CPU have a compiled twin in `_fused`, which ``P2XN_FUSED=0`` switches off.
"""

from p2xn.kernels._blur import Blur
from p2xn.kernels._dispatch import threads_for
from p2xn.kernels._nnls import nnls, solve
from p2xn.kernels._polar import inverse_sqrt, polar_by_svd
from p2xn.kernels._products import mode_gram, mode_product, normalise, tiny
from p2xn.kernels._resample import resample
from p2xn.kernels._slabs import pulled_nnls, pulled_system, summed
from p2xn.kernels._unimodal import unimodal_regression

__all__ = [
    "Blur",
    "inverse_sqrt",
    "mode_gram",
    "mode_product",
    "nnls",
    "normalise",
    "polar_by_svd",
    "pulled_nnls",
    "pulled_system",
    "resample",
    "solve",
    "summed",
    "threads_for",
    "tiny",
    "unimodal_regression",
]
