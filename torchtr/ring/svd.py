"""TR-SVD: a ring from one truncated SVD for each mode.

    unfold the data along the first mode, and truncate its SVD to the product of that core's ranks
    the left vectors are the first core; the rest carries one of its bonds round to the end
    for each further mode:
        unfold the rest along its open bond and that mode, and truncate the SVD to the next rank
        the left vectors are the core, and what remains is the new rest

References
----------
Q. Zhao, G. Zhou, S. Xie, L. Zhang and A. Cichocki, "Tensor ring decomposition".
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _memory
from torchtr._linalg import epsilon, leading_eigenpairs, matmul, row_energies, widen
from torchtr.ring.algebra import equalise, kept_rank

_COPIES = 4  # of the data, at the peak
_PART_ENTRIES, _WIDE_PART = 2**22, 4  # a wide matrix is widened in parts, themselves this wide
_RESOLVED = 30  # times ε: the least share of the energy that a Gram matrix cuts off well
_UNEQUAL = 8  # a ratio of ranks; below it, trying each opening gains less than its time in sweeps
_BISECTIONS = 10  # which pin an error down to 2%
# Every opening is tried up to this order and size, beyond which that takes more than a moment.
_OPENED_ORDER, _OPENED_ENTRIES = 4, 2**24


def ring_svd(data: Tensor, ranks: Sequence[int]) -> list[Tensor]:
    """A ring of at most the given ranks. It is opened at the mode that can fill most of its two
    bonds, since the first unfolding's rank has to be their product; or, if the ranks are very
    unequal, wherever it loses least."""
    pairs = zip(data.shape, _chain.unknowns(ranks), strict=True)
    filled = [min(1.0, size / count) for size, count in pairs]
    firsts = [filled.index(max(filled))]
    if max(ranks) >= _UNEQUAL * min(ranks):
        firsts = sorted(range(data.ndim), key=ranks.__getitem__)  # a narrow bond is often best
    best: tuple[list[Tensor], float] = [], math.inf
    for first in firsts:
        found = _sweep(data, first, _chain.arc(ranks, first, data.ndim), 0.0, best[1])
        best = found if found[0] else best
    return best[0]


def train_svd(data: Tensor, ranks: Sequence[int], first: int) -> list[Tensor]:
    """TT-SVD (Oseledets, 2011): a ring of at most these ranks, of which bond `first`'s is 1."""
    return _sweep(data, first, _chain.arc(ranks, first, data.ndim), 0.0)[0]


def ring_svd_to_error(data: Tensor, allowed: float) -> list[Tensor]:
    """A ring within the distance `allowed` of the data: a train, opened where that is smallest."""
    limits = [1, *[data.numel()] * (data.ndim - 1)]
    is_small = data.ndim <= _OPENED_ORDER and data.numel() <= _OPENED_ENTRIES
    firsts = range(data.ndim if is_small else 1)
    rings = (_sweep(data, first, limits, allowed)[0] for first in firsts)
    return min(rings, key=lambda cores: sum(core.numel() for core in cores))


def ring_svd_to_size(data: Tensor, norm: float, parameters: float) -> list[Tensor]:
    """The train of least error within a size, by bisection on the logarithm of that error."""
    low, high, best = math.log(epsilon(torch.float32)), 0.0, ring_svd(data, (1,) * data.ndim)
    # Smaller errors take double precision, so they are tried only if this one leaves room.
    middle = math.log(data.ndim * _RESOLVED * epsilon(torch.float32)) / 2
    for _ in range(_BISECTIONS):
        cores = ring_svd_to_error(data, math.exp(middle) * norm)
        if sum(core.numel() for core in cores) <= parameters:
            best, high = cores, middle
        else:
            low = middle
        middle = (low + high) / 2
    return best


