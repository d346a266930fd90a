"""Plain values for missing cells, for use until there is a ring to give better ones."""

from __future__ import annotations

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
