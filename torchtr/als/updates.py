"""The update of one core: solving its normal equations, with the other cores held fixed.

`DampedUpdate` forms the step, and its two subclasses solve for it. `Cholesky` suits most cores.
`ConjugateGradients` is for a core with thousands of unknowns in each slice.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._chain import as_rows, from_rows
from torchtr._linalg import energy, leading_eigenpairs, matmul, real_dot, widen
from torchtr.sources.equations import (
    ChainGram,
    Equations,
    Gram,
    Sweep,
    diagonal,
    formed,
    sandwich,
    times,
)

_STEPS = 3  # on the corpus, more gain less than the sweeps that their time would buy


class Stride(NamedTuple):
    """How each core of a sweep is to move."""

    damping: float
    """Relative to the Gram matrix's diagonal. It keeps rounding out, and moves no solution."""
    ridge: float = 0.0
    """A passing ridge, relative to the mean of that diagonal."""
    relaxation: float = 1.0
    from_zero: bool = False
    """Forget the old slices, so that a random start leaves nothing where the data says nothing."""
    explains: bool = False
    """Report the energy that the new core explains."""


class Move(NamedTuple):
    core: Tensor
    failures: Tensor
    """How many solves broke down. Those change nothing."""
    explained: Tensor | None = None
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
    where λ is the ridge and D the damping. Subclasses differ in how they apply that inverse."""

    ridge: float = 0.0
    size: int | None = None
    """The most directions that the slices may span."""
    least_norm: bool = False
    """Add a ridge as weak as the damping. It biases an ill-conditioned fit a little, but clears
    out the spare terms on which a ring of more rank than it needs would stall."""

    @abstractmethod
    def solve(self, gram: Gram, gradient: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The change in each row, with `shift` on the diagonal; and where the solve has failed."""

    def prepared(self, equations: Equations) -> Equations:
        return equations

    def penalty(self, core: Tensor) -> Tensor | float:
        return self.ridge * energy(core) if self.ridge else 0.0

    def move(self, core: Tensor, parts: Iterable[Equations], sweep: Sweep, stride: Stride) -> Move:
        slices, runs, failures, explained = as_rows(core), [], [], []
        size = self.size if self.size and self.size < min(slices.shape) else None
        pooled: Tensor | None = None
        for equations in map(self.prepared, parts):
            old, slices = slices[: len(equations.rhs)], slices[len(equations.rhs) :]
            new, failed = self._moved(equations, old, stride)
            if size and equations.is_shared:
                new = reduced_rank(new, equations.gram, size)
            if size and not equations.is_shared:
                pooled = formed(equations.gram).sum(0) + (0 if pooled is None else pooled)
            elif stride.explains:
                explained.append(explained_energy(equations, new))
            runs.append(new)
            failures.append(failed)
        rows = runs[0] if len(runs) == 1 else torch.cat(runs)
        if size and pooled is not None:
            rows = reduced_rank(rows, pooled, size)
        total = torch.stack(explained).sum(0) if explained else None
        return Move(from_rows(rows, len(core)), torch.stack(failures).sum(), total)

    def _moved(self, equations: Equations, slices: Tensor, stride: Stride) -> tuple[Tensor, Tensor]:
        gram = equations.gram
        old, gradient = slices.to(gram.dtype), equations.rhs.to(gram.dtype)
        if stride.from_zero and not equations.of_residual:
            old = torch.zeros_like(old)
        elif not equations.of_residual:
            gradient = gradient - times(gram, old)
        damping, typical = damping_of(gram, stride)
        relative = stride.ridge + stride.damping if self.least_norm else stride.ridge
        ridge = relative * typical + self.ridge
        if stride.ridge or self.least_norm or self.ridge:
            gradient = gradient - ridge * old
        change, failed = self.solve(gram, gradient, ridge + damping)
        new = torch.add(old, change, alpha=stride.relaxation).to(slices.dtype)
        return torch.where(failed[..., None], slices, new), failed.sum()


def damping_of(gram: Gram, stride: Stride) -> tuple[Tensor, Tensor]:
    """What to add to a Gram matrix's diagonal, and the mean of that diagonal."""
    entries, limits = diagonal(gram), torch.finfo(gram.dtype)
    typical = entries.mean() + limits.tiny**0.5
    return stride.damping * (entries + limits.eps * typical), typical


def explained_energy(equations: Equations, slices: Tensor) -> Tensor:
    """The data's energy that the slices explain; then the sum, and the sum of squares, of the
    sizes of the terms in it, from which its rounding can be judged."""
    slices = slices.to(equations.gram.dtype)
    surplus = 2 * equations.rhs - times(equations.gram, slices)
    slices = widen(slices)
    terms = diagonal(equations.gram) * slices.abs().square()
    return torch.stack([real_dot(slices, surplus), terms.sum(), terms.square().sum()])


class Cholesky(DampedUpdate):
    """The direct solve: one Cholesky factor for each Gram matrix."""

    def prepared(self, equations: Equations) -> Equations:
        return equations._replace(gram=formed(equations.gram))

    def solve(self, gram: Gram, gradient: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(gram, Tensor)
        factor, failed = factorised(gram, shift)
        columns = gradient.T if gram.ndim == 2 else gradient[..., None]
        half = _lapack.solve_triangular(factor, columns, upper=False)
        change = _lapack.solve_triangular(factor.mH, half, upper=True)
        return change.T if gram.ndim == 2 else change[..., 0], failed


def factorised(gram: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor of each Gram matrix with `shift` on its diagonal, and which have none."""
    damped = gram.clone()
    damped.diagonal(dim1=-2, dim2=-1).add_(shift)
    # The adjoint of a Hermitian matrix is itself, in the column-major order that LAPACK wants.
    factor, failed = _lapack.cholesky_ex(damped.mH)
    return factor, failed != 0


def steps_across(rank: int) -> int:
    return 1 if rank == 1 else _STEPS


class ConjugateGradients(DampedUpdate):
    """The iterative solve, for a core between two wide bonds of a ring that also has a narrow one.

    Its Gram matrix is a sum of a few Kronecker products, and is never formed. In the eigenbases of
    the two partial traces it is nearly diagonal, and exactly so across a bond of rank 1. That
    diagonal is the preconditioner (George and others, "Fast approximate natural gradient descent in
    a Kronecker-factored eigenbasis", 2018). Steps start from the old slices, so each one gains.
    """

    def solve(self, gram: Gram, gradient: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(gram, ChainGram)
        u, v = _eigenbasis(gram.left, gram.right), _eigenbasis(gram.right, gram.left)
        turned = ChainGram(u.mH @ gram.left @ u, v.mH @ gram.right @ v)
        shift = u.abs().square().T @ shift.view(len(u), len(v)) @ v.abs().square()
        scales = (turned.diagonal().view_as(shift).clamp(min=0) + shift)[:, None]
        residual = sandwich(u.mH, _chain.from_rows(gradient, len(u)), v.conj())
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
