"""Checking that data is finite, and bringing it to a magnitude that products can bear."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtr._linalg import energy

SAFE = 2.0**30  # a magnitude, whose reciprocal is safe too
TINY = 1e-32  # below this, single precision loses digits


def is_safe(total_energy: float, entries: int) -> bool:
    """Whether products of the data and its cores are far from overflow and underflow."""
    return SAFE**-2 < total_energy / max(entries, 1) < SAFE**2


def peak_of(values: Tensor) -> float:
    """The largest magnitude of a real or imaginary part, after a check that all are finite."""
    if not values.numel():
        return 0.0
    parts = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    low, high = torch.stack(torch.aminmax(parts)).tolist()
    if math.isnan(low) or math.isnan(high):
        raise ValueError(
            "data contains NaN; if those entries are missing, pass mask= with True where "
            "observed, such as mask=~torch.isnan(data)"
        )
    if math.isinf(low) or math.isinf(high):
        raise ValueError(
            f"data contains infinity, or values too large for {values.dtype}; remove them, or "
            "hide them with mask="
        )
    return float(max(-low, high))


def check_narrowing(stored: Tensor, dtype: torch.dtype) -> None:
    """Refuse double-precision values that single precision would turn into zeros."""
    is_narrowed = stored.dtype in (torch.float64, torch.complex128) and dtype.to_real().itemsize < 8
    if is_narrowed and stored.numel() and 0 < (peak := float(stored.abs().max())) < TINY:
        raise ValueError(
            f"data of magnitude {peak:.0e} is too small for dtype={dtype}; scale it up, or leave "
            "dtype out"
        )


def scale_for(peak: float) -> float:
    """A power of two, so that dividing by it is exact."""
    return 2.0 ** (math.frexp(peak)[1] - 1) if peak else 1.0


def divided(values: Tensor, scale: float) -> Tensor:
    """`values / scale` in two steps, as the reciprocal of an extreme scale can overflow."""
    if scale == 1:
        return values
    root = 2.0 ** (math.frexp(scale)[1] // 2)
    return (values / root).div_(scale / root)


def survey(values: Tensor) -> tuple[Tensor, float, float]:
    """The values brought to a safe magnitude, the scale that did so, and their energy."""
    total = float(energy(values))
    if is_safe(total, values.numel()):
        return values, 1.0, total
    scale = scale_for(peak_of(values))
    values = divided(values, scale)
    return values, scale, float(energy(values))
