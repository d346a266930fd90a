"""Coding whole integer arrays: the points of a trellis, and values that neighbours can predict.

The writer fits an array's profile and weights, sends them, and then sends each cell's token by the
table for its expected magnitude. The reader repeats the same arithmetic, one front at a time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from torchtr.coding import context, entropy
from torchtr.coding.context import (
    FIBRE_PRIOR,
    OUTSIDE,
    RELATIVE_ONE,
    Grid,
    MagnitudeProfile,
    merged,
)
from torchtr.coding.entropy import LEVELS, ODD, TOKENS, VARIANTS, EntropyReader, EntropyWriter
from torchtr.coding.trellis import NEXT_STATE

_LONG_BATCH = 2**11  # cells. Such a batch names its largest token, since short tables are faster
_OCTAVE = 4  # levels, by which a point is above its integer
_RUN = 2**12  # cells whose neighbours fit the cache

_whole_grid = functools.lru_cache(maxsize=1)(Grid)  # most blocks of a tensor have one shape

Decode = Callable[[np.ndarray | int], np.ndarray]
Step = Callable[[slice, Decode], np.ndarray]
"""Decodes a front by a function from variants to integers, and gives the front's magnitudes."""


def write_points(
    writer: EntropyWriter, points: np.ndarray, profile: MagnitudeProfile, floor: int
) -> None:
    """Write paths along the first axis, which end where the falling profile is below `floor`."""
    profile.write(writer)
    writer.bits(floor, 8)
    grid = Grid(points.shape, profile.levels(falling=True) >= floor)
    points = points.take(grid.cells)
    # A point is odd if its state is, and is twice its integer less that parity.
    bases, variants = profile.levels().take(grid.cells), ODD * (points & 1).astype(np.int8)
    _write(writer, grid, (points + 1) >> 1, variants, np.abs(points), bases, _OCTAVE)


def read_points(
    reader: EntropyReader, shape: tuple[int, ...]
) -> tuple[np.ndarray, MagnitudeProfile, int]:
    profile, floor = MagnitudeProfile.read(reader, shape), reader.bits(8)
    grid = Grid(shape, profile.levels(falling=True) >= floor)
    paths, states = grid.fibres[0], np.zeros(math.prod(shape[1:]), np.int64)
    points = np.zeros(math.prod(shape), np.int64)

    def step(front: slice, decode: Decode) -> np.ndarray:
        state = states.take(path := paths[front].astype(np.intp))
        integers = decode(ODD * (is_odd := state & 1))
        states[path] = NEXT_STATE.take(2 * state + (integers & 1))
        points[grid.cells[front]] = found = 2 * integers - is_odd
        return np.abs(found)

    _read(reader, grid, step, profile.levels().take(grid.cells), _OCTAVE)
    return points.reshape(shape), profile, floor


def write_values(writer: EntropyWriter, values: np.ndarray, is_coded: np.ndarray | None) -> None:
    grid = _grid_of(values.shape, is_coded)
    errors, variants = values.take(grid.cells), np.zeros(1, np.int8)
    padded, picked = grid.pad(errors, OUTSIDE, np.int64), context.sample(len(errors))
    weights = context.fit_mean(grid.near(padded, picked).T, errors[picked], len(errors))
    writer.bits(weights is not None, 1)
    if weights is not None:
        writer.integers(weights)
        sums = _in_runs(lambda run: weights @ grid.near(padded, run), len(errors), np.int64)
        means, signs, variants = context.means(sums)
        errors = (errors - means) * signs
    magnitudes = np.zeros(grid.shape, np.float32)
    magnitudes.reshape(-1)[grid.cells] = np.abs(errors)
    profile = MagnitudeProfile.fit(magnitudes)
    profile.write(writer)
    _write(writer, grid, errors, variants, np.abs(errors), profile.levels().take(grid.cells), 0)


def read_values(
    reader: EntropyReader, shape: tuple[int, ...], is_coded: np.ndarray | None
) -> np.ndarray:
    grid = _grid_of(shape, is_coded)
    weights = reader.integers(len(grid.offsets)) if reader.bits(1) else None
    if weights is not None and np.abs(weights).max() > context.MOST_MEAN_WEIGHT:
        raise ValueError("the weights of a mean are out of range")
    padded = grid.pad(0, OUTSIDE, np.int64)

    def step(front: slice, decode: Decode) -> np.ndarray:
        if weights is None:
            padded[grid.places[front]] = errors = decode(0)
        else:
            means, signs, variants = context.means(weights @ grid.near(padded, front))
            padded[grid.places[front]] = means + signs * (errors := decode(variants))
        return np.abs(errors)

    _read(
        reader, grid, step, MagnitudeProfile.read(reader, grid.shape).levels().take(grid.cells), 0
    )
    values = padded.reshape(grid.padded)[grid.inside].reshape(shape)
    return np.where(values == OUTSIDE, 0, values)


def _grid_of(shape: tuple[int, ...], is_coded: np.ndarray | None) -> Grid:
    shape = merged([size for size in shape if size > 1] or [1])
    return _whole_grid(shape) if is_coded is None else Grid(shape, is_coded)


