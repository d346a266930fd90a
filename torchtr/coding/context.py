"""What the cells already coded say of the next, and how the writer fits that to an array.

`Grid` lays an array out in rows, and lists each cell's neighbours. A value's mean is a weighted sum
of its neighbours. Its expected magnitude starts from the `MagnitudeProfile`, which has a factor for
each index of each axis. The writer fits all these in floating point and sends them as integers, so
using them is exact.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchtr.coding.compiling import kernel, summing_kernel
from torchtr.coding.entropy import MAGNITUDES, ONE, UNIT_LEVEL, EntropyReader, EntropyWriter

AXES = 4
PAD = 2  # cells at each end of a row, which is as far as a neighbour reaches
RELATIVE_ONE = 2**6  # a magnitude that is just what the profile expects
MEAN_BITS = 8  # of the fraction of a mean, and of its weights
MOST_MEAN_WEIGHT = 2**13  # of those weights' magnitudes together
MOST_ROOT = 31  # of a weight of the expected magnitude

_LONG_ROW = 48  # cells; in a shorter row, starting its sums takes longer than making them
_ROOT_ONE = 16  # a magnitude's weight is sent as its square root, in these units
_LEAST_ROOT = 2  # a smaller one gains nothing, and each neighbour slows the reader
_COARSEST = 8  # levels between the values of a factor
_STICKINESS = 0.9  # of a spacing, within which a factor repeats the one before, as that is cheap
_CELLS_PER_FACTOR = 16  # at least; in thin arrays a factor serves a run of indices
_u = np.uint64  # an index that cannot be negative, and so lets a loop be vectorised


class Modelling(NamedTuple):
    """How hard the writer tries. The reader does not need to know."""

    sample: int
    """The cells that weights are fitted to."""
    reach: int
    """The most axes along which a neighbour may differ from its cell; but three of four may."""
    rounds: int
    """Of reweighting, in the fit of the mean."""


QUICK, THOROUGH = Modelling(sample=2**12, reach=2, rounds=2), Modelling(2**14, AXES, 3)


def coding_order(shape: Sequence[int]) -> list[int]:
    """The axes of a block as they are coded: the longest goes last, if the last is short."""
    order = list(range(len(shape)))
    if shape[-1] < _LONG_ROW:
        order.append(order.pop(max(order, key=lambda axis: (shape[axis], axis))))
    return order


def outer_sum(vectors: Iterable[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.add.outer, vectors)


class Grid(NamedTuple):
    """An array of four axes, as padded rows one after the other."""

    shape: tuple[int, int, int, int]
    steps: np.ndarray
    """How far back each neighbour lies."""
    spans: np.ndarray
    """The number of axes along which each differs from its cell."""
    present: np.ndarray
    """For each row, a bit for each neighbour: whether its row is inside the array."""
    back: np.ndarray
    """For each row, how far back the row above is: one step along the last axis that allows it."""

    @staticmethod
    def of(shape: tuple[int, ...]) -> Grid:
        sizes = four_axes(shape)
        offsets = _neighbours()
        # No neighbour lies along an axis of length 1.
        offsets = offsets[~offsets[:, :3][:, np.array(sizes[:3]) == 1].any(1)]
        pitch = sizes[3] + 2 * PAD
        strides = np.array([sizes[1] * sizes[2] * pitch, sizes[2] * pitch, pitch, 1], np.int64)
        present, back = np.full(sizes[:3], -1, np.int64), np.zeros(sizes[:3], np.int64)
        bits = 1 << np.arange(len(offsets), dtype=np.int64)
        for axis, size in enumerate(sizes[:3]):
            before = (slice(None),) * axis
            for index in {*range(size)[:2], size - 1}:  # the others lack none
                reached = index + offsets[:, axis]
                present[(*before, index)] &= bits[(reached >= 0) & (reached < size)].sum()
            back[(*before, slice(1, None))] = strides[axis]
        spans = np.count_nonzero(offsets, axis=1).astype(np.int64)
        return Grid(sizes, -offsets @ strides, spans, present.ravel(), back.ravel())

    @property
    def padded_size(self) -> int:
        return len(self.present) * (self.shape[3] + 2 * PAD)

    def inside(self, padded: np.ndarray) -> np.ndarray:
        return padded.reshape(*self.shape[:3], -1)[..., PAD:-PAD]

    def whole_rows(self) -> np.ndarray:
        return np.full(len(self.present), self.shape[3], np.int64)


def four_axes(shape: Sequence[int]) -> tuple[int, int, int, int]:
    """Before the last axis, those of length 1 are dropped, and the least neighbours are merged."""
    sizes = [int(size) for size in shape[:-1] if size > 1]
    while len(sizes) >= AXES:
        place = min(range(len(sizes) - 1), key=lambda n: sizes[n] * sizes[n + 1])
        sizes[place : place + 2] = [sizes[place] * sizes[place + 1]]
    first, second, third = [1, 1, 1, *sizes][-3:]
    return first, second, third, int(shape[-1])


@functools.cache
def _neighbours() -> np.ndarray:
    """The offsets of the earlier cells that are near, from the last in row-major order on."""

    def is_near(offset: tuple[int, ...]) -> bool:
        lengths = sorted(map(abs, filter(None, offset)))
        is_knight = lengths == [1, 2] and not any(offset[:2])
        return lengths[-1] == 1 or lengths == [2] or is_knight

    earlier = (it for it in itertools.product(range(-2, 3), repeat=AXES) if it < (0,) * AXES)
    return np.array(sorted(filter(is_near, earlier), reverse=True), np.int64)


class MagnitudeProfile(NamedTuple):
    """The expected magnitude of each cell, as a product of one factor for each index. The factors
    are in levels, four to an octave, so they add."""

    shape: tuple[int, ...]
    spacings: list[int]
    multiples: list[np.ndarray]
    """Of the spacing, for each run of indices."""

    @classmethod
    def fit(
        cls, values: np.ndarray, is_coded: np.ndarray, dead_zone: float = 0
    ) -> MagnitudeProfile:
        """For a contiguous array. Magnitudes within the dead zone count as 0."""
        shape = four_axes(values.shape)
        rows = values.reshape(-1, shape[3])
        sums, nonzeros = _column_sums(rows, dead_zone)
        if len(is_coded):
            coded = is_coded.reshape(rows.shape)
            column_counts = coded.sum(0, np.int32)
            counts = coded.sum(1, np.int32).reshape(shape[:3])
        else:
            column_counts = np.full(shape[3], len(rows), np.int64)
            counts = np.full(shape[:3], shape[3], np.int64)
        mean = max(float(sums.sum()) / max(int(counts.sum()), 1), 2.0**-12)
        profile = cls(shape, [0] * AXES, [np.zeros(1, np.int64)] * AXES)

        def fitted(axis: int, sums: np.ndarray, counts: np.ndarray, offset: float) -> np.ndarray:
            run = _run(shape, axis)
            spacing, multiples = _factors(sums, counts.astype(float), run, max(nonzeros, 1), offset)
            profile.spacings[axis], profile.multiples[axis] = spacing, multiples
            return np.exp2((spacing * multiples - offset) / 4).repeat(run)[: shape[axis]]

        scales = mean * fitted(3, sums / mean, column_counts, UNIT_LEVEL + 4 * math.log2(mean))
        sums = _row_sums(rows, (1 / scales).astype(np.float32), dead_zone).reshape(shape[:3])
        for axis in (axis for axis in range(3) if shape[axis] > 1):
            others = tuple(n for n in range(3) if n != axis)
            sums /= np.expand_dims(fitted(axis, sums.sum(others), counts.sum(others), 0), others)
        return profile

    @classmethod
    def read(cls, reader: EntropyReader, shape: tuple[int, ...]) -> MagnitudeProfile:
        profile = cls(shape, [0] * AXES, [np.zeros(1, np.int64)] * AXES)
        for axis in profile._axes():
            profile.spacings[axis] = reader.bits(3) + 1
            profile.multiples[axis] = reader.walk(-(-shape[axis] // _run(shape, axis)))
        return profile

    def write(self, writer: EntropyWriter) -> None:
        for axis in self._axes():
            writer.bits(self.spacings[axis] - 1, 3)
            writer.walk(self.multiples[axis])

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row and for each column. A cell's level is their sum, clipped."""
        *outer, columns = (
            (self.spacings[axis] * self.multiples[axis]).repeat(_run(self.shape, axis))[:size]
            for axis, size in enumerate(self.shape)
        )
        return outer_sum(outer).ravel(), columns

    def lengths(self, floor: int) -> np.ndarray:
        """Of each row, up to its last cell whose level, before it is clipped, reaches the floor."""
        rows, columns = self.levels()
        if not floor:
            return np.full(len(rows), len(columns), np.int64)
        rising = np.maximum.accumulate(columns[::-1])
        return (len(columns) - np.searchsorted(rising, floor - rows)).astype(np.int64)

    def _axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size > 1 or axis == 3]


