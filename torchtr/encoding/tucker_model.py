"""Rounding a Tucker model, and guessing the step at which to start.

The higher-order SVD packs a tensor's energy into few entries of its core, most of which then round
to zero. So the core is left large, and the step of the grid alone decides what is kept. A mode
keeps its factor only if that saves more bits in the core than it costs; else the mode is left as it
is, or takes the cosine transform. Core and factors are then refitted to each other as they are
rounded.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _lapack
from torchtr._linalg import energy
from torchtr.encoding import rounding
from torchtr.encoding.model import CodedModel, ModelLayout, Part, core_is_codable, cosine
from torchtr.encoding.rounding import DEAD_ZONE, Rounded
from torchtr.tucker.hosvd import Hosvd
from torchtr.tucker.sums import mode_products, unfolding

_NOISE = 0.55  # squared steps that a kept entry loses, with its share of the factors' error
_BITS = 4  # that a kept entry takes, besides the logarithm of its size


class StepGuess:
    """The squared error and the bytes that each of many steps would give, estimated from a
    histogram of the sizes of a core's entries."""

    def __init__(self, core: Tensor, lost: float, numbers: int) -> None:
        squares = np.square(core.numpy().ravel().view(float))
        # The leading bits of a double are its logarithm, here in eighths of an octave.
        bins = squares.view(np.int64) >> 49
        counts, sums = np.bincount(bins), np.bincount(bins, squares)
        counts, sums = (
            np.append(counts[sums > 0], 1),
            np.append(sums[sums > 0], sums.sum() + 1e-300),
        )
        # Step k keeps the entries of bin k and above; the last keeps none.
        self._steps, self._numbers = np.sqrt(sums / counts) / DEAD_ZONE, numbers
        logs = np.log2(self._steps)
        counts[-1] = 0
        kept = counts[::-1].cumsum()[::-1]
        self._energies = lost + np.append(0, sums[:-1].cumsum()) + _NOISE * self._steps**2 * kept
        self._bytes = ((counts * logs)[::-1].cumsum()[::-1] + (_BITS - logs) * kept) / 8
        self._lost = lost

    def step_for_energy(self, allowed: float, spacing: float) -> float:
        """If the core alone cannot reach it, the step for a residual of this spacing."""
        if allowed <= self._lost:
            return self.step_for_residual(spacing)
        if allowed <= self._energies[0]:
            share = (allowed - self._lost) / (self._energies[0] - self._lost)
            return float(self._steps[0] * share**0.5)
        return float(np.interp(allowed, np.maximum.accumulate(self._energies), self._steps))

    def step_for_bytes(self, nbytes: float) -> float:
        return float(np.interp(-nbytes, -self._bytes, self._steps))

    def step_for_residual(self, spacing: float) -> float:
        """The step at which the model and a Gaussian residual are smallest together."""
        variances = self._energies / self._numbers / spacing**2
        # This is the entropy of a rounded Gaussian, to a fifth of a bit, and vanishes as that does.
        bits = np.log2(1 + 2 * np.pi * np.e * variances**2 / (variances + 1 / 12)) / 2
        return float(self._steps[np.argmin(self._bytes + self._numbers * bits / 8)])


_EMPTY = 1e-3  # the squared norm below which a factor's column has been rounded away


class TuckerFamily:
    """A `ModelFamily`. `room` is the most cells that a core may have."""

    def __init__(self, hosvd: Hosvd, shape: tuple[int, ...], room: int, step: float) -> None:
        self._hosvd, self._shape, self._room = hosvd, shape, room
        self.lost, self.step, self._chosen_at = hosvd.lost, step, math.inf

    def __call__(self, step: float) -> Rounded:
        if not 1 / rounding.DRIFT < step / self._chosen_at < rounding.DRIFT:
            self._chosen, self._chosen_at = self._chosen_bases(step), step
        core, bases, cosines = self._chosen
        wanted, parts, grams = _with_rounded_factors(core * (self._chosen_at / step), bases)
        ranks = tuple(size if n in bases else 0 for n, size in enumerate(wanted.shape))
        layout = ModelLayout(self._shape, False, ranks, tuple(cosines), wanted.is_complex())
        unexplained = float(energy(self._hosvd.core)) - _model_energy(wanted.mul_(step), grams)
        return _Core(layout, wanted, parts, grams, self.lost + max(0, unexplained)).rounded(step)

    def _chosen_bases(self, step: float) -> tuple[Tensor, dict[int, Tensor], list[bool]]:
        """The core in steps, the bases that are to be stored, and the modes in cosines."""
        core = self._hosvd.core / step
        corner = zip(rounding.corner(core), self._hosvd.bases, strict=True)
        core = core[tuple(slice(None if basis is None else size) for size, basis in corner)]
        core, bases, cosines = core.contiguous(), {}, []
        for mode, basis in enumerate(self._hosvd.bases):
            least, is_cosine = rounding.cost(core), False
            if basis is None:
                others: list[tuple[bool, Tensor | None]] = [(True, None)]
            else:
                basis = basis[:, : core.shape[mode]]
                both, weights = [basis, cosine(basis, 0)], _weights(unfolding(core, mode))
                costs = [rounding.cost(each * weights) for each in both]
                least, is_cosine = least + min(costs), costs[1] < costs[0]
                bases[mode] = both[is_cosine]
                shape = [*core.shape[:mode], len(basis), *core.shape[mode + 1 :]]
                fits = math.prod(shape) <= self._room and core_is_codable(shape)
                others = list(zip((False, True), both, strict=True)) if fits else []
            best = core
            for in_cosines, matrix in others:
                other = (
                    cosine(core, mode) if matrix is None else mode_products(core, {mode: matrix})
                )
                if (cost := rounding.cost(other)) < least:
                    best, least, is_cosine = other, cost, in_cosines
                    bases.pop(mode, None)
            core = best
            cosines.append(is_cosine)
        return core, bases, cosines


