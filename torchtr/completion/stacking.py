"""Stacking (Breiman, "Stacked regressions", 1996): of all weights on some predictions that are
nonnegative and add up to 1, those whose weighted mean misses the held-back cells least."""

from __future__ import annotations

import math

import numpy as np

_RIDGE = 1e-9  # of each prediction's error, as some are alike
_PRIOR_BOXES = 50  # the weight of the guess that a variable needs the same blend as the rest
_LEAST_GAIN = 1e-3  # of the squared error; less is not worth computing a prediction


def stacked(misses: np.ndarray, boxes: np.ndarray | None = None) -> np.ndarray:
    """The weights, from a column of misses for each prediction.

    Predictions join one at a time, each only if it gains more than chance would, by the BIC. Given
    the cells' `boxes`, it is those that count as the observations.
    """
    products = (misses.conj().T @ misses).real
    products += np.diag(_RIDGE * products.diagonal())
    first = products.diagonal().argmin()
    count = len(misses) if boxes is None else _effective_count(misses[:, first], boxes)
    # A weight can be fitted to any one observation, so that one is not counted.
    factor = 1 - max(_LEAST_GAIN, math.log(count + 1) / (count - 1) if count > 1 else 1)
    weights = np.eye(len(products))[first]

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


def shrunk(misses: np.ndarray, boxes: np.ndarray, common: np.ndarray) -> np.ndarray:
    """The weights for one variable, drawn towards those `common` to all."""
    own = stacked(misses, boxes)
    count = _effective_count(misses @ own, boxes)
    # Weights that do far worse are wrong for this variable, however few the boxes.
    ours, theirs = (float(np.linalg.norm(misses @ each)) for each in (own, common))
    trust = _PRIOR_BOXES * min(1, ours / (theirs or 1)) ** 4
    weights: np.ndarray = (count * own + trust * common) / (count + trust)
    return weights


def _effective_count(misses: np.ndarray, boxes: np.ndarray) -> float:
    """Kish's effective sample size. The cells of a box are missed alike, and a few boxes, such as
    a storm's or a busy station's, may hold most of the error."""
    sums = np.bincount(boxes, abs(misses) ** 2)
    return float(1 / ((sums / sums.sum()) ** 2).sum()) if sums.any() else 1.0


def best_weights(products: np.ndarray, used: list[int]) -> np.ndarray:
    """The best weights on some predictions, less any whose weight would be negative."""
    while (own := np.linalg.solve(products[np.ix_(used, used)], np.ones(len(used)))).min() < 0:
        used.pop(int(own.argmin()))
    weights = np.zeros(len(products))
    weights[used] = own / own.sum()
    return weights
