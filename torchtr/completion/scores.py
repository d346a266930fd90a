"""The errors on the held-back cells, of the blend and of the baselines."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

_CLEARLY = 0.95  # times our error: what a baseline must reach to be said to win
_STANDARD_ERRORS = 2.5  # by which it must do so
_NEGLIGIBLE = 1e-5  # relative error, at which rounding decides who wins


class Line(NamedTuple):
    """The RMSE of one variable, beside that of its best baseline."""

    variable: str
    error: float
    baseline: str
    baseline_error: float
    is_beaten: bool


class Scores(NamedTuple):
    cells: np.ndarray
    weights: np.ndarray
    squares: np.ndarray
    """Of the true values."""
    misses: np.ndarray
    """Squared."""
    baselines: Mapping[str, np.ndarray]
    """The squared misses of each."""
    unvalidated: float
    """What the kinds of gap that could not be held back add to the mean squared error."""
    scale: float

    def relative(self, misses: np.ndarray) -> float:
        total = self.weights.sum() or 1
        weights = self.weights if self.weights.any() else np.ones_like(self.weights) / len(misses)
        energy = weights @ self.squares / total
        return math.sqrt((weights @ misses + self.unvalidated) / (energy or 1))

    def by_slice(self, misses: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
        """The RMSE of each slice; NaN if none of its cells was held back."""
        weights = self.weights + np.finfo(float).eps
        sums, totals = (np.bincount(index, each, size) for each in (weights * misses, weights))
        return self.scale * np.sqrt(sums / np.where(totals > 0, totals, np.nan))

    def lines(self, mode: int | None, names: Sequence[str]) -> Iterator[Line]:
        """One for each slice of the mode of variables, if it has held-back cells."""
        index, size = np.zeros_like(self.cells[0]) if mode is None else self.cells[mode], len(names)
        ours, sizes = (self.by_slice(each, index, size) for each in (self.misses, self.squares))
        theirs = {name: self.by_slice(each, index, size) for name, each in self.baselines.items()}
        for place in np.flatnonzero(~np.isnan(ours)).tolist() if theirs else ():
            error, best = min((errors[place], name) for name, errors in theirs.items())
            is_beaten = error + _NEGLIGIBLE * sizes[place] < _CLEARLY * ours[place]
            gains = (self.weights * (self.misses - self.baselines[best]))[index == place]
            is_clear = bool(is_beaten and gains.sum() > _STANDARD_ERRORS * np.linalg.norm(gains))
            yield Line(names[place], float(ours[place]), best, float(error), is_clear)
