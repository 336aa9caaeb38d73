"""The speed suite: `python -m benchmarks.speed`. docs/speed.md reports its figures."""
