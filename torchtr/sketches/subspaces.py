"""The leading directions of each mode: a randomized HOSVD, from sketches that see all the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _lapack, _random
from torchtr._linalg import energy, leading_eigenpairs, matmul
from torchtr.sources.base import Source
from torchtr.sources.kernels.mode_sketches import OVERSAMPLING, mode_sketches
from torchtr.sources.peers import Peers

_TALL = 3  # with this many rows for each direction, subspace iteration beats the whole Gram matrix


class Subspace(NamedTuple):
    basis: Tensor
    """Orthonormal columns, the strongest first."""
    shares: list[float]
    """The share of the data's energy along each."""


Eigenpairs = Callable[[Tensor, Tensor | None, int], tuple[Tensor, Tensor]]
"""From a Gram matrix and the basis that it is written in, so many leading vectors and values."""


def leading_subspaces(
    source: Source,
    counts: Sequence[int],
    generator: torch.Generator,
    eigenpairs: Eigenpairs = leading_eigenpairs,
) -> list[Subspace | None]:
    """Up to `counts[n]` directions of each mode, in one pass. A count of 0 skips the mode."""
    sketches = zip(mode_sketches(source, counts, generator), counts, strict=True)
    return [
        None if matrix is None else subspace_of(matrix, count, source.peers, generator, eigenpairs)
        for matrix, count in sketches
    ]


def subspace_of(
    matrix: Tensor,
    count: int,
    peers: Peers,
    generator: torch.Generator,
    eigenpairs: Eigenpairs = leading_eigenpairs,
) -> Subspace:
    """The leading directions of a matrix's columns."""
    total = energy(matrix).clamp(min=torch.finfo(matrix.dtype).tiny)
    basis, width = None, min(count + OVERSAMPLING, matrix.shape[1])
    if len(matrix) > _TALL * width:
        mixed = _random.normal((matrix.shape[1], width), matrix.dtype, generator)
        basis = _lapack.qr(matmul(matrix, mixed)).Q
        basis = _lapack.qr(matmul(matrix, matmul(basis.mH, matrix).mH)).Q
        matrix = matmul(basis.mH, matrix)
    vectors, shares = eigenpairs(matmul(matrix, matrix.mH) / total, basis, count)
    return Subspace(
        peers.agree(vectors.to(matrix.dtype)), peers.agree(shares.clamp(min=0)).tolist()
    )
