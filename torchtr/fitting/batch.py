"""`decompose_batch`: a ring for each of many tensors, with a gradient.

The gradient is that of the sweeps as they ran, so it is right whether or not they have converged.
Whatever autograd cannot see is therefore constant between its jumps: each member's scale is a power
of two, and the choices that ALS makes on the host are discrete.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._arrays import as_tensor, compute_dtype
from torchtr._checks import Rank, check_int, check_ranks, check_real, warn
from torchtr._linalg import epsilon, full_precision
from torchtr.als.batch import als_batch
from torchtr.als.stopping import MOST_SWEEPS, Stopping
from torchtr.fitting import starts
from torchtr.fitting.settings import sweep_limit
from torchtr.ring import TensorRing
from torchtr.sources import batch
from torchtr.sources.batch import DenseBatch

_TOL = 1e-3
_ROUNDING = 6  # times ε is the error that rounding the cores alone leaves
_TILES = 4  # of `_memory.tile`, for the intermediates of the members that are swept together


@dataclass(frozen=True, repr=False, eq=False)
class BatchDecomposition:
    """The result of `decompose_batch`.

    An int indexes one member's `TensorRing`. A slice, a list or a mask gives a smaller batch.

    Attributes
    ----------
    cores
        For each mode, a tensor of shape ``batch × rank[n] × shape[n] × rank[n + 1]``.
    errors
        Each member's relative error.
    """

    cores: tuple[Tensor, ...]
    errors: Tensor

    def full(self) -> Tensor:
        """The tensors that the rings hold, in the shape of the batch."""
        return batch.to_dense(self.cores)

    def __len__(self) -> int:
        return len(self.errors)

    def __getitem__(self, members: Any) -> Any:
        if isinstance(members, tuple) or (errors := self.errors[members]).ndim > 1:
            raise IndexError("a batch has one axis; for entries, index one member's ring")
        cores = tuple(core[members] for core in self.cores)
        return BatchDecomposition(cores, errors) if errors.ndim else TensorRing(cores)

    def __repr__(self) -> str:
        ranks, error = tuple(core.shape[1] for core in self.cores), self.errors.detach().mean()
        return f"BatchDecomposition({len(self)} rings, ranks={ranks}, mean error={error:.4g})"


def decompose_batch(
    x: Any,
    rank: Rank,
    *,
    restarts: int = 1,
    max_sweeps: int | None = None,
    tol: float | None = None,
    seed: _random.Seed = None,
) -> BatchDecomposition:
    """Fit a ring to each tensor along the first axis, all in the same batched kernels.

    This is for many small tensors, and for use inside a model: if `x` requires a gradient, then
    ``full()``, ``cores`` and ``errors`` pass one back, through the sweeps that were made. A few
    large tensors are fitted sooner by `decompose`.

    A member of zeros gets a ring of zeros, and no gradient. One with a NaN or an infinity gets NaN,
    with a warning. Neither affects the others.

    Parameters
    ----------
    x
        A dense tensor or array with three axes or more. Work is on its device and in its precision;
        integers and half types are computed in float32.
    rank
        As in `decompose`. All members have the same ranks.
    restarts
        The random starts for each member, of which the best is kept. Unlike `decompose`, this does
        not look for fits that are stuck, so pass a few if the tensors are rings with little noise.
    max_sweeps
        The most sweeps of each start.
    tol
        A member stops once its last sweeps have lowered its error, on average, by less than this
        fraction of it; by default 0.001. With 0, exactly `max_sweeps` are run (100 by default).
    seed
        An int or a `torch.Generator`. Without one, `torch.manual_seed` governs. All members have
        the same starts, so a fit does not depend on its place in the batch.

    Returns
    -------
    BatchDecomposition

    Examples
    --------
    >>> import torch, torchtr
    >>> x = torch.rand(100, 6, 7, 8, requires_grad=True)
    >>> fit = torchtr.decompose_batch(x, rank=2, seed=0)
    >>> fit.cores[1].shape, fit.errors.shape
    (torch.Size([100, 2, 7, 2]), torch.Size([100]))
    >>> fit.full().square().sum().backward()
    >>> x.grad.shape
    torch.Size([100, 6, 7, 8])
    """
    # The sweeps depend on the values, so no graph could hold them.
    if torch.compiler.is_compiling():
        options = {"restarts": restarts, "max_sweeps": max_sweeps, "tol": tol, "seed": seed}
        return torch.compiler.disable(decompose_batch)(x, rank, **options)
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "decompose_batch cannot run under torch.func, since it reads its errors to steer the "
            "sweeps. For a gradient use backward() or torch.autograd.grad; in place of vmap, put "
            "all the members along the first axis"
        )
    x = _checked(x)
    shape, ranks = x.shape[1:], check_ranks(rank, x.ndim - 1)
    restarts, tol = check_int(restarts, "restarts"), _TOL if tol is None else check_real(tol, "tol")
    max_sweeps = None if max_sweeps is None else check_int(max_sweeps, "max_sweeps")
    most = int(min(sweep_limit(max_sweeps, tol), max_sweeps or MOST_SWEEPS))
    stopping = Stopping(tol, max_sweeps=most, target=_ROUNDING * epsilon(x.dtype), patience=1)
    size = _TILES * restarts * batch.sweep_entries(shape, ranks) * x.element_size()
    _memory.require(size, x.device, f"a fit of ranks {ranks}", "lower the rank or the restarts")
    if (parameters := _chain.count_parameters(shape, ranks)) > math.prod(shape):
        warn(
            f"a ring of ranks {ranks} has {parameters:,} parameters, so it is larger than a member "
            f"of x, which has {math.prod(shape):,} entries; lower the rank"
        )
    generator = _random.stream(_random.resolve_seed(seed), x.device, "start")
    start = starts.random_batch([ranks] * restarts, shape, x.dtype, generator)
    fit = functools.partial(_fitted, start=start, stopping=stopping)
    _memory.keep_freed_pages()
    if x.requires_grad and torch.is_grad_enabled():
        errors, *cores = _InFullPrecision.apply(fit, x)
    else:
        with full_precision():
            errors, *cores = fit(x)
    return BatchDecomposition(tuple(cores), errors)


def _checked(x: Any) -> Tensor:
    if isinstance(x, list | tuple) and x and all(isinstance(member, Tensor) for member in x):
        raise TypeError("x must be one tensor; join the members with torch.stack")
    tensor = as_tensor(x, "x")
    if tensor.layout != torch.strided:
        raise TypeError("x must be dense; for a sparse tensor, use decompose")
    if tensor.ndim < 3 or 0 in tensor.shape[1:]:
        raise ValueError(
            "x must have an axis for the batch and then two or more that are not empty, but its "
            f"shape is {tuple(tensor.shape)}"
        )
    return tensor.to(compute_dtype(tensor.dtype))


class _InFullPrecision(torch.autograd.Function):
    """A function whose backward pass too is without autocast and TF32."""

    @staticmethod
    def forward(ctx: Any, function: Callable[[Tensor], list[Tensor]], x: Tensor) -> Any:
        ctx.input = x.detach().requires_grad_()
        with full_precision(), torch.enable_grad():
            ctx.outputs = function(ctx.input)
        return tuple(output.detach() for output in ctx.outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("decompose_batch has no second derivative; leave out create_graph")
        # If no member was fitted, the cores do not depend on the input.
        pairs = [pair for pair in zip(ctx.outputs, gradients, strict=True) if pair[0].requires_grad]
        outputs, gradients = zip(*pairs, strict=True)
        with full_precision():
            return None, *torch.autograd.grad(outputs, ctx.input, gradients, retain_graph=True)


def _fitted(x: Tensor, start: Sequence[Tensor], stopping: Stopping) -> list[Tensor]:
    """The errors, and then the cores."""
    shape, ranks, each = x.shape[1:], [core.shape[1] for core in start], (-1, *[1] * (x.ndim - 1))
    peaks = x.detach().flatten(1).abs().amax(1).cpu().numpy()
    is_finite = np.isfinite(peaks)
    if not is_finite.all():
        spoilt = np.flatnonzero(~is_finite)
        warn(
            f"x has NaN or infinity in {len(spoilt)} of its members, the first being "
            f"x[{spoilt[0]}]; their rings and errors are NaN"
        )
    places = np.flatnonzero(is_finite & (peaks > 0))
    scales = torch.from_numpy(np.ldexp(peaks.dtype.type(0.5), np.frexp(peaks[places])[1]))
    index, scales = torch.from_numpy(places).to(x.device), scales.to(x.device)
    members = x.index_select(0, index)
    # A complex division would square the scale, which may overflow.
    members = _by_parts(members, lambda parts: parts / scales.view(*each, 1))

    entries = len(start[0]) * batch.sweep_entries(shape, ranks)
    runs = members.split(max(1, _TILES * _memory.tile(x.device) // entries))
    fits = [_best_of_starts(run, start, stopping) for run in runs]
    errors, *cores = (torch.cat(parts) for parts in zip(*fits, strict=True))
    factors = (scales ** (1 / len(shape))).view(-1, 1, 1, 1)

    blanks = torch.from_numpy(np.where(is_finite, 0, np.nan).astype(peaks.dtype)).to(x.device)

    def among_blanks(found: Tensor) -> Tensor:
        filled = blanks.to(found.dtype).view(-1, *[1] * (found.ndim - 1))
        return filled.expand(-1, *found.shape[1:]).index_copy(0, index, found).contiguous()

    return [among_blanks(found) for found in (errors, *(core * factors for core in cores))]


def _by_parts(tensor: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """A function of the real and imaginary parts, which are along a last axis."""
    if tensor.is_complex():
        return torch.view_as_complex(function(torch.view_as_real(tensor.resolve_conj())))
    return function(tensor[..., None])[..., 0]


def _best_of_starts(members: Tensor, start: Sequence[Tensor], stopping: Stopping) -> list[Tensor]:
    count, restarts = len(members), len(start[0])
    data = DenseBatch(members.repeat_interleave(restarts, 0).contiguous())
    first = [core.transpose(1, 2).repeat(count, 1, 1, 1).transpose(1, 2) for core in start]
    best = als_batch(data, first, stopping, anneals=True)
    winners = best.error.reshape(count, restarts).argmin(1) + restarts * np.arange(count)
    index = torch.from_numpy(winners).to(members.device)
    cores = [core.index_select(0, index) for core in best.cores]
    residual, whole = (
        torch.linalg.vector_norm(torch.linalg.vector_norm(it, dim=-1).flatten(1), dim=1)
        for it in (members - batch.to_dense(cores), members)
    )
    return [residual / whole, *cores]
