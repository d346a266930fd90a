"""Values for missing cells, for use until a model gives better ones.

The two methods serve different ends. `plainly_filled` adds one effect for each mode's slice, a
tensor of ring rank 2, so it suits a ring that is about to be fitted. `fill_smoothly` continues the
neighbouring cells, which leaves no edge at a gap for an encoder to spend bits on.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchtr import _chain
from torchtr._boxes import collapsed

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


def fill_smoothly(values: np.ndarray, missing: np.ndarray, mean: complex) -> None:
    """Replace the zeros in the missing cells by the pull-push method (Gortler and others, 1996).

    Only modes along which the mask changes are averaged over. So under a land mask every time step
    is filled by the same linear map, which adds nothing to the rank in time.
    """
    counts = (~collapsed(missing)).astype(np.float32)
    np.copyto(values, _coarser(values, counts) if counts.any() else mean, where=missing)


def _coarser(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The means over pairs along each mode, interpolated; or over more, where a pair is empty."""
    sizes = {mode: size for mode, size in enumerate(counts.shape) if size > 1}
    for mode in sizes:
        sums, counts = _paired(sums, mode), _paired(counts, mode)
    means = sums / np.maximum(counts, 1)
    if not counts.all():
        np.copyto(means, _coarser(sums, counts), where=counts == 0)
    for mode, size in reversed(sizes.items()):
        index = np.arange(size)
        other = (index // 2 + 2 * (index % 2) - 1).clip(0, means.shape[mode] - 1)
        means = (0.75 * means).take(index // 2, mode) + (0.25 * means).take(other, mode)
    return means


def _paired(array: np.ndarray, mode: int) -> np.ndarray:
    before = (slice(None),) * mode
    sums = array[(*before, slice(0, None, 2))].copy()
    sums[(*before, slice(array.shape[mode] // 2))] += array[(*before, slice(1, None, 2))]
    return sums
