"""The stages that most calls take, in the order of the line.

Those that need more room have a file each: `sampling.py`, `sketching.py`, `polish.py`,
`few_passes.py` and `ranks/search.py`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from torchtr import _chain
from torchtr._checks import warn
from torchtr._linalg import epsilon
from torchtr.als.problem import ExactProblem
from torchtr.als.stopping import Stopping
from torchtr.fitting import factoring, starts
from torchtr.fitting.compression import Compression
from torchtr.fitting.costs import Costs
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.pipeline import Fit, Planner, Stage, run
from torchtr.fitting.restarts import Race
from torchtr.fitting.session import Method
from torchtr.fitting.settings import ERROR_MARGIN
from torchtr.fitting.starts import Guess
from torchtr.ring.svd import ring_svd, ring_svd_to_error, ring_svd_to_size
from torchtr.sketches.tucker import useful_sizes
from torchtr.sources.base import Data, OutOfPasses

HANDOVER = math.sqrt(epsilon(torch.float32))  # the error whose square is float32's rounding
WINDOW = (
    3  # sweeps that are judged together; a fit that crosses a saddle gains little for one or two
)
_GENTLE = 0.1  # annealing of a start from TR-SVD, which a full ridge would wipe out
_RESOLVED = 300  # times ε: a share of the energy that a difference gives to within a percent


class Open(Stage):
    """Check the request against the data, and take the user's start.

    The data itself is opened just before, since its storage and its mask decide the plan.
    """

    def run(self, fit: Fit) -> Fit:
        session, data, settings = fit.session, fit.session.data, fit.session.settings
        if settings.name not in ("auto", "als"):
            data.as_source(f"method={settings.name!r}")
        if fit.ranks and settings.name != "svd":
            self._check_ranks(fit)
        if data.passes_left < math.inf and not data.profile.has_gaps:
            data.zero_filled.expect_estimates(session.seed)
        if fit.start or settings.name == "svd":
            return fit
        return replace(fit, start=starts.given_cores(settings, data, session.generator("init")))

    @staticmethod
    def _check_ranks(fit: Fit) -> None:
        settings, shape, ranks = fit.session.settings, fit.session.data.shape, fit.ranks
        if settings.sketch:
            settings.sketch.sizes(shape, ranks)
        fit.session.require_memory(ranks)
        parameters, cells = _chain.count_parameters(shape, ranks), math.prod(shape)
        if parameters > cells and not settings.fixed_modes:
            warn(
                f"a ring of ranks {ranks} has {parameters:,} parameters, so it is larger than the "
                f"data, which has {cells:,} entries; lower the rank, or ask for compression= or "
                "max_error= in its place"
            )


class Compress(Stage):
    """Find up to `sizes` leading directions of each mode."""

    def run(self, fit: Fit) -> Fit:
        session = fit.session
        found = Compression(session.data, self.sizes, session.generator("compression"))
        return replace(fit, compression=found)


class Truncate(Stage):
    """Cut the Tucker core that the ring needs, if sweeps on it would save much."""

    role = "compress"

    def run(self, fit: Fit) -> Fit:
        session, ranks, compression = fit.session, fit.ranks, fit.compression
        assert compression
        profile = fit.whole.problem.data.profile
        costs = Costs(profile)
        sizes = costs.most_directions(ranks)
        session.allowance.spend(seconds=costs.seconds(costs.compression(sizes)))
        if profile.has_gaps:  # few modes can be cut, so each keeps all that the ring could use
            pays = sizes != profile.shape
        else:
            limits = useful_sizes(session.data.shape, ranks)
            needed = compression.sizes_for_ring(ranks)
            sizes = tuple(map(min, needed, limits, session.sizes or limits))
            pays = costs.core_pays(sizes, ranks)
        if not pays:
            return fit
        return replace(fit, reduced=Method.exact("tucker", compression.problem(sizes), ranks))


@dataclass(frozen=True, kw_only=True)
class Start(Stage):
    """Take the ring that there is so far, or else TR-SVD's, or else a random one."""

    from_svd: bool
    anneals: bool

    def run(self, fit: Fit) -> Fit:
        session, problem = fit.session.fork("start", 0), fit.method.problem
        if fit.start:
            guess = Guess(problem.enter(fit.start))
        elif self.from_svd and problem.data.profile.can_be_copied and session.data.energy:
            cores = starts.svd_cores(problem.data, fit.ranks, session.generator("init"))
            if session.sizes:
                cores = factoring.within_sizes(cores, session.sizes)
            guess = Guess(cores, anneal=_GENTLE, error=Candidate.measured(problem, cores).error)
        else:
            generator = session.generator("start")
            guess = Guess.random(session.data, problem, fit.ranks, generator, anneals=self.anneals)
        return replace(fit, guess=guess)


