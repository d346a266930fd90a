"""Rounding a weight or a ring's cores to given bits, for the least error under an objective.

`rounded` takes one tensor. It chooses scales that give all slices the same spread, and then rounds
one slice at a time, passing its errors on to the slices that are still to come, as in GPTQ (Frantar
and others, 2022). `WeightRounder` works out from the objective how a weight's errors, or those of
each of its cores, should be passed on.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _random
from torchtr._chain import as_rows, ranks_of
from torchtr._linalg import matmul
from torchtr.als.gauge import balanced, transformed
from torchtr.encoding.compensation import GramFactors, factorise_gram, round_columns
from torchtr.nn.cores import WeightLayout
from torchtr.nn.objective import Objective, Whitening, solve_rows
from torchtr.nn.rounded import (
    BITS,
    RoundedTensor,
    largest_level,
    lowest_level,
    scaled_axes,
)
from torchtr.nn.statistics import Covariance

# By bits, the best even step for a normal variable of unit variance, and its squared error (Max,
# "Quantizing for minimum distortion", 1960; the same minimum, computed, beyond 5 bits).
_STEP = {2: 0.996, 3: 0.586, 4: 0.335, 5: 0.188, 6: 0.104, 7: 0.0569, 8: 0.0308}
_DISTORTION = {2: 0.119, 3: 0.0374, 4: 0.0115, 5: 0.0035, 6: 0.00104, 7: 0.000304, 8: 0.0000877}
# Steps are tried from this share of the normal one up to the step that clips nothing.
_FINEST_STEP, _STEPS_TRIED = 0.8, 8
# Errors that are fed back widen the values, so steps grow by this times the distortion. On
# ResNet-18 that lowers the error by a tenth at 2 bits.
_WIDENING = 1.5
# Rows are independent, and are rounded in blocks of this many entries to bound the copies.
_BLOCK_ENTRIES = 2**23


class AxisCompensation(NamedTuple):
    """How errors are passed along one axis, whose indices are rounded in ``order``."""

    order: Tensor
    factors: GramFactors

    @classmethod
    def of(cls, gram: Tensor, energies: Tensor) -> "AxisCompensation":
        """For a Gram matrix, and the energy of the values at each of its indices."""
        order = (gram.diagonal() * energies).argsort(descending=True, stable=True)
        return cls(order, factorise_gram(gram[order][:, order]))


def rounded(
    tensor: Tensor,
    bits: int,
    like: Tensor,
    axes: Sequence[int] = (),
    compensations: Sequence[AxisCompensation] = (),
) -> RoundedTensor:
    """``tensor`` in so many bits, on its own device and with the dtype of ``like``.

    The Gram matrix of the entries along ``axes`` is the Kronecker product of those of the
    ``compensations``. With none, each entry goes to the nearest level.
    """
    like = tensor.new_empty(0, dtype=like.dtype)
    result = RoundedTensor(tensor.shape, scaled_axes(tensor.shape), bits, like)
    widening = 1 + _WIDENING * _DISTORTION[bits] if compensations else 1.0
    scales = _scales(tensor, scaled_axes(tensor.shape), bits, widening)
    for stored, scale in zip(result.scales, scales, strict=True):
        stored.copy_(scale)
    steps = torch.mul(*result.steps()).expand(tensor.shape)

    last = tuple(range(tensor.ndim - len(axes), tensor.ndim))
    moved = [each.movedim(tuple(axes), last) for each in (tensor, steps)]
    sizes = [len(each.order) for each in compensations]
    height = max(_BLOCK_ENTRIES // math.prod(sizes), 1)
    blocks = zip(*(each.reshape(-1, *sizes).split(height) for each in moved), strict=True)
    values = torch.cat([_compensated(a, b, bits, compensations) for a, b in blocks])
    result.store(_levels(values.view(moved[0].shape).movedim(last, tuple(axes)), steps, bits))
    return result


def _levels(values: Tensor, steps: Tensor, bits: int) -> Tensor:
    lowest = lowest_level(bits)
    codes = (values / steps).nan_to_num_(0).sub_(lowest).round_()
    return codes.clamp_(0, 2**bits - 1).add_(lowest)


def _compensated(
    values: Tensor, steps: Tensor, bits: int, compensations: Sequence[AxisCompensation]
) -> Tensor:
    """Round one slice of the last axis at a time, each by compensating along the axes before."""
    if not compensations:
        return _levels(values, steps, bits).mul_(steps)
    *inner, (order, factors) = compensations
    values, steps = (each.movedim(-1, 0)[order].contiguous() for each in (values, steps))

    def rounder(targets: Tensor, now: slice) -> Tensor:
        own = steps[now.start]
        return _compensated(targets.view_as(own), own, bits, inner).reshape(-1, 1)

    columns = round_columns(values.flatten(1).T, factors, rounder)
    return columns.T[order.argsort()].view_as(values).movedim(0, -1)


def _scales(tensor: Tensor, axes: Sequence[int], bits: int, widening: float) -> list[Tensor]:
    """Scales that give all slices the same spread. Those of the longest axis also set how much
    each of its slices is clipped."""
    peak = torch.linalg.vector_norm(tensor, math.inf).clamp(min=torch.finfo(tensor.dtype).tiny)
    rest, lead = tensor / peak, max(axes, key=tensor.shape.__getitem__, default=None)

    def spread(values: Tensor, axis: int | None, order: float = 2) -> Tensor:
        others = [other for other in range(values.ndim) if other != axis]
        norms = torch.linalg.vector_norm(values, order, others, keepdim=True)
        return norms / (values.numel() / norms.numel()) ** (1 / order)

    scales, weights = {}, rest.new_ones(())
    evened = (rest / spread(rest, lead)).nan_to_num_(0, 0, 0)
    for axis in (axis for axis in axes if axis != lead):
        scale = spread(evened, axis)
        scales[axis], weights = scale, weights * scale
        evened = evened.div_(scale).nan_to_num_(0, 0, 0)
    rest = rest.div_(weights).nan_to_num_(0, 0, 0)

    widest = spread(rest, lead, math.inf) / largest_level(bits)
    finest = torch.minimum(_FINEST_STEP * _STEP[bits] * spread(rest, lead), widest)
    shares = (n / (_STEPS_TRIED - 1) for n in range(_STEPS_TRIED))
    tried = torch.stack([finest ** (1 - share) * widest**share for share in shares])
    misses = (_levels(rest, step, bits).mul_(step).sub_(rest).mul_(weights) for step in tried)
    best = torch.stack([spread(miss, lead) for miss in misses]).argmin(0, keepdim=True)
    step = torch.minimum(widening * tried.gather(0, best)[0], widest)
    scales[lead] = step * largest_level(bits) * peak  # type: ignore[index]
    return [scales[axis].flatten() for axis in axes or [None]]  # type: ignore[list-item]


def _bits_of_cores(layout: WeightLayout, ranks: Sequence[int], bits: int) -> list[int]:
    """``bits`` for the largest core, and one more for each quarter of its size.

    Every core adds about the same error at the same bits, so those of a small one cost less.
    """
    sizes = [math.prod(shape) for shape in layout.core_shapes(ranks)]
    return [min(bits + int(math.log(max(sizes) / size, 4)), BITS[-1]) for size in sizes]


class WeightRounder:
    """Rounds the weight of ``objective``, to parts with the dtype of ``like``."""

    def __init__(self, objective: Objective, like: Tensor, seed: int) -> None:
        self._objective, self._like, self._seed = objective, like, seed

    def dense(self, bits: int, transposed: bool) -> RoundedTensor:
        """The weight itself, or its transpose."""
        weight = self._objective.target()
        if transposed:
            return rounded(weight.T, bits, self._like, [0], self._of_inputs)
        return rounded(weight, bits, self._like, range(1, weight.ndim), self._of_inputs)

    def ring(self, layout: WeightLayout, cores: Sequence[Tensor], bits: int) -> list[RoundedTensor]:
        """Cores from last to first. Each passes its errors along its slices, and the first is
        solved again to make up for the others, if it holds all the rows."""
        objective, whitening = self._objective, Whitening(self._objective, layout)
        cores = whitening.undo(
            self._rotated(whitening.apply([c.to(objective.matrix) for c in cores]))
        )
        parts, core_bits = [], _bits_of_cores(layout, ranks_of(cores), bits)
        for mode in reversed(range(len(cores))):
            core, axes, compensations = cores[mode], [1], []
            if mode == 0 and layout.row_modes == objective.shape[:1]:
                core, gram = solve_rows(cores, layout, objective, objective.scale)
                axes, energies = [2, 0], core.square().sum(1).T.flatten()
                compensations = [AxisCompensation.of(gram, energies)]
            elif mode and core.shape[1] == objective.matrix.shape[1] == math.prod(layout.modes[1:]):
                compensations = self._of_inputs
            elif (factor := whitening.factors.get(mode)) is not None:
                energies = as_rows(core).square().sum(1)
                compensations = [AxisCompensation.of(matmul(factor, factor.T), energies)]
            parts.append(rounded(core, core_bits[mode], self._like, axes, compensations))
            cores[mode] = parts[-1]().to(core.dtype)
        return parts[::-1]

    def _rotated(self, cores: Sequence[Tensor]) -> list[Tensor]:
        """The same ring, with each bond balanced and then rotated at random.

        All directions of a bond get the same relative error, which is too much for the strong
        ones. Rotated, they share it: for a truncated SVD the squared error falls by over half.
        """
        generator, like = _random.stream(self._seed, torch.device("cpu"), "bonds"), cores[0]
        draws = (_random.normal((rank, rank), like.dtype, generator) for rank in ranks_of(cores))
        turns = [torch.linalg.qr(draw).Q.to(like) for draw in draws]
        gauge = [(turn.T, turns[(n + 1) % len(turns)]) for n, turn in enumerate(turns)]
        return transformed(balanced(balanced(cores)), gauge)

    @cached_property
    def _inputs(self) -> Covariance | None:
        covariance = self._objective.covariance
        return None if covariance is None else covariance.pooled()

    @cached_property
    def _of_inputs(self) -> list[AxisCompensation]:
        grams = [] if self._inputs is None else self._inputs.grams()
        if not grams:
            return []
        energies = torch.linalg.vector_norm(self._objective.matrix, dim=0).square()
        energies = energies.view(len(grams[0]), -1)
        return [AxisCompensation.of(gram, energies.sum(1 - n)) for n, gram in enumerate(grams)]
