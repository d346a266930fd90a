"""The expected magnitude of each cell of an array, as a product of one factor for each index."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchtr.encoding.coding.grid import outer_sum
from torchtr.encoding.coding.stream import Reader, Writer
from torchtr.encoding.coding.tables import LEVELS, UNIT_LEVEL

_COARSEST = 8  # levels between the values of a factor
_STICKINESS = 0.9  # of a spacing, within which a factor repeats the one before, as that is cheap


class Profile(NamedTuple):
    """The factors are in levels, four to an octave, so they add."""

    spacings: list[int]
    multiples: list[np.ndarray]

    @classmethod
    def fit(cls, magnitudes: np.ndarray) -> Profile:
        mean = max(float(magnitudes.mean()), 2.0**-12)
        active, scaled = max(1, np.count_nonzero(magnitudes)), (magnitudes / mean).astype("f4")
        profile = cls([], [])
        for axis, size in enumerate(magnitudes.shape):
            others = tuple(n for n in range(magnitudes.ndim) if n != axis)
            # A slice with few nonzeros says little of its own size, so it is drawn to the mean.
            doubt = size / active
            means = (scaled.mean(others, keepdims=True) + doubt) / (1 + doubt)
            # This spacing balances the bits of a factor against those that its rounding wastes.
            spacing = min(max(round(4 / math.log(2) * math.sqrt(12 * doubt)), 1), _COARSEST)
            wanted = 4 * np.log2(means) + (UNIT_LEVEL + 4 * math.log2(mean) if axis == 0 else 0)
            multiples = _sticky(wanted.ravel() / spacing)
            rounding = spacing * multiples.reshape(means.shape) - wanted
            scaled /= (means * np.exp2(rounding / 4)).astype("f4")
            profile.spacings.append(spacing)
            profile.multiples.append(multiples)
        return profile

    @classmethod
    def read(cls, reader: Reader, shape: tuple[int, ...]) -> Profile:
        profile = cls([], [])
        for size in shape:
            profile.spacings.append(reader.bits(3) + 1)
            profile.multiples.append(reader.walk(size))
        return profile

    def write(self, writer: Writer) -> None:
        for spacing, multiples in zip(*self, strict=True):
            writer.bits(spacing - 1, 3)
            writer.walk(multiples)

    def levels(self, *, falling: bool = False) -> np.ndarray:
        """Each cell's. With `falling`, the highest from there on along the first axis."""
        factors = [(spacing * each).astype(np.int16) for spacing, each in zip(*self, strict=True)]
        if falling:
            factors[0] = np.maximum.accumulate(factors[0][::-1])[::-1]
        return outer_sum(factors).clip(0, LEVELS - 1)


def _sticky(values: np.ndarray) -> np.ndarray:
    rounded, last = [], round(float(values[0]))
    for value in values.tolist():
        last = last if abs(value - last) < _STICKINESS else round(value)
        rounded.append(last)
    return np.array(rounded)
