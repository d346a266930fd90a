"""How far off a prediction may be.

Its variance is a nonnegative combination of squared clues, such as the spread of the draws and the
width of the gap, fitted to the held-back cells. Those cells also give the quantiles of the miss
over its scale, as in conformal prediction.
"""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_STEPS = 150  # of multiplicative updates
_CELLS_PER_CLUE = 15  # with fewer, the clues are weighted equally
_LEVEL = 0.9  # at which standard deviations are calibrated


class Uncertainty(NamedTuple):
    weights: np.ndarray
    """Of the squared clues."""
    scores: np.ndarray
    """The misses over their scales, in order; none if the scale is a true standard deviation."""

    @classmethod
    def fit(cls, misses: np.ndarray, clues: np.ndarray, is_often_zero: bool) -> Uncertainty:
        """Of a value that is often zero, the rare large misses are the variance. Of any other,
        they are outliers, and the fit is to the misses' size and not to their squares."""
        squares, misses, tiny = clues**2, abs(misses), np.finfo(float).tiny ** 0.5
        typical = squares.mean(0)
        weights = (typical > 0) * (misses**2).mean() / (len(typical) * typical + tiny)
        for _ in range(_STEPS if len(misses) >= _CELLS_PER_CLUE * len(weights) else 0):
            variances = squares @ weights + tiny
            surprises = (misses**2 / variances) ** (1 if is_often_zero else 0.5)
            weights *= (surprises / variances) @ squares / ((1 / variances) @ squares + tiny)
        scores = np.sort(misses / np.sqrt(squares @ weights + tiny))
        return cls(weights, scores[:0] if is_often_zero else scores)

    def reach(self, level: float) -> float:
        """The multiple of the scale within which this share of the misses lies."""
        if not (count := len(self.scores)):
            return _normal_reach(level)
        # Beyond the last score, the tail is taken to be normal.
        top = count / (count + 1)
        beyond = max(1, _normal_reach(level) / _normal_reach(max(top, 0.5)))
        return float(self.scores[min(count, math.ceil(level * (count + 1))) - 1] * beyond)

    def deviation(self, is_complex: bool) -> float:
        """The multiple of the scale that is given as the standard deviation."""
        normal = math.sqrt(-math.log(1 - _LEVEL)) if is_complex else _normal_reach(_LEVEL)
        return self.reach(_LEVEL) / normal if len(self.scores) else 1.0


def skewed_interval(mean: Tensor, deviation: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """For a Poisson or compound Poisson value, whose square root is close to normal."""
    root = mean.clamp(min=0).sqrt() + torch.finfo(mean.dtype).eps * deviation
    scale = (deviation / (2 * root)).nan_to_num()
    centre = root - (scale.square() / (2 * root)).nan_to_num()
    low, high = ((centre + sign * reach * scale).clamp(min=0).square() for sign in (-1, 1))
    return low, high


def _normal_reach(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)
