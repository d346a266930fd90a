"""The default method where a pass over the data is dear.

`Summarise` reads the data twice, for the largest Tucker core that memory allows. `OnCore` makes
every fit, restart and search on that core. `PolishInPasses` wins back what the core lost. If the
core turns out to be too small for what was asked, and more passes are allowed, `OnAllData` takes
over.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torchtr import _chain
from torchtr.als.problem import ExactProblem
from torchtr.fitting.compression import Compression
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.pipeline import Fit, Planner, Stage, run
from torchtr.fitting.polish import needs_no_polish, polished
from torchtr.fitting.session import AllZero, Session
from torchtr.sources.base import Data

FEW_PASSES = 4  # two to compress, and two to polish
_USABLE = 0.3  # of the squared error; on the corpus, dropping less than this cost under 2%
_LEAST_LEFT = 0.12  # of the squared error allowed: a polish wins back about so much near the noise
_HOPELESS = 1.5  # times the squared error allowed: a loss that no polish has been seen to win back


@dataclass(frozen=True, kw_only=True)
class Summarise(Stage):
    """Make the core. It is dropped if it has lost far too much, and passes are not limited."""

    most: tuple[int, ...]
    """The directions to look for in each mode. The spectra then share out the room for a core."""

    def run(self, fit: Fit) -> Fit:
        data, allowed = fit.session.data, fit.session.settings.max_error
        in_one_pass = min(self.passes, data.passes_left) < 2
        generator = fit.session.generator("compression")
        summary = Compression(data, self.most, generator, in_one_pass=in_one_pass)
        if not data.energy:
            raise AllZero
        if allowed and data.passes_left == math.inf:
            is_hopeless = summary.largest.discarded > _HOPELESS * allowed**2 * data.energy
            return replace(fit, compression=None if is_hopeless else summary)
        return replace(fit, compression=summary)


@dataclass(frozen=True, kw_only=True)
class OnCore(Stage):
    """Run stages with the core in the data's place."""

    stages: tuple[Stage, ...]
    polishing_passes: int

    @property
    def parts(self) -> tuple[Stage, ...]:
        return self.stages

    def run(self, fit: Fit) -> Fit:
        if not fit.compression:
            return fit
        session, data = fit.session, fit.session.data
        if aim := self.first_aim(fit):
            return replace(fit, best=self.fitted(fit, _aiming_at(session, aim, 0)))
        best = self.fitted(fit, session)
        may_read_more = data.passes_left == math.inf
        if (
            may_read_more
            and data.profile.has_gaps
            and _lacks_directions(fit.compression, best, data)
        ):
            session.allowance.renew()
            return replace(fit, compression=None)
        return replace(fit, best=best)

    def first_aim(self, fit: Fit) -> float | None:
        """A looser error to search for, if the one that was asked for is near the noise.

        There only a far larger ring would reach the error on the core, if any. So the search counts
        on the polish to gain the rest.
        """
        data, allowed = fit.session.data, fit.session.settings.max_error
        passes = min(self.polishing_passes, data.passes_left)
        # Shards in memory count no passes, and every process has to take the same route.
        if not (allowed and passes and data.peers.count == 1 and data.passes is not None):
            return None
        lacking = _lacking(fit)
        # A single pass is not staked on a small ring if only that pass could meet the error.
        most_lacking = 1 if passes > 1 else allowed**2
        if not (1 - _LEAST_LEFT) * allowed**2 < lacking < most_lacking:
            return None
        return math.sqrt(lacking + _LEAST_LEFT * min(allowed**2, 1 - lacking))

    def fitted(self, fit: Fit, session: Session) -> Candidate:
        """Every process has the core, so they need to agree only on the result; unless a callback
        or a checkpoint has to see each sweep."""
        session = replace(session, summary=fit.compression)
        inner, peers = Fit.of(session, fit.ranks, fit.start), session.data.peers
        if peers.count == 1 or session.monitor.anyone_listens or session.checkpoint:
            return run(self.stages, inner).result
        with peers.apart():
            own = run(self.stages, inner).result
        reason, sizes = peers.gather((own.reason, own.sizes))[0]
        cores = peers.agree_on_all(own.cores_for(session.data))
        agreed = Candidate(ExactProblem(session.data), cores, reason=reason, sizes=sizes)
        return session.measured(agreed)


@dataclass(frozen=True, kw_only=True)
class PolishInPasses(Stage):
    """Step along the ring's gradient on all the data, unless the core has lost nothing of use."""

    on_core: OnCore

    role = "polish"

    def run(self, fit: Fit) -> Fit:
        data, best = fit.session.data, fit.best
        passes = int(min(self.passes, data.passes_left))
        if not (best and fit.compression and passes):
            return fit
        if aim := self.on_core.first_aim(fit):
            return replace(fit, best=self._near_the_noise(fit, aim, passes))
        is_trusted = best.problem.least_trusted <= best.error**2 * data.energy
        if is_trusted and needs_no_polish(best):
            return fit
        bases = fit.compression.largest.mode_bases
        return replace(fit, best=polished(fit.session, best, bases, passes))

    def _near_the_noise(self, fit: Fit, aim: float, passes: int) -> Candidate:
        """If the polish gains too little, search again: with the gain that was seen, and at last
        with none."""
        data, allowed = fit.session.data, fit.session.settings.max_error
        assert allowed and fit.compression and data.passes is not None
        end, bases = data.passes + passes, fit.compression.largest.mode_bases
        found: list[Candidate] = []
        rough = fit.result
        while True:
            best, attempt = rough, fit.session.fork("aim", len(found))
            if data.passes < end:
                best = polished(attempt, rough, bases, end - data.passes, spares_a_pass=True)
            found.append(best)
            is_spent = data.passes >= end
            is_hopeless = is_spent and _lacking(fit) >= allowed**2 and data.passes_left > 0
            if best.error <= allowed or aim <= allowed or is_hopeless or len(found) > passes:
                return min(found, key=lambda candidate: candidate.error)
            gain = 0 if is_spent else max(0, rough.error**2 - best.error**2)
            aim = min(aim, math.sqrt(allowed**2 + gain))
            rough = self.on_core.fitted(fit, _aiming_at(fit.session, aim, len(found)))


@dataclass(frozen=True, kw_only=True)
class OnAllData(Stage):
    """Fit the data itself, in any number of passes, unless the core gave a ring that will do."""

    planner: Planner

    def run(self, fit: Fit) -> Fit:
        session, best, allowed = fit.session, fit.best, fit.session.settings.max_error
        if best and not (allowed and best.error > allowed):
            return fit
        start = best.cores_for(session.data) if best else fit.start
        afresh = Fit.of(session, fit.ranks, start)
        return run(self.planner(afresh), afresh)


def _aiming_at(session: Session, aim: float, attempt: int) -> Session:
    return replace(session.fork("aim", attempt), settings=replace(session.settings, max_error=aim))


def _lacking(fit: Fit) -> float:
    """The share of the data's energy that the core lacks."""
    assert fit.compression
    return fit.compression.largest.discarded / fit.session.data.energy


def _lacks_directions(compression: Compression, best: Candidate, data: Data) -> bool:
    """Whether the core has dropped much that this ring could have spanned. That happens with gaps,
    where a few modes bear all the compression, and no polish makes up for it."""
    sizes, counts = compression.largest.data.shape, _chain.unknowns(best.ranks)
    pairs = zip(data.mixable_modes, compression.shares, strict=True)
    dropped = sum(sum(shares[sizes[mode] : counts[mode]]) for mode, shares in pairs)
    return dropped > _USABLE * best.error**2