def _run(shape: Sequence[int], axis: int) -> int:
    """The indices of an axis that share a factor."""
    return -(-_CELLS_PER_FACTOR * shape[axis] // math.prod(shape))


@summing_kernel
def _column_sums(rows: np.ndarray, dead_zone: float) -> tuple[np.ndarray, int]:
    """Of the magnitudes that are above the dead zone; and how many those are."""
    sums, nonzeros, least = np.zeros(rows.shape[1], np.float32), 0, np.float32(dead_zone)
    for row in range(len(rows)):
        for i in range(_u(rows.shape[1])):
            magnitude = abs(np.float32(rows[row, i]))
            sums[i] += magnitude if magnitude > least else np.float32(0)
            nonzeros += 1 if magnitude > least else 0
    return sums.astype(np.float64), nonzeros


@summing_kernel
def _row_sums(rows: np.ndarray, weights: np.ndarray, dead_zone: float) -> np.ndarray:
    sums, least = np.empty(len(rows)), np.float32(dead_zone)
    for row in range(len(rows)):
        total = np.float32(0)
        for i in range(_u(rows.shape[1])):
            magnitude = abs(np.float32(rows[row, i]))
            total += magnitude * weights[i] if magnitude > least else np.float32(0)
        sums[row] = total
    return sums


@kernel
def _factors(
    sums: np.ndarray, counts: np.ndarray, run: int, nonzeros: int, offset: float
) -> tuple[int, np.ndarray]:
    """The spacing and the multiples for an axis, from the sum and the count of each slice."""
    multiples = np.empty(-(-len(sums) // run), np.int64)
    # A slice with few nonzeros says little of its own size, so it is drawn to the mean.
    shrinkage = len(multiples) / nonzeros
    # This spacing balances the bits of a factor against those that its rounding wastes.
    spacing = min(max(round(4 / math.log(2) * math.sqrt(12 * shrinkage)), 1), _COARSEST)
    for place in range(len(multiples)):
        part = slice(place * run, (place + 1) * run)
        count = counts[part].sum()
        mean = (sums[part].sum() / count + shrinkage) / (1 + shrinkage) if count else 1.0
        wanted = min(max(4 * math.log2(mean) + offset, -250.0), 250.0) / spacing
        is_near = place > 0 and (not count or abs(wanted - multiples[place - 1]) < _STICKINESS)
        multiples[place] = multiples[place - 1] if is_near else round(wanted)
    return spacing, multiples


def sample_spacing(count: int, wanted: int, width: int) -> int:
    """Between the cells of a sample. It is coprime to the width, so no column is favoured."""
    spacing = max(1, count // wanted)
    while math.gcd(spacing, width) > 1:
        spacing += 1
    return spacing


def fit_mean(
    grid: Grid, padded: np.ndarray, is_coded: np.ndarray, modelling: Modelling
) -> np.ndarray:
    """Weights of about the least absolute error on a sample; all 0, if they do not pay."""
    count = int(np.count_nonzero(is_coded)) if len(is_coded) else math.prod(grid.shape)
    spacing = sample_spacing(count, modelling.sample, grid.shape[3])
    # With four axes one is often of colours, and it takes a step along that to use the others.
    used = np.flatnonzero(grid.spans <= max(modelling.reach, grid.spans.max() - 1))
    weights = np.zeros(len(grid.steps), np.int64)
    # The neighbours and the value are taken less the cell to the left, which keeps a mean out.
    rows = _differences(grid, padded, is_coded, used, spacing)
    found = np.zeros(len(used))
    for _ in range(modelling.rounds):
        gram = _weighted_gram(rows, found)
        scales = np.sqrt(gram.diagonal()[:-1] + 1e-9)
        system = gram[:-1, :-1] / scales / scales[:, None] + 1e-9 * np.eye(len(used))
        found = np.linalg.solve(system, gram[-1, :-1] / scales) / scales
    rounded = np.rint(found.clip(-8, 8) * 2**MEAN_BITS)
    weights[used] = rounded
    weights[0] += 2**MEAN_BITS - int(rounded[1:].sum())
    saved = count * _bits_saved(rows, rounded / 2**MEAN_BITS)
    pays = saved > 8 * len(used) * max(1, spacing / 4) and np.abs(weights).sum() <= MOST_MEAN_WEIGHT
    return weights if pays else np.zeros_like(weights)


@kernel
def _differences(
    grid: Grid, values: np.ndarray, is_coded: np.ndarray, used: np.ndarray, spacing: int
) -> np.ndarray:
    """A column for every so many cells: the cell to the left; then the other neighbours and the
    cell's own value, less that."""
    width = grid.shape[3]
    total, picked = len(grid.present) * width, 0
    rows = np.empty((len(used) + 1, total // spacing + 1))
    for cell in range(spacing // 2, total, spacing):
        row, index = divmod(cell, width)
        if index == 0 or (len(is_coded) and not (is_coded[cell] and is_coded[cell - 1])):
            continue
        place = row * (width + 2 * PAD) + PAD + index
        rows[0, picked] = left = values[place - 1]
        for number in range(1, len(used)):
            tap, other = used[number], place - grid.steps[used[number]]
            is_known = grid.present[row] >> tap & 1 == 1
            if is_known and (len(is_coded) or not PAD <= index < width - PAD):
                other_row, column = divmod(other, width + 2 * PAD)
                column = min(max(column - PAD, 0), width - 1)
                other = other_row * (width + 2 * PAD) + PAD + column
                is_known = not len(is_coded) or is_coded[other_row * width + column]
            rows[number, picked] = values[_u(other)] - left if is_known else 0
        rows[-1, picked] = values[place] - left
        picked += 1
    return rows[:, :picked].copy()


@summing_kernel
def _errors(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    errors = rows[-1].copy()
    for number in range(len(weights)):
        for i in range(_u(len(errors))):
            errors[i] -= weights[number] * rows[number, i]
    return errors


@summing_kernel
def _weighted_gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A step towards least absolute errors: each cell counts inversely to its present error."""
    errors = np.abs(_errors(rows, weights))
    trust = 1 / (errors + 0.5 + 0.1 * errors.sum() / max(len(errors), 1))
    gram, weighted = np.empty((len(rows), len(rows))), np.empty(len(errors))
    for first in range(len(rows)):
        for i in range(_u(len(errors))):
            weighted[i] = rows[first, i] * trust[i]
        for second in range(first + 1):
            total = 0.0
            for i in range(_u(len(errors))):
                total += weighted[i] * rows[second, i]
            gram[first, second] = gram[second, first] = total
    return gram


def _bits_saved(rows: np.ndarray, weights: np.ndarray) -> float:
    """For each cell, roughly."""
    values, errors = rows[-1] + rows[0], _errors(rows, weights)
    return float(np.log2((1 + values**2) / (1 + errors**2)).sum()) / 2 / max(len(values), 1)


def fit_magnitude(features: np.ndarray, grid: Grid, modelling: Modelling) -> np.ndarray:
    """The roots of the weights, from a sample as `kernels.survey` gives it."""
    is_used = np.r_[grid.spans <= min(modelling.reach, 2), np.array(grid.shape) > 1, True]
    # Below a magnitude of one, a cell tells less of its scale: counts are more like Poisson's.
    floors = (RELATIVE_ONE * ONE / 2 / MAGNITUDES[features[-1].astype(np.intp)]).astype(np.float32)
    roots = np.zeros(len(is_used), np.int64)
    weights = _likeliest(
        np.ascontiguousarray(features[:-2][is_used]),
        features[-2].copy(),
        floors,
        6 * modelling.rounds,
    )
    roots[is_used] = np.rint(np.sqrt(weights) * _ROOT_ONE).clip(0, MOST_ROOT)
    return np.where(roots >= _LEAST_ROOT, roots, 0)


@summing_kernel
def _likeliest(
    features: np.ndarray, targets: np.ndarray, floors: np.ndarray, steps: int
) -> np.ndarray:
    """The likeliest weights under Laplace's law, by multiplicative updates."""
    count, one = _u(len(targets)), np.float32(1)
    weights = np.full(len(features), 1 / len(features), np.float32)
    trust, pull = np.empty(len(targets), np.float32), np.empty(len(targets), np.float32)
    for step in range(steps):
        pull[:] = one
        for number in range(len(features)):
            for i in range(count):
                pull[i] += weights[number] * features[number, i]
        for i in range(count):
            trust[i] = one / (pull[i] + floors[i])
            pull[i] = (targets[i] + one) * trust[i] / pull[i]
        for number in range(len(features)):
            top = bottom = np.float32(1e-9)
            for i in range(count):
                top += pull[i] * features[number, i]
                bottom += trust[i] * features[number, i]
            # Squaring most of the updates halves their number.
            weights[number] *= top / bottom if step % 3 == 2 else (top / bottom) ** 2
    return weights