def singular_pairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Left singular vectors and values, in double precision, without the right vectors."""
    small, is_gram = _condensed(matrix)
    if is_gram:
        values, vectors = _lapack.eigh(small)
        return vectors.flip(1), values.flip(0).clamp(min=0).sqrt()
    vectors, values, _ = _lapack.svd(small, full_matrices=False)
    return vectors, values


def singular_values(matrix: Tensor) -> Tensor:
    small, is_gram = _condensed(matrix if len(matrix) <= matrix.shape[1] else matrix.T)
    return (
        _lapack.eigvalsh(small).flip(0).clamp(min=0).sqrt() if is_gram else _lapack.svdvals(small)
    )


def _condensed(matrix: Tensor) -> tuple[Tensor, bool]:
    """A small matrix with the same left singular pairs, or else the Gram matrix; and which."""
    if matrix.shape[1] <= len(matrix):
        return widen(matrix), False
    step = max(_WIDE_PART * len(matrix), _PART_ENTRIES // len(matrix))
    parts = (widen(part) for part in matrix.split(step, 1))
    if widen(matrix[:0]).dtype != matrix.dtype:  # double precision has digits to square
        return functools.reduce(torch.add, (part @ part.mH for part in parts)), True
    triangle = matrix.new_empty(0, len(matrix))
    for part in parts:
        triangle = _lapack.qr(torch.cat([triangle, part.mH]), mode="r").R
    return triangle.mH, False


def _sweep(
    data: Tensor, first: int, limits: Sequence[int], allowed: float, rival: float = math.inf
) -> tuple[list[Tensor], float]:
    """The ring, and its squared distance from the data. No cores, if that passes `rival`."""
    order, shape = data.ndim, _chain.arc(data.shape, first, data.ndim)
    size = _COPIES * data.numel() * data.element_size()
    _memory.require(size, data.device, "method='svd'", "use method='auto'")
    rest = data.permute(_chain.arc(range(order), first, order)).reshape(shape[0], -1)
    cores: list[Tensor] = []
    total = 0.0
    for mode in range(order - 1):
        # What earlier cuts did not use of the allowance passes to the later ones.
        share = allowed / math.sqrt(order - 1 - mode)
        closing, rank = 1 if mode else limits[0], limits[mode + 1]
        closing, rank = _split(min(closing * rank, *rest.shape), closing, rank)
        vectors, lost = _leading(rest, closing * rank, share)
        rank = vectors.shape[1] // closing
        vectors, total = vectors.to(data.dtype), total + lost
        if total > rival:
            return [], total
        allowed = allowed and math.sqrt(max(allowed**2 - lost, sys.float_info.min))
        rest = matmul(vectors.mH.resolve_conj().contiguous(), rest)
        if mode == 0:
            cores.append(vectors.unflatten(1, (closing, rank)).transpose(0, 1))
            rest = rest.unflatten(0, (closing, rank)).permute(1, 2, 0)
        else:
            cores.append(vectors.unflatten(0, (-1, shape[mode])))
        rest = rest.reshape(rank * shape[mode + 1], -1)
    cores.append(rest.unflatten(0, (-1, shape[-1])))
    return equalise([core.contiguous() for core in _chain.arc(cores, -first, order)]), total


def _leading(matrix: Tensor, most: int, allowed: float) -> tuple[Tensor, float]:
    """At most so many leading left singular vectors, or as few as leave out no more than an
    `allowed` norm; and the energy left out. Double precision is used only if that is tiny."""
    is_tall = len(matrix) > matrix.shape[1]
    rows = matrix.mH if is_tall else matrix
    turn = leading_eigenpairs(matmul(rows, rows.mH), None, len(rows))[0].to(matrix.dtype)
    turned = matmul(matrix, turn).T if is_tall else matmul(turn.mH.contiguous(), matrix)
    energies = row_energies(turned)  # unlike the eigenvalues, the small ones are right too

    def cut(values: Tensor) -> tuple[int, float]:
        count = min(most, kept_rank(values, allowed) if allowed else len(values))
        return count, float(values[count:].square().sum())

    count, lost = cut(energies.sqrt())
    is_resolved = max(lost, allowed**2) > _RESOLVED * epsilon(matrix.dtype) * float(energies.sum())
    if is_resolved or (count == len(rows) and not allowed):
        return _lapack.qr(turned[:count].T).Q if is_tall else turn[:, :count], lost
    vectors, values = singular_pairs(matrix)
    count, lost = cut(values)
    return vectors[:, :count], lost


def _split(most: int, left: int, right: int) -> tuple[int, int]:
    """The pair of ranks within bounds whose product is greatest without passing `most`."""
    pairs = [(a, min(right, most // a)) for a in range(1, min(left, most) + 1)]
    return max(pairs, key=lambda pair: (pair[0] * pair[1], pair[1]))
