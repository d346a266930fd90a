"""The environment of two modes of a tensor of order 3, in a layout that needs no slow copy.

Such an environment may be larger than the data. In a chain's layout its last bond runs fastest, so
the product that makes it must be transposed entry by entry. Here it is a matrix with a row for
each (left bond, index) of the first mode and a column for each (right bond, index) of the second.
It is written in long runs, and either core's right-hand side is still one GEMM.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchtr._linalg import matmul

_LEAST_SHARE = 1 / 16  # of the data's entries; a smaller environment is cheap to transpose


def pays(data: Tensor, core: Tensor, mode: int, tile: int) -> bool:
    """Whether contracting `mode` with its core is best done here, in tiles of about that size."""
    if data.ndim != 3:
        return False
    length, _, fast = data.movedim(mode, 0).shape
    bonds = core.shape[0] * core.shape[2]
    return bonds >= _LEAST_SHARE * length and max(bonds, length) * fast <= tile


def environment(data: Tensor, core: Tensor, mode: int, buffer: Tensor, tile: int) -> Tensor:
    """The data contracted along `mode`, as (left bond, first index, right bond, second index)."""
    moved = data.movedim(mode, 0)
    length, slow, fast = moved.shape
    wraps = mode == 1  # then the pair's first mode is the one that runs fastest in memory
    weights = torch.conj_physical(core.permute((0, 2, 1) if wraps else (2, 0, 1))).contiguous()
    bonds = weights.shape[:2]
    out = buffer[: bonds.numel() * slow * fast].view(bonds[0], slow, bonds[1], fast)
    step = max(1, tile // (max(bonds.numel(), length) * fast))
    for part, place in zip(moved.split(step, 1), out.split(step, 1), strict=True):
        matrix = part.flatten(1)
        product = matmul(weights.flatten(0, 1), matrix if mode == 2 else matrix.contiguous())
        place.copy_(product.view(*bonds, -1, fast).transpose(1, 2))
    return out.permute(2, 3, 0, 1) if wraps else out


def keep_first(env: Tensor, second: Tensor) -> Tensor:
    """The right-hand side of the pair's first core."""
    product = matmul(_as_matrix(env), second.mT.flatten(1).mH)
    return product.reshape(*env.shape[:2], -1)


def keep_second(env: Tensor, first: Tensor) -> Tensor:
    product = matmul(first.flatten(0, 1).mH.contiguous(), _as_matrix(env))
    return product.view(-1, *env.shape[2:]).mT


def _as_matrix(env: Tensor) -> Tensor:
    return env.flatten(2).flatten(0, 1)
