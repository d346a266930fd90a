"""Filling in missing data, by blending a Bayesian tensor ring with kriging and simple baselines.

Start at `complete.py`, which lists the steps and the module of each.
"""
