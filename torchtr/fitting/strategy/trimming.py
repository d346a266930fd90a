"""Spending the error that a ring has to spare on lower ranks, without the data.

What the ring leaves of the data is nearly orthogonal to that change, so their energies add.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import widen
from torchtr.fitting import starts
from torchtr.ring import algebra
from torchtr.ring.rounding import refined
from torchtr.sources.kernels.ring_products import RingProducts

_ROUNDS, _SWEEPS = 3, 12  # of a refinement, and in each
_BOLDNESS = 0.5  # of the cuts that the spare error would pay for at the last price, which rises
_MOST_CUTS = 8  # between two refinements


def trimmed(cores: Cores, spare: float, generator: torch.Generator) -> Cores:
    """A ring of lower ranks within a squared distance."""
    if spare <= 0:
        return cores
    norm = float(algebra.norm(target := [widen(core) for core in cores]))
    unit, spare = norm ** (1 / len(cores)), spare / norm**2
    target = best = [core / unit for core in target]
    products, bonds, lost, count = RingProducts(target), set(range(len(cores))), 0.0, 1
    while bonds := {bond for bond in bonds if len(best[bond]) > 1}:
        ring: Cores = best
        for _ in range(count):
            if open_bonds := [bond for bond in sorted(bonds) if len(ring[bond]) > 1]:
                bond, ring = _cheapest_cut(ring, open_bonds, generator)
        moved = float(products.residual_energy(ring))
        for _ in range(_ROUNDS):
            ring = refined(ring, math.sqrt(moved), target, _SWEEPS)
            before, moved = moved, float(products.residual_energy(ring))
            if not 0 < moved - spare < _ROUNDS * (before - moved):  # it is there, or too far
                break
        if moved <= spare:
            price = max(moved - lost, spare / _MOST_CUTS**2) / count
            best, lost = list(ring), moved
            count = max(1, min(_MOST_CUTS, int(_BOLDNESS * (spare - lost) / price)))
        elif count > 1:
            count = 1
        else:
            bonds.remove(bond)
    return [core * unit for core in best]


def _cheapest_cut(
    ring: Cores, bonds: list[int], generator: torch.Generator
) -> tuple[int, list[Tensor]]:
    """The bond whose weakest direction holds least for its parameters, and the ring without it."""
    ranks, products = _chain.ranks_of(ring), RingProducts(ring)
    cuts = {
        bond: starts.resized(ring, [r - (n == bond) for n, r in enumerate(ranks)], generator)
        for bond in bonds
    }

    def rate(bond: int) -> float:
        saved = sum(old.numel() - new.numel() for old, new in zip(ring, cuts[bond], strict=True))
        return float(products.residual_energy(cuts[bond])) / saved

    return (bond := min(bonds, key=rate)), cuts[bond]
