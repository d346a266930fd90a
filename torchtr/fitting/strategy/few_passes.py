"""``method="auto"`` where a pass is dear: the data is compressed once, and every fit, restart and
search is made on that core."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from torchtr import _chain
from torchtr.fitting.compression import MOST_DIRECTIONS, Compression
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import AllZero, Session
from torchtr.fitting.strategy import plan
from torchtr.fitting.strategy.auto import FEWEST_SWEEPS, is_whole
from torchtr.fitting.strategy.polish import polished
from torchtr.sketches.exact import ExactProblem
from torchtr.sketches.tucker import useful_sizes
from torchtr.sources.base import Data

_USABLE = 0.3  # of the squared error; on the corpus, dropping less than this cost under 2%
_LEAST_LEFT = 0.12  # of the squared error allowed: a polish wins back about so much near the noise
_HOPELESS = 1.5  # times the squared error allowed: a loss that no polish has been seen to win back


def applies(session: Session, ranks: tuple[int, ...] | None) -> bool:
    data, settings = session.data, session.settings
    if settings.name != "auto" or settings.fixed_modes or not plan.can_summarise(data.profile):
        return False
    if data.passes_left < math.inf:
        return data.passes_left >= plan.fewest_passes(data.profile)
    if settings.ridge or settings.tol == 0 or session.allowance.sweeps_left < FEWEST_SWEEPS:
        return False
    if ranks:
        return plan.core_suffices(data.profile, ranks)
    return plan.has_slack(data.profile, math.prod(data.shape) / (settings.compression or math.inf))


def fit_in_few_passes(
    session: Session, ranks: tuple[int, ...] | None, fit: Callable[[Session], Candidate]
) -> Candidate | None:
    """None if passes are free, and the core has lost far too much for what is asked."""
    data, allowed = session.data, session.settings.max_error
    is_free = data.passes_left == math.inf
    most = (
        useful_sizes(data.shape, ranks) if ranks else [min(n, MOST_DIRECTIONS) for n in data.shape]
    )
    passes = int(min(plan.FEW_PASSES - data.opening_passes, data.passes_left))
    compression = Compression(data, most, session.generator("compression"), in_one_pass=passes < 2)
    if not data.energy:
        raise AllZero
    core = compression.largest
    if allowed and is_free and core.discarded > _HOPELESS * allowed**2 * data.energy:
        return None
    session, lacking = replace(session, compression=compression), core.discarded / data.energy
    polishes = passes > 2 and not session.settings.ridge
    if allowed and polishes and (1 - _LEAST_LEFT) * allowed**2 < lacking:
        # Only a far larger ring would reach it on the core, if any; so count on the polish.
        aim = math.sqrt(lacking + _LEAST_LEFT * allowed**2)
        best = _on_core(replace(session, settings=replace(session.settings, max_error=aim)), fit)
        best = _polished(session, best, passes)
        if best.error <= allowed or lacking >= allowed**2:
            return best
        session, polishes = session.fork("strict"), False
    best = _on_core(session, fit)
    if is_free and data.profile.has_gaps and _lacks_directions(compression, best, data):
        session.allowance.renew()
        return None
    is_trusted = best.problem.least_trusted <= best.error**2 * data.energy
    is_done = not polishes or (is_trusted and is_whole(best))
    return best if is_done else _polished(session, best, passes)


def _polished(session: Session, best: Candidate, passes: int) -> Candidate:
    assert session.compression
    session.monitor.enter_stage("als")
    return polished(session, best, session.compression.largest.mode_bases, passes - 2)


def is_final(session: Session, found: Candidate) -> bool:
    """Whether there is no more to do: the error asked for is met, or passes are not free."""
    allowed = session.settings.max_error
    return not allowed or found.error <= allowed or session.data.passes_left < math.inf


def _on_core(session: Session, fit: Callable[[Session], Candidate]) -> Candidate:
    """Every process has the core, so they need to agree only on the result; unless a callback or
    a checkpoint has to see each sweep."""
    peers = session.data.peers
    if peers.count == 1 or session.monitor.anyone_listens or session.checkpoint:
        return fit(session)
    with peers.apart():
        own = fit(session)
    reason, sizes = peers.gather((own.reason, own.sizes))[0]
    cores = peers.agree_on_all(own.cores_for(session.data))
    return session.measured(
        Candidate(ExactProblem(session.data), cores, reason=reason, sizes=sizes)
    )


def _lacks_directions(compression: Compression, fit: Candidate, data: Data) -> bool:
    """Whether the core has dropped much that this ring could have spanned. That happens with gaps,
    where a few modes bear all the compression, and no polish makes up for it."""
    sizes, counts = compression.largest.data.shape, _chain.unknowns(fit.ranks)
    pairs = zip(data.mixable_modes, compression.shares, strict=True)
    dropped = sum(sum(shares[sizes[mode] : counts[mode]]) for mode, shares in pairs)
    return dropped > _USABLE * fit.error**2
