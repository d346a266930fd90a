"""Coding arrays of integers, cell by cell in row-major order.

There are two kinds. *Values* are predicted from their neighbours, and the error is coded. *Points*
lie on the paths of a trellis, which run along the rows. The writer fits a model to the array by
`context.py` and sends it; then `kernels.py` codes the cells. The reader checks every number of that
model before a kernel sees it.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from torchtr.coding import context, entropy, kernels
from torchtr.coding.context import (
    AXES,
    MOST_MEAN_WEIGHT,
    MOST_ROOT,
    RELATIVE_ONE,
    Grid,
    MagnitudeProfile,
    Modelling,
)
from torchtr.coding.entropy import (
    FIRST,
    LARGEST,
    PRECISION,
    SPARE_BITS,
    EntropyReader,
    EntropyWriter,
)
from torchtr.coding.kernels import Cells

_NARROW_BITS = 17  # of values whose weighted sums stay within 32 bits
_MOST_BITS = LARGEST.bit_length() + 2
_MOST_TOKENS = 98  # of an array's tables; with more, the kernels' sums could pass 63 bits
_NO_MASK = np.empty(0, bool)

# Most blocks of a tensor have one of a few shapes. A model's grids are too large to keep.
_block_grid = functools.lru_cache(maxsize=16)(Grid.of)


def write_values(
    writer: EntropyWriter, values: np.ndarray, is_coded: np.ndarray | None, modelling: Modelling
) -> None:
    """Write a block of values. Those that are not coded must be 0."""
    order = context.coding_order(values.shape)
    grid, mask = _block_grid(values.transpose(order).shape), _flat_mask(is_coded, order)
    bits = _bits_of(values)
    padded = _padded(grid, bits <= _NARROW_BITS)
    inside = grid.inside(padded)
    inside[...] = values.transpose(order).reshape(grid.shape)
    weights = context.fit_mean(grid, padded, mask, modelling)
    errors, variants = np.empty(inside.shape, padded.dtype), np.empty(inside.shape, np.uint8)
    kernels.predict(grid, weights, mask, padded, errors.reshape(-1), variants.reshape(-1))
    if bits > _NARROW_BITS and 2 * _peak(errors) >= FIRST[_MOST_TOKENS]:
        weights[:] = 0  # the mean has made an error too large for any token
        kernels.predict(grid, weights, mask, padded, errors.reshape(-1), variants.reshape(-1))
    writer.bits(bits, 6)
    writer.bits(int(weights.any()), 1)
    if weights.any():
        writer.integers(weights)
    profile = MagnitudeProfile.fit(errors, mask)
    profile.write(writer)
    cells = Cells(grid.whole_rows(), mask, *profile.levels(), False)
    _write(writer, grid, cells, errors.reshape(-1), variants.reshape(-1), modelling)


def read_values(
    reader: EntropyReader, shape: tuple[int, ...], is_coded: np.ndarray | None
) -> np.ndarray:
    """A block of values. Those that are not coded are arbitrary."""
    order = context.coding_order(shape)
    turned = tuple(shape[axis] for axis in order)
    grid, mask = _block_grid(turned), _flat_mask(is_coded, order)
    bits, weights = reader.bits(6), np.zeros(len(grid.steps), np.int64)
    if reader.bits(1):
        weights = reader.integers(len(weights))
    if np.abs(weights).sum() > MOST_MEAN_WEIGHT:
        raise ValueError("the weights of a mean are out of range")
    profile = MagnitudeProfile.read(reader, grid.shape)
    cells = Cells(grid.whole_rows(), mask, *profile.levels(), False)
    values = _read(reader, grid, cells, weights, bits)
    return values.reshape(turned).transpose(np.argsort(order))


def write_points(
    writer: EntropyWriter,
    points: np.ndarray,
    profile: MagnitudeProfile,
    floor: int,
    modelling: Modelling,
) -> None:
    """Write paths along the last axis, which end where the profile stays below `floor`."""
    writer.bits(_bits_of(points), 6)
    profile.write(writer)
    writer.bits(floor, 8)
    cells = Cells(profile.lengths(floor), _NO_MASK, *profile.levels(), True)
    grid, no_variants = Grid.of(points.shape), np.empty(0, np.uint8)
    _write(writer, grid, cells, points.reshape(-1), no_variants, modelling)


def read_points(reader: EntropyReader, shape: tuple[int, ...]) -> np.ndarray:
    grid, bits = Grid.of(shape), reader.bits(6)
    profile, floor = MagnitudeProfile.read(reader, grid.shape), reader.bits(8)
    cells = Cells(profile.lengths(floor), _NO_MASK, *profile.levels(), True)
    points = _read(reader, grid, cells, np.zeros(len(grid.steps), np.int64), bits)
    return points.reshape(shape)


def _peak(array: np.ndarray) -> int:
    return max(-int(array.min()), int(array.max()))


def _bits_of(array: np.ndarray) -> int:
    if (bits := _peak(array).bit_length()) > _MOST_BITS:
        raise ValueError(f"integers of {bits} bits are too large to be coded")
    return bits


def _flat_mask(is_coded: np.ndarray | None, order: list[int]) -> np.ndarray:
    """Always a copy, since numba would compile each kernel again for a read-only view."""
    return _NO_MASK if is_coded is None else is_coded.transpose(order).flatten()


def _padded(grid: Grid, is_narrow: bool) -> np.ndarray:
    return np.zeros(grid.padded_size, np.int32 if is_narrow else np.int64)


def _write(
    writer: EntropyWriter,
    grid: Grid,
    cells: Cells,
    errors: np.ndarray,
    variants: np.ndarray,
    modelling: Modelling,
) -> None:
    relative = np.full(grid.padded_size, RELATIVE_ONE, np.int16)
    spacing = context.sample_spacing(int(cells.lengths.sum()), modelling.sample, grid.shape[-1])
    features = kernels.survey(grid, cells, errors, relative, spacing)
    roots = context.fit_magnitude(features, grid, modelling)
    size = max(2, int(entropy.tokens_of(2 * _peak(errors))) + 1)
    writer.integers(roots)
    writer.bits(size, 7)
    per_cell = 1 + math.ceil(SPARE_BITS[size - 1] / PRECISION)
    symbols = np.empty(per_cell * int(cells.lengths.sum()), np.int64)
    writer.tables.waits[:] = 0  # the tables of an earlier array may have another size
    arguments = errors, variants, relative, roots**2, size, writer.tables, symbols
    writer.add(symbols[: kernels.write_cells(grid, cells, *arguments)])


def _read(
    reader: EntropyReader, grid: Grid, cells: Cells, weights: np.ndarray, bits: int
) -> np.ndarray:
    roots, size = reader.integers(len(grid.steps) + AXES + 1), reader.bits(7)
    are_roots_sound = 0 <= roots.min() <= roots.max() <= MOST_ROOT
    if not (are_roots_sound and bits <= _MOST_BITS and 2 <= size <= _MOST_TOKENS):
        raise ValueError("the model of an array is out of range")
    padded = _padded(grid, bits <= (31 if cells.is_trellis else _NARROW_BITS))
    relative = np.full(grid.padded_size, RELATIVE_ONE, np.int16)
    reader.tables.waits[:] = 0
    arguments = padded, 2**bits - 1, weights, relative, roots**2, size, reader.tables
    reader.state, reader.left = kernels.read_cells(
        grid, cells, *arguments, reader.words, reader.state, reader.left
    )
    if reader.left < 0:
        raise ValueError("an entry of an array is out of range")
    return grid.inside(padded)
