"""Compiled CPU twins of the PyTorch kernels, in Numba.

Each does items `first` to `last`, and writes into its output arrays. Importing their modules
compiles them or loads them from the cache, so only `cache` does that.
"""
