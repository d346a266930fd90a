"""Rounding one tensor: choosing its scales, then its levels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr.encoding.compensation import Feedback, feedback_of, round_columns
from torchtr.nn.ring_weight.rounded import (
    RoundedTensor,
    largest_level,
    lowest_level,
    scaled_axes,
)

# By bits, the best even step for a normal variable of unit variance, and its squared error (Max,
# "Quantizing for minimum distortion", 1960; the same minimum, computed, beyond 5 bits).
_STEP = {2: 0.996, 3: 0.586, 4: 0.335, 5: 0.188, 6: 0.104, 7: 0.0569, 8: 0.0308}
DISTORTION = {2: 0.119, 3: 0.0374, 4: 0.0115, 5: 0.0035, 6: 0.00104, 7: 0.000304, 8: 0.0000877}
# Steps are tried from this share of the normal one up to the step that clips nothing.
_FINEST_STEP, _STEPS_TRIED = 0.8, 8
# Errors that are fed back widen the values, so steps grow by this times the distortion. On
# ResNet-18 that lowers the error by a tenth at 2 bits.
_WIDENING = 1.5
# Rows are independent, and are rounded in blocks of this many entries to bound the copies.
_BLOCK_ENTRIES = 2**23


class Compensation(NamedTuple):
    """How errors are passed along one axis, whose indices are rounded in ``order``."""

    order: Tensor
    feedback: Feedback

    @classmethod
    def of(cls, gram: Tensor, energies: Tensor) -> "Compensation":
        """For a Gram matrix, and the energy of the values at each of its indices."""
        order = (gram.diagonal() * energies).argsort(descending=True, stable=True)
        return cls(order, feedback_of(gram[order][:, order]))


def rounded(
    tensor: Tensor,
    bits: int,
    like: Tensor,
    axes: Sequence[int] = (),
    compensations: Sequence[Compensation] = (),
) -> RoundedTensor:
    """``tensor`` in so many bits, on its own device and with the dtype of ``like``.

    The Gram matrix of the entries along ``axes`` is the Kronecker product of those of the
    ``compensations``. With none, each entry goes to the nearest level.
    """
    like = tensor.new_empty(0, dtype=like.dtype)
    result = RoundedTensor(tensor.shape, scaled_axes(tensor.shape), bits, like)
    scales = _scales(
        tensor, result.axes, bits, 1 + _WIDENING * DISTORTION[bits] * bool(compensations)
    )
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
    values: Tensor, steps: Tensor, bits: int, compensations: Sequence[Compensation]
) -> Tensor:
    """Round one slice of the last axis at a time, each by compensating along the axes before."""
    if not compensations:
        return _levels(values, steps, bits).mul_(steps)
    *inner, (order, feedback) = compensations
    values, steps = (each.movedim(-1, 0)[order].contiguous() for each in (values, steps))

    def rounder(targets: Tensor, now: slice) -> Tensor:
        own = steps[now.start]
        return _compensated(targets.view_as(own), own, bits, inner).reshape(-1, 1)

    columns = round_columns(values.flatten(1).T, feedback, rounder)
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
