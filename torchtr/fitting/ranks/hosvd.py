"""The best truncated HOSVD for a goal, as a tensor train.

Prefix sums of the squared HOSVD core give the error of every truncation at once. A Tucker model is
a factored train whose ranks are products of its sizes; at order 3 the two have the same size. So
where ranks are small, and their rounding misleads a prediction, this finds the best exactly.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr._linalg import widen
from torchtr.fitting import spectra
from torchtr.fitting.ranks.prediction import Dimensions, SearchGoal
from torchtr.sources.base import Source
from torchtr.sources.contraction import Arc
from torchtr.tucker.hosvd import project
from torchtr.tucker.subspaces import leading_subspaces

MOST_ORDER = 4  # beyond it, the products of sizes are far larger than a train's ranks need be


class Truncation(NamedTuple):
    layout: Dimensions
    opening: int
    error: float


def kept_shares(source: Source, total: float, generator: torch.Generator) -> Tensor:
    """At index k, the share of the `total` energy that the HOSVD of sizes k + 1 keeps.

    It is on the host, since a search of it is hundreds of tiny steps.
    """
    counts = [min(size, source.entries // size) for size in source.shape]
    bases = [found and found.basis for found in leading_subspaces(source, counts, generator)]
    squares = widen(project(source, bases).core.abs()).square_().div_(total)
    return functools.reduce(Tensor.cumsum_, range(source.order), squares).cpu()


def best_truncation(
    kept: Tensor, shape: tuple[int, ...], goal: SearchGoal, *, is_factored: bool
) -> Truncation | None:
    order, length, found = len(shape), max(kept.shape), []
    long = kept.shape.index(length)
    ranges = (torch.arange(k, device=kept.device) + 1 for k in kept.narrow(long, 0, 1).shape)
    grid = torch.meshgrid(*ranges, indexing="ij")

    def at(size: Tensor, opening: int) -> tuple[list[Tensor], Tensor, Tensor]:
        """With this size for the longest mode: all sizes, the share lost, and the parameters."""
        sizes = [*grid[:long], size.clamp(1, length), *grid[long + 1 :]]
        lost = 1 - kept.gather(long, sizes[long] - 1)
        return sizes, lost, _counts(shape, sizes, opening, is_factored)

    for opening in range(order):
        size = torch.zeros_like(grid[0])  # both are monotone in it, so it is found by bisection
        for step in (2**bit for bit in reversed(range(length.bit_length()))):
            _, lost, count = at(size + step, opening)
            size += step * (lost > goal.error**2 if goal.error else count <= goal.size)
        sizes, lost, count = at(size + 1 if goal.error else size, opening)
        is_met = lost <= goal.error**2 if goal.error else count <= goal.size
        index = int((count if goal.error else lost).where(is_met, math.inf).argmin())
        if is_met.flatten()[index]:
            best = [int(each.flatten()[index]) for each in sizes]
            ranks = [spectra.full_rank(best, cut) for cut in _bonds(opening, order)]
            layout = Dimensions.of(shape, ranks, best if is_factored else ())
            found.append(Truncation(layout, opening, max(0, float(lost.flatten()[index])) ** 0.5))
    return min(found, key=lambda it: goal.score(it.layout.parameters, it.error), default=None)


def _counts(shape: Sequence[int], sizes: list[Tensor], opening: int, is_factored: bool) -> Tensor:
    """`Dimensions.parameters` of every truncation."""
    one, total = sizes[0].new_ones(()), torch.zeros_like(sizes[0])
    sides = (spectra.sides(sizes, cut) for cut in _bonds(opening, len(shape)))
    ranks = [math.prod(a, start=one).minimum(math.prod(b, start=one)) for a, b in sides]
    for mode, length in enumerate(shape):
        count = ranks[mode] * ranks[(mode + 1) % len(shape)]
        plain = length * count
        total += plain.minimum(sizes[mode] * (length + count)) if is_factored else plain
    return total


def _bonds(opening: int, order: int) -> list[Arc]:
    """For each bond of a train, the modes that come before it."""
    return [Arc(opening, (bond - opening) % order) for bond in range(order)]
