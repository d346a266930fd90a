"""``method="auto"`` where a pass is dear: the data is compressed once, and every fit, restart and
search is made on that core."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from torchtr import _chain
from torchtr.als.problem import ExactProblem
from torchtr.fitting.compression import MOST_DIRECTIONS, Compression
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import AllZero, Session
from torchtr.fitting.strategy import plan
from torchtr.fitting.strategy.auto import FEWEST_SWEEPS, is_whole
from torchtr.fitting.strategy.polish import polished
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
    session = replace(session, compression=compression)
    passes, lacking = (passes - 2) * (not session.settings.ridge), core.discarded / data.energy
    # A single pass is not staked on a small ring if only that pass could meet the error.
    most_lacking = 1 if passes > 1 else (allowed or 0) ** 2 * (passes > 0)
    # Shards in memory count no passes, and every process has to take the same route.
    is_counted = data.peers.count == 1 and data.passes is not None
    if allowed and is_counted and (1 - _LEAST_LEFT) * allowed**2 < lacking < most_lacking:
        return _near_the_noise(session, fit, lacking, passes)
    best = _on_core(session, fit)
    if is_free and data.profile.has_gaps and _lacks_directions(compression, best, data):
        session.allowance.renew()
        return None
    is_trusted = best.problem.least_trusted <= best.error**2 * data.energy
    if passes > 0 and not (is_trusted and is_whole(best)):
        session.monitor.enter_stage("als")
        best = polished(session, best, core.mode_bases, passes)
    return best


def _near_the_noise(
    session: Session, fit: Callable[[Session], Candidate], lacking: float, passes: int
) -> Candidate:
    """Only a far larger ring would reach the error on the core, if any. So the search counts on a
    polish to gain the rest: a typical gain at first, then the one that was seen, and last none."""
    data, settings, allowed = session.data, session.settings, session.settings.max_error
    assert allowed and session.compression and data.passes is not None
    aim = math.sqrt(lacking + _LEAST_LEFT * min(allowed**2, 1 - lacking))
    found: list[Candidate] = []
    end, bases = data.passes + passes, session.compression.largest.mode_bases
    while True:
        attempt = session.fork("aim", len(found))
        best = rough = _on_core(replace(attempt, settings=replace(settings, max_error=aim)), fit)
        if (left := end - data.passes) > 0:
            session.monitor.enter_stage("als")
            best = polished(attempt, rough, bases, left, spares_a_pass=True)
        found.append(best)
        is_hopeless = data.passes >= end and lacking >= allowed**2 and data.passes_left > 0
        if best.error <= allowed or aim <= allowed or is_hopeless or len(found) > passes:
            return min(found, key=lambda candidate: candidate.error)
        gain = max(0, rough.error**2 - best.error**2) * (data.passes < end)
        aim = min(aim, math.sqrt(allowed**2 + gain))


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
