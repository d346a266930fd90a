"""``method="auto"``: compress, find a start, fit, and polish. `plan` says which of these pay."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import epsilon
from torchtr.als.problem import ExactProblem, Problem
from torchtr.als.stopping import PLATEAU, TYPICAL_SWEEPS, Stopping
from torchtr.fitting import starts
from torchtr.fitting.compression import Compression
from torchtr.fitting.costs import Costs
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import Session, Stage
from torchtr.fitting.strategy import plan
from torchtr.fitting.strategy.multistart import multistart
from torchtr.fitting.strategy.polish import polished
from torchtr.fitting.strategy.thinning import ThinnedProblem
from torchtr.sketches.leverage import SampledProblem
from torchtr.sketches.tucker import useful_sizes
from torchtr.sources.storages.dense import DenseSource

_NEGLIGIBLE = 0.03  # a share of the squared error that is not worth a pass over the data
_POLISH_GAIN = 0.1  # what one sweep on all the data may win back from compression
_RESOLVED = 100  # times ε: a smaller share of the energy is lost in the rounding of the total
_WINDOW = 3  # sweeps; a fit that crosses a saddle gains little for one or two
FEWEST_SWEEPS = 3  # with fewer, a detour cannot pay
_FEWEST_FREE_CELLS = 200  # which give the noise's variance to a tenth
_SAMPLED_TOL = 0.03  # sampled errors wander by about this much
_SOFTNESS = 1e-4  # see `SampledProblem`


def fit_auto(
    session: Session,
    ranks: tuple[int, ...],
    start: Cores | None,
    compression: Compression | None = None,
) -> Candidate:
    """A search for ranks passes the `compression` that all its fits share."""
    allowance, tol, began = session.allowance, session.settings.tol, session.allowance.seconds
    window = _WINDOW

    def stopping(stage: Stage, tol: float | None) -> Stopping:
        return Stopping(
            tol, 2 if tol else window, earlier_work=(allowance.seconds - began) / stage.seconds
        )

    whole = Stage.exact("als", ExactProblem(session.data), ranks)
    if session.compression:
        compression, whole = (
            session.compression,
            Stage.exact("tucker", session.compression.largest, ranks),
        )
    has_detours = allowance.sweeps_left >= FEWEST_SWEEPS and not session.settings.fixed_modes
    core = _tucker_core(session, whole.problem, ranks, compression) if has_detours else None
    if start is None and has_detours and not session.data.profile.has_gaps:
        start = _sampled_start(session, core or whole.problem, ranks)
    elif start is None and has_detours:
        start = _thinned_start(session, core or whole.problem, ranks)
        began = allowance.seconds  # its sweeps were cheap, but went as far as a whole fit's
        window = 1 if start else window  # and past any saddle
        if start and session.settings.restarts == "auto":  # those were made on the sample
            session = replace(session, settings=replace(session.settings, restarts=1))
    if core is None:
        return multistart(session, whole, ranks, start, stopping(whole, tol))

    stage = Stage.exact("tucker", core, ranks)
    # With tol=0 the polish uses up the sweeps. In any case one is kept for it.
    with allowance.keeping(1):
        best = multistart(session, stage, ranks, start, stopping(stage, tol or None))
    is_resolved = best.error**2 > _RESOLVED * epsilon(session.data.dtype)
    if tol != 0 and (best.error <= session.good_enough or (is_resolved and is_whole(best))):
        return best
    polish, known = replace(stopping(whole, tol), window=2, patience=1), math.inf
    if tol is None and is_resolved and _needs_one_step(session):
        session.monitor.enter_stage("als")
        return polished(session, best, (), 1)
    if tol is None and is_resolved:
        polish = replace(polish, window=1, first_gain=_POLISH_GAIN)
        known = best.loss * (1 + _NEGLIGIBLE)  # what was discarded is known only so well
    return session.run(whole, whole.problem.enter(best.cores), polish, loss=known)


def _needs_one_step(session: Session) -> bool:
    """With gaps, often one mode alone is compressed, and then only its core has lost anything."""
    data = session.data
    is_plain = not (session.compression or session.settings.ridge)
    return is_plain and data.profile.has_gaps and len(data.mixable_modes) == 1


def _tucker_core(
    session: Session, whole: Problem, ranks: tuple[int, ...], compression: Compression | None
) -> Problem | None:
    data, costs = session.data, Costs(whole.data.profile)
    if compression is None and not plan.should_compress(costs, ranks):
        return None
    most = plan.most_directions(costs, ranks)
    session.allowance.spend(seconds=costs.seconds(costs.compression(most)))
    if compression is None:
        compression = Compression(data, most, session.generator("compression"))
    if data.profile.has_gaps:  # few modes can be cut, so each keeps all that the ring could use
        return compression.problem(most) if most != whole.data.shape else None
    limits = useful_sizes(data.shape, ranks)
    sizes = tuple(map(min, compression.sizes_for_ring(ranks), limits, session.sizes or limits))
    return compression.problem(sizes) if plan.core_pays(costs, sizes, ranks) else None


def _sampled_start(session: Session, problem: Problem, ranks: tuple[int, ...]) -> Cores | None:
    """Exact sweeps then measure what these could only estimate, and mend it."""
    session, costs = session.fork("sampled"), Costs(problem.data.profile)
    most = min(TYPICAL_SWEEPS, session.allowance.sweeps_left / 2)
    if most < FEWEST_SWEEPS or not (rows := plan.sample_sizes(costs, ranks)):
        return None
    work = costs.sampled_sweep(ranks, rows)
    stage = Stage("sampled", _Sampled(problem, rows, session.seed), costs.seconds(work))
    cores = problem.enter(starts.random_cores(session.data, ranks, session.generator("start")))
    stopping = Stopping(_SAMPLED_TOL, max_sweeps=int(most))
    fit = session.run(stage, cores, stopping, is_random=True, anneal=1)
    return fit.cores if fit.error < PLATEAU else None


def _thinned_start(session: Session, problem: Problem, ranks: tuple[int, ...]) -> Cores | None:
    session, settings = session.fork("sampled"), session.settings
    # A ridge would weigh more on a sample, and with no pass left its error could not be checked.
    if settings.ridge or session.data.passes_left < math.inf:
        return None
    sizes = plan.thinned_sizes(Costs(problem.data.profile), ranks)
    if not sizes or session.allowance.sweeps_left < 2 * TYPICAL_SWEEPS:
        return None
    if not (sample := ThinnedProblem.of(problem, sizes, session.generator("slices"))):
        return None
    restarts = "auto" if settings.restarts == "auto" else 1
    session = replace(session, settings=replace(settings, restarts=restarts, tol=None))
    with session.allowance.keeping(TYPICAL_SWEEPS):
        stage = Stage.exact("sampled", sample, ranks)
        fit = multistart(session, stage, ranks, None, Stopping(window=_WINDOW))
    return fit.cores if fit.error < PLATEAU else None


def is_whole(fit: Candidate) -> bool:
    """Whether the data outside a Tucker core has nothing to add to a ring that was fitted on it:
    it is negligible, or the core is all but fitted and the rest is no stronger, cell for cell."""
    core, discarded = fit.problem.data, fit.problem.discarded
    inner = float(core.peers.agree(core.residual_energy(fit.working)))
    left, free = inner + discarded, core.entries - _chain.count_parameters(core.shape, fit.ranks)
    outside = math.prod(_chain.shape_of(fit.cores)) - core.entries
    if inner > _NEGLIGIBLE * left or core.profile.has_gaps or free < _FEWEST_FREE_CELLS:
        return discarded < _NEGLIGIBLE * left
    slack = 1 + 2 * _NEGLIGIBLE + 3 * math.sqrt(2 / free)  # three deviations of a variance
    # Spare directions are the noise's strongest, so a typical slice tells its level better.
    residual = _chain.to_dense(fit.working).sub_(core.zero_filled.dense("a Tucker core"))
    slices = DenseSource(residual, core.memory_limit).slice_energies()
    typical = torch.stack([each.median() * len(each) for each in slices]).min()
    return discarded * free <= slack * float(core.peers.agree(typical)) * outside


class _Sampled(SampledProblem):
    """Sampling from the tensor of another problem, in that problem's coordinates."""

    def __init__(self, parent: Problem, rows: tuple[int, ...], seed: int) -> None:
        super().__init__(parent.data.as_source("sampling"), rows, softness=_SOFTNESS)
        self._parent, self.discarded = parent, parent.discarded
        self.source.expect_estimates(seed)

    def bases(self) -> list[Tensor]:
        return self._parent.bases()

    def leave(self, cores: Cores) -> list[Tensor]:
        return self._parent.leave(cores)

    def residual_energy(self, cores: Cores) -> Tensor:
        return self.source.estimate_residual_energy(cores)
