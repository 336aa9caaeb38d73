"""GPU twins of the PyTorch kernels, in Triton. Only `_dispatch` imports them, when they are due."""
