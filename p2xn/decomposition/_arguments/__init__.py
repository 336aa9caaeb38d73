"""The caller's tensor, axes, settings and device, checked. It knows nothing of fitting."""
