"""Benchmarks of p2xn. Run one from the repository's root as `python -m benchmarks.NAME`."""
