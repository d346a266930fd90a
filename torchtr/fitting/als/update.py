"""The update of a core: all that the loop knows of how equations are solved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr._chain import as_rows, from_rows
from torchtr._linalg import energy, real_dot, widen
from torchtr.fitting.als.reduced_rank import reduced_rank
from torchtr.sources.equations import Equations, Gram, Sweep, diagonal, formed, times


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
class LeastSquares(Update):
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
        ridge = (stride.ridge + stride.damping * self.least_norm) * typical + self.ridge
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
