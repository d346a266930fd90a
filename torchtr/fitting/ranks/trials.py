"""Fitting the layouts that a search proposes, and keeping the best answer.

To close in on an error, each fit corrects the scale of the prediction that proposes the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torchtr._chain import Cores
from torchtr._memory import MODEL_BYTES
from torchtr.als.problem import ExactProblem
from torchtr.als.stopping import Stopping
from torchtr.fitting import factoring, starts
from torchtr.fitting.costs import Costs, core_suffices
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.pipeline import Fit, Planner, run
from torchtr.fitting.ranks.prediction import Dimensions, Family, SearchGoal
from torchtr.fitting.ranks.survey import Survey
from torchtr.fitting.session import Method, Session
from torchtr.fitting.stages import WINDOW

_STARTS = 2  # for each layout in a batch, since one may stick
_NEAR = 1.12  # ranks within this factor, and a step of 1, start from the last fit
_SWEEP_SECONDS, _SWEEP_FACTOR = 3.0, 100  # the most, unless within this factor of rank 1's
_LEAST_CHANGE = 0.02  # in size that is worth another fit...
_CHANGE_GROWTH = 1.5  # ...which grows by this with each
_MOST_GROWTH = 5  # of the size in one step, since the scale drifts
_DRIFT = 0.05  # it may fall as this power of the growth in size


class Trials:
    def __init__(
        self, session: Session, goal: SearchGoal, survey: Survey | None, stages: Planner
    ) -> None:
        self._stages = stages
        self.session, self.goal, self.survey = session, goal, survey
        self._count, session.monitor.answer = 0, None

    @property
    def best(self) -> Candidate | None:
        return self.session.monitor.answer

    @property
    def ceiling(self) -> float:
        """The most parameters that a better answer could have."""
        if self.best is None:
            return self.goal.size
        return min(self.goal.size, self.goal.ceiling(self.size_of(self.best), self.best.error))

    def layout_of(self, fit: Candidate) -> Dimensions:
        return Dimensions.of(self.session.data.shape, fit.ranks, fit.sizes)

    def size_of(self, fit: Candidate) -> int:
        return self.layout_of(fit).parameters

    def can_fit(self, layout: Dimensions) -> bool:
        """Whether memory, patience and any sketch of a given size allow these ranks."""
        data, sketch = self.session.data, self.session.settings.sketch
        core = self.session.summary
        costs, ranks = Costs((core.largest.data if core else data).profile), layout.ranks
        if core and layout.sizes == layout.shape and not core_suffices(data.profile, ranks):
            return False
        least = _SWEEP_FACTOR * costs.exact_sweep((1,) * data.order)
        work = costs.exact_sweep(ranks)
        return (
            (costs.seconds(work) <= _SWEEP_SECONDS or work <= least)
            and costs.sweep_bytes(ranks) <= max(2 * data.memory_limit, MODEL_BYTES)
            and (sketch is None or sketch._shortfall(data.shape, ranks) is None)
        )

    def fit(
        self, layout: Dimensions, start: Cores | None = None, most: float = math.inf
    ) -> Candidate:
        """A fit of at most so many sweeps, from a ring of any ranks or else from a random one."""
        session = self._next_session()
        session = replace(session, sizes=layout.sizes if layout.sizes != layout.shape else ())
        if start is not None or most < math.inf:
            session = replace(session, settings=replace(session.settings, restarts=1))
        session.require_memory(layout.ranks)
        session.allowance.renew(most)
        start = start and starts.resized(start, layout.ranks, session.generator("growth"))
        if start and session.sizes:
            start = factoring.within_sizes(start, session.sizes)
        fit = Fit.of(session, layout.ranks, start, self.survey.compression if self.survey else None)
        found = run(self._stages(fit), fit).result
        if session.sizes and session.settings.max_sweeps == 0:  # no sweep has constrained it
            cores = factoring.within_sizes(found.cores, session.sizes)
            found = Candidate(ExactProblem(session.data), cores, sizes=session.sizes)
        return self.offer(found)

    def promising(
        self, layouts: Sequence[Dimensions], fits: int
    ) -> list[tuple[Dimensions, Cores | None]]:
        """Of some layouts, those that are worth fitting, in their order and each with any start.

        That is the first so many `fits`. But where launches are most of a sweep's cost, the same
        work tries more of them as one batch, and then it is those that meet the goal.
        """
        assert self.survey
        session, problem = self._next_session(), self.survey.problem
        name, costs = (
            "als" if problem.data is session.data else "tucker",
            Costs(problem.data.profile),
        )
        budget = sum(costs.exact_sweep(layout.ranks) for layout in layouts[:fits])
        session.allowance.renew()
        least = max(2, len(layouts[:fits]))
        for count in range(len(layouts), least - 1, -1) if session.settings.name == "auto" else ():
            ranks = [layout.ranks for layout in layouts[:count] for _ in range(_STARTS)]
            widest = tuple(map(max, zip(*ranks, strict=True)))
            if costs.batch_sweep(widest, len(ranks)) > budget:
                continue
            method = Method.exact(name, problem, widest)
            if session.starts_at_once(method, widest, len(ranks), all_needed=True) == len(ranks):
                stopping = Stopping(session.settings.tol, WINDOW)
                found = session.run_batch(method, ranks, stopping, anneals=True, all_needed=True)
                met = {it.ranks: it for it in reversed(found) if self.goal.is_met(it.error)}
                return [(it, met[it.ranks].cores) for it in layouts if it.ranks in met]
        return [(layout, None) for layout in layouts[:fits]]

    def _next_session(self) -> Session:
        self._count += 1
        return self.session.fork("trial", self._count)

    def refit(self, layout: Dimensions, last: Candidate | None) -> Candidate:
        """A fit that starts from the last, if their ranks are near; or else a fresh one."""
        pairs = zip(layout.ranks, last.ranks, strict=True) if last else ()
        is_near = all(max(pair) <= _NEAR * min(pair) + 1 for pair in pairs)
        return self.fit(layout, last.cores if last and is_near else None)

    def offer(self, found: Candidate) -> Candidate:
        """Measure a ring on all the data, and keep it if it is the best answer yet."""
        found = self.session.measured(found)
        if self.best is None or self._score(found) < self._score(self.best):
            self.session.monitor.answer = found
        return found

    def _score(self, fit: Candidate) -> tuple[float, ...]:
        return self.goal.score(self.size_of(fit), fit.error)


def close_in(
    trials: Trials,
    family: Family,
    fit: Callable[[Dimensions, Candidate], Candidate],
    last: Candidate,
    most: float,
    *,
    proportions: Sequence[float] = (),
    unconverged: float = 1.0,
) -> Candidate:
    """The least layout of a family that meets the error, each fit calibrating the next proposal.

    A `most` that is below the goal's size is the size of something else that meets it.
    The `last` fit's error is taken times `unconverged`.
    """
    goal, change, failed = trials.goal, _LEAST_CHANGE, 0.0
    met: Candidate | None = None
    is_bounded = most < goal.size
    assert goal.error
    while True:
        size: float = trials.size_of(last)
        predicted = family.predict(trials.layout_of(last))
        if goal.is_met(last.error):
            met, most, is_bounded = last, min(most, max(1, size * (1 - change))), True
        else:
            failed = max(failed, size)
        wanted = goal.error * predicted / max(unconverged * last.error, goal.floor)
        layout, proportions = family.reaching(wanted, most, proportions)
        if is_bounded and family.predict(layout) > wanted * max(1, most / size) ** _DRIFT:
            break
        size = max(min(layout.parameters, _MOST_GROWTH * size), failed * (1 + change))
        while size < most and family.scaled(proportions, size).parameters <= failed:
            size *= 1 + change
        layout = family.scaled(proportions, min(size, most))
        if not failed < layout.parameters <= most or not trials.can_fit(layout):
            break
        last, unconverged, change = fit(layout, last), 1.0, _CHANGE_GROWTH * change
        if not goal.is_met(last.error):
            failed = max(failed, layout.parameters)
    return met or last
