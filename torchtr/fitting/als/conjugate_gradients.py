"""The iterative solve, for a core between two wide bonds of a ring that also has a narrow one.

Its Gram matrix is a sum of a few Kronecker products, and is never formed. In the eigenbases of the
two partial traces it is nearly diagonal, and exactly so across a bond of rank 1. That diagonal
preconditions conjugate gradients. They start from the old slices, so every step lowers the loss.

References
----------
T. George, C. Laurent, X. Bouthillier, N. Ballas and P. Vincent, "Fast approximate natural gradient
descent in a Kronecker-factored eigenbasis", 2018.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._linalg import widen
from torchtr.fitting.als.update import LeastSquares
from torchtr.sources.equations import Gram
from torchtr.sources.kernels.chain_gram import ChainGram, sandwich

_STEPS = 3  # on the corpus, more gain less than the sweeps that their time would buy


def steps_across(rank: int) -> int:
    return 1 if rank == 1 else _STEPS


class ConjugateGradients(LeastSquares):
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
