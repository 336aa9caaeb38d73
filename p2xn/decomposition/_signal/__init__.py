"""What the instrument did: noise, threshold, ceiling, gaps and baseline. It knows no compounds."""
