"""Rounding one array of a model, so that its squared error and its bits cost least together.

Errors are in units of the grid's step: the caller has divided them by that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchtr._linalg import kron
from torchtr.coding import trellis
from torchtr.coding.context import MagnitudeProfile
from torchtr.coding.entropy import LEVELS, UNIT_LEVEL, narrowed
from torchtr.encoding.compensation import factorise_gram, round_columns
from torchtr.encoding.model import STEPS_PER_OCTAVE, CodedModel, Part, folded, steps_of

DEAD_ZONE = 1.3  # steps; the trellis takes most smaller values to zero
WORTHWHILE = 5.0  # the squared value at which a lone nonzero pays for its bits
_NEGLIGIBLE = 0.005  # of a part's cost, which may be given up so that fewer cells are coded
_SPARSE = UNIT_LEVEL - 12  # above this level no cell is left out
_DAMPING = 1e-6  # of a Gram matrix's diagonal; only enough to factorise it
_OVERHEAD = 1.0  # in squared steps: a kept value's error, and the bits of its sign and place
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
    return float(costs(values).sum())


def corner(values: Tensor) -> tuple[int, ...]:
    """The sizes past which nothing pays for its bits."""
    return extent(values.abs() > WORTHWHILE**0.5)


def extent(marks: Tensor) -> tuple[int, ...]:
    """The sizes of the least corner that holds every true cell."""
    axes = range(marks.ndim)
    used = (marks.numpy().any(tuple(n for n in axes if n != axis)) for axis in axes)
    return tuple(int(np.flatnonzero(each).max(initial=0)) + 1 for each in used)


def round_evenly(values: Tensor) -> Part:
    """Round an array in which every error counts alike."""
    pairs = _pairs(values)[tuple(map(slice, sizes := corner(values)))]
    profile, floor, lengths = _survey(laid := folded(pairs))
    levels = profile.levels().reshape(len(laid), -1)
    points = trellis.quantise(laid.reshape(levels.shape), levels, lengths).reshape(laid.shape)
    return Part(narrowed(points), profile, floor, sizes, [], values.is_complex())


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
    steps = steps_of(exponents)[..., None]
    pairs = _pairs(values)[box]
    profile, floor, lengths = _survey(laid := folded(pairs / steps))

    length, steps = len(laid), steps.repeat(width)
    levels = profile.levels().reshape(length, -1, len(steps))
    lengths, points = lengths.reshape(-1, len(steps)), np.empty(levels.shape, np.int64)

    def rounder(targets: Tensor, now: slice) -> Tensor:
        wanted = (targets.numpy() / steps[now]).reshape(length, -1)
        found = trellis.quantise(
            wanted, levels[..., now].reshape(length, -1), lengths[:, now].ravel()
        )
        points[..., now] = found.reshape(length, len(lengths), -1)
        return torch.from_numpy(found.reshape(targets.shape) * steps[now])

    round_columns(torch.from_numpy(laid.reshape(-1, len(steps)) * steps), factors, rounder)
    return Part(narrowed(points).reshape(laid.shape), profile, floor, sizes, exponents, is_complex)


def _pairs(values: Tensor) -> np.ndarray:
    """With a last axis for the real and any imaginary part."""
    values = values.resolve_conj()
    return (torch.view_as_real(values) if values.is_complex() else values[..., None]).numpy()


def _exponents(weights: np.ndarray) -> list[np.ndarray]:
    """Of steps that make every error weigh about 1, as a product of one factor for each index."""
    logs = -STEPS_PER_OCTAVE / 2 * np.log2(np.maximum(weights, 2.0**-120))
    exponents = []
    for axis in range(logs.ndim):
        means = logs.mean(tuple(n for n in range(logs.ndim) if n != axis), keepdims=True).round()
        exponents.append(means.ravel().astype(np.int64))
        logs = logs - means
    return exponents


def _survey(laid: np.ndarray) -> tuple[MagnitudeProfile, int, np.ndarray]:
    """The profile, the least level that is worth coding, and so the length of each path."""
    magnitudes = np.abs(laid, dtype=np.float32)
    profile = MagnitudeProfile.fit(magnitudes * (magnitudes > DEAD_ZONE))
    levels, squares = profile.levels(falling=True), np.square(magnitudes)
    is_large = squares > WORTHWHILE
    gains = np.bincount(levels[is_large], squares[is_large] - WORTHWHILE, LEVELS)
    allowed = _NEGLIGIBLE * np.minimum(squares, WORTHWHILE).sum()
    floor = min(int(np.searchsorted(gains.cumsum(), allowed, "right")), _SPARSE)
    return profile, floor, (levels >= floor).sum(0).ravel()
