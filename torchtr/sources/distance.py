"""The relative error of a ring on data, and rings in the units of scaled data.

The error is computed in the cores' precision, and again in double precision if it is so small that
rounding could account for it.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchtr import _chain, _memory
from torchtr._arrays import compute_dtype
from torchtr._chain import Cores
from torchtr._linalg import epsilon, full_precision, narrow_dtype, real_dot, wide_dtype, widen
from torchtr.labels.description import Description
from torchtr.sources.base import Data
from torchtr.sources.blocks import BlockReader
from torchtr.sources.inputs import Given, recognise
from torchtr.sources.masks import as_mask, is_stored
from torchtr.sources.opening import Placement, open_data, outline
from torchtr.sources.sparse_tensor import SparseTensor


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
    return [core * each for core, each in zip(cores, _factors(factor, len(cores)), strict=True)]


def unscaled(cores: Cores, factor: float) -> list[Tensor]:
    """The inverse of `rescaled`, core by core."""
    return [core / each for core, each in zip(cores, _factors(factor, len(cores)), strict=True)]


def _factors(factor: float, order: int) -> list[float]:
    exponent = math.frexp(factor)[1] - 1
    return [2.0 ** ((exponent + mode) // order) for mode in range(order)]


def relative_error(cores: Cores, data: Any, mask: Any, like: Description) -> Tensor:
    """`measure` for users' data, with its derivatives. ``like`` describes the ring."""
    if torch.compiler.is_compiling() and isinstance(data, Tensor) and data.layout == torch.strided:
        return _by_autograd(cores, data, mask)
    if isinstance(data, Tensor) and data.is_sparse and data.requires_grad and not data.dense_dim():
        listed = data.coalesce()  # `recognise` would detach it
        data = SparseTensor(listed.indices(), listed.values(), data.shape)
    given = recognise(data, mask, like=like)
    if _chain.is_transformed():
        return _by_autograd(cores, given.whole("differentiated by a transform"), given.mask)
    values = given.array.values if isinstance(given.array, SparseTensor) else given.array
    is_wanted = [torch.is_grad_enabled() and core.requires_grad for core in cores]
    tracked = values if isinstance(values, Tensor) and not values.is_inference() else None
    error: Tensor = _MeasuredError.apply(given, is_wanted, tracked, *cores)
    return error


class _MeasuredError(torch.autograd.Function):
    """The error and the cores' gradient come from passes, which suit data of any size. Only a
    second derivative, or the data's gradient, needs `_by_autograd`."""

    @staticmethod
    def forward(
        ctx: Any, given: Given, is_wanted: list[bool], values: Tensor | None, *cores: Tensor
    ) -> Tensor:
        with full_precision():
            stored = outline(given.array, Placement(), may_be_empty=True).dtype
            dtype = _common_dtype(cores[0], stored)
            opened = open_data(given, Placement(cores[0].device, dtype))
            _check_shape(cores, opened.shape)
            total = opened.energy  # settles the scale of streamed data
            working = [
                c.to(dtype) for c in rescaled([widen(c.detach()) for c in cores], 1 / opened.scale)
            ]
            error = measure(opened, working)
            ctx.gradients = [None] * len(cores)
            for mode, factor in enumerate(_factors(1 / opened.scale, len(cores))):
                if is_wanted[mode] and 0 < error < math.inf:
                    gradient = opened.residual_rhs(working, mode) / (-error * total) * factor
                    ctx.gradients[mode] = gradient if cores[0].is_complex() else gradient.real
                elif is_wanted[mode]:
                    ctx.gradients[mode] = torch.zeros_like(cores[mode])
        ctx.given = given
        ctx.save_for_backward(values, *cores)
        return torch.full((), error, dtype=dtype.to_real(), device=opened.device)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        is_needed, keeps_graph = ctx.needs_input_grad[2:], torch.is_grad_enabled()
        if not (keeps_graph or is_needed[0]):
            return None, None, None, *(g if g is None else upstream * g for g in ctx.gradients)
        with torch.enable_grad():
            # Aliases, so that a tensor that is passed twice gets each of its gradients once.
            inputs: list[Any] = [
                each if each is None else each.view_as(each) for each in ctx.saved_tensors
            ]
            array = ctx.given.whole("differentiated twice")
            if inputs[0] is not None:
                is_sparse = isinstance(array, SparseTensor)
                array = (
                    SparseTensor(array.indices, inputs[0], array.shape) if is_sparse else inputs[0]
                )
            error = _by_autograd(inputs[1:], array, ctx.given.mask)
        needed = list(itertools.compress(inputs, is_needed))
        found = iter(torch.autograd.grad(error, needed, upstream, create_graph=keeps_graph))
        return None, None, *(next(found) if each else None for each in is_needed)


