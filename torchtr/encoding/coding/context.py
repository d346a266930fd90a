"""What the cells already coded say of the next: its mean, and the size of its surprise.

The mean is a weighted sum of neighbours. The expected magnitude is the profile's, times a weighted
sum of magnitudes relative to their own profile: those of neighbours, and the mean so far of each
fibre through the cell. The encoder fits the weights in floating point and sends them as integers,
so using them is exact.
"""

from __future__ import annotations

import functools

import numpy as np

from torchtr.encoding.coding.tables import LARGEST, LEVELS, MAGNITUDES, ONE, UNIT_LEVEL

RELATIVE_ONE, _RELATIVE_MOST = 2**6, 2**14
FIBRE_PRIOR = 4  # cells of the expected magnitude, with which each fibre's mean starts
MOST_MEAN_WEIGHT, MOST_ROOT = 2**11, 31
_MEAN_BITS = 8
_ROOT_ONE = 16  # a magnitude's weight is sent as its square root, in these units
_LEAST_ROOT = 3  # smaller ones save under 1% of the bytes, and each neighbour slows the decoder
_VARIANT_OF = np.searchsorted([32, 88], np.arange(129), side="right")  # by the mean's fraction
_SAMPLE = 2**13  # cells, which fix thirty weights well enough
_POWERS = (2, 2, 1) * 4  # of the multiplicative updates; squaring most of them halves their number


def relative(magnitudes: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Magnitudes over those of their levels."""
    scaled = magnitudes.astype(np.int64, copy=False) * (ONE * RELATIVE_ONE)
    return np.minimum(scaled // MAGNITUDES.take(bases), _RELATIVE_MOST)


def levels(sums: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """The level of each cell, from its profile's and its weighted sum of relative magnitudes."""
    return np.minimum(np.maximum(bases + _shifts().take(sums >> 6, mode="clip"), 0), LEVELS - 1)


@functools.cache
def _shifts() -> np.ndarray:
    """Four times the logarithm of a multiple of 1 / 256."""
    places = np.searchsorted(MAGNITUDES, 16 * np.arange(2**16) + 8, side="right")
    return (places - 1 - UNIT_LEVEL).astype(np.int16)


def means(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The integer nearest to each mean, the side on which the mean lies, and how far."""
    half = 2 ** (_MEAN_BITS - 1)
    fractions = ((sums + half) & (2 * half - 1)) - half
    nearest = np.minimum(np.maximum((sums + half) >> _MEAN_BITS, -LARGEST), LARGEST)
    return nearest, (fractions >> 63) | 1, _VARIANT_OF.take(np.abs(fractions))


def sample(count: int) -> np.ndarray:
    if count <= _SAMPLE:
        return np.arange(count)
    return np.random.default_rng(0).integers(count, size=_SAMPLE)


def fit_mean(near: np.ndarray, values: np.ndarray, count: int) -> np.ndarray | None:
    """Weights of least absolute error for a sample of `count` cells; `None` if they do not pay."""
    near, values = near.astype(float), values.astype(float)
    errors = values - near.mean(1)
    for _ in range(3):
        weighted = near.T / (np.abs(errors) + 0.5 + 0.1 * np.abs(errors).mean())
        weights = np.linalg.lstsq(weighted @ near, weighted @ values, rcond=1e-14)[0]
        errors = values - near @ weights
    # Rounding the partial sums keeps the total, on which data with a large mean depends.
    rounded = np.diff(np.rint(np.cumsum(weights) * 2**_MEAN_BITS), prepend=0)
    rounded = rounded.clip(-MOST_MEAN_WEIGHT, MOST_MEAN_WEIGHT)
    errors = values - near @ rounded / 2**_MEAN_BITS
    saved = np.log2((1 + values**2) / (1 + errors**2)).mean() / 2 * count
    return rounded.astype(np.int64) if saved > 8 * len(weights) * max(1, count / _SAMPLE) else None


def fit_magnitude(features: np.ndarray, targets: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """The roots of the likeliest weights under Laplace's law, by multiplicative updates."""
    features, targets = features.astype(np.float32), targets.astype(np.float32)
    # Below a magnitude of one, a cell tells less of its scale: counts are more like Poisson's.
    floor = (RELATIVE_ONE * ONE / 2 / MAGNITUDES[bases]).astype(np.float32)
    weights = np.full(features.shape[1], 1 / features.shape[1], np.float32)
    for power in _POWERS:
        found = features @ weights + 1
        trust = 1 / (found + floor)
        weights *= (((targets + 1) * trust / found) @ features / (trust @ features + 1e-9)) ** power
    roots = np.rint(np.sqrt(weights) * _ROOT_ONE).clip(0, MOST_ROOT).astype(np.int64)
    return roots * (roots >= _LEAST_ROOT)
