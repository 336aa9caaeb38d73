"""Accuracy on instrument data: `python -m benchmarks.real`."""
