"""Rounding one array of a model, so that its squared error and its bits cost least together.

Errors are in units of the grid's step: the caller has divided them by that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchtr._linalg import kron
from torchtr.coding import trellis
from torchtr.coding.compiling import kernel, summing_kernel
from torchtr.coding.context import MagnitudeProfile
from torchtr.coding.entropy import LEVELS, UNIT_LEVEL
from torchtr.encoding import model
from torchtr.encoding.compensation import factorise_gram, round_columns
from torchtr.encoding.model import STEPS_PER_OCTAVE, CodedModel, Part, as_paths, steps_of

DEAD_ZONE = 1.3  # steps; the trellis takes most smaller values to zero
WORTHWHILE = 5.0  # the squared value at which a lone nonzero pays for its bits
_NEGLIGIBLE = 0.005  # of a part's cost, which may be given up so that fewer cells are coded
_SPARSE = UNIT_LEVEL - 12  # above this level no cell is left out
_DAMPING = 1e-6  # of a Gram matrix's diagonal; only enough to factorise it
_OVERHEAD = 1.0  # in squared steps: a kept value's error, and the bits of its sign and place
_RUN = 2**12  # numbers that are summed in single precision
_BITS_OF_ONE, _NATS = 0x3F800000 - 480_000, math.log(2) / 2**23  # with the mean error taken off
_NO_MASK = np.empty(0, bool)
DRIFT = 1.3  # the ratio of steps past which what was chosen for the one does not suit the other


class Rounded(NamedTuple):
    model: CodedModel
    step: float
    energy: float
    """An estimate of its squared distance from the data."""
    nearby: Callable[[float], Rounded]
    """Gives the model for a step near this one, with little work and no jump in its error."""


class ModelFamily(Protocol):
    """Gives a rounded model for any step."""

    step: float
    """The one to try first."""
    lost: float
    """The squared error that no step removes."""

    def __call__(self, step: float) -> Rounded: ...


def costs(values: Tensor) -> Tensor:
    """About what each value would cost: its squared error, and its bits at `SLOPE`."""
    squares = (values.abs() if values.is_complex() else values).float().square()
    return torch.minimum(squares, squares.log1p().mul_(trellis.SLOPE / 2).add_(_OVERHEAD))


def cost(values: Tensor) -> float:
    """The sum of `costs`."""
    magnitudes = values.abs() if values.is_complex() else values
    return float(_total_cost(magnitudes.float().contiguous().view(-1).numpy()))


@summing_kernel
def _total_cost(values: np.ndarray) -> float:
    total = 0.0
    for start in range(0, len(values), _RUN):
        part, run = np.float32(0), values[start : start + _RUN]
        for i in range(np.uint64(len(run))):
            square = run[i] * run[i]
            # The bits of a float, read as an integer, are nearly a multiple of its logarithm.
            bits = np.float32(np.float32(1) + square).view(np.int32) - _BITS_OF_ONE
            part += min(
                square,
                np.float32(bits) * np.float32(trellis.SLOPE / 2 * _NATS) + np.float32(_OVERHEAD),
            )
        total += float(part)
    return total


def corner(values: Tensor) -> tuple[int, ...]:
    """The sizes past which nothing pays for its bits."""
    return extent(np.abs(values.resolve_conj().numpy()) > WORTHWHILE**0.5)


def extent(marks: np.ndarray) -> tuple[int, ...]:
    """The sizes of the least corner that holds every true cell."""
    sizes = []
    for _ in range(marks.ndim):
        rows = marks.reshape(len(marks), -1)
        sizes.append(int(np.flatnonzero(rows.any(1)).max(initial=0)) + 1)
        marks = np.reshape(rows[: sizes[-1]].any(0), marks.shape[1:])
    return tuple(sizes)


def round_evenly(paths: np.ndarray) -> Part:
    """Round an array in which every error counts alike. It is laid out by `as_paths`."""
    *sizes, _, length = extent((paths > WORTHWHILE**0.5) | (paths < -(WORTHWHILE**0.5)))
    paths = np.ascontiguousarray(paths[(*map(slice, sizes), slice(None), slice(length))])
    profile, floor = _survey(paths)
    points = trellis.quantise(
        paths.reshape(-1, paths.shape[-1]), *profile.levels(), profile.lengths(floor)
    )
    return Part(points.reshape(paths.shape), [], profile, floor)


def round_weighted(values: Tensor, gram: Tensor, groups: int) -> Part:
    """Round an array whose slices, as vectors, have errors that `gram` weighs.

    Its columns are taken in so many groups, each of which makes up for the errors of those before.
    """
    is_complex, width = values.is_complex(), 2 if values.is_complex() else 1
    sizes = corner(values * gram.diagonal().real.sqrt().view(values.shape[1:]))
    box = tuple(map(slice, sizes))
    kept = torch.arange(len(gram), device="cpu").view(values.shape[1:])[box[1:]].flatten()
    gram = gram[kept[:, None], kept] if len(kept) < len(gram) else gram
    if is_complex:
        turn = gram.real.new_tensor([[0, -1], [1, 0]])
        gram = kron(gram.real, -turn @ turn) + kron(gram.imag, turn)
    factors = factorise_gram(gram, _DAMPING, width * -(-len(kept) // groups))
    exponents = _exponents(factors.pivots.numpy()[::width].reshape(sizes[1:]))
    steps = steps_of(exponents).repeat(width)[:, None]
    paths = as_paths(values[box].resolve_conj().numpy())
    rows = paths.reshape(len(steps), -1)
    profile, floor = _survey((rows / steps).reshape(paths.shape))
    (row_levels, column_levels), lengths = profile.levels(), profile.lengths(floor)
    points = np.empty(rows.shape, np.int64)

    def rounder(targets: Tensor, now: slice) -> Tensor:
        wanted = targets.numpy().T / steps[now]
        points[now] = trellis.quantise(wanted, row_levels[now], column_levels, lengths[now])
        return torch.from_numpy(points[now] * steps[now]).T

    round_columns(torch.from_numpy(rows).T, factors, rounder)
    return Part(points.reshape(paths.shape), exponents, profile, floor)


def _exponents(weights: np.ndarray) -> list[np.ndarray]:
    """Of steps that make every error weigh about 1, as a product of one factor for each index."""
    logs = -STEPS_PER_OCTAVE / 2 * np.log2(np.maximum(weights, 2.0**-120))
    exponents = []
    for axis in range(logs.ndim):
        means = logs.mean(tuple(n for n in range(logs.ndim) if n != axis), keepdims=True).round()
        exponents.append(means.ravel().astype(np.int64))
        logs = logs - means
    return exponents


def _survey(paths: np.ndarray) -> tuple[MagnitudeProfile, int]:
    """The profile, and the least level that is worth coding."""
    profile = MagnitudeProfile.fit(paths, _NO_MASK, DEAD_ZONE)
    row_levels, column_levels = profile.levels()
    falling = np.maximum.accumulate(column_levels[::-1])[::-1].copy()
    gains, total = _gains(paths.reshape(len(row_levels), -1), row_levels, falling)
    return profile, min(int(np.searchsorted(gains.cumsum(), _NEGLIGIBLE * total, "right")), _SPARSE)


@kernel
def _gains(
    rows: np.ndarray, row_levels: np.ndarray, column_levels: np.ndarray
) -> tuple[np.ndarray, float]:
    """What coding the cells of each level would gain, and what the array would then cost."""
    gains, total = np.zeros(LEVELS), 0.0
    for row in range(len(rows)):
        for i in range(np.uint64(rows.shape[1])):
            square = rows[row, i] ** 2
            total += min(square, WORTHWHILE)
            if square > WORTHWHILE:
                gains[min(max(row_levels[row] + column_levels[i], 0), LEVELS - 1)] += (
                    square - WORTHWHILE
                )
    return gains, total


def cosine(tensor: Tensor, axis: int) -> Tensor:
    return torch.from_numpy(model.cosine(tensor.resolve_conj().numpy(), axis))


def values_of(part: Part, shape: Sequence[int]) -> Tensor:
    return torch.from_numpy(part.values(shape))
