"""Finding the spectra that a search for ranks is guided by."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torchtr import _chain, _lapack
from torchtr._chain import Cores
from torchtr.als.problem import ExactProblem
from torchtr.fitting import spectra
from torchtr.fitting.compression import MOST_DIRECTIONS, Compression
from torchtr.fitting.costs import Costs
from torchtr.fitting.ranks.dimensions import Target
from torchtr.fitting.runtime.session import Session
from torchtr.sources.base import Data
from torchtr.sources.kernels.contraction import Arc
from torchtr.sources.peers import Peers

_LARGE, _LONG = 2**19, 32  # entries, and a mode's length, from which compressing first saves time
_TAIL = 0.05  # of the squared error allowed: what each mode may lose by compression
_SLACK = 4  # entries of the core for each parameter asked for
# The spectra may take so long by the cost model, and as long as so many passes on top.
_SECONDS, _PASSES = 0.2, 30
_LARGEST_PRODUCT = 1000  # of two ranks of a ring whose spectrum is taken


@dataclass(frozen=True)
class Survey:
    """The data's spectra, and the dense tensor that they were taken from."""

    shares: dict[Arc, list[float]]
    problem: ExactProblem
    compression: Compression | None
    is_wide: bool = False
    """Whether the spectra were taken in double precision."""


def survey(session: Session, goal: Target) -> Survey | None:
    """`None` if the data is not dense, or no Tucker core that memory allows could stand for it."""
    data, profile = session.data, session.data.profile
    if not profile.visits_every_cell:
        return None
    tail = _TAIL * (goal.error or 1) ** 2
    is_large = data.entries > _LARGE and max(data.shape) >= _LONG
    resolved = spectra.resolution(data.dtype, wide=False)
    if profile.is_resident and not (is_large and tail > resolved):
        shares = _spectra(data, {}, wide=False)
        modes = [shares[spectra.mode_cut(mode, data.order)] for mode in range(data.order)]
        seen = math.prod(sum(share > resolved for share in mode) for mode in modes)
        is_wide = tail <= resolved if goal.error else seen < _SLACK * goal.size
        shares = _spectra(data, {}, wide=True) if is_wide else shares
        return Survey(shares, ExactProblem(data), None, is_wide)
    most = [min(size, MOST_DIRECTIONS) for size in data.shape]
    compression = session.compression or Compression(data, most, session.generator("compression"))
    tail = tail if goal.error else compression.tail_for(lambda _: _SLACK * goal.size)
    problem = compression.problem(compression.sizes_for(tail))
    if problem.discarded > (goal.error or 1) ** 2 * data.energy and not session.compression:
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
