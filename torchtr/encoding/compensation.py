"""Rounding a matrix so that later columns make up for the errors of earlier ones.

The loss of a rounded matrix Q is the sum over rows of (w − q) H (w − q)ᵀ, for a Gram matrix H.
Write H = U D Uᵀ, with U unit upper triangular. The loss is then the sum over columns j of
``D[j] * (w[j] + (w − q)[:j] @ U[:j, j] − q[j])²``, so each column in turn has a target that is
known once those before it are rounded. This is Babai's nearest-plane algorithm, and the same as
GPTQ (Frantar and others, 2022) and LDLQ (Chee and others, 2023). Where several columns are rounded
at once, D and the diagonal of U are made of blocks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _lapack

Rounder = Callable[[Tensor, slice], Tensor]
"""From the targets of some columns, and which columns they are, to values that can be stored."""

_BATCH = 128  # columns that take all earlier errors in one matrix product


class GramFactors(NamedTuple):
    """H = U D Uᵀ."""

    upper: Tensor
    pivots: Tensor
    """What a squared error costs in each column, once later columns have made up for it."""
    width: int
    """The columns that are rounded at once. They do not make up for each other."""


def factorise_gram(gram: Tensor, damping: float = 0.01, width: int = 1) -> GramFactors:
    """Factorise a real Gram matrix, whose diagonal is first raised by the share `damping`.

    Columns are rounded in the order given, and it is best to put those that matter most first.
    """
    diagonal = gram.diagonal()
    scales = torch.where(diagonal > 0, diagonal, 1).sqrt()
    unit = gram / scales / scales[:, None]
    unit.diagonal().fill_(1 + damping)
    lower, failure = _lapack.cholesky_ex(unit.flip(0, 1))
    if bool(failure.any()):
        raise ValueError("the Gram matrix is not positive semidefinite, or not finite")
    root = lower.flip(0, 1) * scales[:, None]
    if width == 1:
        return GramFactors(root / root.diagonal(), root.diagonal().square() * (diagonal > 0), 1)
    pivots = []
    for start in range(0, len(root), width):
        now = slice(start, start + width)
        block = root[now, now].clone()
        root[:, now] = _lapack.solve_triangular(block, root[:, now], upper=True, left=False)
        pivots.append(block.square().sum(1))
    return GramFactors(root, torch.cat(pivots) * (diagonal > 0), width)


def round_columns(matrix: Tensor, factors: GramFactors, rounder: Rounder) -> Tensor:
    """The matrix as `rounder` leaves it, which is given its columns from first to last."""
    upper, width, count = factors.upper.to(matrix.dtype), factors.width, matrix.shape[1]
    rounded, errors = torch.empty_like(matrix), torch.empty_like(matrix)
    batch = width * max(1, _BATCH // width)
    for first in range(0, count, batch):
        last = min(first + batch, count)
        targets = matrix[:, first:last] + errors[:, :first] @ upper[:first, first:last]
        for start in range(first, last, width):
            now = slice(start, min(start + width, last))
            recent = errors[:, first:start] @ upper[first:start, now]
            rounded[:, now] = rounder(targets[:, start - first : now.stop - first] + recent, now)
            errors[:, now] = matrix[:, now] - rounded[:, now]
    return rounded
