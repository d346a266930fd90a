"""Reading the streams of version 1 of the encoded file. Nothing here may change.

That version took an array's cells in *fronts* of equal index sum, so that NumPy could handle a
whole front at once, and its tables learnt between runs of fronts. docs/encoded-format.md
specifies it. Its tokens, their prior and the trellis are those of today.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from torchtr.coding.compiling import kernel
from torchtr.coding.context import outer_sum
from torchtr.coding.entropy import (
    DIRECT,
    FIRST,
    LARGEST,
    LEVELS,
    MAGNITUDES,
    ODD,
    ONE,
    PRECISION,
    SPARE_BITS,
    TOKENS,
    UNIT_LEVEL,
    VARIANTS,
    prior,
    unfold,
)
from torchtr.coding.trellis import NEXT_STATE

_MOST_AXES, _LONGEST_AXIS, _LONGEST_PATH = 4, 2**13, 2**10
_OUTSIDE = np.iinfo(np.int64).min
_REACH = 2  # of a neighbour, along any axis
_FIRST_BATCH = 128  # cells coded before the tables first learn; then after each further half
_LONG_BATCH = 2**11  # cells; such a batch names its own largest token
_PIECE = 16  # the most bits in one symbol
_RELATIVE_ONE, _RELATIVE_MOST = 2**6, 2**14
_FIBRE_PRIOR = 4  # cells of the expected magnitude, with which each fibre's mean starts
_MOST_MEAN_WEIGHT, _MOST_ROOT, _MEAN_BITS = 2**11, 31, 8
_OCTAVE = 4  # levels, by which a point is above its integer
_VARIANT_OF = np.searchsorted([32, 88], np.arange(129), side="right")  # by the mean's fraction

Decode = Callable[[np.ndarray | int], np.ndarray]
FrontReader = Callable[[slice, Decode], np.ndarray]
"""Decodes a front by a function from variants to integers, and gives the front's magnitudes."""


