"""Driving the paper's solver on a window: its starts, their race, and when to stop."""
