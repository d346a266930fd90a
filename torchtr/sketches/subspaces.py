"""The leading directions of each mode: a randomized HOSVD, from sketches that see all the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _lapack, _random
from torchtr._linalg import energy, matmul, widen
from torchtr.sources.base import Source
from torchtr.sources.kernels.mode_sketches import OVERSAMPLING, mode_sketches

_TALL = 3  # with this many rows for each direction, subspace iteration beats the whole Gram matrix
_POWER_STEPS = 6  # a direction that dominates enough to matter is found to rounding by then


class Subspace(NamedTuple):
    basis: Tensor
    """Orthonormal columns, the strongest first."""
    shares: list[float]
    """The share of the data's energy along each."""


Eigenpairs = Callable[[Tensor, Tensor | None, int], tuple[Tensor, Tensor]]
"""From a Gram matrix and the basis that it is written in, so many leading vectors and values."""


def leading_eigenpairs(gram: Tensor, basis: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """`Eigenpairs` in the data's own precision.

    An eigensolver's errors scale with the largest value, which a mean makes far larger than the
    rest. So the leading vector is found first, and a Householder reflection splits it off.
    """
    wide = widen(gram)
    top = wide.index_select(1, wide.diagonal().real.argmax()[None])[:, 0]
    for _ in range(_POWER_STEPS):
        top = wide @ _unit(top)
    normal = _unit(top)
    normal[0] += torch.where(normal[0] == 0, 1, normal[0].sgn())
    normal = _unit(normal)

    def reflected(matrix: Tensor) -> Tensor:
        return matrix - 2 * torch.outer(normal, normal.conj() @ matrix)

    split = reflected(reflected(wide).mH)
    values, vectors = _lapack.eigh(split[1:, 1:].to(gram.dtype))
    values, order = torch.cat([split[0, :1].real, widen(values)]).sort(descending=True, stable=True)
    vectors = reflected(torch.block_diag(split.new_ones(1, 1), widen(vectors))[:, order[:count]])
    if basis is not None:
        vectors = widen(basis @ vectors.to(basis.dtype))
    # Errors are found by Pythagoras, so lengths must be right to the last digit.
    return vectors / torch.linalg.vector_norm(vectors, dim=0), values[:count]


def leading_subspaces(
    source: Source,
    counts: Sequence[int],
    generator: torch.Generator,
    eigenpairs: Eigenpairs = leading_eigenpairs,
) -> list[Subspace | None]:
    """Up to `counts[n]` directions of each mode, in one pass. A count of 0 skips the mode."""

    def leading(matrix: Tensor, count: int) -> Subspace:
        total = energy(matrix).clamp(min=torch.finfo(matrix.dtype).tiny)
        basis, width = None, min(count + OVERSAMPLING, matrix.shape[1])
        if len(matrix) > _TALL * width:
            mixed = _random.normal((matrix.shape[1], width), matrix.dtype, generator)
            basis = _lapack.qr(matmul(matrix, mixed)).Q
            basis = _lapack.qr(matmul(matrix, matmul(basis.mH, matrix).mH)).Q
            matrix = matmul(basis.mH, matrix)
        vectors, shares = eigenpairs(matmul(matrix, matrix.mH) / total, basis, count)
        agree = source.peers.agree
        return Subspace(agree(vectors.to(matrix.dtype)), agree(shares.clamp(min=0)).tolist())

    sketches = zip(mode_sketches(source, counts, generator), counts, strict=True)
    return [None if matrix is None else leading(matrix, count) for matrix, count in sketches]


def _unit(vector: Tensor) -> Tensor:
    return vector / torch.linalg.vector_norm(vector).clamp(min=torch.finfo(vector.dtype).tiny)
