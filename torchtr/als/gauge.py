"""Balancing: changing the basis of each bond, which leaves the ring's tensor as it is.

Let L and R be the Gram matrices of the two sides of a bond. The balancing transformation of linear
systems (Laub, Heath, Paige and Ward, 1987) makes both equal to one diagonal matrix. Its entries,
in falling order, are the singular values of the two cores merged.

L and R are as small as a slice, so the host factorises them: a GPU would take dozens of launches.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr._chain import Cores, ranks_of
from torchtr._linalg import epsilon, widen

Gauge = list[tuple[Tensor, Tensor]]
"""For each core, the matrices that multiply its slices from the left and from the right."""

_FLOOR_EXPONENT = 0.6  # ε to this power is added to L and R, which bounds the gauge's conditioning
_PADDING = 1e-3  # times that floor, so that padding sorts after every real direction


def bond_grams(cores: Cores, *, wide: bool = True) -> list[Tensor]:
    """L and R of each bond in turn, flattened."""
    slices = [(widen(core) if wide else core).transpose(0, 1) for core in cores]
    grams = []
    for bond, own in enumerate(slices):
        before, after = slices[bond - 1].flatten(0, 1), own.transpose(0, 1).flatten(1)
        grams += [(before.mH @ before).flatten(), (after @ after.mH).flatten()]
    return grams


def balancing_matrices(grams: Tensor, ranks: Sequence[int]) -> Tensor:
    """From `bond_grams`, joined and on the host, the gauge in the same form: for each bond the
    matrix before the core that follows it, and the one after the core that leads to it.

    It balances every bond, and gives the cores equal norms. This shrinks cores that have grown by
    cancelling each other, and it moves the conditioning of the normal equations onto their
    diagonal, where it costs no accuracy.
    """
    dtype, floor = grams.dtype, epsilon(grams.dtype) ** _FLOOR_EXPONENT
    # Bonds are padded to one size, so that each step takes them all.
    sides = widen(grams.new_zeros(len(ranks), 2, max(ranks), max(ranks)))
    is_used = torch.arange(max(ranks), device="cpu") < torch.tensor(ranks, device="cpu")[:, None]
    places = (is_used[:, None, :, None] & is_used[:, None, None]).expand_as(sides)
    sides.masked_scatter_(places, widen(grams).nan_to_num(0, 0, 0))
    diagonals = sides.diagonal(dim1=-2, dim2=-1)
    energies = diagonals.real.sum(-1) + torch.finfo(dtype).tiny ** 0.5
    sides /= energies[..., None, None]
    diagonals += floor * torch.where(is_used, 1.0, _PADDING)[:, None]
    before, after = torch.linalg.cholesky_ex(sides).L.unbind(1)
    _, values, right = torch.linalg.svd((before.mH @ after).nan_to_num(0, 0, 0))
    bases = after @ right.mH / values[:, None].sqrt()
    factors = (energies[:, 1].log().mean().exp() / energies[:, 1]).sqrt()
    inverses = torch.linalg.inv_ex(bases).inverse * factors[:, None, None]
    return torch.stack([inverses, bases], 1)[places].to(dtype)


def as_gauge(matrices: Tensor, ranks: Sequence[int]) -> Gauge:
    """`balancing_matrices`, core by core."""
    parts = matrices.split([2 * rank * rank for rank in ranks])
    bonds = [part.view(2, rank, rank) for part, rank in zip(parts, ranks, strict=True)]
    return [(bonds[n][0], bonds[(n + 1) % len(ranks)][1]) for n in range(len(ranks))]


def transformed(cores: Cores, gauge: Gauge) -> list[Tensor]:
    """Each core keeps its layout in memory."""
    changed = []
    for core, (left, right) in zip(cores, gauge, strict=True):
        wide = core.to(right.dtype)
        if core.is_contiguous():
            wide = (left @ (wide @ right).flatten(1)).view(core.shape)
        else:
            slices = wide.transpose(0, 1) @ right
            wide = torch.bmm(left.expand(len(slices), -1, -1), slices).transpose(0, 1)
        changed.append(wide.to(core.dtype))
    return changed


def balanced(cores: Cores) -> list[Tensor]:
    wide, ranks = [widen(core).contiguous() for core in cores], ranks_of(cores)
    matrices = balancing_matrices(torch.cat(bond_grams(wide)).cpu(), ranks)
    changed = transformed(wide, as_gauge(matrices.to(cores[0].device), ranks))
    return [new.to(core.dtype) for new, core in zip(changed, cores, strict=True)]
