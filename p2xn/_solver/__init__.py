"""The paper's solver: unfoldings, μ, starts and Algorithm 1. It knows no instrument and no peaks.

A window gives it several starts on one tensor, and a study one start on each of many patches.
"""
