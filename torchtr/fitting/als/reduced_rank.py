"""Holding a core's slices to few directions: reduced-rank regression (Izenman, 1975)."""

from __future__ import annotations

from torch import Tensor

from torchtr import _lapack
from torchtr._linalg import leading_eigenpairs, matmul
from torchtr.sources.equations import Gram, times


def reduced_rank(rows: Tensor, gram: Gram, rank: int) -> Tensor:
    """The rows of that rank whose ring is nearest."""
    basis = slice_directions(rows, gram)[0][:, :rank].to(rows.dtype)
    return basis @ (basis.mH @ rows)


def slice_directions(rows: Tensor, gram: Gram) -> tuple[Tensor, Tensor]:
    """The left singular vectors and squared values of a ring's unfolding along one mode."""
    rows, basis = rows.to(gram.dtype), None
    if len(rows) > rows.shape[1]:
        basis, rows = _lapack.qr(rows)
    vectors, values = leading_eigenpairs(matmul(times(gram, rows), rows.mH), basis, len(rows))
    return vectors, values.clamp(min=0)
