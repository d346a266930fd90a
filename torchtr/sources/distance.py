"""The relative error of a ring on data, and rings in the units of scaled data.

The error is computed in the cores' precision, and again in double precision if it is so small that
rounding could account for it.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._arrays import compute_dtype
from torchtr._chain import Cores
from torchtr._linalg import epsilon, full_precision, narrow_dtype, real_dot, wide_dtype, widen
from torchtr.sources.base import Data
from torchtr.sources.inputs import Given
from torchtr.sources.opening import Placement, open_data, outline


def measure(data: Data, cores: Cores) -> float:
    """The relative error, to two digits or more however small it is."""
    error = _relative(data, cores)
    is_narrow = widen(cores[0][:0]).dtype != cores[0].dtype
    if is_narrow and not is_above_rounding(data, cores, error):
        return _relative(data, [widen(core) for core in cores])
    return error


def is_above_rounding(data: Data, cores: Cores, error: float) -> bool:
    """Whether an error dwarfs the rounding in the ring's entries, which cancellation magnifies."""
    terms = float(data.peers.agree(_chain.term_energy(cores)))
    return error**2 * data.energy > (300 * epsilon(cores[0].dtype)) ** 2 * len(cores) * terms


def rescaled(cores: Cores, factor: float) -> list[Tensor]:
    """A ring times a power of two, spread over the cores so that none overflows or is rounded."""
    exponent, order = math.frexp(factor)[1] - 1, len(cores)
    return [core * 2.0 ** ((exponent + mode) // order) for mode, core in enumerate(cores)]


def unscaled(cores: Cores, factor: float) -> list[Tensor]:
    """The inverse of `rescaled`, core by core."""
    exponent, order = math.frexp(factor)[1] - 1, len(cores)
    return [core * 2.0 ** -((exponent + mode) // order) for mode, core in enumerate(cores)]


def relative_error(cores: Cores, given: Given) -> Tensor:
    """`measure` for users' data, with the gradient in the cores."""
    with full_precision():
        stored = outline(given.array, Placement(), may_be_empty=True).dtype
        dtype = torch.promote_types(compute_dtype(cores[0].dtype), stored)
        if dtype != narrow_dtype(dtype):  # which is all that some devices have
            dtype = wide_dtype(narrow_dtype(dtype), cores[0].device)
        opened = open_data(given, Placement(cores[0].device, dtype))
        if opened.shape != _chain.shape_of(cores):
            raise ValueError(
                f"data has shape {opened.shape}, but the ring has shape {_chain.shape_of(cores)}"
            )
        total = opened.energy  # settles the scale of streamed data
        working = [
            c.to(dtype) for c in rescaled([widen(c.detach()) for c in cores], 1 / opened.scale)
        ]
        error = measure(opened, working)
    result = torch.full((), error, dtype=dtype.to_real(), device=opened.device)
    if not (torch.is_grad_enabled() and 0 < error < math.inf):
        return result
    for mode, core in enumerate(rescaled(cores, 1 / opened.scale)):
        if core.requires_grad:
            with full_precision():
                gradient = opened.residual_rhs(working, mode) / (-error * total)
            result = result + real_dot(gradient, (core - core.detach()).to(dtype))
    return result


def _relative(data: Data, cores: Cores) -> float:
    residual = float(data.peers.agree(data.residual_energy(cores)))
    if data.energy == 0:
        return math.inf if residual else 0.0
    return math.sqrt(residual / data.energy)
