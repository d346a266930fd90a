"""Finding the spectra that guide a search for ranks, and reading a true ring's ranks off them."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torchtr import _chain, _lapack
from torchtr._chain import Cores
from torchtr.als.problem import ExactProblem
from torchtr.fitting import spectra
from torchtr.fitting.compression import Compression
from torchtr.fitting.costs import Costs
from torchtr.fitting.ranks.prediction import SearchGoal, useful_ranks
from torchtr.fitting.session import Session
from torchtr.fitting.settings import Settings
from torchtr.sources.base import Data
from torchtr.sources.contraction import Arc
from torchtr.sources.peers import Peers
from torchtr.sources.profile import Profile

_LARGE, _LONG = 2**19, 32  # entries, and a mode's length, from which compressing first saves time
_TAIL = 0.05  # of the squared error allowed: what each mode may lose by compression
_SLACK = 4  # entries of the core for each parameter asked for
# The spectra may take so long by the cost model, and as long as so many passes on top.
_SECONDS, _PASSES = 0.2, 30
_LARGEST_PRODUCT = 1000  # of two ranks of a ring whose spectrum is taken
_MOST_VISITS = 20_000  # about a tenth of a second
BLIND = 0.85  # an unfolding that is needed to this share of its rank could show no drop
# Data that needs every direction, yet is asked for so small an error, is a ring.
_BLIND_ERROR = 0.05
_ABOVE_NOISE = 1.1  # a fit of a ring's own ranks ends near its noise, not exactly at it


@dataclass(frozen=True)
class Survey:
    """The data's spectra, and the dense tensor that they were taken from."""

    shares: dict[Arc, list[float]]
    problem: ExactProblem
    compression: Compression | None
    is_wide: bool = False
    """Whether the spectra were taken in double precision."""


def needs_compression(profile: Profile, settings: Settings) -> bool:
    """Whether the spectra are to be taken from a Tucker core, and not from the data."""
    if not profile.visits_every_cell:
        return False
    is_large = profile.entries > _LARGE and max(profile.shape) >= _LONG
    is_resolved = _TAIL * (settings.max_error or 1) ** 2 > spectra.resolution(
        profile.dtype, wide=False
    )
    return not profile.is_resident or (is_large and is_resolved)


def survey(session: Session, goal: SearchGoal, compression: Compression | None) -> Survey | None:
    """`None` if the data is not dense, or no Tucker core that memory allows could stand for it."""
    data = session.data
    if not data.profile.visits_every_cell:
        return None
    tail = _TAIL * (goal.error or 1) ** 2
    if compression is None:
        resolved = spectra.resolution(data.dtype, wide=False)
        shares = _spectra(data, {}, wide=False)
        modes = [shares[spectra.mode_cut(mode, data.order)] for mode in range(data.order)]
        seen = math.prod(sum(share > resolved for share in mode) for mode in modes)
        is_wide = tail <= resolved if goal.error else seen < _SLACK * goal.size
        shares = _spectra(data, {}, wide=True) if is_wide else shares
        return Survey(shares, ExactProblem(data), None, is_wide)
    tail = tail if goal.error else compression.tail_for(lambda _: _SLACK * goal.size)
    problem = compression.problem(compression.sizes_for(tail))
    if problem.discarded > (goal.error or 1) ** 2 * data.energy and not session.summary:
        return None
    known = {spectra.mode_cut(n, data.order): s for n, s in enumerate(compression.shares)}
    return Survey(_spectra(problem.data, known, wide=False), problem, compression)


def spectra_of_ring(cores: Cores, peers: Peers) -> dict[Arc, list[float]]:
    """The spectra of a ring's own unfoldings, from the Gram matrices of the two arcs of each."""
    transfers, ranks, shares = [_chain.transfer(c) for c in cores], _chain.ranks_of(cores), {}
    for cut in spectra.cuts(len(cores)):
        end = cut.start + cut.length
        is_mode = cut.length in (1, len(cores) - 1)
        if not is_mode and ranks[cut.start] * ranks[end] > _LARGEST_PRODUCT:
            continue
        near = _chain.gram_of(_chain.arc(transfers, *cut))
        far = _chain.gram_of(_chain.arc(transfers, end, len(cores) - cut.length))
        # The two arcs number the pairs of bond indices in opposite orders.
        near = near.view(ranks[end], ranks[cut.start], ranks[end], -1).permute(1, 0, 3, 2)
        values, vectors = _lapack.eigh(far)
        root = vectors * values.clamp(min=0).sqrt()
        energies = _lapack.eigvalsh(root.mH @ near.reshape(far.shape).conj() @ root).flip(0)
        count = spectra.full_rank(_chain.shape_of(cores), cut)
        shares[cut] = spectra.as_shares(peers.agree(energies[:count].clamp(min=0)))
    return shares


def _spectra(data: Data, known: dict[Arc, list[float]], *, wide: bool) -> dict[Arc, list[float]]:
    """Those of the single modes, and of as many longer arcs as time allows."""
    source, costs = data.as_source("a spectrum"), Costs(data.profile)
    shares, seconds = dict(known), 0.0
    allowed = _SECONDS + _PASSES * costs.seconds(costs.narrow_pass())
    for cut in sorted(spectra.cuts(data.order), key=lambda c: min(c.length, data.order - c.length)):
        if cut in known:
            continue
        seconds += costs.seconds(costs.spectrum(spectra.full_rank(data.shape, cut)))
        if seconds > allowed and cut.length not in (1, data.order - 1):
            break
        shares[cut] = spectra.spectrum(source, cut, wide=wide)
    return shares


def likely_ranks(
    shape: Sequence[int],
    shares: dict[Arc, list[float]],
    error: float,
    resolved: float,
    most: float,
    *,
    is_ring: bool = False,
) -> Iterator[tuple[int, ...]]:
    """Ranks of rising size, up to `most`, if the data is or looks like a ring within `error`.

    A true ring is found by a fresh fit at its own ranks, and seldom by shrinking a larger one. Each
    unfolding bounds the product of two ranks from below, which leaves few ranks to try.
    """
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