def _write(
    writer: EntropyWriter,
    grid: Grid,
    integers: np.ndarray,
    variants: np.ndarray,
    magnitudes: np.ndarray,
    bases: np.ndarray,
    drop: int,
) -> None:
    """Each array lists the coded cells. Integers are `drop` levels smaller than `magnitudes`."""
    if not len(integers):
        return
    sums = _write_weights(writer, grid, magnitudes, bases)
    levels = context.levels(sums, bases - drop)
    del sums, magnitudes
    folded, low, high = entropy.fold(integers), int(levels.min()), int(levels.max())
    writer.bits(low, 8)
    writer.bits(high, 8)
    used, rows = slice(low * VARIANTS, (high + 1) * VARIANTS), (levels - low) * VARIANTS + variants

    def write_size(part: np.ndarray) -> int:
        writer.bits(size := max(2, int(entropy.tokens_of(part.max(keepdims=True))[0]) + 1), 7)
        return size

    most = write_size(folded)
    for fronts in grid.batches():
        batch = slice(fronts[0].start, fronts[-1].stop)
        size = write_size(folded[batch]) if batch.stop - batch.start > _LONG_BATCH else most
        table = writer.tables.frequencies(size, used)
        tokens = [writer.tokens(folded[front], table, rows[front]) for front in fronts]
        writer.tables.learn(rows[batch] + used.start, np.concatenate(tokens))


def _write_weights(
    writer: EntropyWriter, grid: Grid, magnitudes: np.ndarray, bases: np.ndarray
) -> np.ndarray:
    """Fit and write the weights of the relative magnitudes, and give each cell's weighted sum."""
    relative = _in_runs(
        lambda run: context.relative(magnitudes[run], bases[run]), len(bases), np.int16
    )
    padded, picked = grid.pad(relative, RELATIVE_ONE, np.int32), context.sample(len(relative))
    excess = padded.reshape(grid.padded)[grid.inside] - RELATIVE_ONE
    fibres = []
    for axis, index in enumerate(grid.indices):
        before = (excess.cumsum(axis, np.int32) - excess).take(grid.cells)
        fibres.append((before // (index + FIBRE_PRIOR) + RELATIVE_ONE).astype(np.int16))
    del excess, before
    features = [*padded.take(grid.offsets[:, None] + grid.places[picked])]
    features += [*(each[picked] for each in fibres), np.full(len(picked), RELATIVE_ONE)]
    roots = context.fit_magnitude(np.stack(features, 1), relative[picked], bases[picked])
    writer.integers(roots - 2)
    weights = np.square(roots).tolist()
    near, reach = np.zeros_like(padded), -grid.offsets.min()
    for weight, offset in zip(weights, grid.offsets, strict=False):
        if weight:
            end = len(padded) - max(offset, 0)
            near[reach:end] += weight * padded[reach + offset : end + offset]
    sums = near.take(grid.places) + weights[-1] * RELATIVE_ONE
    for weight, each in zip(weights[len(grid.offsets) :], fibres, strict=False):
        sums += weight * each.astype(np.int32)
    return sums


def _in_runs(function: Callable[[slice], np.ndarray], count: int, dtype: type) -> np.ndarray:
    result: np.ndarray = np.empty(count, dtype)
    for start in range(0, count, _RUN):
        result[start : start + _RUN] = function(slice(start, start + _RUN))
    return result


def _read(reader: EntropyReader, grid: Grid, step: Step, bases: np.ndarray, drop: int) -> None:
    if not len(bases):
        return
    taps = len(grid.offsets)
    roots = reader.integers(taps + len(grid.shape) + 1) + 2
    low, high = reader.bits(8), reader.bits(8)
    if not (low <= high < LEVELS and 0 <= roots.min() <= roots.max() <= context.MOST_ROOT):
        raise ValueError("the model of an array is out of range")

    def read_size() -> int:
        if not 2 <= (size := reader.bits(7)) <= TOKENS:
            raise ValueError("the size of a table is out of range")
        return size

    # These integers' sums and floored quotients are exact in double precision, which is faster.
    weights = np.square(roots, dtype=float)
    offsets, near_weights = grid.offsets[roots[:taps] > 0, None], weights[:taps][roots[:taps] > 0]
    fibre_weights, constant = weights[taps:-1], weights[taps:].sum() * RELATIVE_ONE
    relative = np.full(math.prod(grid.padded), RELATIVE_ONE, np.int16)
    excess = np.zeros(sum(math.prod(grid.shape) // size for size in grid.shape))
    used, most = slice(low * VARIANTS, (high + 1) * VARIANTS), read_size()
    seen, found = np.empty((2, len(bases)), np.int16)

    def decode(variants: np.ndarray | int) -> np.ndarray:
        seen[front] = rows = (levels - low) * VARIANTS + variants
        folded, found[front] = reader.tokens(table, rows)
        return entropy.unfold(folded)

    for fronts in grid.batches():
        batch = slice(fronts[0].start, fronts[-1].stop)
        size = read_size() if batch.stop - batch.start > _LONG_BATCH else most
        table = reader.tables.frequencies(size, used)
        for front in fronts:
            places = grid.places[front].astype(np.intp)
            through = grid.fibres[:, front].astype(np.intp)
            before = excess.take(through)
            sums = near_weights @ relative.take(offsets + places).astype(float) + constant
            sums += fibre_weights @ np.floor(before / (grid.indices[:, front] + float(FIBRE_PRIOR)))
            levels = context.levels(sums.astype(np.intp), bases[front] - drop)
            relative[places] = latest = context.relative(step(front, decode), bases[front])
            excess[through] = before + (latest - float(RELATIVE_ONE))
        reader.tables.learn(seen[batch] + used.start, found[batch])