class _Core(NamedTuple):
    """The best core for some rounded factors, and the squared error that it leaves."""

    layout: ModelLayout
    wanted: Tensor
    factors: list[Part]
    grams: dict[int, Tensor]
    lost: float

    def rounded(self, step: float) -> Rounded:
        wanted = (self.wanted / step).movedim(lead := self.layout.lead, 0)
        core = rounding.round_evenly(wanted)
        errors = core.values(wanted.shape).sub_(wanted).movedim(0, lead).contiguous()
        total = self.lost + step**2 * _model_energy(errors, self.grams)
        return Rounded(
            CodedModel(self.layout, [core, *self.factors], step), step, total, self.rounded
        )


def _model_energy(core: Tensor, grams: dict[int, Tensor]) -> float:
    """Of the tensor that a core stands for, from the Gram matrices of its factors."""
    return float(torch.vdot(core.flatten(), mode_products(core, grams).flatten()).real)


def _with_rounded_factors(
    core: Tensor, bases: dict[int, Tensor]
) -> tuple[Tensor, list[Part], dict[int, Tensor]]:
    """The best core for rounded stand-ins of the bases; those factors, and their Gram matrices."""
    sparse, maps, parts, grams = core * (core.abs() > DEAD_ZONE), {}, [], {}
    for mode, basis in bases.items():
        kept = _paying(unfolding(sparse, mode), basis)
        sparse = sparse.index_select(mode, kept)
        maps[mode] = torch.eye(basis.shape[1], dtype=basis.dtype, device="cpu")[kept]
    for mode, basis in bases.items():
        del maps[mode]  # `core` has been led to the earlier factors, and `rest` to the later too
        rest = mode_products(core, maps)
        part, factor = _factor(unfolding(sparse, mode), unfolding(rest, mode), basis)
        parts.append(part)
        grams[mode] = gram = factor.mH @ factor
        gram = gram + (gram.diagonal().real < _EMPTY).diag()
        core = mode_products(core, {mode: _lapack.pinv(gram, hermitian=True) @ factor.mH @ basis})
    return core, parts, grams


def _weights(rows: Tensor) -> Tensor:
    """The norm of what each row keeps once it is rounded."""
    squares = rows.abs().square()
    return (squares * (squares > DEAD_ZONE**2)).sum(1).sqrt()


def _paying(rows: Tensor, factor: Tensor) -> Tensor:
    """The directions that remove more error than their columns of the factor cost."""
    squares = rows.abs().square()
    gains = (squares - rounding.WORTHWHILE).clamp(min=0).sum(1)
    pays = gains > rounding.costs(factor * squares.sum(1).sqrt()).sum(0)
    pays[gains.argmax()] = True
    return pays.nonzero()[:, 0]


def _factor(rows: Tensor, wanted: Tensor, basis: Tensor) -> tuple[Part, Tensor]:
    """The rounded factor F for which F @ rows is nearest to basis @ wanted."""
    gram = rows @ rows.mH
    gram.diagonal().mul_(1 + 1e-9).add_(1)
    factor = basis @ (wanted @ rows.mH) @ _lapack.inv_ex(gram).inverse
    part = rounding.round_weighted(factor, gram.T, 1)  # the rows are nearly orthogonal
    return part, part.values(factor.shape)