class Version1Reader:
    """A stream of constriction's `AnsCoder`."""

    def __init__(self, stream: bytes) -> None:
        self.counts = np.zeros((LEVELS * VARIANTS, TOKENS), np.int64)
        padded = bytes(stream) + bytes(-len(stream) % 4)
        self._words = np.frombuffer(padded, "<u4").astype(np.uint64)
        if len(padded) and not self._words[-1]:
            raise ValueError("a stream ends in a word of zeros")
        state = sum(int(word) << 32 * n for n, word in enumerate(self._words[-2:]))
        self._state = np.array([state, max(0, len(self._words) - 2)], np.uint64)

    def bits(self, count: int) -> int:
        return int(self._uniform(np.array([count]))[0])

    def below(self, limit: int) -> int:
        if (count := (limit - 1).bit_length()) > PRECISION or (value := self.bits(count)) >= limit:
            raise ValueError("a size is out of range")
        return value

    def tokens(self, starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Folded integers, each by its row of a table, and their tokens."""
        if not 0 <= rows.min() <= rows.max() < len(starts):  # the kernel checks no index
            raise ValueError("a level is outside those that the array says it uses")
        tokens = _popped(self._words, self._state, starts, rows.astype(np.int64))
        folded = FIRST.take(tokens)
        places, shift = (tokens >= DIRECT).nonzero()[0], 0
        while len(places):
            left = SPARE_BITS.take(tokens.take(places)) - shift
            folded[places] += self._uniform(np.minimum(left, _PIECE)) << shift
            places, shift = places[left > _PIECE], shift + _PIECE
        return folded, tokens

    def integers(self, count: int) -> np.ndarray:
        level = 2 * self.bits(6) * VARIANTS
        starts = _starts(np.zeros((1, TOKENS), np.int64), slice(level, level + 1))
        return unfold(self.tokens(starts, np.zeros(count, np.int64))[0])

    def walk(self, count: int) -> np.ndarray:
        first = self.bits(9) - 256
        steps = self.integers(count - 1).tolist() if count > 1 else ()
        return np.cumsum([first, *steps], dtype=np.int64)

    def finish(self) -> None:
        if self._state.any():
            raise ValueError("a stream does not end where its contents do")

    def _uniform(self, bits: np.ndarray) -> np.ndarray:
        return _popped(self._words, self._state, np.empty((0, 0), np.int64), bits.astype(np.int64))


@kernel
def _popped(
    words: np.ndarray, coder: np.ndarray, starts: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """A symbol by each row of `starts`; or, if there is no table, one of so many bits."""
    symbols, u = np.empty(len(rows), np.int64), np.uint64
    for index, row in enumerate(rows):
        slot = np.int64(coder[0] & u(2**PRECISION - 1))
        if len(starts):
            symbol = np.searchsorted(starts[row], slot, side="right") - 1
            start, frequency = starts[row, symbol], starts[row, symbol + 1] - starts[row, symbol]
        else:
            frequency = 1 << (PRECISION - row)
            symbol, start = slot // frequency, slot // frequency * frequency
        symbols[index] = symbol
        coder[0] = u(frequency) * (coder[0] >> u(PRECISION)) + u(slot - start)
        if coder[0] < u(2**32) and coder[1]:
            coder[1] -= u(1)
            coder[0] = coder[0] << u(32) | words[coder[1]]
    return symbols


def _starts(counts: np.ndarray, contexts: slice) -> np.ndarray:
    """For some contexts and their counts, the sum of the frequencies before each token."""
    size = counts.shape[1]
    weights = (prior()[contexts, :size].astype(np.int64) >> 5) + (counts << 12) + 1
    weights >>= np.frexp(weights.sum(1, keepdims=True) >> 36)[1]
    free = 2**PRECISION - size
    shares = weights * free // weights.sum(1, keepdims=True)
    shares[:, 0] += free - shares.sum(1)
    return np.pad((shares + 1).cumsum(1), [(0, 0), (1, 0)])


def read_points(reader: Version1Reader, shape: tuple[int, ...]) -> np.ndarray:
    """Paths along the first axis. Long ones were cut, and their pieces laid side by side."""
    count = -(-shape[0] // _LONGEST_PATH)
    length = -(-shape[0] // count)
    if max(laid := _merged((length, count, *shape[1:]))) > _LONGEST_AXIS:
        raise ValueError("an axis of a model is too long")
    pieces = _read_paths(reader, laid).reshape(length, count, -1).swapaxes(0, 1)
    return pieces.reshape(length * count, -1)[: shape[0]].reshape(shape)


def _read_paths(reader: Version1Reader, shape: tuple[int, ...]) -> np.ndarray:
    profile, floor = _read_profile(reader, shape), reader.bits(8)
    falling = np.maximum.accumulate(profile[0][::-1])[::-1]
    grid = _Fronts(shape, _bases([falling, *profile[1:]]) >= floor)
    paths, states = grid.fibres[0], np.zeros(math.prod(shape[1:]), np.int64)
    points = np.zeros(math.prod(shape), np.int64)

    def step(front: slice, decode: Decode) -> np.ndarray:
        state = states.take(path := paths[front].astype(np.intp))
        integers = decode(ODD * (is_odd := state & 1))
        states[path] = NEXT_STATE.take(2 * state + (integers & 1))
        points[grid.cells[front]] = found = 2 * integers - is_odd
        return np.abs(found)

    _read(reader, grid, step, _bases(profile).take(grid.cells), _OCTAVE)
    return points.reshape(shape)


def read_values(
    reader: Version1Reader, shape: tuple[int, ...], is_coded: np.ndarray | None
) -> np.ndarray:
    grid = _Fronts(_merged([size for size in shape if size > 1] or [1]), is_coded)
    weights = reader.integers(len(grid.offsets)) if reader.bits(1) else None
    if weights is not None and np.abs(weights).max() > _MOST_MEAN_WEIGHT:
        raise ValueError("the weights of a mean are out of range")
    padded = grid.pad(0, _OUTSIDE, np.int64)

    def step(front: slice, decode: Decode) -> np.ndarray:
        if weights is None:
            padded[grid.places[front]] = errors = decode(0)
        else:
            means, signs, variants = _means(weights @ grid.near(padded, front))
            padded[grid.places[front]] = means + signs * (errors := decode(variants))
        return np.abs(errors)

    _read(reader, grid, step, _bases(_read_profile(reader, grid.shape)).take(grid.cells), 0)
    values = padded.reshape(grid.padded)[grid.inside].reshape(shape)
    return np.where(values == _OUTSIDE, 0, values)


def _read(
    reader: Version1Reader, grid: _Fronts, step: FrontReader, bases: np.ndarray, drop: int
) -> None:
    if not len(bases):
        return
    taps = len(grid.offsets)
    roots = reader.integers(taps + len(grid.shape) + 1) + 2
    low, high = reader.bits(8), reader.bits(8)
    if not (low <= high < LEVELS and 0 <= roots.min() <= roots.max() <= _MOST_ROOT):
        raise ValueError("the model of an array is out of range")

    def read_size() -> int:
        if not 2 <= (size := reader.bits(7)) <= TOKENS:
            raise ValueError("the size of a table is out of range")
        return size

    # These integers' sums and floored quotients are exact in double precision, which is faster.
    weights = np.square(roots, dtype=float)
    offsets, near_weights = grid.offsets[roots[:taps] > 0, None], weights[:taps][roots[:taps] > 0]
    fibre_weights, constant = weights[taps:-1], weights[taps:].sum() * _RELATIVE_ONE
    relative = np.full(math.prod(grid.padded), _RELATIVE_ONE, np.int16)
    excess = np.zeros(sum(math.prod(grid.shape) // size for size in grid.shape))
    used, most = slice(low * VARIANTS, (high + 1) * VARIANTS), read_size()
    seen, found = np.empty((2, len(bases)), np.int16)

    def decode(variants: np.ndarray | int) -> np.ndarray:
        seen[front] = rows = (levels - low) * VARIANTS + variants
        folded, found[front] = reader.tokens(table, rows)
        return unfold(folded)

    for fronts in grid.batches():
        batch = slice(fronts[0].start, fronts[-1].stop)
        size = read_size() if batch.stop - batch.start > _LONG_BATCH else most
        table = _starts(reader.counts[used, :size], used)
        for front in fronts:
            places = grid.places[front].astype(np.intp)
            through = grid.fibres[:, front].astype(np.intp)
            before = excess.take(through)
            sums = near_weights @ relative.take(offsets + places).astype(float) + constant
            sums += fibre_weights @ np.floor(
                before / (grid.indices[:, front] + float(_FIBRE_PRIOR))
            )
            levels = _levels(sums.astype(np.intp), bases[front] - drop)
            relative[places] = latest = _relative(step(front, decode), bases[front])
            excess[through] = before + (latest - float(_RELATIVE_ONE))
        places = (seen[batch] + used.start).astype(np.intp) * TOKENS + found[batch]
        reader.counts += np.bincount(places, minlength=reader.counts.size).reshape(-1, TOKENS)


def _merged(shape: Sequence[int]) -> tuple[int, ...]:
    """At most four axes. Those after the first go if their size is 1, or join a neighbour."""
    sizes = [size for size in shape[1:] if size > 1]
    while len(sizes) >= _MOST_AXES:
        place = min(range(len(sizes) - 1), key=lambda n: sizes[n] * sizes[n + 1])
        sizes[place : place + 2] = [sizes[place] * sizes[place + 1]]
    return shape[0], *sizes


@functools.cache
def _neighbours(order: int) -> np.ndarray:
    """Offsets of the neighbours. Each lowers the sum of the indices."""
    patterns = [(-1,), (-2,), (-1, -1), (-2, 1), (-1, -1, -1)]
    offsets = itertools.product(range(-_REACH, _REACH), repeat=order)
    return np.array([it for it in offsets if tuple(sorted(filter(None, it))) in patterns], np.int64)


class _Fronts:
    """The coded cells of an array in their order, and their places in a padded copy."""

    def __init__(self, shape: tuple[int, ...], is_coded: np.ndarray | None = None) -> None:
        self.shape = shape
        self.padded = tuple(size + _REACH + 1 for size in shape)
        self.inside = tuple(slice(_REACH, _REACH + size) for size in shape)
        self.strides = np.cumprod([1, *self.padded[:0:-1]], dtype=np.int64)[::-1]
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
        np.copyto(near, np.where(previous == _OUTSIDE, 0, previous), where=near == _OUTSIDE)
        return near

    def batches(self) -> Iterator[list[slice]]:
        """Runs of fronts, after each of which the tables learn."""
        fronts, start, learnt = [], 0, 0
        for end in filter(None, self.ends):
            fronts.append(slice(start, start := end))
            if end - learnt >= max(_FIRST_BATCH, learnt // 2) or end == self.ends[-1]:
                yield fronts
                fronts, learnt = [], end


def _read_profile(reader: Version1Reader, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The level that each index of each axis adds."""
    return [((reader.bits(3) + 1) * reader.walk(size)).astype(np.int16) for size in shape]


def _bases(factors: Sequence[np.ndarray]) -> np.ndarray:
    return outer_sum(factors).clip(0, LEVELS - 1)


def _relative(magnitudes: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Magnitudes over those of their levels."""
    scaled = magnitudes.astype(np.int64, copy=False) * (ONE * _RELATIVE_ONE)
    return np.minimum(scaled // MAGNITUDES.take(bases), _RELATIVE_MOST)


def _levels(sums: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """The level of each cell, from its profile's and its weighted sum of relative magnitudes."""
    return np.minimum(np.maximum(bases + _shifts().take(sums >> 6, mode="clip"), 0), LEVELS - 1)


@functools.cache
def _shifts() -> np.ndarray:
    """Four times the logarithm of a multiple of 1 / 256."""
    places = np.searchsorted(MAGNITUDES, 16 * np.arange(2**16, dtype=np.int64) + 8, side="right")
    return (places - 1 - UNIT_LEVEL).astype(np.int16)


def _means(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The integer nearest to each mean, the side on which the mean lies, and how far."""
    half = 2 ** (_MEAN_BITS - 1)
    fractions = ((sums + half) & (2 * half - 1)) - half
    nearest = np.minimum(np.maximum((sums + half) >> _MEAN_BITS, -LARGEST), LARGEST)
    return nearest, (fractions >> 63) | 1, _VARIANT_OF.take(np.abs(fractions))
