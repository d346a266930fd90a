"""Coding a matrix of 8-bit integers that are independent but for their sizes, as weights are.

A cell's context is the level that a `MagnitudeProfile` expects of it. Where a row is cut into
*kernels*, that is raised or lowered by how large the kernel's earlier cells were. With no more
than this, reading takes a few nanoseconds a cell.

If the integers are points of the trellis, its paths run down the columns. A column may instead
keep to the even points, which is better where most of them are zero.
"""

from __future__ import annotations

import numpy as np

from torchtr.coding.compiling import helper, kernel, top_bit
from torchtr.coding.context import MagnitudeProfile, four_axes
from torchtr.coding.entropy import (
    DIRECT,
    FIRST,
    GUIDE_BITS,
    LEVELS,
    MAGNITUDES,
    ODD,
    ONE,
    PRECISION,
    ROW,
    SPARE_BITS,
    UNIT_LEVEL,
    VARIANTS,
    EntropyReader,
    EntropyWriter,
    Tables,
    make_table,
    popped,
    put_bits,
    symbol,
    take_bits,
    token_of,
)
from torchtr.coding.trellis import NEXT_STATE

_TOKENS = 25  # enough for -128
_LEAST_PATH_LEVEL = UNIT_LEVEL - 4  # with smaller points, a path loses to the even ones
# What a cell's magnitude, and its expected one, add to its kernel's sums. Below 1 a magnitude says
# little of its scale, and counts for less.
_WEIGHTS = ONE * ONE // (MAGNITUDES + ONE)
_EXPECTED = ONE * MAGNITUDES // (MAGNITUDES + ONE)
_PRIOR = 3 * ONE  # both sums start from this
_NO_MASK = np.empty(0, bool)
_u = np.uint64  # an index that cannot be negative, and so needs no test for that


