"""The methods that users name: exact ALS, or one sketch, which may choose its own size."""

from __future__ import annotations

from dataclasses import replace

from torchtr._chain import Cores
from torchtr.als.problem import ExactProblem, Problem
from torchtr.als.stopping import MOST_SWEEPS, PLATEAU, Stopping, gain
from torchtr.fitting.costs import Costs
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import Session, Stage
from torchtr.fitting.strategy.multistart import multistart
from torchtr.sketches import Sketch, base
from torchtr.sources.base import Source

# Sketched errors wander, so more sweeps are compared; and more still on the opening plateau, which
# a sketch that cannot grow may be slow to leave.
_FIXED_SIZE = Stopping(window=4, patience=10)
_GROWING = Stopping(window=3, patience=5, least_tol=0.01)
_WORTH_GROWING = 0.02  # the gain from a sketch's last growth


def fit_named(session: Session, ranks: tuple[int, ...], start: Cores | None) -> Candidate:
    settings, sketch = session.settings, session.settings.sketch
    if sketch is None:
        stage = Stage.exact("als", ExactProblem(session.data), ranks)
    else:
        stage = _stage(session, sketch, ranks)
    if sketch is None or stage.problem.is_exact:
        return multistart(session, stage, ranks, start, Stopping(settings.tol))
    if sketch.size is not None:
        return multistart(session, stage, ranks, start, replace(_FIXED_SIZE, tol=settings.tol))
    best = multistart(session, stage, ranks, start, _share_of_sweeps(session, stage))
    stage, best = _grow(session, sketch, stage, best)
    if session.allowance.sweeps_left and settings.tol is not None:
        if best.problem is not stage.problem:
            best = best._replace(problem=stage.problem, working=stage.problem.enter(best.cores))
        return session.carry_on(stage, best, replace(_FIXED_SIZE, tol=settings.tol))
    return best._replace(reason="converged") if session.allowance.sweeps_left else best


def _grow(
    session: Session, sketch: Sketch, stage: Stage, best: Candidate
) -> tuple[Stage, Candidate]:
    """Enlarge the sketch whenever progress stalls, for as long as that gains.

    The excess over exact ALS's squared error falls with the rows, so once tripling them gains
    little, less still is left to gain.
    """
    source, ranks = _source(session), best.ranks
    while (
        session.allowance.sweeps_left and best.error > session.floor and not stage.problem.is_exact
    ):
        session = session.fork("larger")
        lacks_sweeps = best.reason == "max_sweeps" and best.error > PLATEAU
        larger = sketch if lacks_sweeps else sketch._grown(source.shape, ranks)
        if larger is None and source.profile.visits_every_cell:
            # A sketch with as many rows as the data has saves nothing.
            stage = Stage.exact(stage.name, ExactProblem(source), ranks)
        elif larger is None or larger._bytes(source, ranks) > source.memory_limit // 2:
            break
        elif larger is not sketch:
            sketch, stage = larger, _stage(session, larger, ranks, stage.problem)
        previous, cores = best, stage.problem.enter(best.cores)
        best = session.run(stage, cores, _share_of_sweeps(session, stage))
        if previous.loss < best.loss and not stage.problem.is_exact:
            best = previous
        has_stalled = best.error < 1 and gain(previous.loss, best.loss) < _WORTH_GROWING
        if has_stalled and session.settings.tol != 0:
            break
    return stage, best


def _share_of_sweeps(session: Session, stage: Stage) -> Stopping:
    """A limited number of sweeps is shared out, so that the larger sketches get some."""
    if stage.problem.is_exact:
        return Stopping()
    most = min(MOST_SWEEPS, max(1, session.allowance.sweeps_left / 2))
    return replace(_GROWING, max_sweeps=int(most))


def _stage(
    session: Session, sketch: Sketch, ranks: tuple[int, ...], smaller: Problem | None = None
) -> Stage:
    name, source = session.settings.name, _source(session)
    if not sketch._is_exact:
        source.expect_estimates(session.seed)
    problem = base.prepare(sketch, source, ranks, session.seed, smaller)
    if problem.is_exact:
        return Stage.exact(name, problem, ranks)
    costs, sizes = Costs(source.profile), sketch.sizes(source.shape, ranks)
    rows = [sketch._rows(source.shape, sizes, mode) for mode in range(source.order)]
    return Stage(name, problem, costs.seconds(costs.sampled_sweep(ranks, rows, problem.rereads)))


def _source(session: Session) -> Source:
    return session.data.as_source(f"method={session.settings.name!r}")
