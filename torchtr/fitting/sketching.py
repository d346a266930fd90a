"""The stages of the methods that users name: one sketch, which may choose its own size."""

from __future__ import annotations

from dataclasses import replace

from torchtr.als.problem import ExactProblem, Problem
from torchtr.als.stopping import MOST_SWEEPS, PLATEAU, Stopping, gain
from torchtr.fitting.costs import Costs
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.pipeline import Fit, Stage
from torchtr.fitting.session import Method, Session
from torchtr.fitting.starts import Guess
from torchtr.sketches import Sketch, base
from torchtr.sources.base import Source

# Sketched errors wander, so more sweeps are compared; and more still on the opening plateau, which
# a sketch that cannot grow may be slow to leave.
_FIXED_SIZE = Stopping(window=4, patience=10)
_GROWING = Stopping(window=3, patience=5, least_tol=0.01)
_WORTH_GROWING = 0.02  # the gain from a sketch's last growth


class PrepareSketch(Stage):
    """Set up the sketch, or exact ALS if there is none, and choose a stopping rule to suit it."""

    role = "compress"

    def run(self, fit: Fit) -> Fit:
        session, sketch, tol = fit.session, fit.session.settings.sketch, fit.session.settings.tol
        method = _method(session, sketch, fit.ranks) if sketch else fit.whole
        if sketch is None or method.problem.is_exact:
            stopping = Stopping(tol)
        elif sketch.size is not None:
            stopping = replace(_FIXED_SIZE, tol=tol)
        else:
            stopping = _share_of_sweeps(session, method)
        return replace(fit, reduced=method, stopping=stopping)


class GrowSketch(Stage):
    """Go on with larger sketches, and then take the last as far as the user's tolerance asks."""

    role = "polish"

    def run(self, fit: Fit) -> Fit:
        session, settings = fit.session, fit.session.settings
        assert settings.sketch
        if fit.method.problem.is_exact:
            return fit
        method, best = _grow(session, settings.sketch, fit.method, fit.result)
        if not session.allowance.sweeps_left:
            return replace(fit, best=best)
        if settings.tol is None:
            return replace(fit, best=best._replace(reason="converged"))
        if best.problem is not method.problem:
            best = best._replace(problem=method.problem, working=method.problem.enter(best.cores))
        stopping = replace(_FIXED_SIZE, tol=settings.tol)
        return replace(fit, best=session.carry_on(method, best, stopping))


def _grow(
    session: Session, sketch: Sketch, method: Method, best: Candidate
) -> tuple[Method, Candidate]:
    """Enlarge the sketch whenever progress stalls, for as long as that gains.

    The excess over exact ALS's squared error falls with the rows, so once tripling them gains
    little, less still is left to gain.
    """
    source, ranks = _source(session), best.ranks
    while (
        session.allowance.sweeps_left and best.error > session.floor and not method.problem.is_exact
    ):
        session = session.fork("larger")
        lacks_sweeps = best.reason == "max_sweeps" and best.error > PLATEAU
        larger = sketch if lacks_sweeps else sketch._grown(source.shape, ranks)
        if larger is None and source.profile.visits_every_cell:
            # A sketch with as many rows as the data has saves nothing.
            method = Method.exact(method.name, ExactProblem(source), ranks)
        elif larger is None or larger._bytes(source, ranks) > source.memory_limit // 2:
            break
        elif larger is not sketch:
            sketch, method = larger, _method(session, larger, ranks, method.problem)
        previous, cores = best, method.problem.enter(best.cores)
        best = session.run(method, Guess(cores), _share_of_sweeps(session, method))
        if previous.loss < best.loss and not method.problem.is_exact:
            best = previous
        has_stalled = best.error < 1 and gain(previous.loss, best.loss) < _WORTH_GROWING
        if has_stalled and session.settings.tol != 0:
            break
    return method, best


def _share_of_sweeps(session: Session, method: Method) -> Stopping:
    """A limited number of sweeps is shared out, so that the larger sketches get some."""
    if method.problem.is_exact:
        return Stopping()
    most = min(MOST_SWEEPS, max(1, session.allowance.sweeps_left / 2))
    return replace(_GROWING, max_sweeps=int(most))


def _method(
    session: Session, sketch: Sketch, ranks: tuple[int, ...], smaller: Problem | None = None
) -> Method:
    name, source = session.settings.name, _source(session)
    if not sketch._is_exact:
        source.expect_estimates(session.seed)
    problem = base.prepare(sketch, source, ranks, session.seed, smaller)
    if problem.is_exact:
        return Method.exact(name, problem, ranks)
    costs, sizes = Costs(source.profile), sketch.sizes(source.shape, ranks)
    rows = [sketch._rows(source.shape, sizes, mode) for mode in range(source.order)]
    return Method(name, problem, costs.seconds(costs.sampled_sweep(ranks, rows, problem.rereads)))


def _source(session: Session) -> Source:
    return session.data.as_source(f"method={session.settings.name!r}")
