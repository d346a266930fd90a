"""Rounding a plain ring.

Each core in turn is refitted to the unrounded ring, given the others as they stand, and is then
rounded. Transfer matrices do that without the data. The refit has a ridge that stands for the bits:
a Gaussian prior of variance v costs x² / 2v nats. Later sweeps let the first cores make up for the
errors of the last.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._chain import Cores, as_rows, from_rows
from torchtr.encoding import rounding
from torchtr.encoding.model import CodedModel, ModelLayout, cosine, reals_in
from torchtr.encoding.rounding import Rounded

_GAUGE_ROUNDS = 4
_FLOOR = 1e-13  # of a Gram matrix's trace, which bounds the conditioning of a gauge
_LEAST_VARIANCE = 0.05  # in squared steps, so that a column that was rounded away can return
_GROUPS = 32  # of columns that make up for each other's errors; more gain under 1%
_WARM_UP = 2  # sweeps before the last; more gain under 1%
_GRAM_BYTES = 96  # for each entry of that matrix, with its copies


def layout_of(cores: Cores, cosines: tuple[bool, ...] = ()) -> ModelLayout:
    return ModelLayout(
        _chain.shape_of(cores), True, _chain.ranks_of(cores), cosines, cores[0].is_complex()
    )


def can_round(cores: Cores, memory_limit: int) -> bool:
    layout = layout_of(cores)
    unknowns = max(_chain.unknowns(layout.ranks)) * reals_in(layout.is_complex)
    size = _GRAM_BYTES * max(unknowns**2, layout.numbers)
    return layout.is_codable and size <= memory_limit


class RingFamily:
    """A `ModelFamily`. `share` of the data's cells are observed."""

    def __init__(self, cores: Cores, lost: float, share: float, step: float) -> None:
        self.lost, self._share, self.step = lost, share, step
        norms = [float(core.norm()) for core in cores]
        self._unit = math.prod(norms)
        cores = [core / norm for core, norm in zip(cores, norms, strict=True)]
        for _ in range(_GAUGE_ROUNDS):
            cores = _decorrelated(cores, step / self._unit)
        cosines = []
        for mode, core in enumerate(cores):
            weighted = core * _weights(cores, mode).sqrt()[:, None] * (self._unit / step)
            cosines.append(rounding.cost(cosine(weighted, 1)) < rounding.cost(weighted))
        self._layout = layout_of(cores, tuple(cosines))
        self._exact = [cosine(c, 1) if it else c for c, it in zip(cores, cosines, strict=True)]
        self._own = float(_chain.inner(cores, cores).real)

    def __call__(self, step: float) -> Rounded:
        start = self._exact
        for _ in range(_WARM_UP):
            cores, _ = self._sweep(start, step)
            start = cores if all(core.any() for core in cores) else start
        return self._sweep(start, step)[1]

    def _sweep(self, start: list[Tensor], step: float) -> tuple[list[Tensor], Rounded]:
        cores, parts, exact = list(start), {}, self._exact
        own = list(map(_chain.transfer, cores))
        mixed = list(map(_chain.transfer, cores, exact))
        for mode in sorted(range(len(cores)), key=lambda n: -cores[n].numel()):
            gram, cross = (
                _chain.gram_of(_chain.others(each, mode)) * (self._unit / step) ** 2
                for each in (own, mixed)
            )
            rows, weights = as_rows(exact[mode]), gram.diagonal().real
            weights = weights + _FLOOR * weights.max() + _FLOOR
            gram.diagonal().add_(1 / (rows.abs().square().mean(0) + _LEAST_VARIANCE / weights))
            gram.diagonal().mul_(1 + _FLOOR * len(gram))
            rows = torch.cholesky_solve(cross @ rows.T, _lapack.cholesky_ex(gram).L).T
            shape = self._layout.part_shapes[mode]
            parts[mode] = rounding.round_weighted(rows.reshape(shape), gram, _GROUPS)
            cores[mode] = from_rows(parts[mode].values(shape).flatten(1), shape[1])
            own[mode] = _chain.transfer(cores[mode])
            mixed[mode] = _chain.transfer(cores[mode], exact[mode])
        model = CodedModel(self._layout, [parts[mode] for mode in range(len(cores))], self._unit)
        distance = max(0, self._own - 2 * _inner(mixed) + _inner(own)) * self._unit**2
        energy = self.lost + self._share * distance
        return cores, Rounded(model, step, energy, lambda other: self._sweep(start, other)[1])


def _inner(transfers: list[Tensor]) -> float:
    """The inner product of two rings."""
    return float(functools.reduce(torch.matmul, transfers).trace().real)


def _weights(cores: Cores, mode: int) -> Tensor:
    """What a squared error costs in each entry of a core's slices."""
    gram = _chain.gram_of(list(map(_chain.transfer, _chain.others(cores, mode))))
    return gram.diagonal().real.clamp(min=0).view(len(cores[mode]), -1)


def _decorrelated(cores: Cores, step: float) -> list[Tensor]:
    """The same ring, with each bond in the basis whose entries are uncorrelated on both sides.

    Entries cost bits by the logarithm of their size, so large ones count for less than in
    balancing. Repeating this is the flip-flop estimate of a matrix normal law (Dutilleul, 1999).
    """
    ends: list[Tensor] = []
    starts: list[Tensor] = []
    for mode, core in enumerate(cores):
        weights = _weights(cores, mode)[:, None] / step**2
        squares = core.abs().square() * weights
        for axis, grams in (2, ends), (0, starts):
            shares = weights.mean(axis, True) / (1 + squares.mean(axis, True))
            rows = (core * shares.sqrt()).movedim(axis, 0).flatten(1)
            gram = rows @ rows.mH
            gram.diagonal().add_(_FLOOR * gram.trace().real + 1e-200)
            grams.append(_lapack.cholesky_ex(gram / gram.trace()).L)
    bases = []
    for bond, after in enumerate(starts):
        _, values, right = _lapack.svd(ends[bond - 1].T @ after)
        bases.append(after @ right.mH / values.sqrt())
    following = _chain.arc(bases, 1, len(bases))
    return [
        (_lapack.inv_ex(left).inverse @ (core @ right).flatten(1)).view(core.shape)
        for core, left, right in zip(cores, bases, following, strict=True)
    ]
