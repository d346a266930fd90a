"""Reading the ranks of a true ring off its spectra.

A true ring is found by a fresh fit at its own ranks, and seldom by shrinking a larger one. Each
unfolding bounds the product of two ranks from below, which leaves few ranks to try.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence

from torchtr import _chain
from torchtr.fitting import spectra
from torchtr.fitting.ranks.prediction import useful_ranks
from torchtr.sources.kernels.contraction import Arc

_MOST_VISITS = 20_000  # about a tenth of a second
BLIND = 0.85  # an unfolding that is needed to this share of its rank could show no drop
# Data that needs every direction, yet is asked for so small an error, is a ring.
_BLIND_ERROR = 0.05
_ABOVE_NOISE = 1.1  # a fit of a ring's own ranks ends near its noise, not exactly at it


def likely_ranks(
    shape: Sequence[int],
    shares: dict[Arc, list[float]],
    error: float,
    resolved: float,
    most: float,
    *,
    is_ring: bool = False,
) -> Iterator[tuple[int, ...]]:
    """Ranks of rising size, up to `most`, if the data is or looks like a ring within `error`."""
    needs, drops, wholes = {}, set(), set()
    for cut, values in shares.items():
        tails = itertools.accumulate(v for v in reversed(values) if v > resolved * values[0])
        needs[cut] = rank = max(1, sum(tail > error**2 for tail in tails))
        # The last values of a square matrix of noise drop too, so they are left out.
        if rank == spectra.signal_rank(values[: spectra.telling_length(rank)], resolved):
            drops.add(cut)
        if rank >= BLIND * spectra.full_rank(shape, cut):
            wholes.add(cut)
    # Every unfolding of a true ring either drops sharply, or is too small to show that.
    is_ring |= drops | wholes == set(shares) and (bool(drops) or error < _BLIND_ERROR)
    least = sum(size * needs[spectra.mode_cut(n, len(shape))] for n, size in enumerate(shape))
    if is_ring and least <= most:
        products = {(cut.start, cut.start + cut.length): rank for cut, rank in needs.items()}
        admissible = _admissible(shape, products, most)
        yield from itertools.takewhile(lambda ranks: spectra.is_summary(shape, ranks), admissible)


def noise_floor(shares: dict[Arc, list[float]], resolved: float) -> float:
    """An error just above the noise, if some spectrum drops to that; else 0."""
    ranks = ((spectra.signal_rank(values, resolved), values) for values in shares.values())
    tails = (1 - math.fsum(values[:rank]) for rank, values in ranks if rank)
    return _ABOVE_NOISE * math.sqrt(max([0, *tails]))


def _admissible(
    shape: Sequence[int], products: dict[tuple[int, int], int], most: float
) -> Iterator[tuple[int, ...]]:
    """A best-first search of the ranks whose `products` are large enough."""
    ones = (1,) * len(shape)
    queue, seen = [(sum(shape), ones)], {ones}
    while queue and queue[0][0] <= most and len(seen) < _MOST_VISITS:
        _, ranks = heapq.heappop(queue)
        unmet = (
            pair for pair, least in products.items() if ranks[pair[0]] * ranks[pair[1]] < least
        )
        pair = next(unmet, None)
        if pair is None and useful_ranks(shape, ranks) == ranks:
            yield ranks
        for bond in pair or range(len(shape)):
            grown = (*ranks[:bond], ranks[bond] + 1, *ranks[bond + 1 :])
            if grown not in seen:
                seen.add(grown)
                heapq.heappush(queue, (_chain.count_parameters(shape, grown), grown))
