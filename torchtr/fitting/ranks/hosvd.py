"""The best truncated HOSVD for a goal, as a tensor train.

Prefix sums of the squared HOSVD core give the error of every truncation at once. A Tucker model is
a factored train whose ranks are products of its sizes; at order 3 the two have the same size. So
where ranks are small, and their rounding misleads a prediction, this finds the best exactly.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy
import torch
from torch import Tensor

from torchtr import _chain
from torchtr._linalg import widen
from torchtr.fitting.ranks.dimensions import Dimensions, Target
from torchtr.sketches.subspaces import leading_subspaces
from torchtr.sources.base import Source

MOST_ORDER = 4  # beyond it, the products of sizes are far larger than a train's ranks need be

Size = TypeVar("Size", int, Tensor)


class Truncation(NamedTuple):
    layout: Dimensions
    opening: int
    error: float


def kept_shares(source: Source, total: float, generator: torch.Generator) -> Tensor:
    """At index k, the share of the `total` energy that the HOSVD of sizes k + 1 keeps."""
    counts = [min(size, source.entries // size) for size in source.shape]
    bases = [found and found.basis.mH for found in leading_subspaces(source, counts, generator)]
    squares = widen(source.mode_products(bases).abs()).square() / total
    return functools.reduce(torch.cumsum, range(source.order), squares)


def best_truncation(
    kept: Tensor, shape: tuple[int, ...], goal: Target, *, is_factored: bool
) -> Truncation | None:
    order, found = len(shape), []
    sizes = [
        torch.arange(1.0, count + 1, device=kept.device).view(-1, *[1] * (order - mode - 1))
        for mode, count in enumerate(kept.shape)
    ]
    for opening in range(order):
        parameters = _parameters(shape, sizes, opening, is_factored=is_factored).expand_as(kept)
        if goal.error:
            scores = parameters.where(kept >= 1 - goal.error**2, math.inf)
        else:
            scores = (-kept).where(parameters <= goal.size, math.inf)
        index = numpy.unravel_index(int(scores.argmin()), kept.shape)
        if math.isfinite(scores[index]):
            best = [int(k) + 1 for k in index]
            ranks = [min(map(math.prod, _sides(best, opening, bond))) for bond in range(order)]
            layout = Dimensions.of(shape, ranks, best if is_factored else ())
            found.append(Truncation(layout, opening, math.sqrt(max(0, 1 - float(kept[index])))))
    return min(found, key=lambda it: goal.score(it.layout.parameters, it.error), default=None)


def _parameters(
    shape: Sequence[int], sizes: Sequence[Tensor], opening: int, *, is_factored: bool
) -> Tensor:
    """`Dimensions.parameters` of every truncation."""
    one = sizes[0].new_ones(())
    ranks = [
        torch.minimum(*(math.prod(side, start=one) for side in _sides(sizes, opening, bond)))
        for bond in range(len(shape))
    ]
    total = torch.zeros_like(one)
    for mode, length in enumerate(shape):
        count = ranks[mode] * ranks[(mode + 1) % len(shape)]
        plain = length * count
        total = total + (plain.minimum(sizes[mode] * (length + count)) if is_factored else plain)
    return total


def _sides(sizes: Sequence[Size], opening: int, bond: int) -> tuple[list[Size], list[Size]]:
    """The sizes before a bond of the train, and after it."""
    turned, place = _chain.arc(sizes, opening, len(sizes)), (bond - opening) % len(sizes)
    return turned[:place], turned[place:]
