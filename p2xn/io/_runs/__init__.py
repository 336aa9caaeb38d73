"""Runs, whatever their format: their scans, clocks and masses, and regions cut from them."""
