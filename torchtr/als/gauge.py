"""Balancing: changing the basis of each bond, which leaves the ring's tensor as it is.

Let L and R be the Gram matrices of the two sides of a bond. The balancing transformation of linear
systems (Laub, Heath, Paige and Ward, 1987) makes both equal to one diagonal matrix. Its entries,
in falling order, are the singular values of the two cores merged.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchtr import _lapack
from torchtr._chain import Cores, ranks_of
from torchtr._linalg import epsilon, widen

Gauge = list[tuple[Tensor, Tensor]]
"""For each core, the matrices that multiply its slices from the left and from the right."""

_FLOOR_EXPONENT = 0.6  # ε to this power is added to L and R, which bounds the gauge's conditioning
_PADDING = 1e-3  # times that floor, so that padding sorts after every real direction


def balancing_gauge(cores: Cores, *, wide: bool = True) -> Gauge:
    """The gauge that balances every bond, and gives the cores equal norms.

    This shrinks cores that have grown by cancelling each other, and it moves the conditioning of
    the normal equations onto their diagonal, where it costs no accuracy.
    """
    ranks, order = ranks_of(cores), len(cores)
    cores = [widen(core) for core in cores] if wide else cores
    norms = torch.stack([torch.linalg.vector_norm(core) for core in cores])
    norms = norms + (torch.finfo(norms.dtype).tiny ** 0.5) ** 0.5
    factors = norms.log().mean().exp() / norms
    cores = [core / norm for core, norm in zip(cores, norms, strict=True)]

    # Bonds are padded to one size, so that a GPU stops for one batched SVD and no more.
    grams = cores[0].new_zeros(2, order, max(ranks), max(ranks))
    floor = epsilon(norms.dtype) ** _FLOOR_EXPONENT
    grams.diagonal(dim1=-2, dim2=-1).fill_(floor * _PADDING)
    for bond, rank in enumerate(ranks):
        before, after = cores[bond - 1].flatten(0, 1), cores[bond].flatten(1)
        block = grams[:, bond, :rank, :rank]
        block += torch.stack([before.mH @ before, after @ after.mH])
        block.diagonal(dim1=-2, dim2=-1).add_(floor)
    before, after = _lapack.cholesky_ex(grams).L
    _, values, right = _lapack.svd((before.mH @ after).nan_to_num(0, 0, 0))
    padded = after @ right.mH / values[:, None].sqrt()
    bases = [padded[bond, :rank, :rank] for bond, rank in enumerate(ranks)]
    return [
        (_lapack.inv_ex(bases[n]).inverse * factors[n], bases[(n + 1) % order])
        for n in range(order)
    ]


def transformed(cores: Cores, gauge: Gauge) -> list[Tensor]:
    return [
        (left @ (core.to(right.dtype) @ right).flatten(1)).view(core.shape).to(core.dtype)
        for core, (left, right) in zip(cores, gauge, strict=True)
    ]


def balanced(cores: Cores) -> list[Tensor]:
    return transformed(cores, balancing_gauge(cores))
