"""Lowering a ring's ranks, on cores alone.

Cut open at a bond, a ring is a train, whose other bonds are truncated by SVDs.

References
----------
O. Mickelin and S. Karaman, "On algorithms for and computing with the tensor ring
decomposition", arXiv:1807.02513.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _lapack
from torchtr._chain import Cores, arc, count_parameters, ranks_of, shape_of
from torchtr._linalg import epsilon, widen
from torchtr.ring import norms
from torchtr.ring.algebra import add, equalise, kept_rank

# A norm within this many roundings of the terms that cancel in it is taken for zero.
_ROUNDINGS = 100
# Closing the train can magnify its error by the root of the cut rank, but seldom does: so bold
# multiples of the threshold are tried first, and the first whose measured error passes is kept.
_BOLDNESS = (2.0, 1.4, 1.0, 0.7, *(0.5**k for k in range(1, 6)))
# Which bond is cut first matters, but trying each would make long rings cost their length squared.
_MOST_CUTS = 4
_SWEEPS = 50  # at most, to refine a truncation


def to_error(cores: Cores, max_error: float) -> list[Tensor]:
    """Cores of lower rank for the same tensor, to within a relative error."""
    best, size = _widened(cores)
    if size <= _ROUNDINGS * epsilon(best[0].dtype) * float(norms.cancelled_norm(best)) < math.inf:
        return [core.new_zeros(1, core.shape[1], 1) for core in cores]
    allowed, order = max_error * size, len(cores)
    # The cut bond is not reduced, so a second cut follows.
    for cut in range(2 if order > 1 else 0):
        opened = arc(best, cut, order)
        for boldness in _BOLDNESS:
            threshold = boldness * allowed / math.sqrt(order - 1)
            candidate = _truncate(opened, ranks_of(opened), threshold)
            if _size(candidate) >= _size(best):
                break
            if (distance := _distance(candidate, opened)) <= allowed:
                best, allowed = arc(candidate, -cut, order), allowed - distance
                break
    return _like(best, cores)


def to_ranks(cores: Cores, ranks: Sequence[int], sweeps: int = _SWEEPS) -> list[Tensor]:
    """Cores of at most the given ranks: the best of several truncations, refined by ALS."""
    from torchtr.ring.refinement import refined  # the ALS loop's modules import the ring

    original, size = _widened(cores)
    if all(rank <= bound for rank, bound in zip(ranks_of(cores), ranks, strict=True)):
        return _like(original, cores)
    if len(cores) == 1:
        return _like([torch.einsum("aia->i", original[0])[None, :, None]], cores)
    if size == 0:
        return [core.new_zeros(1, core.shape[1], 1) for core in cores]
    # At unit norm, and with orthogonal cores, no product of transfer matrices can overflow.
    target, _ = norms.orthogonalise(original)
    target[-1] = target[-1] / norms.norm(target)
    starts = (_truncate_all(target, ranks, cut) for cut in range(min(len(cores), _MOST_CUTS)))
    error, closest = min(
        ((_distance(start, target), start) for start in starts), key=lambda s: s[0]
    )
    best = refined(closest, error, target, sweeps)
    return _like([core * size ** (1 / len(cores)) for core in best], cores)


def _widened(cores: Cores) -> tuple[list[Tensor], float]:
    wide = [widen(core.detach()) for core in cores]
    size = float(norms.norm(wide))
    if not math.isfinite(size):
        raise ValueError("the ring holds NaN or infinity, so it cannot be rounded")
    return wide, size


def _like(result: Cores, cores: Cores) -> list[Tensor]:
    return [core.to(cores[0].dtype, copy=True) for core in equalise(result)]


def _size(cores: Cores) -> int:
    return count_parameters(shape_of(cores), ranks_of(cores))


def _distance(left: Cores, right: Cores) -> float:
    return float(norms.norm(add(left, [-right[0], *right[1:]])))


def _truncate(cores: Cores, ranks: Sequence[int], threshold: float = 0.0) -> list[Tensor]:
    """Bring every bond but the first within its rank, and drop tails of norm below `threshold`."""
    cores, exponent = norms.orthogonalise(cores)
    scale = 2.0 ** (float(exponent) / len(cores))
    threshold = math.ldexp(threshold, -int(exponent))
    for mode in range(len(cores) - 1, 0, -1):
        u, s, vh = _lapack.svd(cores[mode].flatten(1), full_matrices=False)
        rank = min(ranks[mode], kept_rank(s, threshold))
        cores[mode] = vh[:rank].unflatten(1, cores[mode].shape[1:])
        cores[mode - 1] = cores[mode - 1] @ (u[:, :rank] * s[:rank])
    return [core * scale for core in cores]


def _truncate_all(cores: Cores, ranks: Sequence[int], first_cut: int) -> list[Tensor]:
    order = len(cores)
    for cut in (first_cut, first_cut + 1):
        cores = arc(_truncate(arc(cores, cut, order), arc(ranks, cut, order)), -cut, order)
    return list(cores)