def expected_levels(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row and each column of a contiguous matrix. A cell's level is their sum."""
    return MagnitudeProfile.fit(matrix, _NO_MASK).levels()


def suit_trellis(row_levels: np.ndarray, column_levels: np.ndarray) -> np.ndarray:
    """The columns whose points are large enough to gain by a path."""
    return column_levels + int(row_levels.sum()) // len(row_levels) >= _LEAST_PATH_LEVEL


def write_matrix(matrix: np.ndarray, taps: int) -> bytes:
    """The stream for a contiguous matrix of int8, whose kernels have so many cells."""
    writer, profile = EntropyWriter(), MagnitudeProfile.fit(matrix, _NO_MASK)
    levels, (are_paths, are_even) = profile.levels(), _kinds_of_columns(matrix)
    is_trellis = bool((are_paths | are_even).all())
    writer.bits(is_trellis, 1)
    profile.write(writer)
    if is_trellis:
        writer.integers(~are_even ^ suit_trellis(*levels))
    symbols = np.empty(2 * matrix.size, np.int64)
    writer.add(symbols[: _list_cells(matrix, *levels, taps, is_trellis, writer.tables, symbols)])
    return writer.finish()


def read_matrix(stream: bytes, shape: tuple[int, int], taps: int) -> np.ndarray:
    """The inverse of `write_matrix`."""
    reader, matrix = EntropyReader(stream), np.empty(shape, np.int8)
    is_trellis, are_paths = bool(reader.bits(1)), np.zeros(shape[1], bool)
    levels = MagnitudeProfile.read(reader, four_axes(shape)).levels()
    if is_trellis:
        are_paths = reader.integers(shape[1]).astype(bool) ^ suit_trellis(*levels)
    arguments = taps, is_trellis, are_paths, reader.tables, reader.words, reader.state, reader.left
    reader.state, reader.left = _read_cells(matrix, *levels, *arguments)
    reader.finish()
    return matrix


@kernel
def _kinds_of_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which columns are paths through the trellis, and which have only even points."""
    states = np.zeros(matrix.shape[1], np.uint8)
    strays, odds = np.zeros_like(states), np.zeros_like(states)
    for row in range(_u(len(matrix))):
        for i in range(_u(len(states))):
            point = matrix[row, i]
            strays[i] |= (point ^ states[i]) & 1
            odds[i] |= point & 1
            states[i] = NEXT_STATE[states[i], _u((point + 1) >> 1 & 1)]
    return strays == 0, odds == 0


@helper
def _clipped(level: int) -> int:
    return min(max(level, 0), LEVELS - 1)


@helper
def _followed(
    sums: tuple[int, int, int], taps: int, level: int, point: int, halving: int
) -> tuple[tuple[int, int, int], int]:
    """A kernel's count of cells and its two sums after one more cell, and the next's shift."""
    if sums[0] + 1 >= taps:
        return (0, _PRIOR, _PRIOR), 0
    found = sums[1] + (abs(point) * _WEIGHTS[_u(level)] >> halving)
    expected = sums[2] + _EXPECTED[_u(level)]
    return (sums[0] + 1, found, expected), (_sixteenths(found) - _sixteenths(expected) + 2) >> 2


@helper
def _sixteenths(value: int) -> int:
    """About the logarithm of a value, in sixteenths of an octave."""
    top = top_bit(value)
    return 16 * top + (value >> top - 4)


@kernel
def _list_cells(
    matrix: np.ndarray,
    row_levels: np.ndarray,
    column_levels: np.ndarray,
    taps: int,
    is_trellis: bool,
    tables: Tables,
    symbols: np.ndarray,
) -> int:
    """List the symbols of the cells, and give their number."""
    priors, counts, starts, guides, waits = tables
    listed, halving, sums, shift = 0, np.int64(is_trellis), (0, _PRIOR, _PRIOR), 0
    for row in range(_u(len(matrix))):
        for i in range(_u(matrix.shape[1])):
            # A point is odd if its state is, and is twice its integer less that.
            point = np.int64(matrix[row, i])
            integer = (point + halving) >> halving
            level = _clipped(row_levels[row] + column_levels[i] - 4 * halving)
            context = _u(_clipped(level + shift) * VARIANTS + ODD * (point & halving))
            table, folded = context * _u(ROW), 2 * abs(integer) - (integer > 0)
            if waits[context] <= 0:
                first = np.int64(table)
                waits[context] = make_table(priors, counts, starts, guides, first, _TOKENS)
            token = _u(token_of(folded))
            start = np.int64(starts[table + token])
            symbols[_u(listed)] = symbol(start, starts[table + token + _u(1)] - start)
            listed = put_bits(symbols, listed + 1, folded, SPARE_BITS[token])
            counts[table + token] += 1
            waits[context] -= 1
            sums, shift = _followed(sums, taps, level, point, halving)
    return listed


@kernel
def _read_cells(
    matrix: np.ndarray,
    row_levels: np.ndarray,
    column_levels: np.ndarray,
    taps: int,
    is_trellis: bool,
    are_paths: np.ndarray,
    tables: Tables,
    words: np.ndarray,
    state: int,
    left: int,
) -> tuple[int, int]:
    """Fill the matrix, and give the coder's state and its unread words."""
    priors, counts, starts, guides, waits = tables
    paths, halving = np.zeros(matrix.shape[1], np.uint8), np.int64(is_trellis)
    sums, shift = (0, _PRIOR, _PRIOR), 0
    for row in range(_u(len(matrix))):
        for i in range(_u(matrix.shape[1])):
            level, odd = _clipped(row_levels[row] + column_levels[i] - 4 * halving), paths[i] & 1
            context = _u(_clipped(level + shift) * VARIANTS + ODD * odd)
            table, slot = context * _u(ROW), state & 2**PRECISION - 1
            if waits[context] <= 0:
                first = np.int64(table)
                waits[context] = make_table(priors, counts, starts, guides, first, _TOKENS)
            entry = table + _u(guides[table + _u(slot >> PRECISION - GUIDE_BITS)])
            while starts[entry + _u(1)] <= slot:
                entry += _u(1)
            start, folded = starts[entry], np.int64(entry - table)
            state, left = popped(words, state, left, start, starts[entry + _u(1)] - start)
            counts[entry] += 1
            waits[context] -= 1
            if folded >= DIRECT:
                spare, state, left = take_bits(words, state, left, SPARE_BITS[_u(folded)])
                folded = FIRST[_u(folded)] + spare
            integer = -((folded >> 1) ^ -(folded & 1))
            matrix[row, i] = point = (integer << halving) - odd
            paths[i] = NEXT_STATE[paths[i], _u(integer & 1)] * are_paths[i]
            sums, shift = _followed(sums, taps, level, point, halving)
    return state, left
