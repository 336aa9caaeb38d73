"""Batched numerical building blocks. They know nothing of the model.

Every kernel is defined in PyTorch. Most have a compiled twin for CPUs in `_cpu`, and those that
would dominate a GPU's launches have one in `_gpu`. ``P2XN_FUSED=0`` switches both off.

Names that `__all__` leaves out are for p2xn's own packages, and may change.
"""

from p2xn.kernels._blur import Blur
from p2xn.kernels._blur import smoother as smoother
from p2xn.kernels._chains import Chains as Chains
from p2xn.kernels._chains import Equations as Equations
from p2xn.kernels._chains import chain_steps as chain_steps
from p2xn.kernels._cpu.cache import compile_now as compile_now
from p2xn.kernels._cpu.cache import load_twins as load_twins
from p2xn.kernels._cpu.cache import same_kernels as same_kernels
from p2xn.kernels._curves import Frame as Frame
from p2xn.kernels._curves import peak_normals as peak_normals
from p2xn.kernels._curves import peak_values as peak_values
from p2xn.kernels._links import Links as Links
from p2xn.kernels._nnls import NNLS, SOLVE, nnls, solve
from p2xn.kernels._nnls import ridge_solve as ridge_solve
from p2xn.kernels._pixels import Limits as Limits
from p2xn.kernels._pixels import NoiseLaw as NoiseLaw
from p2xn.kernels._pixels import Painting as Painting
from p2xn.kernels._pixels import Pixels as Pixels
from p2xn.kernels._pixels import Residuals as Residuals
from p2xn.kernels._pixels import Weighted as Weighted
from p2xn.kernels._pixels import residuals_of as residuals_of
from p2xn.kernels._pixels import weighted_pixels as weighted_pixels
from p2xn.kernels._polar import INVERSE_SQRT, inverse_sqrt, polar_by_svd
from p2xn.kernels._polar import eigenpairs as eigenpairs
from p2xn.kernels._polar import polar as polar
from p2xn.kernels._polar import whole_inverse_sqrt as whole_inverse_sqrt
from p2xn.kernels._products import bin_sums as bin_sums
from p2xn.kernels._products import gram_of as gram_of
from p2xn.kernels._products import matmul as matmul
from p2xn.kernels._products import mode_gram, mode_product, normalise, tiny
from p2xn.kernels._resample import resample
from p2xn.kernels._robust import weighed_residuals as weighed_residuals
from p2xn.kernels._slabs import PULLED_NNLS, pulled_nnls, pulled_system, summed
from p2xn.kernels._threads import allowing_threads as allowing_threads
from p2xn.kernels._threads import one_blas_thread as one_blas_thread
from p2xn.kernels._threads import side_by_side as side_by_side
from p2xn.kernels._threads import threads_for
from p2xn.kernels._tiles import NEAR as NEAR
from p2xn.kernels._traces import summarise as summarise
from p2xn.kernels._unimodal import unimodal_regression

# The kernels that have a twin for GPUs, and an example to check it on.
CHECKED = (NNLS, INVERSE_SQRT, PULLED_NNLS, SOLVE)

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
