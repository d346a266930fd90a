"""Lowering a ring's ranks, on cores alone.

Cut open at a bond, a ring is a train, whose other bonds are truncated by SVDs. ALS then refines the
truncation, with the old ring as its data: every sum over cells is a product of transfer matrices.

References
----------
O. Mickelin and S. Karaman, "On algorithms for and computing with the tensor ring
decomposition", arXiv:1807.02513.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._chain import Cores, arc, count_parameters, ranks_of, shape_of, transfer
from torchtr._linalg import epsilon, widen
from torchtr.als.algorithm import Iterate, State, als
from torchtr.als.problem import LeastSquares
from torchtr.als.stopping import Stopping
from torchtr.als.updates import Cholesky
from torchtr.ring.algebra import add, cancelled_norm, equalise, kept_rank, norm, orthogonalise
from torchtr.sources.base import Fittable
from torchtr.sources.equations import Equations, Sweep

# A norm within this many roundings of the terms that cancel in it is taken for zero.
_ROUNDINGS = 100
# Closing the train can magnify its error by the root of the cut rank, but seldom does: so bold
# multiples of the threshold are tried first, and the first whose measured error passes is kept.
_BOLDNESS = (2.0, 1.4, 1.0, 0.7, *(0.5**k for k in range(1, 6)))
# Which bond is cut first matters, but trying each would make long rings cost their length squared.
_MOST_CUTS = 4
_SWEEPS = 50  # at most, to refine a truncation
_TOL = 1e-3  # the start is a truncation, so it is close


def to_error(cores: Cores, max_error: float) -> list[Tensor]:
    """Cores of lower rank for the same tensor, to within a relative error."""
    best, size = _widened(cores)
    if size <= _ROUNDINGS * epsilon(best[0].dtype) * float(cancelled_norm(best)) < math.inf:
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
    original, size = _widened(cores)
    if all(rank <= bound for rank, bound in zip(ranks_of(cores), ranks, strict=True)):
        return _like(original, cores)
    if len(cores) == 1:
        return _like([torch.einsum("aia->i", original[0])[None, :, None]], cores)
    if size == 0:
        return [core.new_zeros(1, core.shape[1], 1) for core in cores]
    # At unit norm, and with orthogonal cores, no product of transfer matrices can overflow.
    target, _ = orthogonalise(original)
    target[-1] = target[-1] / norm(target)
    starts = (_truncate_all(target, ranks, cut) for cut in range(min(len(cores), _MOST_CUTS)))
    error, closest = min(
        ((_distance(start, target), start) for start in starts), key=lambda s: s[0]
    )
    best = refined(closest, error, target, sweeps)
    return _like([core * size ** (1 / len(cores)) for core in best], cores)


def _widened(cores: Cores) -> tuple[list[Tensor], float]:
    wide = [widen(core.detach()) for core in cores]
    size = float(norm(wide))
    if not math.isfinite(size):
        raise ValueError("the ring holds NaN or infinity, so it cannot be rounded")
    return wide, size


def _like(result: Cores, cores: Cores) -> list[Tensor]:
    return [core.to(cores[0].dtype, copy=True) for core in equalise(result)]


def _size(cores: Cores) -> int:
    return count_parameters(shape_of(cores), ranks_of(cores))


def _distance(left: Cores, right: Cores) -> float:
    return float(norm(add(left, [-right[0], *right[1:]])))


def _truncate(cores: Cores, ranks: Sequence[int], threshold: float = 0.0) -> list[Tensor]:
    """Bring every bond but the first within its rank, and drop tails of norm below `threshold`."""
    cores, exponent = orthogonalise(cores)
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


def refined(start: Cores, error: float, target: Cores, sweeps: int) -> Cores:
    """Cores nearer to a `target` of unit norm than `start`, which is at the distance `error`."""
    problem, state = LeastSquares(_RingData(target)), State.at(Iterate(start, error, error))
    stopping = Stopping(_TOL, max_sweeps=sweeps, patience=1)
    return als(problem, [Cholesky()] * len(start), state, stopping).best.cores


class _RingData(Fittable):
    """A ring as the data of ALS. It relies on each sweep taking the modes in order."""

    energy = 1.0

    def __init__(self, target: Cores) -> None:
        super().__init__(_chain.shape_of(target), target[0].dtype, target[0].device)
        self._target = target

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        if mode == 0:
            self._own, self._mixed = _Environments(cores, cores), _Environments(cores, self._target)
        else:
            self._own.advance(cores[mode - 1], cores[mode - 1])
            self._mixed.advance(cores[mode - 1], self._target[mode - 1])
        rhs = torch.einsum("abcd,cid->iab", self._mixed.around(mode), self._target[mode])
        return [Equations(self._own.around(mode).flatten(2).flatten(0, 1), rhs.flatten(1))]

    def residual_energy(self, cores: Cores) -> Tensor:
        return norm(add(self._target, [-cores[0], *cores[1:]])).square()


class _Environments:
    """For each mode in turn, the inner product of two rings with that mode's cores left out."""

    def __init__(self, left: Cores, right: Cores) -> None:
        self._bonds = [(a.shape[::2], b.shape[::2]) for a, b in zip(left, right, strict=True)]
        closing = len(left[0]) * len(right[0])
        self._before = torch.eye(closing, dtype=left[0].dtype, device=left[0].device)
        transfers = map(transfer, left[:0:-1], right[:0:-1])
        after = itertools.accumulate(transfers, lambda rest, t: t @ rest, initial=self._before)
        self._after = list(after)[::-1]

    def around(self, mode: int) -> Tensor:
        """Indexed by the two bonds of the left ring's core, then by those of the right ring's."""
        (a, b), (c, d) = self._bonds[mode]
        return (self._after[mode] @ self._before).view(b, d, a, c).permute(2, 0, 3, 1)

    def advance(self, left: Tensor, right: Tensor) -> None:
        self._before = self._before @ transfer(left, right)
