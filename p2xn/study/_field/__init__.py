"""One model of a stretch of all runs: sources with a spectrum and a small map, on a baseline."""
