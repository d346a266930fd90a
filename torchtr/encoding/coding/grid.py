"""The order in which an array's cells are coded.

Cells are taken in *fronts* of equal index sum. A cell's context lies in earlier fronts, so the
decoder handles a whole front at once, and the encoder the whole array.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

MOST_AXES, LONGEST_AXIS = 4, 2**13
OUTSIDE = np.iinfo(np.int64).min
_REACH = 2  # of a neighbour, along any axis
_FIRST_LESSON = 128  # cells coded before the tables first learn; then after each further half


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

    def lessons(self) -> Iterator[list[slice]]:
        """Runs of fronts, after each of which the tables learn."""
        fronts, start, taught = [], 0, 0
        for end in filter(None, self.ends):
            fronts.append(slice(start, start := end))
            if end - taught >= max(_FIRST_LESSON, taught // 2) or end == self.ends[-1]:
                yield fronts
                fronts, taught = [], end