def _by_autograd(cores: Cores, array: Any, mask: Any) -> Tensor:
    """The error in operations that torch can differentiate, batch and compile."""
    _check_shape(cores, tuple(array.shape))
    is_listed = isinstance(array, SparseTensor) and (mask is None or is_stored(mask))
    device = cores[0].device
    values, observed = _coalesced(array, device) if is_listed else _dense(array, mask, device)
    dtype = _common_dtype(cores[0], compute_dtype(values.dtype))
    cores, values = [core.to(dtype) for core in cores], values.to(dtype)
    if is_listed:
        cores = [widen(core) for core in cores]
        fitted = _chain.entries_at(cores, list(observed))
    else:
        fitted = _chain.to_dense(cores)
        if observed is not None:
            values, fitted = torch.where(observed, values, 0), torch.where(observed, fitted, 0)
    peak = widen(values.detach().abs().max() if values.numel() else values.detach().abs().sum())
    unit = torch.where(peak > 0, peak, 1)  # so that no square overflows

    def energy(tensor: Tensor) -> Tensor:
        scaled = widen(tensor) / unit
        return real_dot(scaled, scaled)

    residual = energy(values - fitted)
    if is_listed and mask is None:  # the cells that are not listed hold zeros
        residual = residual + _chain.inner(cores, cores).real / unit / unit - energy(fitted)
    # The root has no derivative at zero, where the error is least: it is taken as zero.
    is_off = residual > 0
    ratio = torch.where(is_off, residual, 1) / torch.where(peak > 0, energy(values), 1)
    error = torch.where(is_off, torch.where(peak > 0, ratio.sqrt(), math.inf), 0)
    return torch.where(residual.isnan(), residual.detach(), error).to(values.real.dtype)


def _dense(array: Any, mask: Any, device: torch.device) -> tuple[Tensor, Any]:
    """All of the data, with its graph, and where it is observed."""
    if isinstance(array, SparseTensor):
        array = array.to_dense()
    if isinstance(array, Tensor) and not isinstance(array, MaskedTensor) and not is_stored(mask):
        values, observed = array, None if mask is None else as_mask(mask, tuple(array.shape))
    else:
        size = 4 * math.prod(array.shape) * 8
        _memory.require(size, device, "this derivative of the error", "take it on part of the data")
        values, observed = BlockReader(array, mask).read()
    return values.to(device), None if observed is None else observed.to(device)


def _coalesced(sparse: SparseTensor, device: torch.device) -> tuple[Tensor, Any]:
    """The values with duplicates added, and their indices."""
    cells, places = sparse.indices.to(device).unique(dim=1, return_inverse=True)
    values = sparse.values.to(device, compute_dtype(sparse.dtype))
    return values.new_zeros(cells.shape[1]).index_add(0, places, values), cells


def _common_dtype(core: Tensor, stored: torch.dtype) -> torch.dtype:
    dtype = torch.promote_types(compute_dtype(core.dtype), stored)
    if dtype == narrow_dtype(dtype):  # which is all that some devices have
        return dtype
    return wide_dtype(narrow_dtype(dtype), core.device)


def _check_shape(cores: Cores, shape: tuple[int, ...]) -> None:
    if shape != _chain.shape_of(cores):
        raise ValueError(f"data has shape {shape}, but the ring has shape {_chain.shape_of(cores)}")


def _relative(data: Data, cores: Cores) -> float:
    residual = float(data.peers.agree(data.residual_energy(cores)))
    if data.energy == 0:
        return math.inf if residual else 0.0
    return math.sqrt(residual / data.energy)
