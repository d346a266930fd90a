"""The order of an array's cells, and what the cells already coded say of the next.

`Grid` takes cells in *fronts* of equal index sum. A cell's neighbours lie in earlier fronts, so the
decoder handles a whole front at once, and the encoder the whole array.

A cell's mean is a weighted sum of its neighbours. Its expected magnitude starts from the
`MagnitudeProfile`, which has one factor for each index. That is multiplied by a weighted sum of
magnitudes relative to their own profile: those of the neighbours, and the mean so far of each fibre
through the cell. The encoder fits the weights in floating point and sends them as integers, so
using them is exact.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchtr.coding.entropy import (
    LARGEST,
    LEVELS,
    MAGNITUDES,
    ONE,
    UNIT_LEVEL,
    EntropyReader,
    EntropyWriter,
)

MOST_AXES, LONGEST_AXIS = 4, 2**13
OUTSIDE = np.iinfo(np.int64).min
_REACH = 2  # of a neighbour, along any axis
_FIRST_BATCH = 128  # cells coded before the tables first learn; then after each further half


def merged(shape: Sequence[int]) -> tuple[int, ...]:
    """At most four axes. Those after the first go if their size is 1, or join a neighbour."""
    sizes = [size for size in shape[1:] if size > 1]
    while len(sizes) >= MOST_AXES:
        place = min(range(len(sizes) - 1), key=lambda n: sizes[n] * sizes[n + 1])
        sizes[place : place + 2] = [sizes[place] * sizes[place + 1]]
    return shape[0], *sizes


def outer_sum(vectors: Iterable[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.add.outer, vectors)


@functools.cache
def _neighbours(order: int) -> np.ndarray:
    """Offsets of the neighbours. Each lowers the sum of the indices."""
    patterns = [(-1,), (-2,), (-1, -1), (-2, 1), (-1, -1, -1)]
    offsets = itertools.product(range(-_REACH, _REACH), repeat=order)
    return np.array([it for it in offsets if tuple(sorted(filter(None, it))) in patterns])


class Grid:
    """The coded cells of an array in their order, and their places in a padded copy."""

    def __init__(self, shape: tuple[int, ...], is_coded: np.ndarray | None = None) -> None:
        self.shape = shape
        self.padded = tuple(size + _REACH + 1 for size in shape)
        self.inside = tuple(slice(_REACH, _REACH + size) for size in shape)
        self.strides = np.cumprod([1, *self.padded[:0:-1]])[::-1]
        self.offsets = _neighbours(len(shape)) @ self.strides
        sums = outer_sum(np.arange(size, dtype=np.uint16) for size in shape).ravel()
        if is_coded is None:
            self.cells = np.argsort(sums, kind="stable")
        else:
            coded = np.flatnonzero(is_coded)
            self.cells = coded[np.argsort(sums := sums[coded], kind="stable")]
        self.ends = np.unique(np.cumsum(np.bincount(sums))).tolist()
        steps = zip(shape, self.strides.tolist(), strict=True)
        places = outer_sum((np.arange(n, dtype=np.int32) + _REACH) * step for n, step in steps)
        self.places = places.take(self.cells)

    @functools.cached_property
    def previous(self) -> np.ndarray:
        """The place one step back along the last axis that allows it; for the first cell, 0."""
        back = np.zeros(self.shape, np.int32)
        for axis, stride in enumerate(self.strides):
            back[(slice(None),) * axis + (slice(1, None),)] = stride
        steps = back.take(self.cells)
        return np.where(steps, self.places - steps, 0)

    @functools.cached_property
    def indices(self) -> np.ndarray:
        """For each axis and cell, the cell's index."""
        indices = np.empty((len(self.shape), len(self.cells)), np.int16)
        for row, index in zip(indices, np.indices(self.shape, np.int16, sparse=True), strict=True):
            np.broadcast_to(index, self.shape).take(self.cells, out=row)
        return indices

    @functools.cached_property
    def fibres(self) -> np.ndarray:
        """For each axis and cell, a number for the fibre. Those along the first axis come first."""
        numbers, first = np.empty((len(self.shape), len(self.cells)), np.int32), 0
        for axis, row in enumerate(numbers):
            flat = (*self.shape[:axis], 1, *self.shape[axis + 1 :])
            own = np.arange(first, first := first + math.prod(flat), dtype=np.int32)
            np.broadcast_to(own.reshape(flat), self.shape).take(self.cells, out=row)
        return numbers

    def pad(self, values: np.ndarray | int, outside: int, dtype: type) -> np.ndarray:
        """A flat, padded array with `values` in the coded cells."""
        padded: np.ndarray = np.full(math.prod(self.padded), outside, dtype)
        padded[self.places] = values
        return padded

    def near(self, padded: np.ndarray, cells: slice | np.ndarray) -> np.ndarray:
        """The neighbours' values. The previous cell stands in for those that are not coded."""
        near = padded.take(self.offsets[:, None] + self.places[cells])
        previous = padded.take(self.previous[cells])
        np.copyto(near, np.where(previous == OUTSIDE, 0, previous), where=near == OUTSIDE)
        return near

    def batches(self) -> Iterator[list[slice]]:
        """Runs of fronts, after each of which the tables learn."""
        fronts, start, learnt = [], 0, 0
        for end in filter(None, self.ends):
            fronts.append(slice(start, start := end))
            if end - learnt >= max(_FIRST_BATCH, learnt // 2) or end == self.ends[-1]:
                yield fronts
                fronts, learnt = [], end


_COARSEST = 8  # levels between the values of a factor
_STICKINESS = 0.9  # of a spacing, within which a factor repeats the one before, as that is cheap


class MagnitudeProfile(NamedTuple):
    """The expected magnitude of each cell, as a product of one factor for each index. The factors
    are in levels, four to an octave, so they add."""

    spacings: list[int]
    multiples: list[np.ndarray]

    @classmethod
    def fit(cls, magnitudes: np.ndarray) -> MagnitudeProfile:
        mean = max(float(magnitudes.mean()), 2.0**-12)
        active, scaled = max(1, np.count_nonzero(magnitudes)), (magnitudes / mean).astype("f4")
        profile = cls([], [])
        for axis, size in enumerate(magnitudes.shape):
            others = tuple(n for n in range(magnitudes.ndim) if n != axis)
            # A slice with few nonzeros says little of its own size, so it is drawn to the mean.
            shrinkage = size / active
            means = (scaled.mean(others, keepdims=True) + shrinkage) / (1 + shrinkage)
            # This spacing balances the bits of a factor against those that its rounding wastes.
            spacing = min(max(round(4 / math.log(2) * math.sqrt(12 * shrinkage)), 1), _COARSEST)
            wanted = 4 * np.log2(means) + (UNIT_LEVEL + 4 * math.log2(mean) if axis == 0 else 0)
            multiples = _sticky(wanted.ravel() / spacing)
            rounding = spacing * multiples.reshape(means.shape) - wanted
            scaled /= (means * np.exp2(rounding / 4)).astype("f4")
            profile.spacings.append(spacing)
            profile.multiples.append(multiples)
        return profile

    @classmethod
    def read(cls, reader: EntropyReader, shape: tuple[int, ...]) -> MagnitudeProfile:
        profile = cls([], [])
        for size in shape:
            profile.spacings.append(reader.bits(3) + 1)
            profile.multiples.append(reader.walk(size))
        return profile

    def write(self, writer: EntropyWriter) -> None:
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
