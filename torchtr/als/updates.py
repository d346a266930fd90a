"""The update of one core: solving its normal equations, with the other cores held fixed.

`DampedUpdate` forms the step, and its two subclasses solve for it. `Cholesky` suits most cores.
`ConjugateGradients` is for a core with thousands of unknowns in each slice.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._linalg import cast, energy, identity, leading_eigenpairs, matmul, wide_dtype, widen
from torchtr.sources.equations import (
    ChainGram,
    Equations,
    Gram,
    Sweep,
    core_of,
    diagonal,
    formed,
    rows_of,
    sandwich,
    times,
)

_STEPS = 3  # on the corpus, more gain less than the sweeps that their time would buy


Factor = Tensor | float
"""A number, or one for each member of a batch."""


class Stride(NamedTuple):
    """How each core of a sweep is to move."""

    damping: Factor
    """Relative to the Gram matrix's diagonal. It keeps rounding out, and moves no solution."""
    ridge: Factor = 0.0
    """A passing ridge, relative to the mean of that diagonal."""
    relaxation: Factor = 1.0
    from_zero: bool = False
    """Forget the old slices, so that a random start leaves nothing where the data says nothing."""
    explains: bool = False
    """Report the energy that the new core explains."""
    may_spoil: bool = False
    """Whether a failed solve may leave anything in the core, since the sweep can be undone."""


class Move(NamedTuple):
    core: Tensor
    failures: Tensor
    """Not zero if a solve broke down. That changes nothing, unless the stride `may_spoil`."""
    explained: Sequence[Tensor] = ()
    """As `explained_energy` gives it."""


class Update(ABC):
    """An update makes no read by the host, unless it is so large that the wait is nothing."""

    descends = True
    """Whether only rounding can make it raise the loss of exact equations."""

    allows_balancing = True
    """Whether the bases of the core's bonds may change between sweeps."""

    @abstractmethod
    def move(self, core: Tensor, parts: Iterable[Equations], sweep: Sweep, stride: Stride) -> Move:
        """The new core, from the equations of consecutive runs of its slices."""

    def penalty(self, core: Tensor) -> Tensor | float:
        """What the core adds to the squared distance from the data, to make the loss."""
        return 0.0


