"""Rounding a plain ring, and giving any model to the user as a ring.

Each core in turn is refitted to the unrounded ring, given the others as they stand, and is then
rounded. Transfer matrices do that without the data. The refit has a ridge that stands for the bits:
a Gaussian prior of variance v costs x² / 2v nats. Later sweeps let the first cores make up for the
errors of the last.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _lapack, _memory
from torchtr._arrays import as_tensor, check_precision, compute_dtype
from torchtr._chain import Cores, as_rows, from_rows
from torchtr.encoding import rounding
from torchtr.encoding.cells import Range
from torchtr.encoding.model import CodedModel, ModelLayout, RingValues, TuckerValues
from torchtr.encoding.rounding import Rounded, cosine, values_of
from torchtr.labels.description import Description
from torchtr.ring import FactoredRing, TensorRing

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
    unknowns = max(_chain.unknowns(layout.ranks)) * (2 if layout.is_complex else 1)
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
            cores[mode] = from_rows(values_of(parts[mode], shape).flatten(1), shape[1])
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


def ring_of(
    model: TuckerValues | RingValues | None,
    bounds: Range,
    description: Description,
    device: torch.device | str,
) -> TensorRing:
    """A model in the data's units. Where there is none, the ring is constant."""
    shape, device = description.shape, torch.device(device)
    if model is None:
        origin = bounds.origin * (1 + 1j if bounds.is_complex else 1)
        model = RingValues(
            [np.full((1, size, 1), origin ** (n == 0)) for n, size in enumerate(shape)]
        )
    model = model.converted(torch.from_numpy)
    ring = small = (
        TensorRing(model.cores) if isinstance(model, RingValues) else _as_train(model.core)
    )
    # Each core takes a share of the scale, so that none leaves the range of its dtype.
    small.cores = [core * 2.0 ** (bounds.exponent / len(shape)) for core in small.cores]
    if isinstance(model, TuckerValues):
        ring = FactoredRing(small, model.factors)
    ring.description = description
    dtype = compute_dtype(as_tensor(np.empty(0, bounds.array_dtype)).dtype)
    check_precision(dtype, device, "load it on the CPU, and use ring.to(device, {})")
    return ring.to(device, dtype, copy=True)


def _as_train(core: Tensor) -> TensorRing:
    """A dense core is the middle one of a train, and the others only pass their index on to it."""
    shape, order = core.shape, core.ndim
    before = [math.prod(shape[:n]) for n in range(order + 1)]
    ranks = [min(size, core.numel() // size) for size in before]
    middle = max(n for n in range(order) if ranks[n] == before[n])
    size = core.element_size() * _chain.count_parameters(shape, ranks[:-1])
    _memory.require(size, core.device, "this data's ring", "index the data instead")
    return TensorRing(
        (core if n == middle else core.new_ones(max(a, b)).diag()).reshape(a, i, b)
        for n, (a, i, b) in enumerate(zip(ranks, shape, ranks[1:], strict=False))
    )
