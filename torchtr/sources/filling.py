"""Values for missing cells, for use until a model gives better ones.

The two methods serve different ends. `plainly_filled` adds one effect for each mode's slice, a
tensor of ring rank 2, so it suits a ring that is about to be fitted. `smoothly_filled` continues
the neighbouring cells, which leaves no edge at a gap for an encoder to spend bits on.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchtr import _chain

_ROUNDS = 2  # over the modes; later ones change little


def plainly_filled(values: Tensor, observed: Tensor) -> Tensor:
    """A copy whose gaps hold a sum of one effect for each mode's slice, fitted by backfitting.

    `values` are 0 where they are missing, and `observed` broadcasts to them.
    """
    weights = observed.to(values.dtype)
    repeats = values.numel() // weights.numel()
    mean = values.sum() / (repeats * weights.sum().real).clamp(min=1)
    residual, model = values.addcmul(weights, -mean), mean
    for mode in [*range(values.ndim)] * _ROUNDS:
        rest = _chain.others(range(values.ndim), mode)
        counts = weights.sum(rest, keepdim=True).real * repeats
        counts = counts * (weights.shape[mode] / values.shape[mode])
        effect = residual.sum(rest, keepdim=True) / counts.clamp(min=1)
        residual.addcmul_(weights, -effect)
        model = model + effect
    return values.where(observed, model)


def smoothly_filled(values: Tensor, observed: Tensor, mean: complex) -> Tensor:
    """A copy whose gaps are filled by the pull-push method (Gortler and others, 1996).

    `values` are 0 where they are missing. Only modes along which `observed` has a size above 1 are
    averaged over. So under a land mask every time step is filled by the same linear map, which adds
    nothing to the rank in time.
    """
    if not bool(observed.any()):
        return torch.full_like(values, mean)
    return values.where(observed, _coarser(values, observed.to(torch.float32)))


def _coarser(sums: Tensor, counts: Tensor) -> Tensor:
    """The means over pairs along each mode, interpolated; or over more, where a pair is empty."""
    sizes = {mode: size for mode, size in enumerate(counts.shape) if size > 1}
    for mode in sizes:
        sums, counts = _paired(sums, mode), _paired(counts, mode)
    means = sums / counts.clamp(min=1)
    if not bool(counts.all()):
        means = means.where(counts > 0, _coarser(sums, counts))
    for mode, size in reversed(sizes.items()):
        last = means.shape[mode] - 1
        before = torch.cat([means.narrow(mode, 0, 1), means.narrow(mode, 0, last)], mode)
        after = torch.cat([means.narrow(mode, 1, last), means.narrow(mode, last, 1)], mode)
        pairs = torch.stack([before.lerp_(means, 0.75), after.lerp_(means, 0.75)], mode + 1)
        means = pairs.flatten(mode, mode + 1).narrow(mode, 0, size)
    return means


def _paired(tensor: Tensor, mode: int) -> Tensor:
    before = (slice(None),) * mode
    sums = tensor[(*before, slice(0, None, 2))].clone()
    sums[(*before, slice(tensor.shape[mode] // 2))] += tensor[(*before, slice(1, None, 2))]
    return sums
