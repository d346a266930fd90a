"""Stacking (Breiman, "Stacked regressions", 1996): of all weights on some predictions that are
nonnegative and add up to 1, those whose weighted mean misses the held-back cells least."""

from __future__ import annotations

import math

import numpy as np

_RIDGE = 1e-9  # of each prediction's error, as some are alike
_PRIOR_CELLS = 50  # the weight of the guess that a variable needs the same blend as the rest
_LEAST_GAIN = 1e-3  # of the squared error; less is not worth computing a prediction


def stacked(misses: np.ndarray) -> np.ndarray:
    """The weights, from a column of misses for each prediction.

    Predictions join one at a time, each only if it gains more than chance would, by the BIC.
    """
    products = (misses.conj().T @ misses).real
    products += np.diag(_RIDGE * products.diagonal())
    count = len(misses)
    factor = 1 - max(_LEAST_GAIN, math.log(count + 1) / count)
    weights = np.eye(len(products))[products.diagonal().argmin()]

    def loss(weights: np.ndarray) -> float:
        return float(weights @ products @ weights)

    while loss(weights) > 0 and not weights.all():
        used = np.flatnonzero(weights).tolist()
        unused = np.flatnonzero(weights == 0).tolist()
        best = min((best_weights(products, [*used, new]) for new in unused), key=loss)
        if not loss(best) < factor * loss(weights):
            break
        weights = best
    return weights


def shrunk(misses: np.ndarray, common: np.ndarray) -> np.ndarray:
    """The weights for one variable, drawn towards those `common` to all. If a few large misses
    make up its error, as with rain, they count as few cells (Kish's effective sample size)."""
    own = stacked(misses)
    squares = abs(misses @ own) ** 2
    if not squares.any():
        return own
    count = 1 / ((squares / squares.sum()) ** 2).sum()
    # Weights that do far worse are wrong for this variable, however few the cells.
    trust = _PRIOR_CELLS * min(1, squares.sum() / ((abs(misses @ common) ** 2).sum() or 1)) ** 2
    weights: np.ndarray = (count * own + trust * common) / (count + trust)
    return weights


def best_weights(products: np.ndarray, used: list[int]) -> np.ndarray:
    """The best weights on some predictions, less any whose weight would be negative."""
    while (own := np.linalg.solve(products[np.ix_(used, used)], np.ones(len(used)))).min() < 0:
        used.pop(int(own.argmin()))
    weights = np.zeros(len(products))
    weights[used] = own / own.sum()
    return weights