@dataclass(frozen=True, kw_only=True)
class Als(Stage):
    """Sweep until the fit stalls, from one start or from several."""

    restarts: int | str
    """The number of starts, or ``"auto"`` to start again while the fit seems stuck."""
    is_polished: bool = False
    """Whether a polish follows a fit on a Tucker core."""

    role = "ALS"

    def run(self, fit: Fit) -> Fit:
        session, method, tol = fit.session, fit.method, fit.session.settings.tol
        assert fit.guess
        kept_sweeps = 0
        if self.is_polished and fit.reduced:
            # One sweep is kept for the polish. With tol=0 it has all those that are left.
            kept_sweeps, tol = 1, tol or None
        stopping = trial = fit.stopping or default_stopping(fit, method, tol)
        restarts = 1 if fit.is_warm and self.restarts == "auto" else self.restarts
        if restarts != 1 and stopping.tol:
            # Starts are compared at the default tolerance, and only the best goes further.
            trial = replace(stopping, tol=None, least_tol=stopping.tol)

        with session.allowance.keeping(kept_sweeps):
            began = session.allowance.seconds
            best = session.fork("start", 0).run(method, fit.guess, trial)
            if restarts != 1:
                best = Race(session, method, trial, best, began).run(restarts)
            if trial is not stopping and session.allowance.sweeps_left:
                best = session.carry_on(method, best, stopping)
        return replace(fit, best=best)


def default_stopping(fit: Fit, method: Method, tol: float | None) -> Stopping:
    """The default method's rule, in which the work of earlier stages counts as sweeps."""
    window = 1 if fit.is_warm else WINDOW
    earlier = (fit.session.allowance.seconds - fit.began) / method.seconds
    return Stopping(tol, 2 if tol else window, earlier_work=earlier)


class Svd(Stage):
    """TR-SVD, which takes the place of all the stages from compression to the polish."""

    def run(self, fit: Fit) -> Fit:
        data, settings = fit.session.data, fit.session.settings
        source = data.as_source("method='svd'")
        tensor, norm = source.dense("method='svd'"), math.sqrt(source.energy)
        if settings.max_error:
            cores = ring_svd_to_error(tensor, ERROR_MARGIN * settings.max_error * norm)
        elif settings.compression:
            cores = ring_svd_to_size(tensor, norm, tensor.numel() / settings.compression)
        else:
            cores = ring_svd(tensor, fit.ranks)
        return replace(fit, best=Candidate(ExactProblem(data), cores, reason="direct"))


class Factor(Stage):
    """Give a thin factor to each mode where that adds next to nothing to the error."""

    def run(self, fit: Fit) -> Fit:
        session, data, allowed = fit.session, fit.session.data, fit.session.settings.max_error
        plain = session.measured(fit.result)
        needed = factoring.needed_sizes(plain.cores, plain.error**2 * data.energy)
        sizes = data.peers.gather(needed)[0]
        cores = [data.peers.agree(core) for core in factoring.within_sizes(plain.cores, sizes)]
        factored = Candidate(ExactProblem(data), cores, reason=plain.reason, sizes=sizes)
        factored = session.measured(factored)
        return replace(fit, best=plain if allowed and factored.error > allowed else factored)


class Measure(Stage):
    """Find the ring's error on all the data. If no pass is left for that, estimate it."""

    def run(self, fit: Fit) -> Fit:
        data, settings, best = fit.session.data, fit.session.settings, fit.result
        data.release()
        if settings.exact_error or best.problem.is_exact or not math.isfinite(best.error):
            try:
                best = best.on(data)
            except OutOfPasses:
                best = self._estimated(best, data)
        if best.reason == "converged" and settings.tol == 0:
            best = best._replace(reason="max_sweeps")
        return replace(fit, best=best)

    @staticmethod
    def _estimated(best: Candidate, data: Data) -> Candidate:
        is_sound = best.problem.is_exact and best.problem.least_trusted < math.inf
        is_resolved = best.error**2 > _RESOLVED * epsilon(data.dtype) or data.profile.has_gaps
        if is_sound and is_resolved and math.isfinite(best.error):
            return best
        residual = data.as_source("an estimate").estimate_residual_energy(best.cores_for(data))
        share = float(data.peers.agree(residual)) / (data.energy or 1)
        return best._replace(error=math.sqrt(share))


@dataclass(frozen=True, kw_only=True)
class InSinglePrecision(Stage):
    """Run stages on a single-precision copy of the data, until the error falls to `HANDOVER`."""

    stages: tuple[Stage, ...]
    planner: Planner
    """For the data itself, if memory has no room for the copy."""

    @property
    def parts(self) -> tuple[Stage, ...]:
        return self.stages

    def run(self, fit: Fit) -> Fit:
        session, copy = fit.session, fit.session.data.narrowed()
        if not all(session.data.peers.gather(copy is not None)) or copy is None:
            return run(self.planner(fit), fit)
        narrow = Fit.of(replace(session, data=copy, good_enough=HANDOVER), fit.ranks)
        return replace(fit, best=run(self.stages, narrow).best)


@dataclass(frozen=True, kw_only=True)
class InDoublePrecision(Stage):
    """Go on from a fit that has gone as far as single precision can."""

    planner: Planner

    def run(self, fit: Fit) -> Fit:
        session, best = fit.session, fit.result
        is_narrow = best.problem.data.dtype != session.data.dtype
        if not (is_narrow and best.error <= HANDOVER and session.allowance.sweeps_left):
            return fit
        further = Fit.of(session.fork("wide"), fit.ranks, best.cores_for(session.data))
        return replace(fit, best=run(self.planner(further), further).best)
