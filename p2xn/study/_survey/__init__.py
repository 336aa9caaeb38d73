"""A first look at each run: its peaks' widths, its detector, and its drift from the others."""
