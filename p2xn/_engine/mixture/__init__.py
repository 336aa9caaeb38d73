"""Choosing the mixture of a few overlapping components, in a window and in a study's clusters.

`unmix` is the step, and `refine` states its loss and lowers it.
"""