@dataclass(frozen=True)
class DampedUpdate(Update):
    """With Gram matrix G and right-hand side b, a slice x moves by (G + D + λ)⁻¹·(b − G·x − λ·x),
    where λ is the ridge and D the damping. That takes it to (G + D + λ)⁻¹·(b + D·x), which needs no
    product with G. Subclasses differ in how they apply the inverse."""

    ridge: float = 0.0
    size: int | None = None
    """The most directions that the slices may span."""
    least_norm: bool = False
    """Add a ridge as weak as the damping. It biases an ill-conditioned fit a little, but clears
    out the spare terms on which a ring of more rank than it needs would stall."""

    is_iterative = False
    """Whether a solve is inexact, so that it should find the change in the slices."""

    @abstractmethod
    def solve(self, gram: Gram, rhs: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The solution for each row, with `shift` on the diagonal; and for each matrix or row, a
        number that is not zero if it has failed."""

    def penalty(self, core: Tensor) -> Tensor | float:
        return self.ridge * energy(core) if self.ridge else 0.0

    def move(self, core: Tensor, parts: Iterable[Equations], sweep: Sweep, stride: Stride) -> Move:
        slices, start, runs, failures, explained = rows_of(core), 0, [], [], []
        size = self.size if self.size and self.size < min(slices.shape) else None
        pooled: Tensor | None = None
        for gram, rhs, of_residual in parts:
            gram = gram if self.is_iterative else formed(gram)
            equations, count = Equations(gram, cast(rhs, gram.dtype), of_residual), rhs.shape[-2]
            old = slices if count == slices.shape[-2] else slices[start : start + count]
            start += count

            origin, rhs, shift, is_change = self._damped(equations, cast(old, gram.dtype), stride)
            solution, failed = self.solve(gram, rhs, shift)
            new = cast(_relaxed(origin, solution, stride.relaxation, is_change), old.dtype)
            if size or not (stride.may_spoil and equations.is_shared):
                new = torch.where(failed[..., None] != 0, old, new)
            failures.append(failed.count_nonzero() if failed.ndim > core.ndim - 3 else failed)

            if size and equations.is_shared:
                new = reduced_rank(new, gram, size)
            if size and not equations.is_shared:
                pooled = formed(gram).sum(0) + (0 if pooled is None else pooled)
            elif stride.explains:
                explained.append(explained_energy(equations, new, sweep.wide))
            runs.append(new)
        rows = runs[0] if len(runs) == 1 else torch.cat(runs)
        if size and pooled is not None:
            rows = reduced_rank(rows, pooled, size)
        totals = [_total(terms) for terms in zip(*explained, strict=True)]
        return Move(core_of(rows, core.shape[-3]), _total(failures), totals)

    def _damped(
        self, equations: Equations, old: Tensor, stride: Stride
    ) -> tuple[Tensor, Tensor, Tensor, bool]:
        """The slices to move from; the right-hand side and D + λ; and whether that system's
        solution is the change in the slices."""
        (gram, rhs, is_change), damping = equations, stride.damping
        if stride.from_zero and not is_change:
            old = torch.zeros_like(old)
        elif self.is_iterative and not is_change:
            rhs, is_change = rhs - times(gram, old), True
        entries, limits = diagonal(gram), torch.finfo(gram.dtype)
        if rhs.ndim == 3:
            entries = entries[:, None]
            total, count = entries.sum(2, keepdim=True), entries.shape[2]
        else:
            total, count = entries.sum(), entries.numel()
        # A trace of the damping goes by the mean entry, for unknowns whose own entry is 0.
        relative = _plus(stride.ridge, damping, 1.0 if self.least_norm else limits.eps)
        even = _plus(self.ridge + limits.eps**2 * limits.tiny**0.5, total, relative / count)
        shift = _plus(even, entries, damping)
        has_ridge = bool(isinstance(stride.ridge, Tensor) or stride.ridge or self.ridge)
        if not (has_ridge or self.least_norm):
            return old, rhs if is_change else torch.addcmul(rhs, shift, old), shift, is_change
        if is_change:
            return old, torch.addcmul(rhs, even, old, value=-1), shift, True
        if isinstance(damping, Tensor):
            entries, damping = damping * entries, 1.0
        return old, torch.addcmul(rhs, entries, old, value=damping), shift, False


def _plus(first: Any, second: Any, factor: Factor) -> Any:
    """`first` + `factor` × `second`, in one kernel where there is one."""
    if isinstance(second, Tensor) and not isinstance(factor, Tensor):
        return torch.add(first, second, alpha=factor)
    if all(isinstance(each, Tensor) for each in (first, second, factor)):
        return torch.addcmul(first, second, factor)  # type: ignore[arg-type]
    return first + factor * second


def _relaxed(old: Tensor, solution: Tensor, relaxation: Factor, is_change: bool) -> Tensor:
    if is_change:
        return _plus(old, solution, relaxation)
    if isinstance(relaxation, Tensor):
        return torch.lerp(old, solution, relaxation.to(old.dtype))
    return solution if relaxation == 1 else torch.lerp(old, solution, relaxation)


def _total(terms: Sequence[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else torch.stack(list(terms)).sum(0)


def damping_of(gram: Gram, stride: Stride) -> tuple[Tensor, Tensor]:
    """What to add to a Gram matrix's diagonal, and the mean of that diagonal."""
    entries, limits = diagonal(gram), torch.finfo(gram.dtype)
    typical = entries.mean() + limits.tiny**0.5
    return stride.damping * torch.add(entries, typical, alpha=limits.eps), typical


def explained_energy(equations: Equations, slices: Tensor, wide: bool = True) -> list[Tensor]:
    """The data's energy that the slices explain. Then, to judge its rounding by, the sum of the
    sizes of the terms in it and, for a `wide` Gram matrix, the sum of their squares."""
    gram, rhs, _ = equations
    slices = cast(slices, gram.dtype)
    if isinstance(gram, Tensor) and gram.ndim == 2:
        surplus = torch.addmm(rhs, slices, gram.T, beta=2, alpha=-1)
    else:
        surplus = 2 * rhs - times(gram, slices)
    conjugates, weighted = slices.conj(), slices * diagonal(gram)
    explained = (conjugates * surplus).sum(dtype=wide_dtype(gram.dtype, slices.device)).real
    if not wide:
        return [explained, torch.vdot(slices.flatten(), weighted.flatten()).real]
    terms = (conjugates * weighted).real.flatten()
    return [explained, terms.sum(), torch.dot(terms, terms)]


class Cholesky(DampedUpdate):
    """The direct solve: one Cholesky factor for each Gram matrix."""

    def solve(self, gram: Gram, rhs: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(gram, Tensor)
        factor, failed = _factor(gram, shift if gram.ndim == rhs.ndim else shift[:, None])
        if gram.ndim == rhs.ndim:  # on a CPU, solving from the right is up to twice as quick
            half = _lapack.solve_triangular(factor.mT, rhs, upper=True, left=False)
            return _lapack.solve_triangular(factor.conj(), half, upper=False, left=False), failed
        half = _lapack.solve_triangular(factor, rhs[..., None], upper=False)
        return _lapack.solve_triangular(factor.mH, half, upper=True)[..., 0], failed


def factorised(gram: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor of each Gram matrix with `shift` on its diagonal, and which have none."""
    factor, failed = _factor(gram, shift[..., None, :])
    return factor, failed != 0


def _factor(gram: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    if gram.is_cpu:
        damped = gram.clone()
        damped.diagonal(0, -2, -1).add_(shift.squeeze(-2) if shift.ndim > 1 else shift)
    else:  # one launch, but a CPU takes several times as long over its mixed types
        damped = torch.addcmul(gram, identity(gram.shape[-1], torch.bool, gram.device), shift)
    # The adjoint of a Hermitian matrix is itself, in the column-major order that LAPACK wants.
    damped = damped.mH
    if damped.requires_grad:  # a broken factor would turn even a gradient of 0 into NaN
        failed = _lapack.cholesky_ex(damped.detach()).info
        sound = identity(gram.shape[-1], torch.bool, gram.device)
        mended = torch.where(failed[..., None, None] != 0, sound, damped)
        return _lapack.cholesky_ex(mended).L, failed
    factor, failed = _lapack.cholesky_ex(damped)
    return factor, failed


def steps_across(rank: int) -> int:
    return 1 if rank == 1 else _STEPS


class ConjugateGradients(DampedUpdate):
    """The iterative solve, for a core between two wide bonds of a ring that also has a narrow one.

    Its Gram matrix is a sum of a few Kronecker products, and is never formed. In the eigenbases of
    the two partial traces it is nearly diagonal, and exactly so across a bond of rank 1. That
    diagonal is the preconditioner (George and others, "Fast approximate natural gradient descent in
    a Kronecker-factored eigenbasis", 2018). Steps start from the old slices, so each one gains.
    """

    is_iterative = True

    def solve(self, gram: Gram, rhs: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(gram, ChainGram)
        u, v = _eigenbasis(gram.left, gram.right), _eigenbasis(gram.right, gram.left)
        turned = ChainGram(u.mH @ gram.left @ u, v.mH @ gram.right @ v)
        shift = u.abs().square().T @ shift.view(len(u), len(v)) @ v.abs().square()
        scales = (turned.diagonal().view_as(shift).clamp(min=0) + shift)[:, None]
        residual = sandwich(u.mH, _chain.from_rows(rhs, len(u)), v.conj())
        if len(gram.left) == 1:
            change = residual / scales
        else:
            change = _iterated(turned, shift[:, None], scales, residual)
        rows = _chain.as_rows(sandwich(u, change, v.T))
        return rows, ~rows.sum(1).isfinite()


def _iterated(gram: ChainGram, shift: Tensor, scales: Tensor, residual: Tensor) -> Tensor:
    """Each slice is a system of its own, with its own step lengths."""
    change, direction, last = torch.zeros_like(residual), torch.zeros_like(residual), None
    for _ in range(_STEPS):
        guess = residual / scales
        size = _dots(residual, guess)
        direction = guess if last is None else guess.addcmul_(direction, _ratio(size, last))
        image = gram.times_core(direction).addcmul_(shift, direction)
        length, last = _ratio(size, _dots(direction, image)), size
        change.addcmul_(direction, length)
        residual.addcmul_(image, -length)
    return change


def _eigenbasis(side: Tensor, other: Tensor) -> Tensor:
    traced = torch.tensordot(other.diagonal(dim1=1, dim2=2).sum(1), side, 1)
    return _lapack.eigh(widen(traced).nan_to_num(0, 0, 0))[1].to(side.dtype)


def _dots(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).real.sum((0, 2), keepdim=True)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0)


def reduced_rank(rows: Tensor, gram: Gram, rank: int) -> Tensor:
    """The rows of that rank whose ring is nearest: reduced-rank regression (Izenman, 1975)."""
    basis = slice_directions(rows, gram)[0][:, :rank].to(rows.dtype)
    return basis @ (basis.mH @ rows)


def slice_directions(rows: Tensor, gram: Gram) -> tuple[Tensor, Tensor]:
    """The left singular vectors and squared values of a ring's unfolding along one mode."""
    rows, basis = rows.to(gram.dtype), None
    if len(rows) > rows.shape[1]:
        basis, rows = _lapack.qr(rows)
    vectors, values = leading_eigenpairs(matmul(times(gram, rows), rows.mH), basis, len(rows))
    return vectors, values.clamp(min=0)
